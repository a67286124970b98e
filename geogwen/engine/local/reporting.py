"""From a solved local model to its coefficients, predictions and variances."""

import numpy as np

from geogwen.engine.compiling import compiled, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local import guards
from geogwen.engine.local.design import MASS, SPARE, TERMS, WORKING, Data, Local, Sums, form_gram
from geogwen.engine.local.linalg import quadratic_forms, solve_back, solve_forward, unit_vectors
from geogwen.engine.local.plan import DROPPED, KEPT, Plan, Targets, Work
from geogwen.engine.local.selection import REFIT_BIC


@compiled
def prepare_report(
    data: Data,
    work: Work,
    kept: int,
    q: int,
    sums: Sums,
    pearson: float,
    plan: Plan,
    family: int | None,
) -> float:
    """If variances are wanted, put the sandwich's filling in local.gram; return the dispersion."""
    local, guarded = work.local, plan.rule.tuning == REFIT_BIC
    if not plan.variances:
        return pearson / sums.weight
    design, weights = local.design, MASS if family is None else WORKING
    for i in range(0, sums.rows, WIDTH):
        twice = lanes.read(design, (weights, i)) * lanes.read(work.near.kernel, i)
        lanes.write(design, (SPARE, i), twice)
    for i in range(sums.rows if len(data.unevenness) else 0):
        design[SPARE, i] *= data.unevenness[work.near.rows[i]]
    form_gram(local, q, SPARE, sums.rows, local.gram)
    if family is None and guarded:
        guards.add_prior_error(local, q, kept, plan.priors, plan.whole, work.priors)
        return pearson / guards.freedom(sums, q, plan.priors)
    return pearson / (sums.weight * max(1 - q * sums.concentration / sums.kernel, 0.1))


@compiled
def report(
    work: Work,
    q: int,
    plan: Plan,
    targets: Targets,
    t: int,
    coefficients: np.ndarray,
    predictions: np.ndarray,
) -> None:
    """Write one target's coefficients (2, p + 1), and its rows of the predictions (rows, 3)."""
    local, kept, values = work.local, 0, coefficients[0]
    for j in range(len(values)):
        if work.terms[j] == KEPT:
            values[j] = local.beta[kept] if plan.refit else work.penalised[j]
            kept += 1
        elif work.terms[j] == DROPPED:
            values[j] = 0.0
    # The contrasts, in lanes: each kept column for its variance, each row, and the intercept.
    # That is the prediction where every covariate is 0, so it comes as one more row.
    units, stop = kept * plan.variances, targets.starts[t + 1]
    shift = targets.starts[t] - units
    for first in range(0, stop + 1 - shift, WIDTH):
        unit_vectors(first, units, q, local.sides)
        last = min(first + WIDTH, stop + 1 - shift)
        for c in range(max(first, units), last):
            eta = _predict(local, kept, values, targets, t, c + shift, c - first)
            if c + shift < stop:
                predictions[c + shift, 0] = eta
            else:
                values[0] = eta
        plain, variances = solve_forward(local.factor, 0, q, local.sides), lanes.fill(np.nan)
        if plan.variances:
            solve_back(local.factor, q, local.sides)
            variances = quadratic_forms(local.gram, q, local.sides)
            variances = lanes.if_above(0.0, variances, 0.0, variances)
        for c in range(first, last):
            variance = lanes.pick(variances, c - first)
            if units <= c < stop - shift:
                predictions[c + shift, 1] = variance
                predictions[c + shift, 2] = lanes.pick(plain, c - first)
            else:
                coefficients[1, (local.columns[c] - TERMS) // 3 if c < units else 0] = variance


@compiled
def _predict(
    local: Local, kept: int, values: np.ndarray, targets: Targets, t: int, row: int, lane: int
) -> float:
    """Return a row's linear predictor, and put its contrast in a lane of local.sides."""
    real, given = row < targets.starts[t + 1], len(targets.zeros) > 0
    local.sides[0, lane] = targets.ones[row] if real else targets.zeros[t, 0] if given else 1.0
    eta = values[0] * local.sides[0, lane] + local.origin[len(values) - 1]
    for a in range(1, kept):
        j = (local.columns[a] - TERMS) // 3
        value = targets.x[row, j - 1] if real else targets.zeros[t, j] if given else 0.0
        local.sides[a, lane] = value - local.origin[j - 1]
        eta += values[j] * local.sides[a, lane] if values[j] != 0 else 0.0
    return eta
