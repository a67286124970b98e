"""The rows that a pass reads."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geogwen.engine.local.design import TABLE_PRIOR, TABLE_SIZE, TABLE_Y, Data
from geogwen.engine.local.plan import Targets
from geogwen.engine.local.priors import WholeMap
from geogwen.engine.neighbors.tree import Places, Tree, build, group
from geogwen.engine.passes.whole_map import describe_whole


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are fitted, in tree order."""

    places: Places  # `order` counts rows in tree order
    tree: Tree
    table: np.ndarray  # (p + 3, rows): covariates, response for each unit of size, prior, size
    source: np.ndarray  # (rows,): each row's position as it was given
    # Whitened rows have a column for the intercept, and remember the share of ones in 0/1 terms.
    ones: np.ndarray | None = None
    known_shares: np.ndarray | None = None
    offset: np.ndarray | None = None  # of the linear predictor of counts or proportions
    unevenness: np.ndarray | None = None  # each row's variance over what its weight implies
    times: np.ndarray | None = None

    @classmethod
    def build(cls, coords: np.ndarray, table: np.ndarray, sphere: float) -> "Rows":
        """`coords` (rows, 3) may have times as a fourth column."""
        places = group(coords[:, :3])
        ordered = places._replace(order=np.arange(len(coords)))
        times = coords[places.order, 3] if coords.shape[1] > 3 else None
        table = table.take(places.order, axis=1)
        return cls(ordered, build(places, sphere), table, places.order, times=times)

    @property
    def n(self) -> int:
        return int(self.table.shape[1])

    @property
    def x(self) -> np.ndarray:
        return self.table[:TABLE_Y].T

    @property
    def y(self) -> np.ndarray:
        return self.table[TABLE_Y]

    @property
    def prior(self) -> np.ndarray:
        return self.table[TABLE_PRIOR]

    @property
    def size(self) -> np.ndarray:
        return self.table[TABLE_SIZE]

    @cached_property
    def mass(self) -> np.ndarray:
        return self.prior * self.size

    @cached_property
    def extent(self) -> float:
        """A distance that no two rows exceed."""
        chord = float(np.linalg.norm(self.tree.boxes[1, 1] - self.tree.boxes[1, 0]))
        sphere = self.tree.sphere
        return float(2 * sphere * np.arcsin(min(chord / (2 * sphere), 1))) if sphere else chord

    @cached_property
    def shares(self) -> np.ndarray:
        """For each covariate with two values, the share of rows with the higher. Else 0."""
        if self.known_shares is not None:
            return self.known_shares
        return np.array([_share(column) for column in self.table[:TABLE_Y]])

    @property
    def data(self) -> Data:
        columns = self.ones, self.offset, self.unevenness
        return Data(self.tree, self.table, *(np.empty(0) if c is None else c for c in columns))

    @cached_property
    def whole_map(self) -> WholeMap:
        # A whitened row's size is 1 over its weight in time.
        count = self.n if self.ones is None else float((1 / self.size).sum())
        return describe_whole(self.table[: TABLE_Y + 1], self.ones, self.mass, self.shares, count)

    @cached_property
    def occasions(self) -> Places:
        """The places, each once for each of its times."""
        if self.times is None:
            return self.places
        return group(np.column_stack([self.tree.points.T, self.times]))

    def take(self, chosen: np.ndarray) -> "Rows":
        """Return the rows that a mask chooses. Their `source` counts among these rows."""
        at = np.flatnonzero(chosen)
        times = None if self.times is None else self.times[at]
        counts = self.places.totals(chosen.astype(np.int64))
        if counts.all():  # The places keep their order.
            places = Places(self.places.points, np.append(0, np.cumsum(counts)), np.arange(len(at)))
            table = self.table.take(at, axis=1)
            return Rows(places, build(places, self.tree.sphere), table, at, times=times)
        part = Rows.build(self.tree.points.T[at], self.table[:, at], self.tree.sphere)
        times = None if times is None else times[part.source]
        return replace(part, source=at[part.source], times=times)

    def without(self, terms: list[int]) -> "Rows":
        """Return the same rows without these covariates."""
        table, shares = np.delete(self.table, terms, axis=0), np.delete(self.shares, terms)
        return replace(self, table=table, known_shares=shares)

    def changed(self, **columns: np.ndarray) -> "Rows":
        """Return the same places with other values of y, prior or size."""
        rest = (columns.get(name, getattr(self, name)) for name in ("y", "prior", "size"))
        table = np.vstack([self.table[:TABLE_Y], *rest])
        return replace(self, table=table, known_shares=self.shares)

    def with_columns(self, columns: np.ndarray) -> "Rows":
        """Return the same places with other covariates and another response (p + 1, rows)."""
        table = np.ascontiguousarray(np.vstack([columns, self.prior, self.size]))
        return replace(self, table=table, known_shares=None)

    def targets(self, places: Places | None = None) -> Targets:
        """Return these rows themselves as targets."""
        places = places or self.places
        targets = Targets.of(places.points, places.starts, self.x[places.order])
        return targets if self.ones is None else targets._replace(ones=self.ones[places.order])


def _share(column: np.ndarray) -> float:
    if len(np.unique(column[:64])) > 2:
        return 0.0
    high = column == column.max()
    return float(high.mean()) if (high | (column == column.min())).all() else 0.0
