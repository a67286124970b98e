"""Everything that a fit produced, as arrays. `Result` is its public face."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from geogwen.engine import families, status
from geogwen.engine.dispatch import Runner
from geogwen.engine.kernels import UNBOUNDED
from geogwen.engine.multiscale import MultiscaleSurface
from geogwen.engine.scoring import aicc
from geogwen.engine.surface import Estimates, Surface
from geogwen.engine.tree import Places, group
from geogwen.errors import InputError, name_rows, warn
from geogwen.geo.units import format_length
from geogwen.observations import Observations
from geogwen.options import Options


class Tables(NamedTuple):
    """A row for each of the layer's."""

    coefficients: np.ndarray  # (n, p + 1)
    std_errors: np.ndarray  # (n, p + 1)
    mean: np.ndarray  # the fitted value for one unit of size
    leverage: np.ndarray
    dispersion: np.ndarray  # the one behind the standard errors
    local_r2: np.ndarray
    radius: np.ndarray
    status: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    data: Observations
    options: Options
    surface: Surface | MultiscaleSurface
    search: pd.DataFrame
    tables: Tables
    trace: float  # of the hat matrix
    notes: list[str]
    n_jobs: int | None = None
    progress: bool | None = None

    def runner(self) -> Runner:
        return Runner(self.n_jobs, self.progress)

    @property
    def names(self) -> list[str]:
        return ["const", *self.data.terms.names]

    def single(self, what: str) -> Surface:
        """Return the surface, for something that needs all terms to share a neighbourhood."""
        if isinstance(self.surface, MultiscaleSurface):
            raise InputError(
                f"{what} needs one neighbourhood for all terms, and a multiscale fit has one for "
                "each. Fit again without multiscale=True."
            )
        return self.surface

    def deviances(self, mean: np.ndarray) -> np.ndarray:
        """Return each fitted row's deviance, given its mean, in the engine's order."""
        rows = self.data.rows
        return rows.mass * families.deviance(self.options.family, rows.y, mean)

    @cached_property
    def aicc(self) -> float:
        deviances = self.deviances(self.tables.mean[self.data.positions])
        known = deviances[np.isfinite(deviances)]
        return aicc(self.options.family, float(known.sum()), self.trace, len(known))

    @cached_property
    def left_out_estimates(self) -> Estimates:
        """Each fitted row's estimates without the rows at its location, in the engine's order."""
        rows, surface = self.data.rows, self.single("This")
        return surface.estimate(rows.places, rows.x, self.runner(), leave_out=True, variances=True)

    @cached_property
    def left_out_deviances(self) -> np.ndarray:
        if isinstance(self.surface, MultiscaleSurface):
            return self.deviances(self.surface.left_out(self.runner()))
        return self.deviances(families.mean(self.options.family, self.left_out_estimates.eta))

    def describe_bandwidth(self, value: float) -> str:
        kind = self.options.bandwidth_type
        if not np.isfinite(value):
            return "absent" if np.isnan(value) else "constant"
        if kind == "distance":
            return format_length(value, self.data.space.in_metres)
        if kind == "neighbors":
            return f"{value:,.0f} neighbours"
        whole = "all rows' weight" if kind == "share" else "the global model's squared residuals"
        return f"{100 * value:.3g}% of {whole}"


def read_surface(
    surface: Surface | MultiscaleSurface,
    coords: np.ndarray,
    x: np.ndarray,
    runner: Runner,
    *,
    variances: bool = False,
    places: Places | None = None,
) -> Estimates:
    """Read a surface at rows of which some may lack a location or a covariate.

    `places` are those of the rows with a location, if they are known already.
    """
    located = ~np.isnan(coords[:, 0])
    at = slice(None) if located.all() else located
    places = places or group(coords[at])
    if isinstance(surface, MultiscaleSurface):
        estimates = surface.estimate(places, x[at], runner)
    else:
        estimates = surface.estimate(places, x[at], runner, variances=variances)
    if not located.all():
        estimates = Estimates(*(spread(part, located) for part in estimates))
        codes = np.where(located, estimates.status, status.NO_LOCATION).astype(int)
        estimates = estimates._replace(status=codes)
    estimates.eta[np.isnan(x.sum(axis=1))] = np.nan
    return estimates


def spread(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return values placed at the chosen rows, with NaN at the rest."""
    full = np.full((len(chosen), *values.shape[1:]), np.nan)
    full[chosen] = values
    return full


def wide_radius(radii: np.ndarray) -> float:
    """Return a radius that only a few rows exceed, so that one bad geocode cannot set it."""
    return float(np.quantile(radii, 0.98, method="lower"))


def blank_far_places(
    estimates: Estimates,
    coords: np.ndarray,
    new: np.ndarray,
    surface: Surface | MultiscaleSurface,
    radii: np.ndarray,
) -> None:
    """Withhold estimates at those `new` rows whose nearest data is beyond the fit's `radii`."""
    from scipy.spatial import KDTree

    at = np.flatnonzero(new & ~np.isnan(coords[:, 0]))
    widest = min(radii.max(), 2 * wide_radius(radii))
    limit = widest * (3 if surface.model.kernel in UNBOUNDED else 1)
    tree = KDTree(surface.rows.places.points, balanced_tree=False)
    far = at[np.isinf(tree.query(coords[at], distance_upper_bound=limit)[0])]
    for part in estimates[:-2]:
        part[far] = np.nan
    estimates.status[far] = status.FAR_FROM_DATA


def warn_of_statuses(codes: np.ndarray, index: pd.Index) -> None:
    """Warn once for each cause. An imputed row is what the user asked for, so it passes."""
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        if code > status.IMPUTED:
            remedy = " A wider bandwidth may help." if code in _NARROW else ""
            rows = name_rows(index[codes == code])
            warn(f"In {rows}, {status.MEANINGS[code]} (status {code}).{remedy}")


_NARROW = {*range(status.NOT_ESTIMABLE, status.MISSING_COVARIATE), status.TOO_FEW_ROWS}
