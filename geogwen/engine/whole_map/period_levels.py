"""A level for each period, and the terms that have one value in each.

Such a term, an interest rate for one, says nothing that the levels do not. So its effect is the
regression of the levels on it, which has as many observations as there are periods.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from geogwen.engine import defaults
from geogwen.engine.passes import Rows
from geogwen.engine.whole_map.wald import Means


def period_of(starts: np.ndarray, times: Any) -> np.ndarray:
    """Return each time's period. One before the first start counts as in the first."""
    return np.maximum(np.searchsorted(starts, times, "right") - 1, 0)


def lasting_groups(rows: Rows) -> np.ndarray:
    """Return a number for each row's place or, if it is alone there, for its cell."""
    places, cells = rows.places, rows.layout.cells.of_places
    return places.to_rows(np.where(places.counts > 1, len(cells) + np.arange(len(cells)), cells))


@dataclass(frozen=True, eq=False)
class PeriodLevels:
    starts: np.ndarray  # (periods,): the first time in each
    time_only: np.ndarray  # (p,): the terms that depend on the time alone

    @classmethod
    def of(cls, rows: Rows) -> "PeriodLevels":
        order = np.argsort(np.asarray(rows.times), kind="stable")
        times, x = np.asarray(rows.times)[order], rows.x[order]
        starts = np.unique(times)
        if len(starts) > min(defaults.MOST_LEVELS, max(rows.n // defaults.ROWS_PER_LEVEL, 2)):
            count = int(np.clip(rows.n // defaults.ROWS_PER_PERIOD, 2, defaults.POOLED_PERIODS))
            starts = np.unique(times[np.arange(count) * rows.n // count])
        steps = np.diff(x, axis=0) / x.std(axis=0)
        moves = np.abs(steps) > 1e-9
        tied = ~moves[np.diff(times) == 0].any(axis=0)
        # Where most rows have a time of their own, any term is tied to it.
        plain = (np.diff(times) == 0).mean() > 0.5
        rare = (moves.mean(axis=0) < defaults.RARE_MOVES) & (rows.shares == 0)
        small = (steps**2).mean(axis=0) < defaults.SMALL_MOVES
        return cls(starts, tied & (plain | rare | small))

    def columns(self, x: np.ndarray, times: np.ndarray | None) -> np.ndarray:
        """Return the other terms, then contrasts that sum to 0 over the periods."""
        count = len(self.starts)
        contrasts = np.vstack([np.eye(count - 1), -np.ones(count - 1)])
        return np.hstack([x[:, ~self.time_only], contrasts[period_of(self.starts, times)]])

    def with_levels(self, rows: Rows) -> Rows:
        return rows.with_columns(self.columns(rows.x, rows.times).T, rows.y)

    def levels(self, coefficients: np.ndarray) -> np.ndarray:
        """Return each period's level, from the coefficients of the intercept and `columns`."""
        free = coefficients[1 + (~self.time_only).sum() :]
        return np.append(free, -free.sum())

    def shifts(self, rows: Rows) -> np.ndarray:
        """Return how far (periods, p + 1) each covariate and the response is from usual in each.

        Each place has a level too, or else its cell has. So a period is not judged by where it was
        sampled.
        """
        place, period, count = (
            lasting_groups(rows),
            period_of(self.starts, rows.times),
            len(self.starts),
        )
        mass, each = rows.mass / rows.mass.mean(), np.arange(rows.n)
        by_place, by_period = (sparse.csr_array((mass, (key, each))) for key in (place, period))
        values = rows.columns.T - mass @ rows.columns.T / rows.n
        both = sparse.csr_array((mass, (period, place)))
        shares = both / (by_place.sum(axis=1) + defaults.LEVEL_RIDGE)
        matrix = np.diag(by_period.sum(axis=1)) - (shares @ both.T).toarray()
        found = np.linalg.solve(matrix, by_period @ values - shares @ (by_place @ values))
        return found - np.bincount(period, mass, count) @ found / rows.n

    def removed_from(self, rows: Rows) -> Rows:
        return rows.with_columns(
            rows.columns - self.shifts(rows)[period_of(self.starts, rows.times)].T
        )

    def regress(self, rows: Rows, levels: np.ndarray, floor: float) -> tuple[Means, float]:
        """Regress the levels on the terms of the time alone. Return their effects and freedom.

        `floor` is the variance that a level has from its rows' own noise.
        """
        period = period_of(self.starts, rows.times)
        counts, x = np.bincount(period), rows.x[:, self.time_only]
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
        serial = np.clip(_lagged(residuals) * max(map(_lagged, z)), 0, defaults.MOST_SERIAL)
        variance = max(residuals @ residuals / freedom, floor) * (1 + serial) / (1 - serial)
        return Means(values, variance * inverse, np.zeros((0, len(z)))), freedom


def _lagged(values: np.ndarray) -> float:
    """Return the correlation of successive values about 0, if it is positive."""
    return max(float(values[1:] @ values[:-1] / max(values @ values, 1e-300)), 0.0)
