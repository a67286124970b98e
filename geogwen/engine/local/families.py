"""Response families with their canonical links.

The engine sees a response for each unit of size (a share of the trials, or a rate for each unit of
exposure), and the size as a weight. A family is then its mean, variance and loss. The compiled
forms serve local fits, in lanes; the NumPy forms at the end serve whole columns.
"""

import math
from typing import Any

import numpy as np

from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.elementary import exp

BINOMIAL, POISSON = 1, 2
# The Gaussian code is None so that numba compiles no IRLS for it.
CODES = {"gaussian": None, "binomial": BINOMIAL, "poisson": POISSON}
_LIMIT = 200.0  # Keeps exp() finite, far beyond any real fit.


@compiled
def link(family: int, mean: float) -> float:
    return math.log(mean / (1 - mean) if family == BINOMIAL else mean)


@inlined
def residual_and_variance(family: int, y: Any, eta: Any) -> tuple[Any, Any]:
    odds = exp(eta)
    if family == POISSON:
        return y - odds, odds
    failure = 1 / (1 + odds)  # Not 1 - mean, which rounds to 0 and would hide separation.
    return (y - (1 - y) * odds) * failure, odds * failure * failure


@inlined
def unit_loss(family: int, y: Any, eta: Any) -> Any:
    """Return the deviance of one unit, less a part that does not depend on the fit."""
    if family == POISSON:
        return 2 * (exp(eta) - y * eta)
    above = lanes.if_above(eta, 0.0, eta, 0.0)
    return 2 * (above + lanes.log(1 + exp(eta - 2 * above)) - y * eta)


def mean(family: str, eta: np.ndarray) -> np.ndarray:
    if family == "gaussian":
        return eta
    if family == "poisson":
        return np.exp(np.clip(eta, -_LIMIT, _LIMIT))
    return 1 / (1 + np.exp(-np.clip(eta, -30, 30)))


def variance(family: str, mu: np.ndarray) -> np.ndarray:
    if family == "gaussian":
        return np.ones_like(mu)
    return mu if family == "poisson" else mu * (1 - mu)


def deviance(family: str, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """Return the deviance of one unit of each row: for the Gaussian family, the squared error."""
    if family == "gaussian":
        return (y - mu) ** 2
    rest = _entropy(1 - y, 1 - mu) if family == "binomial" else mu - y
    return 2 * (_entropy(y, mu) + rest)


def _entropy(y: np.ndarray, mu: np.ndarray) -> np.ndarray:
    return y * (np.log(np.maximum(y, 1e-300)) - np.log(np.maximum(mu, 1e-300)))
