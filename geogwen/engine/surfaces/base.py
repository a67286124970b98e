"""What every fitted surface offers. Code outside this folder never asks for its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from geogwen.engine import status
from geogwen.engine.families import Family
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.whitening import Whitening
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.whole_map.nonlinear import STRAIGHT, Nonlinear


class Estimates(NamedTuple):
    """A surface read at some rows. Variances are for a dispersion of 1."""

    coefficients: np.ndarray  # (rows, p + 1)
    variances: np.ndarray  # (rows, p + 1)
    eta: np.ndarray  # the linear predictor
    eta_variance: np.ndarray
    unit_leverage: np.ndarray  # x'(X'WX)⁻¹x: the leverage of a row of working weight 1
    dispersion: np.ndarray  # the local Pearson estimate
    radius: np.ndarray
    status: np.ndarray
    unseen: np.ndarray  # the variance of the shared noise that kriging misses

    @classmethod
    def blank(cls, rows: int, p: int) -> "Estimates":
        return cls(*(np.full(shape, np.nan) for shape in 2 * [(rows, p + 1)] + 7 * [(rows,)]))

    @classmethod
    def zeros(cls, rows: int, p: int) -> "Estimates":
        return cls(*map(np.zeros_like, cls.blank(rows, p)))._replace(status=np.zeros(rows, int))

    def take(self, rows: np.ndarray) -> "Estimates":
        return Estimates(*(part[rows] for part in self))

    def with_nonlinear(self, nonlinear: Nonlinear, x: np.ndarray, variances: bool) -> "Estimates":
        """Add the curves and products at these covariates. The intercept gets known ones."""
        if nonlinear:
            values = nonlinear(x)
            self.eta[:] += values
            self.coefficients[:, 0] += np.nan_to_num(values)
        if nonlinear and variances:
            more = np.nan_to_num(nonlinear.variance(x))
            self.eta_variance[:] += more
            self.unit_leverage[:] += more
        return self

    def with_nonlinear_left_out(self, nonlinear: Nonlinear, rows: Rows) -> "Estimates":
        """Add them at the fitted rows, as they would be estimated without each."""
        found = self.with_nonlinear(nonlinear, rows.x, True)
        found.eta[:] += nonlinear.left_out(rows)(found.eta)
        return found

    def as_mean(self, family: Family) -> "Estimates":
        """Make `eta` the link of the mean, by a shift in the intercept. It may need covariates."""
        shift = family.mean_shift(self.eta, self.unseen)
        shift = np.where(np.isnan(shift), family.balance, shift)
        self.coefficients[:, 0] += shift
        return self._replace(eta=self.eta + shift)

    def flag(self, codes: Any, at: Any = slice(None)) -> None:
        """Give some rows these statuses, unless they have graver ones."""
        self.status[at] = status.gravest(self.status[at], np.asarray(codes))

    def withhold(self, at: np.ndarray, code: int) -> None:
        """Take away some rows' estimates. Their radius stays."""
        for name in set(self._fields) - {"radius", "status"}:
            getattr(self, name)[at] = np.nan
        self.status[at] = code


class Assessment(NamedTuple):
    """Estimates with their variances, and what else the tables of a fit need."""

    found: Estimates
    leverage: np.ndarray | None = None  # of the fitted rows, unless `unit_leverage` gives it
    final: bool = False  # the variances include the dispersion already


class Description(NamedTuple):
    """What was chosen, for people to read."""

    bandwidth: float | None  # the one that the terms share
    gradients: float  # the share of them that is kept, for any term: 0 if locally constant
    bandwidths: tuple[float, ...] = ()  # or else each one's: infinite if constant, NaN if absent
    uncounted: int = 0  # parameters that no row's leverage counts
    noise: Noise = Noise()
    whitened: bool = False  # if so, variances go with the local dispersion of `Estimates`
    span: float = np.inf  # the bandwidth in time. If it is finite, places must come with times.
    transient: Noise = Noise()  # what nearby places share at one time only
    within: tuple[int, ...] = ()  # the terms whose slopes come from changes within places alone
    nonlinear: Nonlinear = STRAIGHT


Change = Callable[[Any], Any]  # From a `SingleSurface` to another.


class Surface(ABC):
    """Coefficients that can be read at any place."""

    if TYPE_CHECKING:  # Each kind has these, as a field or as a property.

        @property
        def rows(self) -> Rows:
            """If the surface is whitened, the Gaussian rows before that."""

        @property
        def model(self) -> Model: ...

        @property
        def whitening(self) -> Whitening:
            """The rows behind the verdicts. Only a surface that obeys any has this."""

    @property
    @abstractmethod
    def description(self) -> Description: ...

    @abstractmethod
    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, variances: bool = False
    ) -> Estimates:
        """Read the surface at the rows of `places`, which have the covariates x (rows, p)."""

    @abstractmethod
    def left_out(self, runner: Runner) -> Estimates:
        """Return each fitted row's estimates without the rows at its place, at any time."""

    @abstractmethod
    def local_means(
        self, values: np.ndarray, places: Places, radii: np.ndarray, runner: Runner
    ) -> np.ndarray:
        """Return Σw·values[:, 1:] / Σw·values[:, 0] (places, c - 1), at these radii."""

    @abstractmethod
    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        """Count for each term (places, p) the reweightings (draws, rows) that select it."""

    def assess(self, places: Places, x: np.ndarray, runner: Runner) -> Assessment:
        """Read the surface, with all variances, at places that include the fitted ones."""
        return Assessment(self.estimate(places, x, runner, variances=True))

    def white_residuals(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """Return each Gaussian row's residual and leverage, after any whitening."""
        found = self.estimate(self.rows.places, self.rows.x, runner)
        return self.rows.y - found.eta, found.unit_leverage

    def local_models(self) -> Any:
        """Return the `SingleSurface` behind this one, or None if there is no single one."""
        return None

    def remodelled(self, change: Change) -> Self:
        """Return this surface with each `SingleSurface` in it changed."""
        return self

    def with_family(self, family: Family) -> Self:
        """Return this surface with other parameters of its family. Only whitened ones use any."""
        return self

    def with_bandwidth(self, bandwidth: float, gradients: float) -> Self:
        return self.remodelled(partial(replace, bandwidth=bandwidth, gradients=gradients))
