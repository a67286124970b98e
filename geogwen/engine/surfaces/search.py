"""The bandwidth search: a log-spaced scan, then bisection around its lowest points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geogwen.engine.passes.dispatch import Runner, cost
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.windows import expected_neighbors
from geogwen.engine.surfaces.scoring import Scorer, Trial, typical_total

SAMPLE = 5_000  # With more locations than this, candidates are scored at a sample of them.
WHITENED_SAMPLE = 3_000  # That sample for whitened rows, whose score is flat about its best.
# With the noise dealt with, the score is flat about its best bandwidth, and a coarse search serves.
# On many places it is flatter still.
WHITENED_STEPS, COARSE_STEPS = (1.8, 0.2), (2.0, 0.45)
WIDEST = 20_000  # The most neighbours that a search tries.
THOROUGH = 2_000  # Up to this many rows, the scan never stops early and the bisection goes deep.


class Range(NamedTuple):
    lower: float
    upper: float
    whole: bool  # whole numbers only
    power: float  # a neighbourhood grows as the bandwidth to this power


class Search(NamedTuple):
    """Every candidate with its scores, and the best."""

    candidates: np.ndarray  # (candidates,), rising
    scores: np.ndarray  # (candidates, refits)
    spans: tuple[tuple[float, "Search"], ...] = ()  # the search at each bandwidth in time

    def best(self) -> tuple[float, int]:
        """Return the best bandwidth and its refit's slot."""
        row, slot = np.unravel_index(np.argmin(self.scores), self.scores.shape)
        return float(self.candidates[row]), int(slot)


def bandwidth_range(rows: Rows, model: Model, terms: int, runner: Runner, fewest: int = 0) -> Range:
    """Return the bandwidths worth trying for a model with this many terms besides the intercept."""
    fewest = min(max(30, 4 * (terms + 1), fewest), rows.n)
    if model.bandwidth_type == "neighbors":
        return Range(fewest, min(rows.n, WIDEST), True, 1)
    places = rows.places.sample(500)
    upper = rows.extent if model.bandwidth_type == "distance" else 0.9
    if rows.n > WIDEST:
        upper = typical_total(rows, model, WIDEST, places, runner)
    lower = min(typical_total(rows, model, fewest, places, runner), upper)
    return Range(lower, upper, False, 2 if model.bandwidth_type == "distance" else 1)


class Choices(NamedTuple):
    """What a search may choose from, and by which score."""

    linear: tuple[float, ...]
    criterion: str = "cv"
    candidates: list[float] | None = None  # None for the whole range
    steps: tuple[float, float] | None = None  # the scan's ratio, and the gap that ends bisection
    fewest: int = 0  # neighbours, if more than usual


def search_bandwidth(
    rows: Rows, model: Model, choices: Choices, trial: Trial, runner: Runner
) -> Search:
    """Score the given candidates, or else search the whole range."""
    linear, criterion, candidates, steps, fewest = choices
    scorer = Scorer(rows, model, linear, trial, runner)
    ratio, precision = steps or (None, None)

    def work(bandwidth: float) -> float:
        return cost(len(trial.targets.points), expected_neighbors(rows, model, bandwidth))

    with runner.stage("Searching the bandwidth", 1):
        if candidates is not None:
            runner.expect(sum(map(work, candidates)))
            return Search(np.array(candidates), scorer.scores(criterion, candidates))
        return minimise(
            lambda tried: scorer.scores(criterion, tried),
            bandwidth_range(rows, model, rows.x.shape[1], runner, fewest),
            rows.n,
            logarithmic=criterion == "aicc" and model.family == "gaussian",
            ratio=ratio,
            precision=precision,
            expect=lambda coming: runner.expect(sum(map(work, coming))),
        )


def minimise(
    scores: Callable[[list[float]], np.ndarray],
    span: Range,
    n: int,
    *,
    logarithmic: bool = False,
    ratio: float | None = None,
    precision: float | None = None,
    expect: Callable[[list[float]], None] = lambda coming: None,
) -> Search:
    """Find the lowest of ``scores(candidates)``, which is called with ever more candidates.

    `logarithmic` scores are n times the log of an error. `ratio` is the scan's step between
    neighbourhood sizes, and `precision` the relative gap at which bisection ends. `expect`
    is told the candidates likely to come.
    """
    thorough = n <= THOROUGH
    closest = (1 + (precision or (0.01 if thorough else 0.08))) ** (1 / span.power)
    steps = (
        span.power * np.log(span.upper / span.lower) / np.log(ratio or (1.3 if thorough else 1.5))
    )
    grid = np.geomspace(span.lower, span.upper, int(np.ceil(steps)) + 1)
    scan = [float(value) for value in np.unique(np.round(grid) if span.whole else grid)]

    def excess(table: np.ndarray) -> np.ndarray:
        best = table.min()
        if best == np.inf:
            return table
        return (table - best) / (n if logarithmic else max(abs(best), 1e-300))

    for count in range(len(scan) if thorough else 1, len(scan) + 1):
        tried = scan[:count]
        expect(scan[0 if thorough else count - 1 : count + 3] + 4 * tried[-1:])
        table = scores(tried)
        rising = count > 3 and (table[-2:] > table[-3:-1]).all()
        if rising and excess(table)[-1].min() > 0.01:
            break
    while fresh := _midpoints(tried, excess(table), span.whole, closest):
        expect(2 * fresh)
        tried = sorted(tried + fresh)
        table = scores(tried)
    return Search(np.array(tried), table)


def _midpoints(tried: list[float], excess: np.ndarray, whole: bool, closest: float) -> list[float]:
    """Return new candidates on both sides of the best one of each refit that is in contention."""
    fresh = set()
    for column in excess.T:
        at = int(np.argmin(column))
        if column[at] > 0.003:
            continue
        for other in tried[max(at - 1, 0) : at + 2]:
            if max(other / tried[at], tried[at] / other) > closest:
                middle = float(np.sqrt(other * tried[at]))
                fresh.add(float(round(middle)) if whole else middle)
    return sorted(fresh - set(tried))
