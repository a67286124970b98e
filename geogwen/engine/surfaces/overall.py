"""One regression for the whole map. Rows with times get a level for each period."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geogwen.engine.local import families
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import Noise, Whitening, global_fit
from geogwen.engine.surfaces.period_levels import PeriodLevels


class Overall(NamedTuple):
    """Arrays (p + 1,), the intercept's first."""

    values: np.ndarray
    errors: np.ndarray
    freedom: np.ndarray


class _Solved(NamedTuple):
    values: np.ndarray
    variances: np.ndarray  # for a dispersion of 1
    squares: float  # Pearson's sum


def overall(
    rows: Rows,
    family: str,
    noise: Noise | None = None,
    dispersion: Callable[[float], float] = lambda estimate: estimate,
) -> Overall:
    """With a `noise`, the rows are Gaussian ones. `dispersion` may overrule its estimate."""
    levels = None if rows.times is None else PeriodLevels.of(rows)
    full = levels.with_levels(rows) if levels else rows
    values, variances, squares = _generalised(full, noise) if noise else _independent(full, family)
    freedom = rows.n - len(values)
    variances = variances * dispersion(squares / max(freedom, 1))
    if levels is None:
        return Overall(values, np.sqrt(variances), np.full(len(values), freedom))
    own = np.append(True, ~levels.timely)
    found = Overall(np.zeros(len(own)), np.zeros(len(own)), np.full(len(own), freedom))
    found.values[own], found.errors[own] = values[: own.sum()], np.sqrt(variances[: own.sum()])
    if levels.timely.any():
        floor = float(np.nanmedian(variances[own.sum() :]))
        means, count = levels.regress(rows, levels.levels(np.nan_to_num(values)), floor)
        found.values[~own], found.errors[~own] = means.values, means.errors
        centre = rows.x[:, levels.timely].mean(axis=0)
        found.values[0] -= centre @ means.values
        found.errors[0] = np.sqrt(variances[0] + centre @ means.covariance @ centre)
        found.freedom[~own] = count
    return found


def _independent(rows: Rows, family: str) -> _Solved:
    out = fit_global(rows, family, variances=True)
    mean = families.mean(family, out.predictions[0, :, 0])
    squares = rows.mass @ ((rows.y - mean) ** 2 / families.variance(family, mean))
    return _Solved(out.coefficients[0, 0, 0], out.coefficients[0, 0, 1], float(squares))


def _generalised(rows: Rows, noise: Noise) -> _Solved:
    whitening = Whitening.of(rows, Layout.of(rows.places, rows.tree.sphere), noise, Runner.serial())
    _, inverse, values, residuals = global_fit(whitening.rows)
    at_origin, variances = np.append(1, -whitening.centre[:-1]), np.diag(inverse).copy()
    values[0] = at_origin @ values + whitening.centre[-1]
    variances[0] = at_origin @ inverse @ at_origin
    return _Solved(values, variances, float(residuals @ residuals))
