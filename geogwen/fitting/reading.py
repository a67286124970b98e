"""A surface read at rows of which some may lack a location, a covariate or nearby data."""

import numpy as np
import pandas as pd

from geogwen.engine import status
from geogwen.engine.neighbors.kernels import UNBOUNDED
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.surfaces.protocol import Estimates, Surface
from geogwen.errors import name_rows, warn


def at_all_rows(found: Estimates, spots: np.ndarray, x: np.ndarray) -> Estimates:
    """Extend estimates from the rows with a location, and a time if `spots` has those, to all.

    Blank those that lack a covariate.
    """
    located = ~np.isnan(spots.sum(axis=1))
    if not located.all():
        found = Estimates(*(expand(part, located) for part in found))
        lack = np.where(np.isnan(spots[:, 0]), status.NO_LOCATION, status.MISSING_COVARIATE)
        found = found._replace(status=np.where(located, found.status, lack).astype(int))
    found.eta[np.isnan(x.sum(axis=1))] = np.nan
    return found


def expand(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return values placed at the chosen rows, with NaN at the rest."""
    full = np.full((len(chosen), *values.shape[1:]), np.nan)
    full[chosen] = values
    return full


def wide_radius(radii: np.ndarray) -> float:
    """Return a radius that only a few rows exceed, so that one bad geocode cannot set it."""
    return float(np.nanquantile(radii, 0.98, method="lower"))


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
    from scipy.spatial import KDTree

    at = np.flatnonzero(new & ~np.isnan(coords.sum(axis=1)))
    widest = min(np.nanmax(radii), 2 * wide_radius(radii))
    limit = widest * (3 if surface.model.kernel in UNBOUNDED else 1)
    tree = KDTree(surface.rows.places.points, balanced_tree=False)
    gaps = tree.query(coords[at, :3], distance_upper_bound=limit)[0]
    far, apart = (
        at[np.isinf(gaps)],
        np.isfinite(gaps) & (gaps > 0.1 * np.minimum(estimates.radius[at], surface.rows.extent)),
    )
    if apart.any():
        chosen = at[apart]
        outside = chosen[
            gaps[apart] > _scatter(surface, coords[chosen], estimates.radius[chosen], runner)
        ]
        estimates.status[outside] = status.gravest(
            estimates.status[outside], np.array(status.EXTRAPOLATED)
        )
    _withhold(estimates, far)


def blank_far_times(estimates: Estimates, spots: np.ndarray, surface: Surface) -> None:
    """Flag estimates that lie well away from every fitted time, and withhold those far away."""
    if spots.shape[1] < 4 or surface.rows.times is None:
        return
    times, span = np.unique(surface.rows.times), surface.description.span
    reach = max(np.median(np.diff(times)), min(span, np.ptp(times)) / 2)
    after = np.clip(np.searchsorted(times, spots[:, 3]), 1, len(times) - 1)
    gaps = np.abs(spots[:, 3] - times[[after - 1, after]]).min(axis=0) / (reach * 1.000001)
    estimates.status[:] = status.gravest(estimates.status, status.EXTRAPOLATED * (gaps > 0.5))
    _withhold(estimates, (gaps > 1) & ~np.isnan(spots[:, 0]))


def _withhold(estimates: Estimates, far: np.ndarray) -> None:
    for part in estimates[:-2]:
        part[far] = np.nan
    estimates.status[far] = status.FAR_FROM_DATA


def _scatter(surface: Surface, points: np.ndarray, radii: np.ndarray, runner: Runner) -> np.ndarray:
    """Return the root mean square distance of each point's neighbours from their own centre."""
    positions = surface.rows.tree.points.T - surface.rows.places.points.mean(axis=0)
    values = np.column_stack([positions, (positions**2).sum(axis=1)])
    each = np.arange(len(points) + 1)
    times = points[:, 3] if points.shape[1] > 3 else None
    places = Places(np.ascontiguousarray(points[:, :3]), each, each[:-1], times)
    means = surface.local_means(np.ones(len(values)), values, places, radii, runner)
    return np.sqrt(np.maximum(means[:, 3] - (means[:, :3] ** 2).sum(axis=1), 0))


def warn_of_statuses(
    codes: np.ndarray, index: pd.Index, terms: dict[int, list[str]] | None = None
) -> None:
    """Warn once for each cause. An imputed row is what the user asked for, so it passes."""
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        if code > status.IMPUTED:
            remedy = " A wider bandwidth may help." if code in _NARROW else ""
            listed = ", ".join(map(repr, (terms or {}).get(code, [])[:8]))
            named = f" That concerns {listed}." if listed else ""
            rows = name_rows(index[codes == code])
            warn(f"In {rows}, {status.MEANINGS[code]} (status {code}).{named}{remedy}")


_NARROW = {*range(status.NOT_ESTIMABLE, status.MISSING_COVARIATE), status.TOO_FEW_ROWS}
