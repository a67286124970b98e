"""The search for the bandwidths in space and in time together.

Every candidate predicts the same rows, each without its location's rows at any time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geogwen.engine.neighbors.kernels import UNBOUNDED
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces import search as searching
from geogwen.engine.surfaces.choosing import holding, whitened_trial
from geogwen.engine.surfaces.constants import Constants
from geogwen.engine.surfaces.noise import Noise
from geogwen.engine.surfaces.passing import FEWEST, differences
from geogwen.engine.surfaces.periods import EVERY_TIME, Period, Timing, without_dependent_terms
from geogwen.engine.surfaces.scoring import Scorer, Trial
from geogwen.engine.surfaces.search import Choices, Search, bandwidth_range, minimise
from geogwen.engine.surfaces.single import without
from geogwen.engine.surfaces.timed import period_terms
from geogwen.engine.surfaces.whitening import whiten

_ANCHORS = 8  # Candidates are scored at the rows of this many times.
_FINEST = 16  # Among many times, the shortest bandwidth is their range over this.
_RATIO = 1.7
_TYPICAL = 0.3  # The noise is that of the rows that weigh more than this in time.


class Found(NamedTuple):
    timing: Timing
    search: Search


def with_source(rows: Rows, model: Model, whitens: bool, runner: Runner) -> Timing:
    """Return the timing that pools all times. Counts become working rows about a trend."""
    if not whitens or model.family == "gaussian":
        return Timing(rows, rows if whitens else None, model, np.inf)
    times = np.asarray(rows.times)
    degree = min(len(np.unique(times)) - 1, 4, (rows.n - rows.x.shape[1] - 1) // 2)
    trend = np.polynomial.chebyshev.chebvander(
        2 * (times - times.min()) / np.ptp(times) - 1, degree
    )
    whitening = whiten(
        replace(rows, table=np.vstack([trend.T[1:], rows.table]), known_shares=None),
        model,
        "auto",
        runner,
    )
    working = whitening.source
    source = rows.changed(y=working.y, prior=working.prior, size=working.size)
    return Timing(rows, source, model, np.inf, Noise(extra=whitening.noise.extra))


def with_passing(pooled: Timing, runner: Runner) -> Timing:
    """Return the timing with any noise that places share at one time only.

    One time alone often shows too little of it, so up to three are asked.
    """
    times, source = pooled.times, pooled.source
    if source is None or len(np.unique(times)) > EVERY_TIME:
        return pooled
    precision = source.mass / pooled.noise.inflation(source.mass)
    apart = differences(source.changed(prior=precision, size=np.ones(source.n)), precision)
    repeated = source.places.to_rows(source.places.counts > 1)
    for time in dict.fromkeys(np.quantile(times, [0.5, 0.2, 0.8], method="lower")):
        chosen = repeated & (times == time)
        if chosen.sum() < max(FEWEST, 3 * len(source.table)):
            continue
        part = without_dependent_terms(apart.take(chosen))
        if len(part.places.points) >= FEWEST and np.ptp(part.y) > 1e-9 * np.ptp(source.y):
            noise = whiten(part, replace(pooled.model, family="gaussian"), "auto", runner).noise
            if noise.is_spatial:
                return pooled._replace(passing=noise._replace(extra=pooled.noise.extra))
    return pooled


def with_span(pooled: Timing, span: float, errors: str, runner: Runner) -> Timing:
    """Return the timing for a bandwidth in time, with the noise of the middle period."""
    timing = pooled._replace(span=span, passing=pooled.passing if span < np.inf else Noise())
    errors = "spatial" if timing.passing.is_spatial else errors
    if timing.source is None:
        return timing
    middle = float(np.quantile(timing.times, 0.5, method="lower"))
    period = Period.around(timing, middle, _TYPICAL) or Period.around(
        timing._replace(span=np.inf, passing=Noise()), middle
    )
    if period is None or not np.ptp(period.source.y):
        return timing
    rows = period.source if timing.model.family == "gaussian" else period.rows
    return timing._replace(noise=whiten(rows, timing.model, errors, runner, period.source).noise)


def candidate_spans(rows: Rows, kernel: str) -> list[float]:
    """Return the bandwidths in time that are worth trying, falling from infinity."""
    times = np.asarray(rows.times)
    distinct, counts = np.unique(times, return_counts=True)
    fewest, extent = max(30, 4 * len(rows.table) - 8), _extent(times)
    # A window must reach the next period, and hold a few neighbourhoods' worth of rows.
    gap = float(np.median(np.diff(distinct)))
    shortest = max(1.5 * gap, extent / _FINEST, extent * min(2 * fewest / rows.n, 1))
    longest = max(1.5 * extent, shortest)
    spans = np.geomspace(
        longest, shortest, int(np.ceil(np.log(longest / shortest) / np.log(_RATIO))) + 1
    )
    spans /= np.sqrt(6) if kernel in UNBOUNDED else 1  # These gather as much within less.
    alone = counts[counts >= fewest].sum() >= 0.98 * rows.n
    return [np.inf, *(float(f"{span:.2g}") for span in spans), *[0.0] * bool(alone)]


def _extent(times: np.ndarray) -> float:
    """Return the range of the times, without a few strays."""
    return float(np.ptp(np.quantile(times, [0.002, 0.998], method="nearest")) or np.ptp(times))


def search_both(
    pooled: Timing, spans: list[float], choices: Choices, errors: str, runner: Runner
) -> Found:
    """Return the best of the bandwidths in time, with the search in space at each."""
    anchors, searches = _anchors(pooled), dict[float, Search]()
    best: tuple[float, _Scores | None] = np.inf, None
    coarse = choices._replace(steps=searching.COARSE_STEPS) if len(spans) > 1 else choices
    count, rows = sum(map(len, anchors.values())), pooled.rows
    # Overdispersed counts say less than their size claims, or a few cities would decide.
    masses = rows.mass / pooled.noise.inflation((pooled.source or rows).mass)
    for span in runner.each("Searching the bandwidths", spans):
        last = [found.scores.min() for at, found in searches.items() if at < np.inf][-3:]
        if span and len(last) == 3 and last[0] < last[1] < last[2] > 1.003 * last[0]:
            continue  # Shorter ones would only be worse, but each period alone is always tried.
        scores = _Scores(
            with_span(pooled, span, errors, runner), anchors, masses, choices.linear, runner
        )
        searches[span] = scores.search(coarse)
        if span == np.inf and pooled.verdicts and not pooled.verdicts.changing().any():
            # The rows are residuals already, so pooling the times adds nothing to them.
            at = np.concatenate(list(anchors.values()))
            errors_left = np.abs(rows.y[at]) ** (2 if choices.criterion == "cv" else 1)
            searches[span].scores[:] = masses[at] @ errors_left / count
        # The best of several candidates beats a simpler model by luck alone, so it pays a price.
        score, price = searches[span].scores.min(), 1 + np.log(count) / count * (span < np.inf)
        if span == np.inf and pooled.verdicts and pooled.verdicts.changing().any():
            score = np.inf  # One map for all times would hide a change that the test has found.
        if score * price < best[0] or best[1] is None:
            # With few terms left the scores are close, so each shorter one pays it again.
            best = score * (1 if pooled.verdicts else price), scores
    timing = best[1].timing if best[1] else pooled
    if best[1] and len(spans) > 1:
        searches[timing.span] = best[1].search(choices)
    return Found(timing, searches[timing.span]._replace(spans=tuple(searches.items())))


def _anchors(timing: Timing) -> dict[float, np.ndarray]:
    """Return some times, and for each a well-spread sample of the rows at it or very near."""
    times, distinct = timing.times, np.unique(timing.times)
    tolerance = 0.0
    if len(distinct) > _ANCHORS:
        distinct = np.unique(
            np.quantile(times, (np.arange(_ANCHORS) + 0.5) / _ANCHORS, method="lower")
        )
        tolerance = _extent(times) / _FINEST / 2
    nearest = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, times)
    near = np.abs(times - distinct[nearest]) <= tolerance
    anchors, most = {}, searching.SAMPLE // len(distinct)
    for i, time in enumerate(distinct.tolist()):
        at = np.flatnonzero(near & (nearest == i))
        if len(at) >= 0.02 * near.sum() / len(distinct):  # A stray date must not decide.
            anchors[time] = at[np.unique(np.arange(most) * len(at) // most)]
    return anchors


class _Scores:
    """The mean left-out error, over all anchors, of each bandwidth in space."""

    def __init__(
        self,
        timing: Timing,
        anchors: dict[float, np.ndarray],
        masses: np.ndarray,
        linear: tuple[float, ...],
        runner: Runner,
    ) -> None:
        self.timing, self.masses, self.linear, self.runner = timing, masses, linear, runner
        self.count, self.fewest = sum(map(len, anchors.values())), timing.rows.n
        if timing.span == np.inf:
            anchors = {float(timing.times[0]): np.concatenate(list(anchors.values()))}
        periods = {time: Period.around(timing, time) for time in anchors}
        usable = [period for period in periods.values() if period]
        self.scorers = [self._scorer(period, anchors[period.time]) for period in usable]
        self.complete = len(usable) == len(periods)

    def _scorer(self, period: Period, scored: np.ndarray) -> Scorer:
        rows, model, at = period.rows, self.timing.model, period.rows.source
        counted = np.isin(at, scored)
        chosen = np.flatnonzero(rows.places.totals(1.0 * counted))
        mass, order = self.masses[at] * counted, rows.places.take(chosen).order
        if self.timing.source is None:
            free = without(period.weighted, period.held, model.family)
            trial = Trial.at(free, model.family, rows.places.take(chosen))
            self.fewest = 0
            return Scorer(free, model, self.linear, trial._replace(mass=mass[order]), self.runner)
        whitening = period.whiten(self.runner)
        terms = period_terms(period, whitening, self.runner)
        gaussian, self.fewest = terms.model(rows, model), min(self.fewest, terms.fewest)
        constants = Constants.of(whitening.rows, gaussian, terms.held)
        remainder = whitening.left_out(chosen, constants.present, self.runner)
        trial = whitened_trial(rows, whitening, model.family, chosen, remainder, mass)
        trial = trial._replace(offset=trial.offset + period.taken_off[order])
        free = without(whitening.rows, terms.held, "gaussian")
        return Scorer(
            free, gaussian, self.linear, holding(trial, terms.held, constants), self.runner
        )

    def search(self, choices: Choices) -> Search:
        model, candidates = self.timing.model, choices.candidates

        def scores(tried: list[float]) -> np.ndarray:
            total = np.full((len(tried), len(self.linear)), 0.0 if self.complete else np.inf)
            for scorer in self.scorers:
                most = scorer.rows.n if model.bandwidth_type == "neighbors" else np.inf
                found = scorer.scores(choices.criterion, [min(value, most) for value in tried])
                total += found * len(scorer.y) / self.count
            return total

        if candidates or not self.scorers:
            candidates = candidates or [float(self.timing.rows.n)]
            return Search(np.array(candidates), scores(candidates))
        rows = max((scorer.rows for scorer in self.scorers), key=lambda part: part.n)
        span = bandwidth_range(rows, model, rows.x.shape[1], self.runner, self.fewest)
        ratio, precision = choices.steps or (None, None)
        return minimise(scores, span, self.timing.rows.n, ratio=ratio, precision=precision)
