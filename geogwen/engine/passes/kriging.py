"""Kriging at many targets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from geogwen.engine.local.kriging import Field, Kriged, allocate_room, krige_targets, list_neighbors
from geogwen.engine.neighbors.nearby import allocate_near
from geogwen.engine.neighbors.tree import Places, Tree, build
from geogwen.engine.passes.cells import CELLS, Cells
from geogwen.engine.passes.dispatch import Runner, with_room

NEIGHBORS = 32
_WIDTH = 48  # Room for ties as well.


@dataclass(frozen=True, eq=False)
class Layout:
    """Distinct places, in an order in which each can be predicted from those before it."""

    tree: Tree
    ranks: np.ndarray  # (places,)

    @classmethod
    def of(cls, places: Places, sphere: float) -> "Layout":
        """Rank the places outward from their centre, which no turn or change of units alters."""
        count = len(places.points)
        distances = np.linalg.norm(places.points - places.points.mean(axis=0), axis=1)
        # Rounding must not decide between places that are equally far out.
        rounded = np.round(distances / distances.max(), 7)
        ranks = np.empty(count, np.int64)
        ranks[np.lexsort((*places.points.T, rounded))] = np.arange(count)
        single = Places(places.points, np.arange(count + 1), np.arange(count))
        return cls(build(single, sphere), ranks)

    def sample(self, most: int) -> np.ndarray:
        """Return at most this many places, evenly spaced in rank, in tree order."""
        count = len(self.ranks)
        return np.flatnonzero(self.ranks * most % count < most)

    @cached_property
    def cells(self) -> Cells:
        seeds = self.sample(CELLS)
        return Cells.around(self.tree.points.T, seeds[np.argsort(self.ranks[seeds])])

    def earlier(self, chosen: np.ndarray | slice) -> np.ndarray:
        """Return the rule that lets each chosen place use the places before it."""
        return np.column_stack([self.ranks[chosen], self.ranks[chosen]])

    def others(self, chosen: np.ndarray | slice) -> np.ndarray:
        """Return the rule that lets each chosen place use all but itself."""
        return np.column_stack(
            [np.full_like(self.ranks[chosen], len(self.ranks)), self.ranks[chosen]]
        )

    def any(self, targets: int) -> np.ndarray:
        """Return the rule that lets each target use every place."""
        return np.full((targets, 2), len(self.ranks))

    def neighbors(self, points: np.ndarray, rule: np.ndarray) -> np.ndarray:
        """Return the places (targets, width) near each point that the rule allows, then -1s."""
        found, k = np.full((len(points), _WIDTH), -1, np.int32), min(NEIGHBORS, len(self.ranks))

        def run(capacity: int, first: int) -> int:
            near = allocate_near(capacity)
            return list_neighbors(self.tree, points, k, self.ranks, rule, near, found, first)

        with_room(run, len(points), k)
        return found


def by_count(neighbors: np.ndarray) -> np.ndarray:
    """Return the targets in the order of their number of neighbours, so that lanes match."""
    return np.argsort(np.count_nonzero(neighbors >= 0, axis=1).astype(np.uint8), kind="stable")


def krige_into(
    field: Field, points: np.ndarray, neighbors: np.ndarray, order: np.ndarray, out: Kriged
) -> None:
    """Fill the rows of `out` that `order`, or a part of it, names."""
    krige_targets(field, points, neighbors, order, allocate_room(_WIDTH), out)


def krige(
    layout: Layout,
    field: Field,
    points: np.ndarray,
    rule: np.ndarray,
    runner: Runner,
    sources: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, sparse.csc_array]:
    """Return the predictions (targets, c), their variances, and the weights of some `sources`."""
    values, variance = np.zeros((len(points), field.values.shape[1])), np.zeros(len(points))
    sources = np.empty(0, int) if sources is None else sources
    column = np.full(len(layout.ranks) + 1, -1, np.int32)
    column[sources] = np.arange(len(sources))
    parts = {-1: sparse.csr_array((0, len(sources)))}
    shared = layout, field, column, len(sources)
    if field.smooth == field.place == 0:
        return values, variance, sparse.csc_array((len(points), len(sources)))
    for block, part in runner.run(
        _krige_block, shared, lambda block: (points[block], rule[block]), len(points), NEIGHBORS
    ):
        values[block], variance[block], parts[block.start] = part
    weights = sparse.vstack([parts.pop(start) for start in sorted(parts)], format="csr")
    return values, variance, weights.tocsc()


def _krige_block(
    shared: tuple[Layout, Field, np.ndarray, int], points: np.ndarray, rule: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    layout, field, column, sources = shared
    neighbors = layout.neighbors(points, rule)
    count, columns = len(points), column[neighbors]
    out = Kriged(
        np.zeros(neighbors.shape), np.zeros((count, field.values.shape[1])), np.empty(count)
    )
    krige_into(field, points, neighbors, by_count(neighbors), out)
    wanted = columns >= 0
    starts = np.append(0, np.cumsum(wanted.sum(axis=1))).astype(np.int32)
    weights = (out.weights[wanted], columns[wanted], starts)
    return out.values, out.variance, sparse.csr_array(weights, (len(points), sources))
