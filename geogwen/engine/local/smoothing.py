"""Kernel-weighted means of many columns at once: one-term regressions, and local summaries.

Targets take a lane each, and go through the rows that are near any of them. The other rows add an
exact 0, so no mean depends on the targets beside it.
"""

from typing import Any, NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, entry, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH, aligned
from geogwen.engine.elementary import positive
from geogwen.engine.neighbors.kernels import scale_of, squared_reach, weights_of
from geogwen.engine.neighbors.nearby import NO_ROOM, Point, compass, target_at
from geogwen.engine.neighbors.tree import Tree

# The rows of `Group.targets`. The first three, and each direction's, are x, y and z.
_LIMIT, _SCALE, _EAST, _NORTH = 3, 4, 5, 8
_WEIGHT, _ACROSS, _ALONG = range(3)  # The parts of `Group.near`: a weight, and the two offsets.


class Smoothed(NamedTuple):
    """A slot for the locally constant mean, and perhaps one for the locally linear one."""

    means: np.ndarray  # (targets, slots, c): Σw·values / Σw·mass, or NaN where there is no mass
    own: np.ndarray  # (targets, slots): a mean's factor on a row at the target itself
    mass: np.ndarray  # (targets,): Σw·mass
    radii: np.ndarray  # (targets,)

    @classmethod
    def blank(cls, radii: np.ndarray, slots: int, c: int) -> "Smoothed":
        count = len(radii)
        return cls(np.empty((count, slots, c)), np.empty((count, slots)), np.empty(count), radii)


class Group(NamedTuple):
    """Workspace for one target in each lane."""

    targets: np.ndarray  # (11, WIDTH)
    rows: np.ndarray  # (capacity,)
    near: np.ndarray  # (3, capacity, WIDTH)
    sums: np.ndarray  # (c + 4, WIDTH)


def allocate_group(columns: int, capacity: int) -> Group:
    near, sums = aligned(3, capacity, WIDTH, make=np.empty), np.empty((columns + 4, WIDTH))
    return Group(aligned(11, WIDTH), np.empty(capacity, np.int64), near, sums)


@entry
def smooth_targets(
    tree: Tree,
    values: np.ndarray,
    points: np.ndarray,
    kernel: int,
    work: Group,
    out: Smoothed,
    first: int,
) -> int:
    """Fill `out`, which has the radii. `values` (rows, 1 + c) starts with the mass.

    Begins at the target `first`, and returns where it stopped for want of room.
    """
    for start in range(first, len(points), WIDTH):
        stop, slots = min(start + WIDTH, len(points)), out.own.shape[1]
        for lane in range(WIDTH):
            t = min(start + lane, stop - 1)
            _place(tree, target_at(points, t), out.radii[t], kernel, work.targets, lane)
        count = _collect(tree, kernel, slots > 1, work)
        if count == NO_ROOM:
            return start
        total = lanes.fill(0.0)
        for i in range(count):
            total += lanes.read(work.near, (_WEIGHT, i, 0)) * values[work.rows[i], 0]
        scale = lanes.if_above(total, 0.0, 1 / total, np.nan)
        for slot in range(slots):
            own = scale * _tilt(work, count, values, scale) if slot else scale
            _accumulate(work, count, values, scale)
            for t in range(start, stop):
                out.own[t, slot] = lanes.pick(own, t - start)
                out.mass[t] = lanes.pick(total, t - start)
                for c in range(1, values.shape[1]):
                    out.means[t, slot, c - 1] = work.sums[c, t - start]
    return len(points)


@compiled
def _place(
    tree: Tree, target: Point, radius: float, kernel: int, out: np.ndarray, lane: int
) -> None:
    east, north = compass(target, tree.sphere)
    for axis in range(3):
        out[axis, lane], out[_EAST + axis, lane] = target[axis], east[axis] / radius
        out[_NORTH + axis, lane] = north[axis] / radius
    out[_LIMIT, lane] = squared_reach(kernel, radius, tree)
    out[_SCALE, lane] = scale_of(kernel, radius, tree)


@compiled
def _collect(tree: Tree, kernel: int, linear: bool, work: Group) -> int:
    """List, in tree order, the rows near any target, with their weights and perhaps offsets."""
    count, node, limit = 0, 1, lanes.read(work.targets, (_LIMIT, 0))
    while True:
        box = tree.boxes[node]
        least = _gap(box, work.targets, 0) + _gap(box, work.targets, 1) + _gap(box, work.targets, 2)
        if lanes.any_above(1.000001 * limit, least):
            if 2 * node < len(tree.ranges):
                node *= 2
                continue
            if count + tree.ranges[node, 1] - tree.ranges[node, 0] > len(work.rows):
                return NO_ROOM
            count = _weigh_leaf(tree, node, kernel, linear, work, count)
        while node & 1:
            node >>= 1
        if node == 0:
            return count
        node += 1


@inlined
def _gap(box: np.ndarray, targets: np.ndarray, axis: int) -> Any:
    at = lanes.read(targets, (axis, 0))
    gap = positive(box[0, axis] - at) + positive(at - box[1, axis])
    return gap * gap


@inlined
def _weigh_leaf(tree: Tree, node: int, kernel: int, linear: bool, work: Group, count: int) -> int:
    targets, points = work.targets, tree.points
    limit, scale = lanes.read(targets, (_LIMIT, 0)), lanes.read(targets, (_SCALE, 0))
    for row in range(tree.ranges[node, 0], tree.ranges[node, 1]):
        x = points[0, row] - lanes.read(targets, (0, 0))
        y = points[1, row] - lanes.read(targets, (1, 0))
        z = points[2, row] - lanes.read(targets, (2, 0))
        squared = x * x + y * y + z * z
        if lanes.any_above(limit, squared):
            weight = lanes.if_above(limit, squared, weights_of(kernel, squared, scale, tree), 0.0)
            lanes.write(work.near, (_WEIGHT, count, 0), weight)
            if linear:
                lanes.write(work.near, (_ACROSS, count, 0), _toward(targets, _EAST, x, y, z))
                lanes.write(work.near, (_ALONG, count, 0), _toward(targets, _NORTH, x, y, z))
            work.rows[count], count = row, count + 1
    return count


@inlined
def _toward(targets: np.ndarray, at: int, x: Any, y: Any, z: Any) -> Any:
    flat = x * lanes.read(targets, (at, 0)) + y * lanes.read(targets, (at + 1, 0))
    return flat + z * lanes.read(targets, (at + 2, 0))


@compiled
def _accumulate(work: Group, count: int, values: np.ndarray, scale: Any) -> None:
    """Write the scaled, weighted sums into work.sums. Four at a time stay in registers."""
    last, sums = values.shape[1] - 1, work.sums
    for c in range(1, last + 1, 4):
        second, third, fourth = min(c + 1, last), min(c + 2, last), min(c + 3, last)
        s0 = s1 = s2 = s3 = lanes.fill(0.0)
        for i in range(count):
            weight, row = lanes.read(work.near, (_WEIGHT, i, 0)), values[work.rows[i]]
            s0, s1 = s0 + weight * row[c], s1 + weight * row[second]
            s2, s3 = s2 + weight * row[third], s3 + weight * row[fourth]
        lanes.write(sums, (c, 0), s0 * scale)
        lanes.write(sums, (c + 1, 0), s1 * scale)
        lanes.write(sums, (c + 2, 0), s2 * scale)
        lanes.write(sums, (c + 3, 0), s3 * scale)


@compiled
def _tilt(work: Group, count: int, values: np.ndarray, scale: Any) -> Any:
    """Tilt the kernel weights so that they reproduce a plane. Return the tilt at the target."""
    near = work.near
    e = n = ee = en = nn = lanes.fill(0.0)
    for i in range(count):
        east, north = lanes.read(near, (_ACROSS, i, 0)), lanes.read(near, (_ALONG, i, 0))
        weight = lanes.read(near, (_WEIGHT, i, 0)) * values[work.rows[i], 0]
        we, wn = weight * east, weight * north
        e, n, ee, en, nn = e + we, n + wn, ee + we * east, en + we * north, nn + wn * north
    e, n = e * scale, n * scale
    # The small ridge lets rows along one line give a slope along it, and none across.
    ee, en, nn = ee * scale - e * e + 1e-7, en * scale - e * n, nn * scale - n * n + 1e-7
    determinant = ee * nn - en * en
    a, b = (en * n - nn * e) / determinant, (en * e - ee * n) / determinant
    centre = 1 - a * e - b * n
    for i in range(count):
        tilt = centre + a * lanes.read(near, (_ACROSS, i, 0)) + b * lanes.read(near, (_ALONG, i, 0))
        lanes.write(near, (_WEIGHT, i, 0), tilt * lanes.read(near, (_WEIGHT, i, 0)))
    return centre
