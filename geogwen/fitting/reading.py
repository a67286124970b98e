"""A surface read at rows of which some may lack a location, a covariate or nearby data."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geogwen.engine import defaults, status
from geogwen.engine.neighbors.tree import Places, group
from geogwen.engine.passes import Runner
from geogwen.engine.surfaces.base import Estimates, Surface
from geogwen.errors import name_rows, warn
from geogwen.prepare.observations import Observations


class Spots(NamedTuple):
    """Rows to read a surface at."""

    values: np.ndarray  # (rows, 3): coordinates, and the time if the surface needs it
    located: np.ndarray  # (rows,): those that have them all

    @classmethod
    def of(cls, surface: Surface, coords: np.ndarray) -> "Spots":
        """`coords` may have times as a fourth column."""
        values = coords if surface.description.span < np.inf else coords[:, :3]
        return cls(values, ~np.isnan(values.sum(axis=1)))

    def only(self, columns: np.ndarray) -> np.ndarray:
        return columns if self.located.all() else columns[self.located]

    def places(self) -> Places:
        return group(self.only(self.values))

    def at_all_rows(self, found: Estimates, x: np.ndarray) -> Estimates:
        """Extend estimates from the located rows to all, and blank those that lack a covariate."""
        if not self.located.all():
            found = Estimates(*(expand(part, self.located) for part in found))
            nowhere = np.isnan(self.values[:, 0])
            lack = np.where(nowhere, status.of_unplaced(self.values), status.MISSING_COVARIATE)
            found = found._replace(status=np.where(self.located, found.status, lack).astype(int))
        found.eta[np.isnan(x.sum(axis=1))] = np.nan
        return found


def expand(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return values placed at the chosen rows, with NaN at the rest."""
    full = np.full((len(chosen), *values.shape[1:]), np.nan)
    full[chosen] = values
    return full


def wide_radius(radii: np.ndarray) -> float:
    """Return a radius that only a few rows exceed, so that one bad geocode cannot set it."""
    return float(np.nanquantile(radii, defaults.WIDE_QUANTILE, method="lower"))


def blank_far_places(
    estimates: Estimates,
    coords: np.ndarray,
    new: np.ndarray,
    surface: Surface,
    radii: np.ndarray,
    runner: Runner,
) -> None:
    """Withhold estimates at those `new` rows whose nearest data is beyond the fit's `radii`.

    Flag those that lie further from their nearest data than their neighbours do from each other.
    """
    at = np.flatnonzero(new & ~np.isnan(coords.sum(axis=1)))
    widest = min(np.nanmax(radii), defaults.FARTHEST_RADII * wide_radius(radii))
    limit = widest * (1 if surface.model.kernel.is_bounded else 3)
    tree = KDTree(surface.rows.places.points, balanced_tree=False)
    gaps = tree.query(coords[at, :3], distance_upper_bound=limit)[0]
    near = defaults.NEAR_DATA * np.minimum(estimates.radius[at], surface.rows.extent)
    if (apart := np.isfinite(gaps) & (gaps > near)).any():
        chosen = at[apart]
        scatter = _scatter(surface, coords[chosen], estimates.radius[chosen], runner)
        estimates.flag(status.EXTRAPOLATED, chosen[gaps[apart] > scatter])
    estimates.withhold(at[np.isinf(gaps)], status.FAR_FROM_DATA)


def blank_far_times(estimates: Estimates, spots: np.ndarray, surface: Surface) -> None:
    """Flag estimates that lie well away from every fitted time, and withhold those far away."""
    if spots.shape[1] < 4 or surface.rows.times is None:
        return
    times, span = np.unique(surface.rows.times), surface.description.span
    reach = max(np.median(np.diff(times)), min(span, np.ptp(times)) / 2)
    after = np.clip(np.searchsorted(times, spots[:, 3]), 1, len(times) - 1)
    gaps = np.abs(spots[:, 3] - times[[after - 1, after]]).min(axis=0) / (reach * 1.000001)
    estimates.flag(status.EXTRAPOLATED, gaps > 0.5)
    estimates.withhold((gaps > 1) & ~np.isnan(spots[:, 0]), status.FAR_FROM_DATA)


def _scatter(surface: Surface, points: np.ndarray, radii: np.ndarray, runner: Runner) -> np.ndarray:
    """Return the root mean square distance of each point's neighbours from their own centre."""
    positions = surface.rows.tree.points.T - surface.rows.places.points.mean(axis=0)
    values = np.column_stack([np.ones(len(positions)), positions, (positions**2).sum(axis=1)])
    times = points[:, 3] if points.shape[1] > 3 else None
    places = Places.at(np.ascontiguousarray(points[:, :3]))._replace(times=times)
    means = surface.local_means(values, places, radii, runner)
    return np.sqrt(np.maximum(means[:, 3] - (means[:, :3] ** 2).sum(axis=1), 0))


def terms_beyond(data: Observations, x: np.ndarray) -> dict[int, list[str]]:
    """Return the terms that give some of these covariates their status, for `warn_of_statuses`."""
    names = zip(data.terms.names, data.is_beyond(x).sum(axis=0), strict=True)
    return {status.BEYOND_COVARIATES: [name for name, is_beyond in names if is_beyond]}


def warn_of_statuses(
    codes: np.ndarray, index: pd.Index, terms: dict[int, list[str]] | None = None
) -> None:
    """Warn once for each cause. An imputed row is what the user asked for, so it passes."""
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        if code > status.IMPUTED:
            remedy = " A wider bandwidth may help." if code in _NARROW else ""
            if code in _OF_THE_WHOLE and not (codes < code).any():
                remedy = _OF_THE_WHOLE[code]
            if code == status.BEYOND_COVARIATES:
                remedy = " Check its units, and any code for no data."
            listed = ", ".join(map(repr, (terms or {}).get(code, [])[:8]))
            named = f" That concerns {listed}." if listed else ""
            rows = name_rows(index[codes == code])
            warn(f"In {rows}, {status.MEANINGS[code]} (status {code}).{named}{remedy}")


_NARROW = {*range(status.NOT_ESTIMABLE, status.MISSING_COVARIATE), status.TOO_FEW_ROWS}
# Where every row has one of these, the cause is no neighbourhood.
_OF_THE_WHOLE = {
    status.SEPARATION: " Look for a term or a category in which the outcome is always the same.",
    status.NOT_CONVERGED: ' Do not rely on it. Try fewer terms, or errors="independent".',
}
