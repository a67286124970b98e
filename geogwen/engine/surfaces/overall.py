"""One regression for the whole map. Rows with times get a level for each period."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geogwen.engine.families import Family
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.whitening import regress_whitened, whiten
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.passes.glm import fit_global
from geogwen.engine.whole_map.period_levels import PeriodLevels


class Overall(NamedTuple):
    """Arrays (p + 1,), the intercept's first."""

    values: np.ndarray
    errors: np.ndarray
    freedom: np.ndarray


def overall(
    rows: Rows,
    family: Family,
    noise: Noise | None = None,
    dispersion: Callable[[float], float] = lambda estimate: estimate,
) -> Overall:
    """With a `noise`, the rows are Gaussian ones. `dispersion` may overrule its estimate."""
    levels = None if rows.times is None else PeriodLevels.of(rows)
    full = levels.with_levels(rows) if levels else rows
    if noise:
        whitening = whiten(full, noise, Runner.local())
        _, inverse, values, residuals = regress_whitened(whitening.rows)
        at_origin, variances = np.append(1, -whitening.centre[:-1]), np.diag(inverse).copy()
        values[0] = at_origin @ values + whitening.centre[-1]
        variances[0], squares = at_origin @ inverse @ at_origin, residuals @ residuals
    else:
        values, variances, _, pearson, _ = fit_global(full, family)
        squares = pearson * rows.weight.sum()
    freedom = rows.n - len(values)
    variances = variances * dispersion(squares / max(freedom, 1))
    if levels is None:
        return Overall(values, np.sqrt(variances), np.full(len(values), freedom))
    own = np.append(True, ~levels.time_only)
    found = Overall(np.zeros(len(own)), np.zeros(len(own)), np.full(len(own), freedom))
    found.values[own], found.errors[own] = values[: own.sum()], np.sqrt(variances[: own.sum()])
    if levels.time_only.any():
        floor = float(np.nanmedian(variances[own.sum() :]))
        means, count = levels.regress(rows, levels.levels(np.nan_to_num(values)), floor)
        found.values[~own], found.errors[~own] = means.values, means.errors
        centre = rows.x[:, levels.time_only].mean(axis=0)
        found.values[0] -= centre @ means.values
        found.errors[0] = np.sqrt(variances[0] + centre @ means.covariance @ centre)
        found.freedom[~own] = count
    return found


def global_left_out(rows: Rows, family: Family) -> np.ndarray:
    """Return one regression's linear predictor (rows,) with each place left out in turn.

    With H the hat matrix among a place's rows and e their residuals, it moves by H(I - H)⁻¹e. That
    is exact for least squares, and one Newton step from the full fit for the other families.
    """
    eta, places, shift = fit_global(rows, family).eta, rows.places, np.zeros(rows.n)
    score, information = family.score_and_information(rows.y, family.mean(eta), rows.size)
    roots = np.sqrt(rows.weight * information)
    design = np.column_stack([np.ones(rows.n), rows.x - rows.x.mean(axis=0)])
    basis, residual = np.linalg.qr(design * roots[:, None])[0], rows.weight * score / roots
    for count in np.unique(places.counts):
        at = places.first_rows[places.counts == count, None] + np.arange(count)
        left, values, _ = np.linalg.svd(basis[at], full_matrices=False)
        # Where a place alone fixes a direction, leaving it out gives no estimate to move to.
        gain = np.where(values < 1 - 1e-9, values**2 / np.maximum(1 - values**2, 1e-12), 0)
        along = np.einsum("lik,li->lk", left, residual[at])
        shift[at] = np.einsum("lik,lk->li", left, gain * along)
    return np.asarray(eta - shift / roots)
