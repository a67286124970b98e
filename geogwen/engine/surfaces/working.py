"""Counts and proportions as Gaussian rows, so that they can be whitened.

Each row is replaced by the Gaussian reading that would move a belief about its linear predictor as
its real response does. That is expectation propagation. With a firm belief, it is the working
response of IRLS. Unlike that, it does not shrink the effects on a 0/1 response.
"""

import numpy as np

from geogwen.engine.local import families
from geogwen.engine.passes.rows import Rows

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(13)
_FARTHEST = 12.0  # From the median, on the link scale: only a separated row lies beyond.


def working_rows(
    rows: Rows, family: str, dispersion: float, eta: np.ndarray, variance: np.ndarray
) -> Rows:
    """Return Gaussian rows, given each row's linear predictor as the other places see it."""
    mass, variance = rows.mass / dispersion, np.clip(variance, 1e-3, _FARTHEST**2)
    eta = np.clip(eta, np.median(eta) - _FARTHEST, np.median(eta) + _FARTHEST)
    mode = eta.copy()
    for _ in range(60):
        mean = families.mean(family, mode)
        curvature = mass * families.variance(family, mean) + 1 / variance
        step = (mass * (rows.y - mean) - (mode - eta) / variance) / curvature
        mode += np.clip(step, -1, 1)
        if np.abs(step).max() < 1e-9:
            break
    peak, total, first, second = None, 0.0, 0.0, 0.0
    for index in np.argsort(np.abs(_NODES)):  # The mode comes first.
        shift = _NODES[index] / np.sqrt(curvature)
        value = mode + shift
        cumulant = families.mean(family, value) if family == "poisson" else np.logaddexp(0, value)
        density = mass * (rows.y * value - cumulant) - (value - eta) ** 2 / (2 * variance)
        peak = density if peak is None else peak
        weight = _WEIGHTS[index] * np.exp(np.minimum(density - peak, 0) + _NODES[index] ** 2 / 2)
        total, first, second = total + weight, first + weight * shift, second + weight * shift**2
    centre, spread = mode + first / total, second / total - (first / total) ** 2
    spread = np.maximum(spread, 1e-3 / curvature)
    precision = np.maximum(
        1 / spread - 1 / variance, 1e-6 * mass * families.variance(family, mean).mean()
    )
    reading = centre + (centre - eta) / (variance * precision)
    return rows.changed(y=reading, prior=precision, size=np.ones(rows.n))


def linearised(rows: Rows, family: str, eta: np.ndarray) -> Rows:
    """Return the working rows of IRLS at left-out linear predictors, of which some may be NaN."""
    known = np.isfinite(eta)
    # A wild left-out value would give one row a huge working response, or weight.
    low, high = np.quantile(eta[known], [0.005, 0.995])
    eta = np.clip(np.where(known, eta, np.median(eta[known])), low, high)
    mean = families.mean(family, eta)
    variance = families.variance(family, mean)
    return rows.changed(y=eta + (rows.y - mean) / variance, size=rows.size * variance)


def can_be_overdispersed(rows: Rows, family: str) -> bool:
    return family == "poisson" or (family == "binomial" and bool(rows.size.max() > 1))


def saved_rows(working: Rows, family: str) -> np.ndarray | None:
    """Return working responses and weights (2, rows), in the layer's order and not the engine's."""
    if family == "gaussian":
        return None
    return np.array([working.y, working.mass])[:, np.argsort(working.source)]
