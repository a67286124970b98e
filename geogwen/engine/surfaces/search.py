"""The bandwidth search: a log-spaced scan, then bisection around its lowest points."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.passes import Runner
from geogwen.engine.passes.bandwidths import Range, bandwidth_range, expected_neighbors
from geogwen.engine.passes.dispatch import cost
from geogwen.engine.surfaces.scoring import Choices, Validation


class Search(NamedTuple):
    """Every candidate with its scores."""

    candidates: np.ndarray  # (candidates,), rising
    scores: np.ndarray  # (candidates, refits)
    spans: tuple[tuple[float, "Search"], ...] = ()  # the search at each bandwidth in time
    # The rows that were scored, and their left-out errors at the best candidate.
    scored: tuple[np.ndarray, np.ndarray] | None = None

    def best(self, refits: Sequence[Any]) -> tuple[float, Any]:
        """Return the best bandwidth, and which of the refits goes with it."""
        row, slot = np.unravel_index(np.argmin(self.scores), self.scores.shape)
        return float(self.candidates[row]), refits[int(slot)]


def search_bandwidth(
    parts: Sequence[Validation], choices: Choices, runner: Runner, n: int | None = None
) -> Search:
    """Add up the parts' scores, at the given candidates or over the whole range.

    `n` is the number of rows in all, if there are several parts.
    """
    widest = max((part.models for part in parts), key=lambda models: models.rows.n)
    rows, targets = widest.free, sum(len(part.targets.points) for part in parts)
    model = replace(widest.model, fewest=min(part.models.model.fewest for part in parts))

    def scores(tried: list[float]) -> np.ndarray:
        return np.sum([part.scores(tried, choices, runner) for part in parts], axis=0)

    with runner.stage("Searching the bandwidth") as expect:

        def coming(tried: list[float]) -> None:
            expect(sum(cost(targets, expected_neighbors(rows, model, value)) for value in tried))

        if choices.candidates:
            coming(choices.candidates)
            return Search(np.array(choices.candidates), scores(choices.candidates))
        logarithmic = choices.criterion == "aicc" and model.family.is_gaussian
        bounds = bandwidth_range(rows, model, rows.p, runner)
        is_rough = model.settles and choices.steps == defaults.COARSE_STEPS
        return minimise(scores, bounds, n or rows.n, logarithmic, choices.steps, coming, is_rough)


def minimise(
    scores: Callable[[list[float]], np.ndarray],
    bounds: Range,
    n: int,
    logarithmic: bool = False,
    steps: tuple[float, float] | None = None,
    coming: Callable[[list[float]], None] = lambda candidates: None,
    is_rough: bool = False,
) -> Search:
    """Find the lowest of ``scores(candidates)``, which is called with ever more candidates.

    `logarithmic` scores are n times the log of an error. `steps` are as in `Choices`. `coming` is
    told the candidates that are likely to come. Rough scores come from a sample of the places, so
    slight differences among them are not followed up.
    """
    thorough = n <= defaults.THOROUGH_ROWS
    ratio, gap = steps or usual_steps(n)
    count = np.ceil(bounds.power * np.log(bounds.upper / bounds.lower) / np.log(ratio))
    grid = np.geomspace(bounds.lower, bounds.upper, int(count) + 1)
    scan = np.unique(np.round(grid) if bounds.integer else grid).tolist()

    def excess(table: np.ndarray) -> np.ndarray:
        if (best := table.min()) == np.inf:
            return table
        return (table - best) / (n if logarithmic else max(abs(best), 1e-300))

    for count in range(len(scan) if thorough else 1, len(scan) + 1):
        tried = scan[:count]
        coming(scan[0 if thorough else count - 1 : count + 3] + 4 * tried[-1:])
        table = scores(tried)
        last = table[-3:].min(axis=1) if is_rough else table[-3:]
        rising = count > 3 and (last[1:] > last[:-1]).all()
        worse = defaults.NEARLY_BEST if is_rough else defaults.CLEARLY_WORSE
        if rising and excess(table)[-1].min() > worse:
            break
    closest, tie = (1 + gap) ** (1 / bounds.power), defaults.CLEARLY_WORSE * is_rough
    while fresh := _midpoints(tried, excess(table), bounds.integer, closest, tie):
        coming(2 * fresh)
        tried = sorted(tried + fresh)
        table = scores(tried)
    return Search(np.array(tried), table)


def usual_steps(n: int) -> tuple[float, float]:
    return defaults.THOROUGH_STEPS if n <= defaults.THOROUGH_ROWS else defaults.QUICK_STEPS


def _midpoints(
    tried: list[float], excess: np.ndarray, integer: bool, ratio: float, tie: float
) -> list[float]:
    """Return new candidates on both sides of the best one of each refit that is in contention.

    None goes beside a candidate whose score is within `tie` of the best.
    """
    fresh = set()
    for at in excess.argmin(axis=0)[excess.min(axis=0) <= defaults.NEARLY_BEST]:
        beside = slice(max(at - 1, 0), at + 2)
        for other, gap in zip(tried[beside], excess.min(axis=1)[beside], strict=True):
            if max(other / tried[at], tried[at] / other) > ratio and gap >= tie:
                middle = float(np.sqrt(other * tried[at]))
                fresh.add(float(round(middle)) if integer else middle)
    return sorted(fresh - set(tried))
