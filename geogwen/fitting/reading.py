"""A surface read at rows of which some may lack a location, a covariate or nearby data."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geogwen.engine import defaults, status
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes import Runner
from geogwen.engine.surfaces.base import Estimates, Surface
from geogwen.errors import name_rows, warn
from geogwen.prepare.observations import Observations
from geogwen.prepare.spots import Spots


def as_needed(spots: Spots, surface: Surface) -> Spots:
    """Drop the times, unless the surface changes over time."""
    return spots if surface.description.span < np.inf else Spots(spots.coords)


def at_all_rows(found: Estimates, spots: Spots, x: np.ndarray) -> Estimates:
    """Extend estimates from the located rows to all, and blank those that lack a covariate."""
    if not spots.located.all():
        found = Estimates(*(expand(part, spots.located) for part in found))
        nowhere = np.isnan(spots.coords[:, 0])
        lack = np.where(nowhere, status.of_unplaced(spots.coords), status.MISSING_COVARIATE)
        found = found._replace(status=np.where(spots.located, found.status, lack).astype(int))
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
    spots: Spots,
    new: np.ndarray,
    surface: Surface,
    radii: np.ndarray,
    runner: Runner,
) -> None:
    """Withhold estimates at those `new` rows whose nearest data is beyond the fit's `radii`.

    Flag those that lie further from their nearest data than their neighbours do from each other.
    """
    at = np.flatnonzero(new & spots.located)
    widest = min(np.nanmax(radii), defaults.FARTHEST_RADII * wide_radius(radii))
    limit = widest * (1 if surface.model.kernel.is_bounded else 3)
    tree = KDTree(surface.rows.places.points, balanced_tree=False)
    gaps = tree.query(spots.coords[at], distance_upper_bound=limit)[0]
    near = defaults.NEAR_DATA * np.minimum(estimates.radius[at], surface.rows.extent)
    if (apart := np.isfinite(gaps) & (gaps > near)).any():
        chosen = at[apart]
        scatter = _scatter(surface, spots.take(chosen), estimates.radius[chosen], runner)
        estimates.flag(status.EXTRAPOLATED, chosen[gaps[apart] > scatter])
    estimates.withhold(at[np.isinf(gaps)], status.FAR_FROM_DATA)


def blank_far_times(estimates: Estimates, spots: Spots, surface: Surface) -> None:
    """Flag estimates that lie well away from every fitted time, and withhold those far away."""
    if spots.times is None or surface.rows.times is None:
        return
    times, span = np.unique(surface.rows.times), surface.description.span
    reach = max(np.median(np.diff(times)), min(span, np.ptp(times)) / 2)
    after = np.clip(np.searchsorted(times, spots.times), 1, len(times) - 1)
    gaps = np.abs(spots.times - times[[after - 1, after]]).min(axis=0) / (reach * 1.000001)
    estimates.flag(status.EXTRAPOLATED, gaps > 0.5)
    estimates.withhold((gaps > 1) & ~np.isnan(spots.coords[:, 0]), status.FAR_FROM_DATA)


def _scatter(surface: Surface, spots: Spots, radii: np.ndarray, runner: Runner) -> np.ndarray:
    """Return the root mean square distance of each spot's neighbours from their own centre."""
    positions = surface.rows.tree.points.T - surface.rows.places.points.mean(axis=0)
    values = np.column_stack([np.ones(len(positions)), positions, (positions**2).sum(axis=1)])
    places = Places.at(np.ascontiguousarray(spots.coords))._replace(times=spots.times)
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
