"""Kernel-weighted means of many columns at once: one-term regressions, and local summaries.

Targets take a lane each, and go through the rows that are near any of them. The other rows add an
exact 0, so no mean depends on the targets beside it.
"""

from typing import Any, NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, entry, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH, aligned
from geogwen.engine.elementary import positive
from geogwen.engine.neighbors.kernels import reach, to_chord, unit_of, weights_of
from geogwen.engine.neighbors.nearby import NO_ROOM, compass, target_at
from geogwen.engine.neighbors.tree import Tree

RADIUS, MASS, OWN, OWN_LINEAR = range(4)  # The columns of `facts`.
# The rows of `Group.targets`. The first three, and each direction's, are x, y and z.
_LIMIT, _SCALE, _EAST, _NORTH = 3, 4, 5, 8
_WEIGHT, _ACROSS, _ALONG = range(3)  # The parts of `Group.near`: a weight, and the two offsets.


class Group(NamedTuple):
    """Workspace for one target in each lane."""

    targets: np.ndarray  # (11, WIDTH)
    rows: np.ndarray  # (capacity,)
    near: np.ndarray  # (3, capacity, WIDTH)
    sums: np.ndarray  # (c + 3, WIDTH)


def allocate_group(columns: int, capacity: int) -> Group:
    near, sums = aligned(3, capacity, WIDTH, make=np.empty), np.empty((columns + 3, WIDTH))
    return Group(aligned(11, WIDTH), np.empty(capacity, np.int64), near, sums)


@entry
def smooth_targets(
    tree: Tree,
    mass: np.ndarray,
    values: np.ndarray,
    points: np.ndarray,
    kernel: int,
    constant: bool,
    linear: bool,
    work: Group,
    facts: np.ndarray,
    means: np.ndarray,
    first: int,
) -> int:
    """Write Σw·values / Σw·mass, its locally linear counterpart, or both, to `means`.

    Shapes: mass (rows,), values (rows, c), facts (targets, 4), and means (targets, slots, c).
    `facts` has the radius, and gets Σw·mass and the factor on a row at the target itself in either
    mean. Returns where it stopped for want of room.
    """
    for start in range(first, len(points), WIDTH):
        span = start, min(start + WIDTH, len(points))
        _place(tree, points, facts, span, kernel, work.targets)
        count = _collect(tree, kernel, linear, work)
        if count == NO_ROOM:
            return start
        total = lanes.fill(0.0)
        for i in range(count):
            total += lanes.read(work.near, (_WEIGHT, i, 0)) * mass[work.rows[i]]
        own = tilt = lanes.if_above(total, 0.0, 1 / total, np.nan)
        if constant:
            _accumulate(work, count, values, own, span, 0, means)
        if linear:
            tilt = own * _tilt(work, count, mass, own)
            _accumulate(work, count, values, own, span, int(constant), means)
        for t in range(span[0], span[1]):
            facts[t, MASS], facts[t, OWN] = lanes.pick(total, t - start), lanes.pick(own, t - start)
            facts[t, OWN_LINEAR] = lanes.pick(tilt, t - start)
    return len(points)


@compiled
def _place(
    tree: Tree,
    points: np.ndarray,
    facts: np.ndarray,
    span: tuple[int, int],
    kernel: int,
    out: np.ndarray,
) -> None:
    for lane in range(WIDTH):
        t = min(span[0] + lane, span[1] - 1)
        target, radius = target_at(points, t), facts[t, RADIUS]
        east, north = compass(target, tree.sphere)
        for axis in range(3):
            out[axis, lane] = target[axis]
            out[_EAST + axis, lane], out[_NORTH + axis, lane] = (
                east[axis] / radius,
                north[axis] / radius,
            )
        out[_LIMIT, lane] = to_chord(radius * reach(kernel), tree.sphere) ** 2
        out[_SCALE, lane] = 1 / unit_of(kernel, radius, tree)


@compiled
def _collect(tree: Tree, kernel: int, linear: bool, work: Group) -> int:
    """List, in tree order, the rows near any target, with their weights and perhaps offsets."""
    count, node, limit = 0, 1, lanes.read(work.targets, (_LIMIT, 0))
    while True:
        box = tree.boxes[node]
        least = _gap(box, work.targets, 0) + _gap(box, work.targets, 1) + _gap(box, work.targets, 2)
        if lanes.any_above(1.000001 * limit, least):
            if 2 * node < len(tree.spans):
                node *= 2
                continue
            if count + tree.spans[node, 1] - tree.spans[node, 0] > len(work.rows):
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
    for row in range(tree.spans[node, 0], tree.spans[node, 1]):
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
def _accumulate(
    work: Group,
    count: int,
    values: np.ndarray,
    scale: Any,
    span: tuple[int, int],
    slot: int,
    out: np.ndarray,
) -> None:
    last, sums = values.shape[1] - 1, work.sums
    for c in range(0, last + 1, 4):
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
    for t in range(span[0], span[1]):
        for c in range(last + 1):
            out[t, slot, c] = sums[c, t - span[0]]


@compiled
def _tilt(work: Group, count: int, mass: np.ndarray, scale: Any) -> Any:
    """Tilt the kernel weights so that they reproduce a plane. Return the tilt at the target."""
    near = work.near
    e = n = ee = en = nn = lanes.fill(0.0)
    for i in range(count):
        east, north = lanes.read(near, (_ACROSS, i, 0)), lanes.read(near, (_ALONG, i, 0))
        weight = lanes.read(near, (_WEIGHT, i, 0)) * mass[work.rows[i]]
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
