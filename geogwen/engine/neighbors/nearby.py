"""The rows around a target, with their kernel weights and their east and north offsets."""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, entry, inlined, lanes, vectorised
from geogwen.engine.compiling.lanes import WIDTH, aligned, padded
from geogwen.engine.neighbors.kernels import squared_reach, to_arc, weigh
from geogwen.engine.neighbors.tree import Tree, select

Point = tuple[float, float, float]
NO_ROOM = -1
AT_TARGET = 1e-300  # Rows under this squared chord are the target's own.
_SCANNED = 64  # A node with no more rows is quicker to read than to split.


class Near(NamedTuple):
    """Workspace for one neighbourhood."""

    rows: np.ndarray  # (capacity,): row numbers in the tree
    squared: np.ndarray  # (capacity,): squared chords
    kernel: np.ndarray  # (capacity,): kernel weights
    last: np.ndarray  # (4,): the previous target, and the chord to its k-th neighbour
    runs: np.ndarray  # (capacity / WIDTH,): the first row of each scanned run that has a near one
    scanned: np.ndarray  # (capacity,): the squared chords of those runs, a lane for each row


def allocate_near(capacity: int) -> Near:
    rows, runs = np.zeros(capacity, np.uint32), np.empty(capacity // WIDTH, np.uint32)
    squared, kernel, scanned = aligned(3, padded(capacity), make=np.empty)
    return Near(rows, squared, kernel, np.array([0, 0, 0, np.inf]), runs, scanned)


@compiled
def find(
    tree: Tree, near: Near, target: Point, k: int, radius: float, kernel: int, within: float
) -> tuple[int, float]:
    """Fill `near` up to the squared chord `within`. Return the rows (or NO_ROOM) and the radius.

    The radius is that of the k-th nearest row if k > 0, and otherwise the one given.
    """
    count, covered = 0, -1.0
    if k > 0:
        count, covered, radius = kth_radius(tree, near, target, k, True)
        if count == NO_ROOM:
            return count, radius
    limit = min(squared_reach(kernel, radius, tree), within)
    if limit > covered and limit > 0:
        count = scan(tree, near, target, -1.0, limit)[0]
        if count == NO_ROOM:
            return count, radius
    kept = list_within(near, count, limit)
    weigh(kernel, near.squared, kept, radius, tree, near.kernel)
    return kept, radius


@compiled
def kth_radius(
    tree: Tree, near: Near, target: Point, k: int, lists: bool
) -> tuple[int, float, float]:
    """Return the lanes scanned, the squared chord they cover, and the radius that holds k rows.

    Unless it `lists` them all, the rows well inside are only counted.
    """
    last = near.last
    step = math.sqrt(squared_gap(target, (last[0], last[1], last[2])))
    # The k-th distance moves no faster than the target, so only a thin ring needs ranking.
    inner = max(last[3] * 0.999999 - step * 1.000001, 0.0) ** 2 if last[3] < np.inf else 0.0
    outer = (last[3] + step) ** 2
    if not step < 0.5 * last[3] < np.inf:
        outer = min(outer, _enclosing(tree, target, k))
    while True:
        outer = outer * 1.000001 + AT_TARGET
        count, inside = scan(tree, near, target, -1.0 if lists else inner, outer)
        if count == NO_ROOM:
            return count, outer, outer
        own = _count_under(near.scanned, count, AT_TARGET)
        if own < k or own == tree.points.shape[1]:
            break
        # The radius is never 0: with k rows at the target, it goes on to the next location.
        k, inner = own + 1, 0.0
        outer = _enclosing(tree, target, k)
    chord = math.sqrt(_ranked(near, count, k - 1 - inside, inner, outer))
    last[0], last[1], last[2] = target
    last[3] = chord if own == 0 or own + 1 < k else np.inf
    return count, outer, min(to_arc(chord, tree.sphere) * 1.0000001, tree.horizon)


@entry
def find_radii(
    tree: Tree, points: np.ndarray, k: int, near: Near, radii: np.ndarray, first: int
) -> int:
    """Fill radii[first:] with those that hold k rows. Return where it stopped for want of room."""
    for t in range(first, len(points)):
        count, _, radii[t] = kth_radius(tree, near, target_at(points, t), k, False)
        if count == NO_ROOM:
            return t
    return len(points)


@compiled
def _ranked(near: Near, count: int, rank: int, low: float, high: float) -> float:
    """Return the squared chord of this rank, which lies from `low` to under `high`.

    Counting is far quicker than moving, so counts first close in on it.
    """
    below, under = _count_under(near.scanned, count, low), _count_under(near.scanned, count, high)
    for _ in range(8):
        if under - below <= 8:
            break
        # Aiming a little past the rank, on the wider side, cuts off that side.
        aim = rank + 0.5 + (0.5 if rank < (below + under) / 2 else -0.5) * math.sqrt(under - below)
        middle = low + (high - low) * (aim - below) / (under - below)
        found = _count_under(near.scanned, count, middle)
        if found <= rank:
            low, below = middle, found
        else:
            high, under = middle, found
    ring = 0
    for first in range(0, count, WIDTH):
        values = lanes.read(near.scanned, first)
        if lanes.any_above(high, lanes.if_above(low, values, np.inf, values)):
            for i in range(first, first + WIDTH):
                value = near.kernel[ring] = near.scanned[i]
                ring += (low <= value) & (value < high)
    return select(near.kernel, ring, rank - below)


@vectorised
def _count_under(values: np.ndarray, count: int, limit: float) -> int:
    found = 0
    for i in range(count):
        found += values[i] < limit
    return found


@inlined
def point_at(points: np.ndarray, row: int) -> Point:
    """Return a column of points (3, rows)."""
    return points[0, row], points[1, row], points[2, row]


@inlined
def target_at(points: np.ndarray, t: int) -> Point:
    """Return a row of points (targets, 3)."""
    return points[t, 0], points[t, 1], points[t, 2]


@inlined
def squared_gap(first: Point, second: Point) -> float:
    x, y, z = first[0] - second[0], first[1] - second[1], first[2] - second[2]
    return x * x + y * y + z * z


@inlined
def _box_range(boxes: np.ndarray, node: int, target: Point) -> tuple[float, float]:
    """Return the least and the greatest squared distance from the target to a node's box."""
    x = _side_range(boxes[node], 0, target[0])
    y = _side_range(boxes[node], 1, target[1])
    z = _side_range(boxes[node], 2, target[2])
    return x[0] + y[0] + z[0], x[1] + y[1] + z[1]


@inlined
def _side_range(box: np.ndarray, axis: int, at: float) -> tuple[float, float]:
    below, above = box[0, axis] - at, at - box[1, axis]
    least, most = (below, above) if below > above else (above, below)
    return (least * least if least > 0 else 0.0), most * most


@compiled
def _enclosing(tree: Tree, target: Point, k: int) -> float:
    """Return a squared distance within which there are sure to be k rows."""
    node, bound = 1, np.inf
    while tree.ranges[node, 1] - tree.ranges[node, 0] >= k:
        bound = min(bound, _box_range(tree.boxes, node, target)[1])
        node *= 2
        if node >= len(tree.ranges):
            break
        left = _box_range(tree.boxes, node, target)[0]
        node += _box_range(tree.boxes, node + 1, target)[0] < left
    return bound


@compiled
def scan(tree: Tree, near: Near, target: Point, inner: float, limit: float) -> tuple[int, int]:
    """Scan the rows under a squared distance, in tree order, but only count nodes within `inner`.

    Return how much of near.scanned is filled (or NO_ROOM), and that count.
    """
    count, inside, node = 0, 0, 1
    while True:
        least, most = _box_range(tree.boxes, node, target)
        start, stop = tree.ranges[node, 0], tree.ranges[node, 1]
        if most < inner:
            inside += stop - start
        elif least <= limit:
            crosses = most > limit or least < inner
            if crosses and stop - start > _SCANNED and 2 * node < len(tree.ranges):
                node *= 2
                continue
            if count + stop - start + 2 * WIDTH > len(near.rows):
                return NO_ROOM, 0
            count = _scan_node(tree.points, start, stop, target, limit, near, count)
        while node & 1:
            node >>= 1
        if node == 0:
            return count, inside
        node += 1


@inlined
def _scan_node(
    points: np.ndarray, start: int, stop: int, target: Point, limit: float, near: Near, count: int
) -> int:
    for row in range(start, stop, WIDTH):
        x = lanes.read_first(points, (0, row), stop - row) - target[0]
        y = lanes.read_first(points, (1, row), stop - row) - target[1]
        z = lanes.read_first(points, (2, row), stop - row) - target[2]
        squared, near.runs[count // WIDTH] = x * x + y * y + z * z, row
        lanes.write(near.scanned, count, squared)
        count += WIDTH * lanes.any_above(limit, squared)
    return count


@vectorised
def list_within(near: Near, scanned: int, limit: float) -> int:
    """Put the scanned rows under a squared distance in near.rows and near.squared. Count them."""
    count = 0
    for run in range(scanned // WIDTH):
        first = near.runs[run]
        for lane in range(WIDTH):
            squared = near.scanned[WIDTH * run + lane]
            near.rows[count], near.squared[count] = first + lane, squared
            count += squared < limit
    near.rows[count] = 0  # A lane beyond a node's end may be beyond the last row too.
    return count


@inlined
def compass(target: Point, sphere: float) -> tuple[Point, Point]:
    """Return the directions east and north. On a sphere, they span the tangent plane."""
    x, y, z = target
    if sphere == 0:
        return (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
    axial = math.sqrt(x * x + y * y)
    ex, ey = (-y / axial, x / axial) if axial > 0 else (1.0, 0.0)  # At a pole, any pair serves.
    return (ex, ey, 0.0), (-z * ey / sphere, z * ex / sphere, axial / sphere)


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
    """Write each row's offsets from the target, in radii, and in whole lanes."""
    (ex, ey, _), (nx, ny, nz) = compass(target, tree.sphere)
    scale = 1 / radius
    for i in range(0, count, WIDTH):
        x = lanes.gather(tree.points[0], near.rows, i) - target[0]
        y = lanes.gather(tree.points[1], near.rows, i) - target[1]
        z = lanes.gather(tree.points[2], near.rows, i) - target[2]
        lanes.write(east, i, (x * ex + y * ey) * scale)
        lanes.write(north, i, (x * nx + y * ny + z * nz) * scale)
