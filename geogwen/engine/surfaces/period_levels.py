"""A level for each period, and the terms that have one value in each.

Such a term, an interest rate for one, says nothing that the levels do not. So its effect is the
regression of the levels on it, which has as many observations as there are periods.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.means import Means

_MOST = 120  # Distinct times that get a level each.
_FEWEST_ROWS = 5  # On average, at each of those.
_SPANS, _SPAN_ROWS = 48, 50  # Otherwise times are pooled into up to so many spans of so many rows.
_SMOOTH = 0.01  # A smooth function of time differs between successive rows by less of its variance.
_RIDGE = 1e-3  # In rows, on each place's level. It decides where place and time are confounded.


def period_of(starts: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return each time's period. One before the first start counts as in the first."""
    return np.maximum(np.searchsorted(starts, times, "right") - 1, 0)


@dataclass(frozen=True, eq=False)
class PeriodLevels:
    starts: np.ndarray  # (periods,): the first time in each
    timely: np.ndarray  # (p,): the terms that depend on the time alone

    @classmethod
    def of(cls, rows: Rows) -> "PeriodLevels":
        order = np.argsort(np.asarray(rows.times), kind="stable")
        times, x = np.asarray(rows.times)[order], rows.x[order]
        starts = np.unique(times)
        if len(starts) > min(_MOST, max(rows.n // _FEWEST_ROWS, 2)):
            count = int(np.clip(rows.n // _SPAN_ROWS, 2, _SPANS))
            starts = np.unique(times[np.arange(count) * rows.n // count])
        steps = np.diff(x, axis=0) / x.std(axis=0)
        moves = np.abs(steps) > 1e-9
        tied = ~moves[np.diff(times) == 0].any(axis=0)
        # Where most rows have a time of their own, any term is tied to it.
        plain = (np.diff(times) == 0).mean() > 0.5
        slow = (moves.mean(axis=0) < 0.2) & (rows.shares == 0) | ((steps**2).mean(axis=0) < _SMOOTH)
        return cls(starts, tied & (plain | slow))

    def of_times(self, times: np.ndarray | None) -> np.ndarray:
        return period_of(self.starts, np.asarray(times))

    def columns(self, x: np.ndarray, times: np.ndarray | None) -> np.ndarray:
        """Return the other terms, then contrasts that sum to 0 over the periods."""
        count = len(self.starts)
        contrasts = np.vstack([np.eye(count - 1), -np.ones(count - 1)])
        return np.hstack([x[:, ~self.timely], contrasts[self.of_times(times)]])

    def with_levels(self, rows: Rows) -> Rows:
        return rows.with_columns(np.vstack([self.columns(rows.x, rows.times).T, rows.y]))

    def levels(self, coefficients: np.ndarray) -> np.ndarray:
        """Return each period's level, from the coefficients of the intercept and `columns`."""
        free = coefficients[1 + (~self.timely).sum() :]
        return np.append(free, -free.sum())

    def shifts(self, rows: Rows, cells: np.ndarray) -> np.ndarray:
        """Return how far (periods, p + 1) each covariate and the response is from usual in each.

        Each place has a level too, or else its cell has. So a period is not judged by where it was
        sampled.
        """
        places, count = rows.places, len(self.starts)
        own = np.where(places.counts > 1, len(cells) + np.arange(len(cells)), cells)
        place, period = places.to_rows(own), self.of_times(rows.times)
        mass, each = rows.mass / rows.mass.mean(), np.arange(rows.n)
        by_place, by_period = (sparse.csr_array((mass, (key, each))) for key in (place, period))
        values = rows.table[: rows.x.shape[1] + 1].T
        values = values - mass @ values / rows.n
        both = sparse.csr_array((mass, (period, place)))
        shares = both / (by_place.sum(axis=1) + _RIDGE)
        matrix = np.diag(by_period.sum(axis=1)) - (shares @ both.T).toarray()
        found = np.linalg.solve(matrix, by_period @ values - shares @ (by_place @ values))
        return np.asarray(found - np.bincount(period, mass, count) @ found / rows.n)

    def regress(self, rows: Rows, levels: np.ndarray, floor: float) -> tuple[Means, float]:
        """Regress the levels on the timely terms. Return their effects, and the degrees of freedom.

        `floor` is the variance that a level has from its rows' own noise.
        """
        period = self.of_times(rows.times)
        counts, x = np.bincount(period), rows.x[:, self.timely]
        z = np.column_stack([np.bincount(period, column) for column in x.T]) / counts[:, None]
        # A thin period's level is uncertain, but a full one's is no better than its shock.
        roots = np.sqrt(np.minimum(counts / np.median(counts), 1))
        z, y = ((v - np.average(v, axis=0, weights=roots**2)).T * roots for v in (z, levels))
        scale = np.maximum(np.linalg.norm(z, axis=1), 1e-300)
        inverse = np.linalg.inv(z @ z.T / np.outer(scale, scale) + 1e-10 * np.eye(len(z)))
        inverse /= np.outer(scale, scale)
        values = inverse @ (z @ y)
        residuals, freedom = y - values @ z, len(y) - len(z) - 1
        if freedom < 1:  # The terms are the levels themselves, as with a category of years.
            return Means(values, floor * inverse, np.zeros((0, len(z)))), rows.n - len(y)
        # Shocks that last make the periods count for less, if the term changes slowly too.
        lasting = np.clip(_lagged(residuals) * max(map(_lagged, z)), 0, 0.9)
        variance = max(residuals @ residuals / freedom, floor) * (1 + lasting) / (1 - lasting)
        return Means(values, variance * inverse, np.zeros((0, len(z)))), freedom


def _lagged(values: np.ndarray) -> float:
    """Return the correlation of successive values about 0, if it is positive."""
    return max(float(values[1:] @ values[:-1] / max(values @ values, 1e-300)), 0.0)
