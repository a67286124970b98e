"""Response families with their canonical links.

The engine sees a response y for each unit of size (a share of the trials, or a rate for each unit
of exposure), and the size as a weight. A `Family` serves whole columns. The compiled functions
serve local fits, in lanes, and know a family by its code.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.elementary import exp, positive

BINOMIAL, POISSON = 1, 2
Code = int | None  # The Gaussian code is None, so that numba compiles no IRLS for it.


class Family(ABC):
    """η is the linear predictor, and μ the mean. All arrays have one shape."""

    name: str
    code: Code
    limits: tuple[float, float]  # of y
    scale: str  # what η is, in words: "log rate" or "log odds", or "" if it is μ itself
    size: str | None  # the option that gives each row's size

    @property
    def is_gaussian(self) -> bool:
        return self.code is None

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def link(self, mu: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def variance(self, mu: np.ndarray) -> np.ndarray:
        """Return Var y for one unit, at a dispersion of 1. It is dμ/dη too."""

    @abstractmethod
    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        """Return b(η), where one unit's log likelihood is yη - b(η)."""

    @abstractmethod
    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """Return that of one unit."""

    @abstractmethod
    def can_be_overdispersed(self, size: np.ndarray) -> bool:
        """Say whether rows of these sizes can vary more than `variance` has it."""

    def mean_shift(self, variance: Any) -> Any:
        """Return what unseen noise of this variance in η adds to the link of the mean."""
        return variance / 2 if self.scale == "log rate" else 0.0


class Gaussian(Family):
    name, code, limits, scale, size = "gaussian", None, (-np.inf, np.inf), "", None

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def link(self, mu: np.ndarray) -> np.ndarray:
        return mu

    def variance(self, mu: np.ndarray) -> np.ndarray:
        return np.ones_like(mu)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return eta**2 / 2

    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return (y - mu) ** 2

    def can_be_overdispersed(self, size: np.ndarray) -> bool:
        return False  # Its dispersion is always estimated.


class Binomial(Family):
    name, code, limits, scale, size = "binomial", BINOMIAL, (0, 1), "log odds", "trials"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-np.clip(eta, -30, 30)))

    def link(self, mu: np.ndarray) -> np.ndarray:
        return np.log(mu / (1 - mu))

    def variance(self, mu: np.ndarray) -> np.ndarray:
        return mu * (1 - mu)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, eta)

    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return 2 * (_relative_entropy(y, mu) + _relative_entropy(1 - y, 1 - mu))

    def can_be_overdispersed(self, size: np.ndarray) -> bool:
        return bool(size.max() > 1)


class Poisson(Family):
    name, code, limits, scale, size = "poisson", POISSON, (0, np.inf), "log rate", "exposure"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(eta, -200, 200))

    cumulant = mean

    def link(self, mu: np.ndarray) -> np.ndarray:
        return np.log(mu)

    def variance(self, mu: np.ndarray) -> np.ndarray:
        return mu

    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return 2 * (_relative_entropy(y, mu) + (mu - y))

    def can_be_overdispersed(self, size: np.ndarray) -> bool:
        return True


GAUSSIAN = Gaussian()
FAMILIES = {family.name: family for family in (GAUSSIAN, Binomial(), Poisson())}


def _relative_entropy(y: np.ndarray, mu: np.ndarray) -> np.ndarray:
    return y * (np.log(np.maximum(y, 1e-300)) - np.log(np.maximum(mu, 1e-300)))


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
    """Return 2(b(η) - yη): the deviance of one unit, less a part that no fit changes."""
    if family == POISSON:
        return 2 * (exp(eta) - y * eta)
    above = positive(eta)
    return 2 * (above + lanes.log(1 + exp(eta - 2 * above)) - y * eta)
