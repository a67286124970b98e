"""The families themselves."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from geogwen.engine import defaults
from geogwen.engine.families.base import Family
from geogwen.engine.families.links import Identity, Log, Logit


@dataclass(frozen=True)
class Gaussian(Family):
    """Measurements. Their variance is estimated with the noise, so φ stays 1."""

    name, link, scale, size = "gaussian", Identity(), "", None
    dispersion: float = 1.0
    never_negative: bool = False  # The response stops at 0, and so does its mean.

    @property
    def limits(self) -> tuple[float, float]:
        return 0 if self.never_negative else -np.inf, np.inf

    def variance(self, mu: np.ndarray) -> np.ndarray:
        return np.ones_like(mu)

    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return (y - mu) ** 2

    def log_likelihood(self, y: np.ndarray, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        return -(self.row_deviance(y, mu, size) + np.log(2 * np.pi * self.dispersion / size)) / 2

    def can_be_overdispersed(self, size: np.ndarray) -> bool:
        return False

    def mean_shift(self, eta: np.ndarray, variance: Any) -> Any:
        return np.maximum(-eta, 0) if self.never_negative else 0.0


@dataclass(frozen=True)
class Binomial(Family):
    """Successes. With φ they are beta-binomial, and two trials correlate by φ/(1 + φ)."""

    name, link, scale, size = "binomial", Logit(), "log odds", "trials"

    @property
    def limits(self) -> tuple[float, float]:
        return 0, 1

    def variance(self, mu: np.ndarray) -> np.ndarray:
        return mu * (1 - mu)

    def inflation(self, mu: np.ndarray, size: np.ndarray) -> Any:
        return (1 + self.dispersion * size) / (1 + self.dispersion)

    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return 2 * (_relative_entropy(y, mu) + _relative_entropy(1 - y, 1 - mu))

    def log_likelihood(self, y: np.ndarray, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        yes, no, phi = y * size, (1 - y) * size, self.dispersion
        if not phi:
            return _binomial(y, mu, size)
        chance = _rising(mu / phi, yes) + _rising((1 - mu) / phi, no) - _rising(1 / phi, size)
        return np.asarray(_log_choose(yes, no) + chance)

    def can_be_overdispersed(self, size: np.ndarray) -> bool:
        return bool(size.max() > 1)

    def mean_shift(self, eta: np.ndarray, variance: Any) -> Any:
        return super().mean_shift(eta, variance) if self.fitted else 0.0


@dataclass(frozen=True)
class Shares(Binomial):
    """Shares with no totals. Each counts as 1/φ trials, which is the quasi-binomial model."""

    estimates_scale = True
    dispersion: float = 1.0

    def inflation(self, mu: np.ndarray, size: np.ndarray) -> Any:
        return self.dispersion

    def log_likelihood(self, y: np.ndarray, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Between its ends a share has a density: the chance of its count, times the trials."""
        trials = size / self.dispersion
        return np.asarray(_binomial(y, mu, trials) + np.log(trials) * ((y > 0) & (y < 1)))

    def can_be_overdispersed(self, size: np.ndarray) -> bool:
        return True


@dataclass(frozen=True)
class Poisson(Family):
    """Counts. With φ they are negative binomial: a count of mean m has the variance m + φm²."""

    name, link, scale, size = "poisson", Log(), "log rate", "exposure"

    @property
    def limits(self) -> tuple[float, float]:
        return 0, np.inf

    def variance(self, mu: np.ndarray) -> np.ndarray:
        return mu

    def inflation(self, mu: np.ndarray, size: np.ndarray) -> Any:
        return 1 + self.dispersion * size * mu

    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return 2 * (_relative_entropy(y, mu) + (mu - y))

    def row_deviance(self, y: np.ndarray, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        if not (phi := self.dispersion):
            return size * self.deviance(y, mu)
        spread = (size * y + 1 / phi) * (np.log1p(phi * size * y) - np.log1p(phi * size * mu))
        return np.asarray(2 * (size * _relative_entropy(y, mu) - spread))

    def log_likelihood(self, y: np.ndarray, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        count, mean, phi = y * size, mu * size, self.dispersion
        plain = count * np.log(mean) - special.gammaln(count + 1)
        if not phi:
            return np.asarray(plain - mean)
        mixing = _rising(1 / phi, count) + count * np.log(phi)
        return np.asarray(plain + mixing - (count + 1 / phi) * np.log1p(phi * mean))

    def events(self, y: np.ndarray, mass: np.ndarray) -> float:
        return float(mass @ y)


@dataclass(frozen=True)
class Amounts(Family):
    """What the two families of amounts share."""

    link, scale, size, estimates_scale = Log(), "log mean", "exposure", True
    dispersion: float = 1.0

    @property
    def limits(self) -> tuple[float, float]:
        return 0, np.inf

    def events(self, y: np.ndarray, mass: np.ndarray) -> float:
        return float(np.count_nonzero(y))


@dataclass(frozen=True)
class Tweedie(Amounts):
    """Amounts that may be 0: a Poisson number of gamma parts. The variance is φμ^power."""

    name = "tweedie"
    power: float = 1.5

    def parameters(self, usual: float) -> list[float]:
        """The first is the usual mean's relative variance, which no change of units moves."""
        (low, high), relative = defaults.TWEEDIE_POWERS, self.dispersion * usual ** (self.power - 2)
        return [float(np.log(relative)), float(special.logit((self.power - low) / (high - low)))]

    def with_parameters(self, values: Any, usual: float) -> Self:
        low, high = defaults.TWEEDIE_POWERS
        power = low + (high - low) * float(special.expit(np.clip(values[1], -6, 6)))
        return replace(
            self, dispersion=float(np.exp(values[0]) * usual ** (2 - power)), power=power
        )

    def variance(self, mu: np.ndarray) -> np.ndarray:
        return mu**self.power

    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        p = self.power
        return 2 * (np.maximum(y, 0) ** (2 - p) / ((1 - p) * (2 - p)) - self._kernel(y, mu))

    def _kernel(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        p = self.power
        return mu ** (1 - p) * (y / (1 - p) - mu / (2 - p))

    def log_likelihood(self, y: np.ndarray, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The density's series over the number of parts is Wright's generalised Bessel function."""
        p, phi, some, series = self.power, self.dispersion / size, y > 0, np.zeros(len(y))
        shape, logs, scales = (2 - p) / (p - 1), np.log(y[some]), np.log(phi[some])
        argument = shape * (logs - np.log(p - 1)) - (1 + shape) * scales - np.log(2 - p)
        series[some] = special.log_wright_bessel(shape, 0, np.exp(np.clip(argument, -700, 700)))
        series[some] -= logs
        return np.asarray(series + self._kernel(y, mu) / phi)


@dataclass(frozen=True)
class Gamma(Amounts):
    """Amounts above 0. The variance is φμ²."""

    name = "gamma"

    def variance(self, mu: np.ndarray) -> np.ndarray:
        return mu**2

    def deviance(self, y: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return 2 * (y / mu - 1 - np.log(np.maximum(y / mu, 1e-300)))

    def log_likelihood(self, y: np.ndarray, mu: np.ndarray, size: np.ndarray) -> np.ndarray:
        shape = size / self.dispersion
        own = shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y)
        return np.asarray(own - shape * self.deviance(y, mu) / 2)


def _relative_entropy(y: np.ndarray, mu: np.ndarray) -> np.ndarray:
    return y * (np.log(np.maximum(y, 1e-300)) - np.log(np.maximum(mu, 1e-300)))


def _rising(start: Any, steps: Any) -> Any:
    """Return log Γ(start + steps) - log Γ(start)."""
    return special.gammaln(start + steps) - special.gammaln(start)


def _log_choose(yes: np.ndarray, no: np.ndarray) -> Any:
    return _rising(yes + 1, no) - special.gammaln(no + 1)


def _binomial(y: np.ndarray, mu: np.ndarray, trials: np.ndarray) -> np.ndarray:
    yes, no = y * trials, (1 - y) * trials
    return np.asarray(_log_choose(yes, no) + yes * np.log(mu) + no * np.log1p(-mu))
