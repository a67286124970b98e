"""Links between the mean μ and the linear predictor η."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.canonical import BINOMIAL, POISSON, Code

# Gauss-Hermite quadrature: Σ WEIGHTS·f(NODES) is the mean of f over a standard normal.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(defaults.QUADRATURE_NODES)
WEIGHTS /= WEIGHTS.sum()


class Link(ABC):
    name: str
    code: Code  # of the compiled family that has this link

    @abstractmethod
    def __call__(self, mu: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def inverse(self, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, mu: np.ndarray) -> np.ndarray:
        """Return dμ/dη."""

    @abstractmethod
    def mean_shift(self, eta: np.ndarray, variance: Any) -> Any:
        """Return what unseen normal noise of this variance in η adds to the link of the mean."""

    @abstractmethod
    def distribution(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        """Return a SciPy distribution with these moments, over the range that this link allows."""


class Identity(Link):
    name, code = "identity", None

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        return mu

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def slope(self, mu: np.ndarray) -> np.ndarray:
        return np.ones_like(mu)

    def mean_shift(self, eta: np.ndarray, variance: Any) -> Any:
        return 0.0

    def distribution(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return _stats().norm(mean, np.sqrt(variance))


class Log(Link):
    name, code = "log", POISSON

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        return np.log(mu)

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(eta, -200, 200))

    def slope(self, mu: np.ndarray) -> np.ndarray:
        return mu

    def mean_shift(self, eta: np.ndarray, variance: Any) -> Any:
        return variance / 2

    def distribution(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        return _stats().gamma(mean**2 / variance, scale=variance / mean)


class Logit(Link):
    name, code = "logit", BINOMIAL

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        return np.log(mu / (1 - mu))

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-np.clip(eta, -30, 30)))

    def slope(self, mu: np.ndarray) -> np.ndarray:
        return mu * (1 - mu)

    def mean_shift(self, eta: np.ndarray, variance: Any) -> Any:
        if not np.any(variance):
            return 0.0
        # The rarer outcome's chance keeps its digits, where the other's would round to 1.
        rare, spread = -np.minimum(np.abs(eta), 25), np.sqrt(variance)
        parts = zip(NODES, WEIGHTS, strict=True)
        mean = np.asarray(sum(share * self.inverse(rare + node * spread) for node, share in parts))
        return np.sign(eta) * (rare - self(mean))

    def distribution(self, mean: np.ndarray, variance: np.ndarray) -> Any:
        concentration = np.maximum(self.slope(mean) / variance - 1, 0.01)  # A 0 or 1 has none.
        return _stats().beta(mean * concentration, (1 - mean) * concentration)


def _stats() -> Any:
    from scipy import stats  # Slow to import, and only prediction intervals need it.

    return stats
