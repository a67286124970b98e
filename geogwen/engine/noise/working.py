"""Counts and proportions as Gaussian rows, so that they can be whitened.

Each row is replaced by the Gaussian reading that would move a belief about its linear predictor as
its real response does. That is expectation propagation. With a firm belief, it is the working
response of IRLS. Unlike that, it does not shrink the effects on a 0/1 response.
"""

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.passes import Model, Rows

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(defaults.QUADRATURE_NODES)


def working_rows(rows: Rows, model: Model, eta: np.ndarray, variance: np.ndarray) -> Rows:
    """Return Gaussian rows, given the belief N(eta, variance) (rows,) that other places give.

    If a row's response makes that belief's mean c and its variance v, the row becomes the reading
    c + (c - eta)/(variance·m), with the weight m = 1/v - 1/variance.
    """
    family, mass, far = model.family, rows.mass / (model.dispersion or 1.0), defaults.FARTHEST_ETA
    variance = np.clip(variance, defaults.LEAST_ETA_VARIANCE, far**2)
    eta = np.clip(eta, np.median(eta) - far, np.median(eta) + far)
    mode = eta.copy()
    for _ in range(60):  # Newton's method.
        mean = family.mean(mode)
        curvature = mass * family.variance(mean) + 1 / variance
        step = (mass * (rows.y - mean) - (mode - eta) / variance) / curvature
        mode += np.clip(step, -1, 1)
        if np.abs(step).max() < 1e-9:
            break
    peak, total, first, second = None, 0.0, 0.0, 0.0
    for index in np.argsort(np.abs(_NODES)):  # The mode comes first.
        shift = _NODES[index] / np.sqrt(curvature)
        value = mode + shift
        likelihood = mass * (rows.y * value - family.cumulant(value))
        density = likelihood - (value - eta) ** 2 / (2 * variance)
        peak = density if peak is None else peak
        weight = _WEIGHTS[index] * np.exp(np.minimum(density - peak, 0) + _NODES[index] ** 2 / 2)
        total, first, second = total + weight, first + weight * shift, second + weight * shift**2
    centre, spread = mode + first / total, second / total - (first / total) ** 2
    spread = np.maximum(spread, defaults.LEAST_POSTERIOR / curvature)
    least = defaults.LEAST_WORKING_WEIGHT * mass * family.variance(mean).mean()
    precision = np.maximum(1 / spread - 1 / variance, least)
    reading = centre + (centre - eta) / (variance * precision)
    return rows.changed(y=reading, weight=precision, size=np.ones(rows.n))
