"""The change over time that the whole map shares within a period's reach.

Left in, a national trend would pass for noise, or for the effect of any term that has a trend too.
And the first and last periods would be pulled toward the middle ones.
"""

from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.passes import Rows
from geogwen.engine.regression import dependent_columns, eliminate_backward, least_squares


class Drift(NamedTuple):
    steps: np.ndarray  # the other times, as gaps, that have a level each. With none, a parabola.
    levels: np.ndarray  # (steps or 2, p + 1): the mean change of each covariate, then the response
    slopes: np.ndarray  # (p,): the change in each coefficient for a gap of 1

    def remove(self, rows: Rows, gaps: np.ndarray, mass: np.ndarray) -> None:
        """Set the covariates and the response to what they would be at a gap of 0."""
        rows.columns[:] -= (_basis(self.steps, gaps) @ self.levels).T
        rows.y[:] -= gaps * ((rows.x - np.average(rows.x, axis=0, weights=mass)) @ self.slopes)


def find_drift(rows: Rows, gaps: np.ndarray, mass: np.ndarray, count: float, few: bool) -> Drift:
    """`count` is the rows' worth in `mass`. If the times are `few`, each has a level of its own."""
    p, steps = rows.p, np.setdiff1d(gaps, 0) if few else np.empty(0)
    at = slice(None) if few else slice(None, None, rows.n // defaults.DRIFT_ROWS + 1)
    roots, values = np.sqrt(mass[at])[:, None], rows.columns[:, at].T
    values = (values - np.average(values, axis=0, weights=mass[at])) * roots
    design = np.column_stack([np.ones(len(roots)), _basis(steps, gaps[at])]) * roots
    lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    design /= lengths
    levels = np.linalg.lstsq(design.T @ design, design.T @ values)[0]
    left = values - design @ levels
    # A term that follows the time alone keeps its trend, or nothing would be left of it.
    explained = (left**2).sum(axis=0) < 1e-8 * (values**2).sum(axis=0)
    time_only = explained | dependent_columns(left.T @ left, 1e-8)
    levels = levels[1:] / lengths[1:, None] * ~time_only
    x, slopes = left[:, :p][:, ~time_only[:p]], np.zeros(p)
    slopes[~time_only[:p]] = _paying_slopes(np.hstack([x, x * gaps[at, None]]), left[:, p], count)
    return Drift(steps, levels, slopes)


def _basis(steps: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    return 1.0 * (gaps[:, None] == steps) if len(steps) else np.column_stack([gaps, gaps**2])


def _paying_slopes(design: np.ndarray, y: np.ndarray, count: float) -> np.ndarray:
    """Return the factors of the second half of the columns, or 0 for those that fail the BIC."""
    first, slopes = design.shape[1] // 2, np.zeros(design.shape[1])
    kept = np.flatnonzero(~dependent_columns(design.T @ design, 1e-6))

    def t_squared(kept: np.ndarray) -> np.ndarray:
        found = least_squares(design[:, kept], y)  # The sandwich suits noise of any unevenness.
        return found.coefficients**2 / np.maximum((found.influence**2).sum(axis=0), 1e-300)

    if len(kept) < count / 2:
        kept = eliminate_backward(t_squared, kept, first, np.log(count))
        slopes[kept] = least_squares(design[:, kept], y).coefficients
    return slopes[first:]
