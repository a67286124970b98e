"""What a family is.

The engine sees a response y for each unit of size: a share of the trials, or a rate for each unit
of exposure. Its variance is `variance`·`inflation`/size. Overdispersion is all in `inflation`, so
it leaves the mean as it is.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from geogwen.engine.families.links import Link


@dataclass(frozen=True)
class Family(ABC):
    """η is the linear predictor, and μ the mean. Arrays broadcast against each other."""

    name: ClassVar[str]
    link: ClassVar[Link]
    scale: ClassVar[str]  # what η is, in words, or "" if it is μ itself
    size: ClassVar[str | None]  # the option that gives each row's size
    # Whether the variance is unknown until φ is estimated. If not, φ = 0 is no overdispersion.
    estimates_scale: ClassVar[bool] = False

    dispersion: float = 0.0  # φ
    # Whether it has been fitted to the rows. Otherwise it serves plain GWR, the published method or
    # a fit that an earlier release stored, whose numbers stay as they were.
    fitted: bool = False
    balance: float = 0.0  # added to every η, so that the fitted total is the observed one

    @property
    def is_gaussian(self) -> bool:
        return self.link.code is None

    @property
    def is_counted(self) -> bool:
        """Whether it is for numbers of events or successes, and not for measured values."""
        return not (self.is_gaussian or self.estimates_scale)

    @property
    @abstractmethod
    def limits(self) -> tuple[float, float]:
        """Those of y."""

    @abstractmethod
    def variance(self, mu: np.ndarray) -> np.ndarray:
        """Return the variance function V(μ)."""

    @abstractmethod
    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """Return that of one unit, whatever φ is."""

    @abstractmethod
    def log_likelihood(self, y: np.ndarray, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return a row's, with all that depends on the parameters."""

    def inflation(self, mu: np.ndarray, size: np.ndarray) -> Any:
        """Return the factor that φ puts on a row's variance."""
        return self.dispersion

    def can_be_overdispersed(self, size: np.ndarray) -> bool:
        """Say whether rows of these sizes can show φ."""
        return True

    @property
    def unit(self) -> float:
        """What `deviance` is divided by, to be free of the response's units."""
        return self.dispersion if self.estimates_scale else 1.0

    def parameters(self, usual: float) -> list[float]:
        """Return those that are estimated, each with no bounds. `usual` is a typical mean."""
        return [float(np.log(self.dispersion))]

    def with_parameters(self, values: Any, usual: float) -> Self:
        return replace(self, dispersion=float(np.exp(values[0])))

    def plain(self) -> Self:
        """Return the family of a textbook GLM. Only what that cannot do without is kept."""
        return replace(self, fitted=False, balance=0.0) if self.estimates_scale else type(self)()

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.link.inverse(eta)

    def mean_shift(self, eta: np.ndarray, variance: Any) -> Any:
        """Return what turns η into the link of the mean, if noise of this variance is unseen."""
        return self.link.mean_shift(eta, variance) + self.balance

    def shift_to_total(self, eta: np.ndarray, y: np.ndarray, mass: np.ndarray) -> float:
        """Return what must be added to every η for the means to add up to the observed total."""
        known, shift = np.isfinite(eta), 0.0
        eta, shares = eta[known], mass[known] / mass[known].sum()
        goal = self.link(shares @ y[known])
        for _ in range(50):  # Newton's method. With a log link, its first step is exact.
            mean = self.mean(eta + shift)
            rate = shares @ self.link.slope(mean) / self.link.slope(shares @ mean)
            step = float(goal - self.link(shares @ mean)) / max(rate, 0.1)
            shift += step
            if not abs(step) > 1e-12:
                break
        return float(shift)

    def row_deviance(self, y: np.ndarray, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return a row's deviance with φ allowed for: -2 times its log quasi-likelihood."""
        return np.asarray(size * self.deviance(y, mu) / self.inflation(mu, size))

    def row_variance(self, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.asarray(self.variance(mu) * self.inflation(mu, size) / size)

    def score_and_information(
        self, y: np.ndarray, mu: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the slope in η of a row's log quasi-likelihood, and Fisher's information."""
        slope = self.link.slope(mu)
        gain = slope / self.row_variance(mu, size)
        return gain * (y - mu), gain * slope

    def cases(self, y: np.ndarray) -> int | None:
        """Return how many rows have the rarer kind of outcome, or None for measurements."""
        lowest, highest = self.limits
        return None if self.is_gaussian else int(min((y > lowest).sum(), (y < highest).sum()))

    def events(self, y: np.ndarray, mass: np.ndarray) -> float:
        """Return how many observations the rows are worth, where their response is at a limit."""
        return float(mass.sum())
