"""The rows around a target, with their kernel weights and their east and north offsets."""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled
from geogwen.engine.neighbors.kernels import reach, to_arc, to_chord, weigh
from geogwen.engine.neighbors.tree import Tree, select

Point = tuple[float, float, float]
NO_ROOM = -1
PADDING = 8  # Neighbourhoods are padded to a multiple of this, so SIMD loops have no tail.


class Near(NamedTuple):
    """Workspace for one neighbourhood."""

    rows: np.ndarray  # (capacity,): row numbers in the tree
    squared: np.ndarray  # (capacity,): squared chords
    kernel: np.ndarray  # (capacity,): kernel weights
    last: np.ndarray  # (4,): the previous target, and the chord to its k-th neighbour


def allocate_near(capacity: int) -> Near:
    last = np.array([0, 0, 0, np.inf])
    return Near(np.empty(capacity, np.uint32), np.empty(capacity), np.empty(capacity), last)


@compiled
def find(
    tree: Tree, near: Near, target: Point, k: int, radius: float, kernel: int
) -> tuple[int, float]:
    """Fill `near`, and return the number of rows (or NO_ROOM) and the radius.

    The radius is that of the k-th nearest row if k > 0, and otherwise the one given.
    """
    count, covered = 0, -1.0
    if k > 0:
        count, covered, chord = _kth_chord(tree, near, target, k)
        if count == NO_ROOM:
            return count, radius
        radius = to_arc(chord, tree.sphere) * 1.0000001
    limit = to_chord(radius * reach(kernel), tree.sphere) ** 2
    if limit > covered:
        count = _collect(tree, near, target, limit)
        if count == NO_ROOM:
            return count, radius
    kept = 0
    for i in range(count):
        row, squared = near.rows[i], near.squared[i]
        near.rows[kept], near.squared[kept] = row, squared
        kept += squared < limit
    weigh(kernel, near.squared, kept, radius, tree.sphere, near.kernel)
    return kept, radius


@compiled
def _kth_chord(tree: Tree, near: Near, target: Point, k: int) -> tuple[int, float, float]:
    """Return the rows collected, the squared chord they cover, and the chord to the k-th."""
    last = near.last
    step = math.sqrt(
        (target[0] - last[0]) ** 2 + (target[1] - last[1]) ** 2 + (target[2] - last[2]) ** 2
    )
    # The k-th distance moves no faster than the target, so only a thin ring needs ranking.
    inner = max(last[3] * 0.999999 - step * 1.000001, 0.0) ** 2 if last[3] < np.inf else 0.0
    outer = (last[3] + step) ** 2
    if not step < 0.5 * last[3] < np.inf:
        outer = min(outer, _enclosing(tree, target, k))
    while True:
        outer *= 1.000001
        count = _collect(tree, near, target, outer)
        if count == NO_ROOM:
            return count, outer, outer
        ring = own = 0
        for i in range(count):
            near.kernel[ring] = near.squared[i]
            ring += near.squared[i] >= inner
            own += near.squared[i] == 0
        if own < k or own == tree.points.shape[1]:
            break
        # The radius is never 0: with k rows at the target, it goes on to the next location.
        k, inner = own + 1, 0.0
        outer = _enclosing(tree, target, k)
    chord = math.sqrt(select(near.kernel, ring, k - 1 - (count - ring)))
    last[0], last[1], last[2] = target
    last[3] = chord if own == 0 or own + 1 < k else np.inf
    return count, outer, chord


@compiled
def _box_range(boxes: np.ndarray, node: int, target: Point) -> tuple[float, float]:
    """Return the least and the greatest squared distance from the target to a node's box."""
    least = most = 0.0
    for axis in range(3):
        below, above = boxes[node, 0, axis] - target[axis], target[axis] - boxes[node, 1, axis]
        least += max(max(below, above), 0.0) ** 2
        most += min(below, above) ** 2
    return least, most


@compiled
def _enclosing(tree: Tree, target: Point, k: int) -> float:
    """Return a squared distance within which there are sure to be k rows."""
    node, bound = 1, np.inf
    while tree.spans[node, 1] - tree.spans[node, 0] >= k:
        bound = min(bound, _box_range(tree.boxes, node, target)[1])
        node *= 2
        if node >= len(tree.spans):
            break
        left = _box_range(tree.boxes, node, target)[0]
        node += _box_range(tree.boxes, node + 1, target)[0] < left
    return bound


@compiled
def _collect(tree: Tree, near: Near, target: Point, limit: float) -> int:
    """List the rows within a squared distance, in tree order."""
    points, count, node = tree.points, 0, 1
    while True:
        least, most = _box_range(tree.boxes, node, target)
        if least <= limit:
            if most > limit and 2 * node < len(tree.spans):
                node *= 2
                continue
            start, stop = tree.spans[node, 0], tree.spans[node, 1]
            if count + np.int64(stop - start) + PADDING > len(near.rows):
                return NO_ROOM
            for row in range(start, stop):
                squared = (
                    (points[0, row] - target[0]) ** 2
                    + (points[1, row] - target[1]) ** 2
                    + (points[2, row] - target[2]) ** 2
                )
                near.rows[count], near.squared[count] = row, squared
                count += squared <= limit
        while node & 1:
            node >>= 1
        if node == 0:
            return count
        node += 1


@compiled
def offsets(
    tree: Tree,
    near: Near,
    count: int,
    target: Point,
    radius: float,
    east: np.ndarray,
    north: np.ndarray,
) -> None:
    """Write each row's offsets from the target, in radii. On a sphere, in the tangent plane."""
    x, y, z = target
    ex, ey, nx, ny, nz = 1.0, 0.0, 0.0, 1.0, 0.0
    if tree.sphere > 0:
        axial = math.sqrt(x * x + y * y)
        if axial > 0:  # At a pole, any pair of directions serves.
            ex, ey = -y / axial, x / axial
        nx, ny, nz = -z * ey / tree.sphere, z * ex / tree.sphere, axial / tree.sphere
    scale = 1 / radius
    for i in range(count):
        row = near.rows[i]
        dx, dy, dz = tree.points[0, row] - x, tree.points[1, row] - y, tree.points[2, row] - z
        east[i] = (dx * ex + dy * ey) * scale
        north[i] = (dx * nx + dy * ny + dz * nz) * scale
