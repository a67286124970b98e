"""The noise's covariance, and its prediction at many targets."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geogwen.engine import defaults
from geogwen.engine.local.kriging import Field, Kriged, allocate_room, krige_targets
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes import Runner
from geogwen.engine.passes.layout import KRIGING_WIDTH, Layout


class Noise(NamedTuple):
    """Cov(u(s), u(s')) = sill·exp(-|s - s'|/range) + nugget·[s = s'], over σ².

    A row of mass m has the variance 1/m + extra about its place's u.
    """

    range: float = 1.0
    sill: float = 0.0
    nugget: float = 0.0  # shared by the rows at one place
    extra: float = 0.0  # overdispersion, in stored fits and in standard multiscale GWR alone
    # The rows that a place needs for its nugget to be fitted as its level. With fewer it is noise.
    level_rows: int = 1

    @property
    def is_spatial(self) -> bool:
        return self.sill + self.nugget > 0

    def inflation(self, mass: np.ndarray) -> np.ndarray:
        """Return by what factor `extra` raises the variance of rows of this mass."""
        return 1 + self.extra * mass

    def precision(self, mass: np.ndarray) -> np.ndarray:
        return mass / self.inflation(mass)

    def scaled(self, factor: float) -> "Noise":
        return self._replace(sill=self.sill * factor, nugget=self.nugget * factor)

    def leverage(self, variance: np.ndarray, mass: np.ndarray, places: Places) -> np.ndarray:
        """Return the fitted rows' weights in their own estimates, which have this variance."""
        unfitted = self.nugget * places.to_rows(places.counts < self.level_rows)
        return (variance - unfitted) * mass / (self.inflation(mass) + unfitted * mass)

    def field(self, points: np.ndarray, pooled: "Pooled", same: float = 0.0) -> Field:
        shared, levelled = (self.sill, self.range, self.nugget), pooled.counts >= self.level_rows
        return Field(points, pooled.means, 1 / pooled.totals, *shared, same, levelled)


class Pooled(NamedTuple):
    """The rows of each place, reduced to their weighted mean."""

    totals: np.ndarray  # (places,): of the weights
    means: np.ndarray  # (places, c)
    counts: np.ndarray  # (places,): of the rows


def pool(columns: np.ndarray, weights: np.ndarray, places: Places) -> Pooled:
    """`columns` is (rows, c), and may itself be returned."""
    totals = places.totals(weights)
    if len(totals) == len(weights):
        return Pooled(totals, columns, places.counts)
    shares = weights / places.to_rows(totals), np.arange(len(weights)), places.starts
    means = sparse.csr_array(shares) @ columns
    return Pooled(totals, means, places.counts)


def krige(
    layout: Layout,
    field: Field,
    points: np.ndarray,
    rule: np.ndarray,
    runner: Runner,
    sources: Sequence[int] | np.ndarray = range(0),
) -> tuple[np.ndarray, np.ndarray, sparse.csc_array]:
    """Return the predictions (targets, c), their variances, and the weights of some `sources`."""
    values, variance = np.zeros((len(points), field.values.shape[1])), np.zeros(len(points))
    if field.sill == field.nugget == 0:
        return values, variance, sparse.csc_array((len(points), len(sources)))
    column = np.full(len(layout.ranks) + 1, -1, np.int32)
    column[sources] = np.arange(len(sources))
    parts, shared = {-1: sparse.csr_array((0, len(sources)))}, (layout, field, column, len(sources))

    def arguments(block: slice) -> tuple[Any, ...]:
        return points[block], rule[block]

    for block, part in runner.run(
        _block, shared, arguments, len(points), defaults.KRIGING_NEIGHBORS
    ):
        values[block], variance[block], parts[block.start] = part
    weights = sparse.vstack([parts.pop(start) for start in sorted(parts)], format="csr")
    return values, variance, weights.tocsc()


def _block(
    shared: tuple[Layout, Field, np.ndarray, int], points: np.ndarray, rule: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    layout, field, column, sources = shared
    neighbors, count, c = layout.neighbors(points, rule), len(points), field.values.shape[1]
    out = Kriged(np.zeros(neighbors.shape), np.zeros((count, c)), np.empty(count))
    krige_into(field, points, neighbors, by_count(neighbors), out)
    columns = column[neighbors]
    wanted = columns >= 0
    starts = np.append(0, np.cumsum(wanted.sum(axis=1))).astype(np.int32)
    weights = sparse.csr_array((out.weights[wanted], columns[wanted], starts), (count, sources))
    return out.values, out.variance, weights


def by_count(neighbors: np.ndarray) -> np.ndarray:
    """Return the targets in the order of their number of neighbours, so that lanes match."""
    return np.argsort(np.count_nonzero(neighbors >= 0, axis=1).astype(np.uint8), kind="stable")


def krige_into(
    field: Field, points: np.ndarray, neighbors: np.ndarray, order: np.ndarray, out: Kriged
) -> None:
    """Fill the rows of `out` that `order`, or a part of it, names."""
    krige_targets(field, points, neighbors, order, allocate_room(KRIGING_WIDTH), out)
