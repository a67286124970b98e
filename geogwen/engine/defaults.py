"""Every constant that changes what a fit finds, with its reason, in the order of the steps.

Tolerances for rounding, and sizes that change the speed alone, stay beside their code. The frozen
constants of earlier releases are in `legacy_guards.py`, and those of plain
GWR and the published method alone in `global_summary.py` and `surfaces/multiscale/`.
"""

# 1. The noise

# Vecchia's approximation gains little beyond some 30 neighbours, and its work grows as their cube.
KRIGING_NEIGHBORS = 32
# The likelihood is taken at so many places. That is ample for three or four parameters.
LIKELIHOOD_PLACES = 3_500
# These will do for a rough estimate, such as the one behind the pilot of a layer that has more.
FIRST_PLACES = 1_000
# The range, in median distances between neighbours: at the start, and at least. A shorter one could
# not be told from independent noise.
START_RANGE, LEAST_RANGE = 3.0, 0.05
# In diameters of the map. A longer range could not be told from a trend.
MOST_RANGE = 2.0
# Each variance, over a typical row's own: at the start, and at least. Less would change no weight.
START_VARIANCE, LEAST_VARIANCE = 0.5, 1e-3
# A row's own noise is never under 1% of the smooth part: that keeps kriging stable.
MOST_SILL = 100.0
# The same on the link scale, where it only stops a runaway.
MOST_LINK_VARIANCE = 1e3
# The nugget's limit, over the sill's. It cannot make kriging unstable, so it may be far larger.
MOST_NUGGET = 1e4
# The simplex's first steps in the logarithms: from the start above, and from an earlier estimate.
FIRST_STEP, LATER_STEP = 1.0, 0.5
# It stops within 10% of each parameter, and at a gain in deviance that no test could see.
SIMPLEX_SIZE, SIMPLEX_GAIN = 0.1, 0.05
# If a smaller share of the places have several rows, the others are given no level of their own.
REPEATED_SHARE = 0.5
# A slope that varies by less, in standard units, moves the intercept too little to allow for.
VARYING_SLOPE = 0.02
# Beyond this leverage, leaving a row out would magnify rounding and little else.
MOST_LEVERAGE = 0.9

# Counts, shares and amounts

# The plain GLM and its dispersion are found in turn, until no linear predictor moves by this much.
SETTLED = 0.03
# The rounds of working rows end at one that lowers the left-out error by less than this share. That
# takes three to six, so many more mean that they will not settle.
LEAST_ROUND_GAIN, MOST_ROUNDS = 0.005, 15
# So many rounds are about one regression. Patterns can be tested once the noise is roughly known.
PLAIN_ROUNDS = 2
# The shared noise's variance is at most the first figure, or so many times the last round's.
FIRST_LINK_VARIANCE, NOISE_GROWTH = 1.0, 2.0
# The deviance that shared noise must gain: the AIC's price. Such rows say little each, so the BIC
# would often miss real noise, and the tests would then be too eager.
WORKING_NOISE_PRICE = 4.0
# Its least range, in median distances between neighbours. Rougher noise is overdispersion.
LEAST_WORKING_RANGE = 0.5
# Of the working rows' own variance. Precise rows hardly show it, and the search would wander.
LEAST_WORKING_SCALE = 0.5
# Gauss-Hermite nodes. They are centred on the mode, where a few suffice.
QUADRATURE_NODES = 13
# From the median, on the link scale: only a separated row lies beyond.
FARTHEST_ETA = 12.0
# Over the median weight. It keeps a row with no events from getting an endless reading.
LEAST_WORKING_WEIGHT = 1e-6
# On the link scale: about the furthest that one row may pull an estimate in one step.
LONGEST_STEP = 3.0
# Where the search for overdispersion starts, and the deviance that it must gain: the AIC's price.
START_DISPERSION, OVERDISPERSION_PRICE = 0.1, 2.0
# Nearer to 1 the density has a peak at each multiple of a unit, and at 2 no amount can be 0.
TWEEDIE_POWERS = 1.1, 1.95

# Robust weights

# In standard deviations: a row's weight falls from 1 to 0 between these.
ROBUST_LIMITS = 3.0, 5.0
# The first look is by one regression, and doubts rows from 2 deviations up.
START_STRICTNESS = 1.5
# Rows that come back or go in a round move the next one's beliefs. Few do after this many.
ROBUST_ROUNDS = 3
# The weight of a row that is set aside, where the model cannot do without it.
LEAST_ROBUST = 1e-4
# So many rows show how noisy a part of the map is.
ROBUST_NEIGHBORS = 80
# A row is in a hot spot as far as so many of its neighbours are odd too. With 5% of stray errors,
# chance brings four among ten once in a thousand rows.
SPOT_ROWS, SPOT_NEIGHBORS = 4, 10
# On the link scale, for the first look at amounts and shares. Their zeros hide how much they vary.
START_AMOUNT_VARIANCE = 0.5

# 2. The whole-map test

LEVEL = 0.05  # The customary one.
# Of the level, for a term's mean. The rest is for variation, which shows an effect that averages 0.
MEAN_SHARE = 0.8
# Enough cells to stand as independent draws in a test, and few enough for dense algebra.
CELLS = 256
# The neighbourhoods of a pattern, as shares of the cells: a trend, regions and spots.
PATTERN_SCALES = 1, 1 / 4, 1 / 16
# With fewer cells in a neighbourhood, a pattern would be no smoother than noise.
PATTERN_CELLS = 4
# So many patterns hold about nine tenths of a random one's variance.
PATTERNS = 32
# With many terms there are fewer, since the work grows as the cube of the unknowns.
MOST_UNKNOWNS = 800
# Updates of the patterns' variances. Those that head for 0 would never settle.
VARIANCE_STEPS = 8
# Fewer will do from the variances of a model that is nearly the same.
LATER_VARIANCE_STEPS = 4
# nτ²/σ² of variation that is just too faint to see, where the updates start; and the limits that
# keep the equations solvable.
FAINT_VARIATION, VARIATION_LIMITS = 10.0, (1e-3, 1e9)
# A cell's noise is that of the rows around it and of this many average ones, which steadies it.
AVERAGE_ROWS = 20.0
# The noise of a row rests on at most so many features. Any more would hardly change a weight.
NOISE_TERMS = 4
# Each must pass the BIC's price by this much, since a slope that varies looks a little like noise.
NOISE_MARGIN = 4.0
# With fewer rows' worth in a term's scores, their own residuals no longer show how noisy they are.
FEWEST_EFFECTIVE_ROWS = 20
# The floor of each, as a share of the usual noise, so that no quiet corner decides alone.
LEAST_NOISE = 0.25
# A pattern's p-value is checked a second way if the rows are working rows, or so few that its
# unknowns could fit them. One above the last figure is at no risk of passing, and is spared that.
FEW_ROWS, DOUBTED_P = 4 * PATTERNS, 0.2
# With fewer events, or fewer rows without one, a pattern would only single those rows out.
FEWEST_CASES = 10

# Curves and products

# A term is held within these tails, where a few rows would decide the shape alone.
TAIL = 0.005
# A curve has so many cubic B-splines for the fifth root of the rows, within these limits. That is
# the usual rate: a hundred rows can show one or two bends, and thousands a few more.
SPLINE_RATE, SPLINES = 2.2, (4, 12)
# A direction with a smaller share of the largest one's prior variance would never show.
FAINTEST_COLUMN = 1e-4
# With fewer distinct values, a term is better given as a category.
CURVE_VALUES = 4
# A product with a category of more levels would be a map by another name.
PRODUCT_COLUMNS = 6
# All the curves and products of 20 variables. The work grows as the square of their number.
MOST_CANDIDATES = 210
# They are looked for in about so many rows. What those cannot show is too faint to matter.
SHAPE_ROWS = 50_000
# Twice the log Bayes factor that a curve needs: "strong" evidence (Kass and Raftery, 1995). That of
# a product is raised by twice the logarithm of their number, since most formulas have many.
CURVE_BAR, PRODUCT_BAR = 8.0, 5.0
# A few odd rows can make a product, so it is judged without its best cells.
ODD_CELLS = 2
# The share of its bar that lets a shape compete with the patterns.
HINT = 0.4

# 3. The local model. benchmarks/guards.py measures what its guards earn.

# As published: some lasso is always left, or nothing would be selected.
LEAST_ALPHA = 0.05
# The path of λ, as is usual for the elastic net: its steps, and its end as a share of its start.
PATH_STEPS, PATH_END = 100, 1e-4
# The shares of the gradients to try, beside none. Free gradients swing widely at the map's edge.
GRADIENT_SHARES = 0.5, 0.9
# The share for a method that selects on the linear design, and for the estimate behind intervals.
NEARLY_LINEAR = 0.9
# An offset's mean square under a bisquare, in radii. It scales the gradients' ridge for any kernel.
OFFSET_VARIANCE = 1 / 8
# Gradients can win a term its place where its own value is next to nothing, so that needs |t| > 2.
LEAST_T_SQUARED = 4.0
# Degrees of freedom that a local dispersion is granted, however thin the data, to keep it finite.
LEAST_FREEDOM = 2.0

# 4. The search

# The narrowest neighbourhood that a variance can rest on: in rows, and in rows for a coefficient.
FEWEST_NEIGHBORS, NEIGHBORS_PER_TERM = 30, 4
# Beyond so many neighbours a coefficient's error is negligible, and the work is not.
MOST_NEIGHBORS = 20_000
# With more places, candidates are scored at a sample. Whitened rows have a flatter score.
SEARCH_PLACES, WHITENED_SEARCH_PLACES = 5_000, 3_000
# Up to this many rows a pass is cheap, so the scan never stops early.
THOROUGH_ROWS = 2_000
# The scan's ratio, and the relative gap that ends bisection. A flatter score needs fewer steps.
THOROUGH_STEPS, QUICK_STEPS = (1.3, 0.01), (1.5, 0.08)
WHITENED_STEPS, COARSE_STEPS = (1.8, 0.2), (2.0, 0.45)
# Otherwise the scan ends once the score has risen twice and is this far above its best.
CLEARLY_WORSE = 0.01
# A score this close to the best may still win, so it is followed up.
NEARLY_BEST = 0.003
# A candidate may leave this share of the places unfitted, so that one island cannot force a huge
# bandwidth. Those are scored by the global model.
UNFITTED_SHARE = 0.02
# In a search, rows within this share of the squared radius may count or not. That saves weighing
# them, and changes no weight by over 0.0025.
BLURRED_RIM = 0.05
# It applies where moments are summed: from so many neighbours, if every place is a target, and from
# so many pairs of a target and a neighbour. Fewer do not repay the moments, or their compiling.
MOMENT_NEIGHBORS, MOMENT_PAIRS = 500, 1e6
# Multiscale backfitting starts near its solution. A fixed number of sweeps stops a zero flipping.
BLOCK_SWEEPS = 2

# 5. The estimates

# A map with a smaller share of values is as good as blank.
LEAST_SELECTED = 0.01
# A term that is selected in a smaller share of places has a region of zeros.
EVERYWHERE = 0.9
# A new place gets no estimate if its nearest data is beyond the fit's widest radius. That counts as
# at most so many times this quantile of the radii, so that one bad geocode cannot set it.
FARTHEST_RADII, WIDE_QUANTILE = 2.0, 0.98
# Within this share of its own radius from the data, a place is plainly no extrapolation.
NEAR_DATA = 0.1
# A covariate is far outside its fitted range once it is beyond it by this share of that range.
BEYOND_RANGE = 0.5
# The neighbourhood behind an interval, as a share of the fit's: bias falls faster than error grows.
INTERVAL_NEIGHBORS = 0.5

# Time: a level for each period

# Distinct times get a level each if there are at most ten years of months, with a few rows each.
MOST_LEVELS, ROWS_PER_LEVEL = 120, 5
# Otherwise they are pooled into at most so many periods, each with rows enough for a steady mean.
POOLED_PERIODS, ROWS_PER_PERIOD = 48, 50
# Where rows have their own times, a term follows the time alone if it moves at under this share of
# the steps between rows, or by under this share of its variance. Other terms jump about.
RARE_MOVES, SMALL_MOVES = 0.2, 0.01
# In rows, on each place's level. It decides where place and time are confounded.
LEVEL_RIDGE = 1e-3
# The serial correlation that is allowed for. Near 1, the correction would have no bound.
MOST_SERIAL = 0.9

# Time: what lasts, and what changes

# Fewer places show neither how their levels go with a term, nor noise that they share at one time.
PANEL_PLACES = 20
# That noise is looked for at the middle time, and then at an early and a late one.
ASKED_TIMES = 0.5, 0.2, 0.8
# A term with less of its variance within places is a trait of the place. Its few changes are mostly
# error, or too brief to act, so they would show no effect where there is one.
LEAST_WITHIN = 0.1
# A term's means cost its slope much precision, so their t² must pass the BIC's price by this much.
# Once one term's has, the second figure will do for the others.
CONFOUNDING_MARGIN, CONFOUNDING_HINT = 2.0, 2.0
# The test of change compares a few stretches of time. Each needs rows for each of its columns, and
# places for its whitening.
STRETCHES, STRETCH_ROWS, STRETCH_PLACES = 8, 15, 5
# A residual is corrected for a leverage of at most this, since one near 1 says nothing.
MOST_STRETCH_LEVERAGE = 0.95
# It flips cells that are large enough to hold lasting noise, and also looks in each quarter.
FLIPPED_CELLS, CHANGE_REGIONS = 32, 4
# Its draws give p-values in thousandths. The seed makes a fit repeatable.
DRAWS, SEED = 999, 0

# Time: period by period

# Up to this many distinct times, as for two years of months, each is fitted. More are interpolated.
EVERY_TIME = 24
# A whitened row with less weight in time would cost a place among the neighbours, and say nothing.
LEAST_TIME_WEIGHT = 1e-3
# The noise is estimated from the rows that weigh more, as those are what a period rests on.
TYPICAL_TIME_WEIGHT = 0.3
# Counts become working rows about a polynomial in time, which can follow a few rises and falls.
TREND_DEGREE = 6
# Rows that are ample for estimating a period's drift.
DRIFT_ROWS = 100_000
# Each time that is scored costs a period's whitening for each candidate, so there are few.
SCORED_TIMES = 8
# The spans to try fall by this ratio, down to the range of the times over the second figure.
SPAN_RATIO, FINEST_SPAN = 1.7, 16
# The longest is this many ranges, and the shortest as many gaps, so that both reach the next time.
SPAN_REACH = 1.5
# So small a share of the rows, or at either end of the times, must not decide the search.
STRAY_ROWS, STRAY_TIMES = 0.02, 0.002
