"""Whether a term with one value in each period, such as the year, has an effect that varies.

Noise that nearby places share at one time makes a map of any such term's effect. So the term's map
is set beside those of other series over the same periods, drawn at random: a rotation test
(Langsrud, 2005). Like the test of the term's mean, it counts periods and not rows.
"""

import numpy as np
from scipy import linalg, sparse

from geogwen.engine import defaults
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.whitening import whiten
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.regression import least_squares, row_products
from geogwen.engine.whole_map.hierarchy import Hierarchy
from geogwen.engine.whole_map.mixed import fit_mixed
from geogwen.engine.whole_map.period_levels import PeriodLevels, lasting_groups, period_of
from geogwen.engine.whole_map.sums import sum_cells


def p_local_trends(
    apart: Rows, x: np.ndarray, levels: PeriodLevels, among: Hierarchy
) -> np.ndarray:
    """Return the p-values of the terms x (rows, t), or NaN where the periods are too few to test.

    `apart` has the other terms and the response, less their levels in each period.
    """
    within, period = _within(apart, apart.columns), period_of(levels.starts, apart.times)
    roots = np.sqrt(apart.mass)
    residuals = least_squares(within[:-1].T * roots[:, None], within[-1] * roots).residuals * roots
    totals = np.bincount(period, apart.mass)
    sums = sparse.csr_array((residuals, (apart.cell, period))).toarray() / np.sqrt(totals)
    kernel = apart.layout.cells.covariances.mean(axis=0)
    form = sums.T @ (kernel - np.diag(np.diag(kernel))) @ sums
    centred = (x - x.mean(axis=0)) / x.std(axis=0)
    series = np.array([np.bincount(period, apart.mass * one) for one in centred.T]) / np.sqrt(
        totals
    )
    found = np.full(len(series), np.nan)
    for j, own in enumerate(series):
        others = series[(np.arange(len(series)) != j) & ~among.parts[:, j]]
        room = linalg.null_space(np.vstack([np.sqrt(totals / totals.sum()), others]))
        if room.shape[1] > 1:
            draws = np.random.default_rng(defaults.SEED).normal(size=(defaults.DRAWS, len(own)))
            tried = np.vstack([own, draws]) @ room @ room.T
            sizes = row_products(tried @ form, tried) / row_products(tried, tried)
            found[j] = np.mean(sizes >= sizes[0] - 1e-9 * np.abs(sizes).max())
    return np.minimum(found * np.isfinite(found).sum(), 1)


def local_part(apart: Rows, x: np.ndarray, runner: Runner) -> np.ndarray:
    """Return what the terms x (rows, t) add to each row, beyond their mean effects over the map."""
    rows = apart.with_columns(_within(apart, np.vstack([x.T, apart.columns])))
    slopes = fit_mixed(sum_cells(whiten(rows, Noise(), runner).rows)).at_places()
    slopes = rows.places.to_rows(slopes[:, 1 : x.shape[1] + 1])
    return row_products(slopes - slopes.mean(axis=0), x - x.mean(axis=0))


def _within(rows: Rows, columns: np.ndarray) -> np.ndarray:
    """Return the columns (c, rows) less their lasting levels."""
    group = lasting_groups(rows)
    totals = np.bincount(group, rows.mass)[group]
    return np.array([one - np.bincount(group, rows.mass * one)[group] / totals for one in columns])
