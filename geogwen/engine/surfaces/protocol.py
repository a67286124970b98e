"""What every fitted surface offers. Code outside this folder uses nothing else of one."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import Noise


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

    @classmethod
    def blank(cls, rows: int, p: int) -> "Estimates":
        return cls(*(np.full(shape, np.nan) for shape in 2 * [(rows, p + 1)] + 6 * [(rows,)]))

    def take(self, rows: np.ndarray) -> "Estimates":
        return Estimates(*(part[rows] for part in self))


class Assessment(NamedTuple):
    """Estimates with their variances, and what else the tables of a fit need."""

    found: Estimates
    held: int  # parameters that no row's leverage counts
    leverage: np.ndarray | None = None  # of the fitted rows, unless `unit_leverage` gives it
    final: bool = False  # the variances include the dispersion already


class Description(NamedTuple):
    """What was chosen, for people to read."""

    bandwidth: float | None  # the one that the terms share
    bandwidths: tuple[float, ...]  # or else each coefficient's: infinite if constant, NaN if absent
    gradients: float  # the share of them that is kept, for any term: 0 if locally constant
    noise: Noise = Noise()
    whitened: bool = False  # if so, variances go with the local dispersion of `Estimates`
    span: float = np.inf  # the bandwidth in time. If it is finite, places must come with times.
    passing: Noise = Noise()  # what nearby places share at one time only
    within: tuple[int, ...] = ()  # the terms whose slopes come from changes within places alone


Change = Callable[[Any], Any]  # From a `SingleSurface` to another.


class Surface(Protocol):
    """Coefficients that can be read at any place."""

    @property
    def rows(self) -> Rows: ...

    @property
    def model(self) -> Model: ...

    @property
    def description(self) -> Description: ...

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, *, variances: bool = False
    ) -> Estimates:
        """Read the surface at the rows of `places`, which have the covariates x (rows, p)."""

    def assess(self, places: Places, x: np.ndarray, runner: Runner) -> Assessment:
        """Read the surface, with all variances, at places that include the fitted ones."""

    def left_out(self, rows: Rows, runner: Runner) -> Estimates:
        """Return each fitted row's estimates without the rows at its location."""

    def local_means(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        places: Places,
        radii: np.ndarray,
        runner: Runner,
    ) -> np.ndarray:
        """Return Σw·values / Σw·mass (places, c) over the neighbourhoods with these radii."""

    def local_models(self) -> Any:
        """Return the `SingleSurface` behind this one, or None if there is no single one."""

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        """Count for each term (places, p) the reweightings (draws, rows) that select it."""

    def remodelled(self, change: Change) -> "Surface":
        """Return this surface with its local models changed, if its terms share any."""

    def at_whitened_rows(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual and the leverage of each row in the local models, if whitened."""

    def state(self) -> dict[str, Any]:
        """Return numbers, lists and arrays from which `restoring.restore` rebuilds the surface."""
