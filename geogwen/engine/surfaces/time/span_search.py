"""The search for the bandwidths in space and in time together.

Every candidate predicts the same rows, each without its location's rows at any time.
"""

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.passes import Runner
from geogwen.engine.passes.bandwidths import fewest_neighbors
from geogwen.engine.passes.glm import overdispersion
from geogwen.engine.surfaces.scoring import Choices, Validation, validation_of
from geogwen.engine.surfaces.search import Search, search_bandwidth
from geogwen.engine.surfaces.time.noise_in_time import with_span
from geogwen.engine.surfaces.time.periods import Timing, period_around
from geogwen.engine.surfaces.time.timed import assemble_knot

Anchors = dict[float, np.ndarray]  # Some times, and for each the rows that are scored.


def candidate_spans(pooled: Timing) -> list[float]:
    """Return the bandwidths in time that are worth trying, falling from infinity."""
    rows, kernel, times = pooled.rows, pooled.model.kernel, pooled.times
    distinct, counts = np.unique(times, return_counts=True)
    fewest, extent = fewest_neighbors(rows.p), _extent(times)
    # A window must reach the next period, and hold a few neighbourhoods' worth of rows.
    share = max(1 / defaults.FINEST_SPAN, min(2 * fewest / rows.n, 1))
    shortest = max(defaults.SPAN_REACH * float(np.median(np.diff(distinct))), extent * share)
    longest = max(defaults.SPAN_REACH * extent, shortest)
    # Where only the periods' levels change, the score is flatter.
    ratio = defaults.SPAN_RATIO ** (2 if pooled.verdicts and not rows.p else 1)
    steps = int(np.ceil(np.log(longest / shortest) / np.log(ratio)))
    spans = np.geomspace(longest, shortest, steps + 1) / kernel.widening
    alone = counts[counts >= fewest].sum() >= (1 - defaults.STRAY_ROWS) * rows.n
    return [np.inf, *(float(f"{span:.2g}") for span in spans), *([0.0] if alone else [])]


def _extent(times: np.ndarray) -> float:
    """Return the range of the times, without a few strays."""
    ends = np.quantile(times, [defaults.STRAY_TIMES, 1 - defaults.STRAY_TIMES], method="nearest")
    return float(np.ptp(ends) or np.ptp(times))


def search_spans(
    pooled: Timing, spans: list[float], choices: Choices, errors: str, runner: Runner
) -> tuple[Timing, Search]:
    """Return the best of the bandwidths in time, with the search in space at each."""
    anchors, rows, verdicts = _anchors(pooled), pooled.rows, pooled.verdicts
    scored = np.concatenate(list(anchors.values()))
    coarse = choices._replace(steps=defaults.COARSE_STEPS) if len(spans) > 1 else choices
    masses = rows.mass / overdispersion(rows, pooled.model.family)

    def search(parts: list[Validation], choices: Choices) -> Search:
        if parts:
            return search_bandwidth(parts, choices, runner, rows.n)
        tried = np.array(choices.candidates or [float(rows.n)])
        return Search(tried, np.full((len(tried), len(choices.gradients)), np.inf))

    searches, to_beat, best, its_parts = dict[float, Search](), np.inf, pooled, list[Validation]()
    for span in runner.each("Searching the bandwidths", spans):
        last = [found.scores.min() for at, found in searches.items() if at < np.inf][-3:]
        rising = len(last) == 3 and last[0] < last[1] < last[2]
        if span and rising and last[2] > (1 + defaults.NEARLY_BEST) * last[0]:
            continue  # Shorter ones would only be worse, but each period alone is always tried.
        timing = with_span(pooled, span, errors, runner)
        parts = _validations(timing, anchors, masses, runner)
        searches[span] = search(parts, coarse)
        # The best of several candidates beats a simpler model by luck alone, so it pays a price.
        price = 1 + np.log(len(scored)) / len(scored) if span < np.inf else 1
        score = searches[span].scores.min()
        if span == np.inf and verdicts and verdicts.changing().any():
            score = np.inf  # One map for all times would hide a change that the test has found.
        elif span == np.inf and verdicts:
            # The rows are residuals already, so pooling the times adds nothing to them.
            left = np.abs(rows.y[scored]) ** (2 if choices.criterion == "cv" else 1)
            score = searches[span].scores[:] = masses[scored] @ left / len(scored)
        if score * price < to_beat or len(searches) == 1:
            # With few terms left the scores are close, so each shorter one pays it again.
            to_beat, best, its_parts = score * (1 if verdicts else price), timing, parts
        # They hold a copy of each period's rows, so they are kept only for a finer search.
        parts, its_parts = [], [] if choices.only else its_parts
    if len(spans) > 1 and not choices.only:
        searches[best.span] = search(its_parts, choices)
    return best, searches[best.span]._replace(spans=tuple(searches.items()))


def _anchors(timing: Timing) -> Anchors:
    """Return some times, and for each a well-spread sample of the rows at it or very near."""
    times, distinct, count = timing.times, np.unique(timing.times), defaults.SCORED_TIMES
    tolerance = 0.0
    if len(distinct) > count:
        distinct = np.unique(np.quantile(times, (np.arange(count) + 0.5) / count, method="lower"))
        tolerance = _extent(times) / defaults.FINEST_SPAN / 2
    nearest = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, times)
    near = np.abs(times - distinct[nearest]) <= tolerance
    anchors, most = {}, defaults.SEARCH_PLACES // len(distinct)
    for i, time in enumerate(distinct.tolist()):
        at = np.flatnonzero(near & (nearest == i))
        if len(at) >= defaults.STRAY_ROWS * near.sum() / len(distinct):
            anchors[time] = at[np.unique(np.arange(most) * len(at) // most)]
    return anchors


def _validations(
    timing: Timing, anchors: Anchors, masses: np.ndarray, runner: Runner
) -> list[Validation]:
    """Return a part of the score for each anchor. If one has no period, the score is infinite."""
    every, parts = np.concatenate(list(anchors.values())), []
    anchors = anchors if timing.span < np.inf else {float(timing.times[0]): every}
    periods = [period for time in anchors if (period := period_around(timing, time))]
    for period in periods:
        rows, surface = period.rows, assemble_knot(period, runner).surface
        counted = np.isin(rows.index, anchors[period.time])
        chosen = np.flatnonzero(rows.places.totals(1.0 * counted))
        places = rows.places.take(chosen)
        part = validation_of(surface, rows, chosen, True, runner)
        part.offset += period.taken_off[places.order]
        part.mass = (masses[rows.index] * counted)[places.order]
        part.share = len(part.y) / len(every) if len(periods) == len(anchors) else np.inf
        parts.append(part)
    return parts
