"""The noise of rows with times: their working rows, what passes, and what a period has."""

from dataclasses import replace

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.families import GAUSSIAN
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.estimation import estimate_noise
from geogwen.engine.noise.pilot import Pilot
from geogwen.engine.noise.transient import differences
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.surfaces.time.periods import Timing, period_around, without_dependent_terms


def pooled_timing(
    rows: Rows, model: Model, pilot: type[Pilot], whitens: bool, runner: Runner
) -> Timing:
    """Return the timing that pools all times. Counts become working rows about a trend."""
    if not whitens or model.family.is_gaussian:
        return Timing(rows, rows if whitens else None, model, pilot=pilot)
    times = np.asarray(rows.times)
    degree = min(len(np.unique(times)) - 1, defaults.TREND_DEGREE, (rows.n - rows.p - 1) // 2)
    scaled = 2 * (times - times.min()) / np.ptp(times) - 1
    trend = np.polynomial.chebyshev.chebvander(scaled, degree)
    with_trend = rows.with_columns(trend.T[1:], rows.columns)
    whitening = estimate_noise(with_trend, model, "auto", runner, pilot)
    source = rows.changed(y=whitening.source.y).weighted(whitening.source.mass)
    return Timing(rows, source, model, noise=Noise(extra=whitening.noise.extra), pilot=pilot)


def with_transient(pooled: Timing, runner: Runner) -> Timing:
    """Return the timing with any noise that places share at one time only.

    One time alone often shows too little of it, so up to three are asked.
    """
    times, source, fewest = pooled.times, pooled.source, defaults.PANEL_PLACES
    if source is None or not pooled.has_few_times:
        return pooled
    precision, model = pooled.noise.precision(source.mass), replace(pooled.model, family=GAUSSIAN)
    apart = differences(source.weighted(precision), precision)
    repeated = source.places.to_rows(source.places.counts > 1)
    for time in dict.fromkeys(np.quantile(times, defaults.ASKED_TIMES, method="lower")):
        chosen = repeated & (times == time)
        if chosen.sum() < max(fewest, 3 * len(source.table)):
            continue
        part = without_dependent_terms(apart.take(chosen))
        if len(part.places.points) >= fewest and np.ptp(part.y) > 1e-9 * np.ptp(source.y):
            noise = estimate_noise(part, model, "auto", runner, pooled.pilot).noise
            if noise.is_spatial:
                return pooled._replace(transient=noise._replace(extra=pooled.noise.extra))
    return pooled


def with_span(pooled: Timing, span: float, errors: str, runner: Runner) -> Timing:
    """Return the timing for a bandwidth in time, with the noise of the middle period."""
    all_times, model = pooled._replace(span=np.inf, transient=Noise()), pooled.model
    timing = pooled._replace(span=span) if span < np.inf else all_times
    if timing.source is None:
        return timing
    middle = float(np.quantile(timing.times, 0.5, method="lower"))
    period = period_around(timing, middle, defaults.TYPICAL_TIME_WEIGHT)
    period = period or period_around(all_times, middle)
    if period is None or not np.ptp(period.source.y):
        return timing
    rows = period.source if model.family.is_gaussian else period.rows
    errors = "spatial" if timing.transient.is_spatial else errors
    found = estimate_noise(rows, model, errors, runner, pooled.pilot, period.source)
    return timing._replace(noise=found.noise)
