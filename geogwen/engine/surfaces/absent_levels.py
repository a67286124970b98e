"""Categories whose levels do not all occur near a place, in a model that borrows from nowhere.

Without the baseline, least squares would measure the other levels from the last one. And it would
predict a level that it has not seen as if it were the baseline.
"""

import numpy as np

from geogwen.engine import status
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.surfaces.base import Estimates, Surface

_FAINT = 0.1  # Less weight than this, in rows, is the rim of a neighbourhood.


def withhold_absent_levels(
    found: Estimates, surface: Surface, rows: Rows, places: Places, x: np.ndarray, runner: Runner
) -> None:
    """Blank or flag, in `found`, what rests on a level that is absent or faint nearby."""
    models = surface.local_models()
    if models is None or models.model.selector.guarded or not len(x):
        return
    radii, place = found.radius[places.first_rows], places.of_rows()
    for group in _categories(rows, set(models.held)):
        high = rows.x[:, group].max(axis=0)
        fitted, own = _with_baseline(rows.x[:, group] == high), _with_baseline(x[:, group] == high)
        near = models.smooth(np.column_stack([np.ones(rows.n), fitted]), places, radii, runner)
        weights = (near.means[:, 0] * near.mass[:, None])[place]
        if len(group) > 1:
            _blank(found, weights[:, 0] < 1e-12, _within(rows, fitted[:, 1:]), x)
        own_weight = (weights * own).sum(axis=1)
        found.eta[own_weight < 1e-12] = np.nan
        faint = (own_weight < _FAINT) | ((weights[:, 0] < _FAINT) & (len(group) > 1))
        found.flag(np.where(own_weight < 1e-12, status.NOT_ESTIMABLE, status.EXTRAPOLATED * faint))


def _categories(rows: Rows, held: set[int]) -> list[list[int]]:
    """Return the runs of 0/1 covariates of which no row has two, however they were made."""
    groups: list[list[int]] = []
    taken = np.zeros(rows.n, bool)
    for j in np.flatnonzero(rows.shares).tolist():
        if j in held:
            continue
        has = rows.x[:, j] == rows.x[:, j].max()
        if groups and groups[-1][-1] == j - 1 and not (taken & has).any():
            groups[-1].append(j)
            taken |= has
        else:
            groups.append([j])
            taken = has
    return groups


def _with_baseline(levels: np.ndarray) -> np.ndarray:
    return np.column_stack([~levels.any(axis=1), levels])


def _within(rows: Rows, levels: np.ndarray) -> np.ndarray:
    """Return the covariates that are a level's own: its 0/1 term, and that term's products."""
    outside = (np.ptp(rows.x[~level], axis=0) == 0 for level in levels.T)
    return np.flatnonzero(np.any(list(outside), axis=0))


def _blank(found: Estimates, chosen: np.ndarray, terms: np.ndarray, x: np.ndarray) -> None:
    """Take away some rows' coefficients. Their part moves into the intercept, so the sum holds."""
    at = np.ix_(chosen, terms + 1)
    part = found.coefficients[at] * x[np.ix_(chosen, terms)]
    found.coefficients[chosen, 0] += np.nansum(part, axis=1)
    found.coefficients[at] = found.variances[at] = found.variances[chosen, 0] = np.nan
    found.flag(status.NOT_ESTIMABLE, chosen)
