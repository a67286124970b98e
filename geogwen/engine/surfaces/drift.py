"""The change over time that the whole map shares within a period's reach.

Left in, a national trend would pass for noise, or for the effect of any term that has a trend too.
And the first and last periods would be pulled toward the middle ones.
"""

from typing import NamedTuple

import numpy as np

from geogwen.engine.passes.rows import Rows

_ENOUGH = 100_000  # Rows to estimate it from.


class Drift(NamedTuple):
    steps: np.ndarray  # the other times, as gaps, that have a level each. With none, a parabola.
    levels: np.ndarray  # (steps or 2, p + 1): the mean change of each covariate, then the response
    slopes: np.ndarray  # (p,): the change in each coefficient for a gap of 1

    def removed(self, rows: Rows, gaps: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return the covariates and the response (p + 1, rows) as they would be at a gap of 0."""
        columns = rows.table[: len(self.slopes) + 1] - (_basis(self.steps, gaps) @ self.levels).T
        x = columns[:-1] - np.average(columns[:-1], axis=1, weights=mass)[:, None]
        columns[-1] -= gaps * (self.slopes @ x)
        return columns


def find_drift(rows: Rows, gaps: np.ndarray, mass: np.ndarray, count: float, few: bool) -> Drift:
    """`count` is the rows' worth in `mass`. If the times are `few`, each has a level of its own."""
    p, steps = rows.x.shape[1], np.setdiff1d(gaps, 0) if few else np.empty(0)
    at = slice(None) if few else slice(None, None, rows.n // _ENOUGH + 1)
    roots, values = np.sqrt(mass[at])[:, None], rows.table[: p + 1, at].T
    values = (values - np.average(values, axis=0, weights=mass[at])) * roots
    design = np.column_stack([np.ones(len(roots)), _basis(steps, gaps[at])]) * roots
    lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    design /= lengths
    levels = np.linalg.lstsq(design.T @ design, design.T @ values)[0]
    left = values - design @ levels
    # A term that follows the time alone keeps its trend, or nothing would be left of it.
    timely = dependent_columns(left.T @ left, 1e-8) | (
        (left**2).sum(axis=0) < 1e-8 * (values**2).sum(axis=0)
    )
    levels = levels[1:] / lengths[1:, None] * ~timely
    x, slopes = left[:, :p][:, ~timely[:p]], np.zeros(p)
    slopes[~timely[:p]] = _paying_slopes(np.hstack([x, x * gaps[at, None]]), left[:, p], count)
    return Drift(steps, levels, slopes)


def _basis(steps: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    return 1.0 * (gaps[:, None] == steps) if len(steps) else np.column_stack([gaps, gaps**2])


def _paying_slopes(design: np.ndarray, y: np.ndarray, count: float) -> np.ndarray:
    """Return the factors of the second half of the columns, or 0 for those that fail the BIC."""
    first, gram = design.shape[1] // 2, design.T @ design
    kept, slopes = np.flatnonzero(~dependent_columns(gram, 1e-6)), np.zeros(first)
    while (kept >= first).any() and len(kept) < count / 2:
        solver = np.linalg.solve(gram[np.ix_(kept, kept)], design[:, kept].T)
        values = solver @ y
        variances = solver**2 @ (y - design[:, kept] @ values) ** 2  # For noise of any unevenness.
        gains = np.where(kept >= first, values**2 / np.maximum(variances, 1e-300), np.inf)
        if gains.min() > np.log(count):
            slopes[kept[kept >= first] - first] = values[kept >= first]
            break
        kept = np.delete(kept, np.argmin(gains))
    return slopes


def dependent_columns(gram: np.ndarray, share: float) -> np.ndarray:
    """Say which columns the earlier ones explain but for this share."""
    rest, dependent = gram.copy(), np.zeros(len(gram), bool)
    for j in range(len(gram)):
        dependent[j] = not rest[j, j] > share * gram[j, j]
        if not dependent[j]:
            rest -= np.outer(rest[j], rest[j]) / rest[j, j]
    return dependent
