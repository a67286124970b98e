"""Prediction intervals: where the response of a new row will probably lie.

They are calibrated on the fitted rows, each left out in turn. Those errors include what selection
and smoothing get wrong, which no formula here would.
"""

import numpy as np

from geogwen.engine.surfaces.base import Estimates
from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit

Ends = tuple[np.ndarray, np.ndarray]
_STEPS = 8


def prediction_ends(
    fit: Fit, found: Estimates, size: np.ndarray, weight: np.ndarray | float, level: float
) -> Ends:
    """Return the two ends for rows of these sizes and weights, in the response's own units."""
    family, mean = fit.family, fit.family.mean(found.eta)
    variance = _variance(fit, found, size, weight)
    if family.fitted:
        lower, upper = _two_tails(fit, mean, variance, size, level)
    else:
        half = _deviations(fit, level) * np.sqrt(variance)
        lower, upper = mean - half, mean + half
    lowest, highest = family.limits
    lower, upper = (np.where(size == 0, mean, end) for end in (lower, upper))  # Nothing can happen.
    return np.clip(lower, lowest, mean) * size, np.clip(upper, mean, highest) * size


def _variance(
    fit: Fit, found: Estimates, size: np.ndarray, weight: np.ndarray | float
) -> np.ndarray:
    """Return the model's variance of a new response about its prediction."""
    family, mean = fit.family, fit.family.mean(found.eta)
    total = family.row_variance(mean, np.where(size > 0, size, np.nan)) / weight
    # Standard multiscale GWR has no variance of its predictions.
    total += family.link.slope(mean) ** 2 * np.nan_to_num(found.eta_variance)
    if fit.surface.description.whitened:  # In the response's units, for a measurement.
        return np.asarray(total * np.maximum(found.dispersion, 1e-300))
    local = not family.is_gaussian and fit.options.dispersion is None
    return np.asarray(total * (np.fmax(found.dispersion, 1e-3) if local else 1))


def _left_out(fit: Fit, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the rows that can be scored, their means and variances, and how many may be missed."""
    rows, found = fit.data.rows, fit.left_out_estimates
    mean, variance = fit.family.mean(found.eta), _variance(fit, found, rows.size, rows.weight)
    at = np.flatnonzero(np.isfinite(mean + variance))
    misses = len(at) + 1 - int(np.ceil(level * (len(at) + 1)))
    if misses < 1:
        raise InputError(
            f"{len(at)} fitted rows are too few to calibrate interval={level}. Ask for a lower "
            "level."
        )
    return at, mean[at], variance[at], misses


def _deviations(fit: Fit, level: float) -> float:
    """Return how many deviations held this share of the errors, on either side."""
    at, mean, variance, misses = _left_out(fit, level)
    return float(np.sort(np.abs(fit.data.rows.y[at] - mean) / np.sqrt(variance))[-misses])


def _two_tails(
    fit: Fit, mean: np.ndarray, variance: np.ndarray, size: np.ndarray, level: float
) -> Ends:
    """Each end is a quantile of a skewed distribution, at the level that held the left-out rows."""
    rows, shaped = fit.data.rows, fit.family.link.distribution
    at, left_mean, left_variance, misses = _left_out(fit, level)
    counted = fit.family.is_counted and not (fit.data.y[fit.data.used] % 1).any()
    size = np.where(size > 0, size, np.nan)
    # A count stands for all within half a count of it, and a value at a limit for all near that.
    left_half, half = (0.5 / rows.size[at], 0.5 / size) if counted else 2 * (_near_limit(fit),)
    expected, y = shaped(left_mean, left_variance), rows.y[at]
    # A row at a limit cannot be missed on that side. So it is spread over the chances that it
    # stands for, or the other rows would get its share of the misses.
    steps, rank = np.arange(1, _STEPS + 1)[:, None] / _STEPS, max(misses // 2, 1) * _STEPS - 1
    tails = expected.cdf(y + left_half), expected.sf(y - left_half)
    low, high = (
        np.sort(chances * np.where(y == limit, steps, 1), axis=None)[rank]
        for chances, limit in zip(tails, fit.family.limits, strict=True)
    )
    if misses == 1:  # It cannot be shared between the tails.
        low = high = min(low, high)
    expected = shaped(mean, variance)
    lower, upper = expected.ppf(max(low, 1e-300)) - half, expected.isf(max(high, 1e-300)) + half
    if counted:
        return np.ceil(lower * size - 1e-9) / size, np.floor(upper * size + 1e-9) / size
    return lower, upper


def _near_limit(fit: Fit) -> float:
    """Return half the gap between a limit that rows reach and the nearest other value, or 0."""
    gaps = np.abs(fit.data.rows.y - np.array(fit.family.limits)[:, None]).min(axis=0)
    if fit.family.is_gaussian or gaps.all() or not gaps.any():
        return 0.0
    return float(gaps[gaps > 0].min() / 2)
