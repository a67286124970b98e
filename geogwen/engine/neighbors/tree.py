"""A k-d tree that keeps nearby rows next to each other, and the rows of a location together."""

from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, entry, vectorised

LEAF_SIZE = 24


class Tree(NamedTuple):
    """Node 1 is the root, and node i has the children 2i and 2i + 1."""

    points: np.ndarray  # (3, rows); the third coordinate is 0 on a plane
    ranges: np.ndarray  # (nodes, 2): each node's first row, and the one after its last
    boxes: np.ndarray  # (nodes, 2, 3): each node's lowest and highest corner
    sphere: float  # the radius of the sphere that the points lie on, or 0 for a plane
    chords: bool = False  # on a sphere, polynomial kernels take the chord as the distance
    horizon: float = np.inf  # rows further apart lie in parts of the map that no way joins


class Places(NamedTuple):
    """Distinct locations in tree order, and the rows at each."""

    points: np.ndarray  # (places, 3)
    starts: np.ndarray  # (places + 1,): place i owns order[starts[i]:starts[i + 1]]
    order: np.ndarray  # (rows,): row numbers of the caller
    times: np.ndarray | None = None  # (places,). With them, a location comes once for each time.

    @classmethod
    def at(cls, points: np.ndarray) -> "Places":
        """Return these points (places, 3), with one row each."""
        return cls(points, np.arange(len(points) + 1), np.arange(len(points)))

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def first_rows(self) -> np.ndarray:
        """One row of each place, by the caller's numbers."""
        return self.order[self.starts[:-1]]

    def in_order(self) -> "Places":
        """Return the same places, for rows that have been put in their order."""
        return self._replace(order=np.arange(len(self.order)))

    def to_rows(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Repeat each place's values for its rows, in tree order. That may be no copy."""
        alone = len(self.order) == len(self.points)
        return values if alone else np.repeat(values, self.counts, axis)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum the values of each place's rows, which are in tree order. That may be no copy."""
        alone = len(self.order) == len(self.points)
        return values if alone else np.add.reduceat(values, self.starts[:-1])

    def of_rows(self) -> np.ndarray:
        """Return the place of each row, in the caller's row order."""
        place = np.empty(len(self.order), np.int64)
        place[self.order] = np.repeat(np.arange(len(self.points)), self.counts)
        return place

    def take(self, chosen: np.ndarray | slice) -> "Places":
        """Return the chosen places with their rows."""
        counts = self.counts[chosen]
        starts = np.concatenate([[0], np.cumsum(counts)])
        rows = np.arange(starts[-1]) + np.repeat(self.starts[:-1][chosen] - starts[:-1], counts)
        times = None if self.times is None else self.times[chosen]
        return Places(self.points[chosen], starts, self.order[rows], times)

    def spread(self, most: int) -> np.ndarray:
        """Choose at most `most` places, one from each stretch of the tree order."""
        if len(self.points) <= most:
            return np.arange(len(self.points))
        edges = cuts(len(self.points), most)
        return np.random.default_rng(0).integers(edges[:-1], edges[1:])

    def sample(self, most: int) -> "Places":
        return self if len(self.points) <= most else self.take(self.spread(most))


def cuts(count: int, parts: int) -> np.ndarray:
    """Return the edges of equal parts. With a power of two, the parts are nodes of the tree."""
    return np.arange(parts + 1) * count // parts


def group(coords: np.ndarray, times: np.ndarray | None = None) -> Places:
    """Gather the rows of `coords` (rows, 3) by location, in an order that ignores their own.

    With `times` (rows,), they are gathered by those too.
    """
    if times is not None:
        return _by_time(group(coords), times)
    order = np.argsort(coords[:, 0])
    first = coords[order, 0]
    if (first[1:] == first[:-1]).any():
        order = np.lexsort(coords.T[::-1])
    ordered = coords[order]
    is_new = np.ones(len(coords), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    starts = np.append(np.flatnonzero(is_new), len(coords))
    places = Places(ordered[is_new], starts, order)
    count = len(places.points)
    table = np.empty((4, count))
    table[:3], table[3] = places.points.T, np.arange(count)
    _arrange(table, 8 * _leaves(count), np.empty(count), np.empty(count, np.int64))
    return places.take(table[3].astype(np.int64))


def _by_time(places: Places, times: np.ndarray) -> Places:
    place = np.repeat(np.arange(len(places.points)), places.counts)
    order = places.order[np.lexsort((times[places.order], place))]
    is_new = (np.diff(place, prepend=-1) != 0) | (np.diff(times[order], prepend=np.nan) != 0)
    starts = np.append(np.flatnonzero(is_new), len(order))
    return Places(places.points[place[is_new]], starts, order, times[order[is_new]])


def build(places: Places, sphere: float, horizon: float = np.inf) -> Tree:
    """Return the tree over the rows of `places`."""
    leaves = _leaves(len(places.points))
    edges = cuts(len(places.points), leaves)
    ranges = np.zeros((2 * leaves, 2), np.int64)
    boxes = np.zeros((2 * leaves, 2, 3))
    ranges[leaves:, 0], ranges[leaves:, 1] = places.starts[edges[:-1]], places.starts[edges[1:]]
    boxes[leaves:, 0] = np.minimum.reduceat(places.points, edges[:-1])
    boxes[leaves:, 1] = np.maximum.reduceat(places.points, edges[:-1])
    while leaves > 1:
        left, right = slice(leaves, 2 * leaves, 2), slice(leaves + 1, 2 * leaves, 2)
        parents = slice(leaves // 2, leaves)
        ranges[parents, 0], ranges[parents, 1] = ranges[left, 0], ranges[right, 1]
        boxes[parents, 0] = np.minimum(boxes[left, 0], boxes[right, 0])
        boxes[parents, 1] = np.maximum(boxes[left, 1], boxes[right, 1])
        leaves //= 2
    points = np.ascontiguousarray(np.repeat(places.points, places.counts, axis=0).T)
    return Tree(points, ranges, boxes, float(sphere), horizon=float(horizon))


def _leaves(count: int) -> int:
    return 1 << (max(count - 1, 0) // LEAF_SIZE).bit_length()


@vectorised
def select(values: np.ndarray, count: int, rank: int) -> float:
    """Return the value of this rank (from 0) in values[:count], which it overwrites.

    Counting and filtering need no branches, and many ties cost nothing extra.
    """
    while True:
        a, b, c = values[0], values[count // 2], values[count - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        below = above = 0
        for i in range(count):
            below += values[i] < pivot
            above += values[i] > pivot
        if below <= rank < count - above:
            return pivot
        side = -1.0 if rank < below else 1.0
        if rank >= below:
            rank -= count - above
        kept = 0
        for i in range(count):
            value = values[i]
            values[kept] = value
            kept += side * (value - pivot) > 0
        count = kept


@entry
def _arrange(table: np.ndarray, leaves: int, spare: np.ndarray, moves: np.ndarray) -> None:
    """Sort the columns of `table` (x, y, z, label) by halving each node along its longest side."""
    total = table.shape[1]
    parts = 1
    while parts < leaves:
        for part in range(parts):
            start, stop = part * total // parts, (part + 1) * total // parts
            half = (2 * part + 1) * total // (2 * parts) - start
            if 0 < half < stop - start:
                _halve(table, start, stop - start, half, spare, moves)
        parts *= 2


@compiled
def _halve(
    table: np.ndarray, start: int, count: int, half: int, spare: np.ndarray, moves: np.ndarray
) -> None:
    axis, longest = 0, -1.0
    for side in range(3):
        low = high = table[side, start]
        for i in range(start, start + count):
            low, high = min(low, table[side, i]), max(high, table[side, i])
        if high - low > longest:
            axis, longest = side, high - low
    for i in range(count):
        spare[i] = table[axis, start + i]
    median = select(spare, count, half)
    ties = half
    for i in range(count):
        ties -= table[axis, start + i] < median
    left, right = 0, half
    for i in range(count):
        value = table[axis, start + i]
        tied = (value == median) & (ties > 0)
        goes_left = (value < median) | tied
        moves[i] = left if goes_left else right
        ties, left, right = ties - tied, left + goes_left, right + 1 - goes_left
    for row in range(4):
        for i in range(count):
            spare[moves[i]] = table[row, start + i]
        for i in range(count):
            table[row, start + i] = spare[i]
