"""The rows that are fitted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geogwen.engine.families import Family
from geogwen.engine.local.design import TABLE_SIZE, TABLE_WEIGHT, TABLE_Y, Data
from geogwen.engine.local.plan import GlobalSummary, Targets
from geogwen.engine.neighbors.tree import Places, Tree, build, group
from geogwen.engine.passes.global_summary import summarise
from geogwen.engine.passes.layout import Layout


@dataclass(frozen=True, eq=False)
class Rows:
    """In tree order, so that the rows of a place, and of nearby places, lie together."""

    layout: Layout  # shared by all copies with other columns
    tree: Tree
    table: np.ndarray  # (p + 3, rows): covariates, response for each unit of size, weight, size
    index: np.ndarray  # (rows,): each row's position as it was given
    times: np.ndarray | None = None
    # Whitened rows have a column for the intercept, and remember the share of ones in 0/1 terms.
    ones: np.ndarray | None = None
    known_shares: np.ndarray | None = None
    offset: np.ndarray | None = None  # of the linear predictor of counts or proportions
    unevenness: np.ndarray | None = None  # each row's variance over what its weight implies

    @classmethod
    def build(
        cls,
        coords: np.ndarray,
        table: np.ndarray,
        sphere: float,
        horizon: float = np.inf,
        times: np.ndarray | None = None,
    ) -> "Rows":
        places = group(coords)
        layout, order = Layout(places.in_order(), sphere, horizon), places.order
        times = None if times is None else times[order]
        return cls(layout, build(places, sphere, horizon), table.take(order, axis=1), order, times)

    @property
    def places(self) -> Places:
        return self.layout.places

    @property
    def n(self) -> int:
        return self.table.shape[1]

    @property
    def p(self) -> int:
        return len(self.table) + TABLE_Y

    @property
    def x(self) -> np.ndarray:
        return self.table[:TABLE_Y].T

    @property
    def y(self) -> np.ndarray:
        return self.table[TABLE_Y]

    @property
    def columns(self) -> np.ndarray:
        """(p + 1, rows): the covariates and the response."""
        return self.table[:TABLE_WEIGHT]

    @property
    def weight(self) -> np.ndarray:
        return self.table[TABLE_WEIGHT]

    @property
    def size(self) -> np.ndarray:
        return self.table[TABLE_SIZE]

    @cached_property
    def mass(self) -> np.ndarray:
        return self.weight * self.size

    @cached_property
    def cell(self) -> np.ndarray:
        return self.places.to_rows(self.layout.cells.of_places)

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
        return np.array([_share(column) for column in self.x.T])

    @property
    def data(self) -> Data:
        columns = self.ones, self.offset, self.unevenness
        return Data(self.tree, self.table, *(np.empty(0) if c is None else c for c in columns))

    @cached_property
    def summary(self) -> GlobalSummary:
        # A whitened row's size is 1 over its weight in time.
        count = self.n if self.ones is None else float((1 / self.size).sum())
        return summarise(self.columns, self.ones, self.mass, self.shares, count)

    @cached_property
    def occasions(self) -> Places:
        """The places, each once for each of its times."""
        if self.times is None:
            return self.places
        return group(self.tree.points.T, self.times)

    def take(self, chosen: np.ndarray) -> "Rows":
        """Return the rows that a mask chooses. Their `index` counts among these rows."""
        at, metric = np.flatnonzero(chosen), (self.tree.sphere, self.tree.horizon)
        counts = self.places.totals(chosen.astype(np.int64))
        if counts.all():  # The places keep their order.
            places = Places(self.places.points, np.append(0, np.cumsum(counts)), np.arange(len(at)))
        else:
            places = group(self.tree.points.T[at])
        at, layout = at[places.order], Layout(places.in_order(), *metric)
        times = None if self.times is None else self.times[at]
        return Rows(layout, build(places, *metric), self.table.take(at, axis=1), at, times)

    def only(self, terms: np.ndarray) -> "Rows":
        """Return the same rows with the covariates that a mask (p,) chooses."""
        if terms.all():
            return self
        table = self.table[np.append(terms, [True] * -TABLE_Y)]
        return replace(self, table=table, known_shares=self.shares[terms])

    def changed(self, **columns: np.ndarray) -> "Rows":
        """Return a copy, with any other values of y, weight or size."""
        rest = (columns.get(name, getattr(self, name)) for name in ("y", "weight", "size"))
        return replace(self, table=np.vstack([self.x.T, *rest]), known_shares=self.shares)

    def weighted(self, mass: np.ndarray) -> "Rows":
        """Return the rows as single measurements with these weights."""
        return self.changed(weight=mass, size=np.ones(self.n))

    def with_columns(self, *columns: np.ndarray) -> "Rows":
        """Return the same places with other covariates and another response (p + 1, rows)."""
        table = np.ascontiguousarray(np.vstack([*columns, self.weight, self.size]))
        return replace(self, table=table, known_shares=None)

    def with_offset(self, known: np.ndarray, family: Family) -> "Rows":
        """Return the rows with a known part (rows,) of their linear predictor."""
        return self.changed(y=self.y - known) if family.is_gaussian else replace(self, offset=known)

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Reorder values (..., rows), so that a file does not depend on how rows are sorted."""
        return values[..., np.argsort(self.index)]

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
