"""The noise of rows with times: their working rows, what passes, and what a period has."""

from dataclasses import replace

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.estimation import WorkingNoise, estimate_noise
from geogwen.engine.noise.pilot import Departures, MixedPilot
from geogwen.engine.noise.rounds import linearise
from geogwen.engine.noise.transient import differences
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.surfaces.time.periods import Timing, period_around, without_dependent_terms
from geogwen.engine.whole_map.shapes import Candidates


def with_trends(rows: Rows) -> Rows:
    """Return the rows with further terms: a polynomial in time, and a trend in each slope."""
    times = np.asarray(rows.times)
    degree = min(len(np.unique(times)) - 1, defaults.TREND_DEGREE, (rows.n - rows.p - 1) // 2)
    scaled = 2 * (times - times.min()) / np.ptp(times) - 1
    trend = np.polynomial.chebyshev.chebvander(scaled, degree)
    drifts = (rows.x - rows.x.mean(axis=0)).T * scaled
    return without_dependent_terms(rows.with_columns(rows.x.T, trend.T[1:], drifts, rows.y))


def pooled_timing(
    rows: Rows, model: Model, whitens: bool, errors: str, runner: Runner, candidates: Candidates
) -> Timing:
    """Return the timing that pools all times. Working rows are made about a trend in each term."""
    if not whitens or model.family.is_gaussian:
        return Timing(rows, rows if whitens else None, model)
    pilot = MixedPilot(with_trends(rows), runner, model.family, candidates)
    whitening, family, code = linearise(pilot.rows, model, errors, runner, pilot)
    source = rows.changed(y=whitening.source.y).weighted(whitening.source.mass)
    return Timing(rows, source, replace(model, family=family), noise=whitening.noise, status=code)


def transient_noise(pooled: Timing, runner: Runner) -> Noise:
    """Return any noise that places share at one time only.

    One time alone often shows too little of it, so up to three are asked.
    """
    times, source, fewest = pooled.times, pooled.source, defaults.PANEL_PLACES
    if source is None or not pooled.has_few_times:
        return Noise()
    apart = differences(source, source.mass)
    repeated = source.places.to_rows(source.places.counts > 1)
    for time in dict.fromkeys(np.quantile(times, defaults.ASKED_TIMES, method="lower")):
        chosen = repeated & (times == time)
        if chosen.sum() < max(fewest, 3 * len(source.table)):
            continue
        part = without_dependent_terms(apart.take(chosen))
        if len(part.places.points) >= fewest and np.ptp(part.y) > 1e-9 * np.ptp(source.y):
            noise = _noise_at_one_time(part, pooled, runner)
            if noise.is_spatial:
                return noise
    return Noise()


def _noise_at_one_time(rows: Rows, pooled: Timing, runner: Runner) -> Noise:
    if pooled.model.family.is_gaussian:
        return estimate_noise(rows, "auto", runner).noise
    search = WorkingNoise(rows, runner)
    noise = search.step(rows, Departures())
    return noise if search.gain() > search.sample.price else Noise()


def with_span(pooled: Timing, span: float, errors: str, runner: Runner) -> Timing:
    """Return the timing for a bandwidth in time, with the noise of the middle period."""
    all_times = pooled._replace(span=np.inf, transient=Noise())
    timing = pooled._replace(span=span) if span < np.inf else all_times
    if timing.source is None or not pooled.model.family.is_gaussian:  # Working rows have theirs.
        return timing
    middle = float(np.quantile(timing.times, 0.5, method="lower"))
    period = period_around(timing, middle, defaults.TYPICAL_TIME_WEIGHT)
    period = period or period_around(all_times, middle)
    if period is None or not np.ptp(period.source.y):
        return timing
    errors = "spatial" if timing.transient.is_spatial else errors
    found = estimate_noise(period.source, errors, runner)
    return timing._replace(noise=found.noise)
