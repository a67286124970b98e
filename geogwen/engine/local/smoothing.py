"""Kernel-weighted means of many columns at once: one-term regressions, and local summaries."""

import numpy as np

from geogwen.engine.compiling import compiled, entry, vectorised
from geogwen.engine.neighbors.nearby import NO_ROOM, Near, find, offsets, target_at
from geogwen.engine.neighbors.tree import Tree

RADIUS, MASS, OWN, OWN_LINEAR = range(4)  # The columns of `facts`.


@entry
def smooth_targets(
    tree: Tree,
    mass: np.ndarray,
    values: np.ndarray,
    points: np.ndarray,
    kernel: int,
    k: int,
    constant: bool,
    linear: bool,
    near: Near,
    work: np.ndarray,
    facts: np.ndarray,
    means: np.ndarray,
    first: int,
) -> int:
    """Write Σw·values / Σw·mass, its locally linear counterpart, or both, to `means`.

    Shapes: mass (rows,), values (rows, c), work (2, capacity), facts (targets, 4), and means
    (targets, slots, c). `facts` gets the radius (given there if k is 0), Σw·mass, and the factor
    on a row at the target itself in either mean. Returns where it stopped for want of room.
    """
    for t in range(first, len(points)):
        target = target_at(points, t)
        count, radius = find(tree, near, target, k, facts[t, RADIUS], kernel, np.inf)
        if count == NO_ROOM:
            return t
        total = _gathered_dot(near.kernel, near.rows, count, mass)
        own = 1 / total if total > 0 else np.nan
        facts[t, RADIUS], facts[t, MASS], facts[t, OWN] = radius, total, own
        if constant:
            _accumulate(near.kernel, near.rows, count, values, own, means[t, 0])
        if linear:
            offsets(tree, near, count, target, radius, work[0], work[1])
            facts[t, OWN_LINEAR] = own * _tilt(near, count, mass, own, work[0], work[1])
            _accumulate(near.kernel, near.rows, count, values, own, means[t, int(constant)])
    return len(points)


@vectorised
def _gathered_dot(weights: np.ndarray, rows: np.ndarray, count: int, values: np.ndarray) -> float:
    total = 0.0
    for i in range(count):
        total += weights[i] * values[rows[i]]
    return total


@vectorised
def _accumulate(
    weights: np.ndarray,
    rows: np.ndarray,
    count: int,
    values: np.ndarray,
    scale: float,
    out: np.ndarray,
) -> None:
    width = len(out)
    if width < 8:  # Too narrow to vectorise across, so sum each column down instead.
        for c in range(width):
            total = 0.0
            for i in range(count):
                total += weights[i] * values[rows[i], c]
            out[c] = total * scale
        return
    for c in range(width):
        out[c] = 0.0
    for i in range(0, count - 3, 4):
        a, b, d, e = values[rows[i]], values[rows[i + 1]], values[rows[i + 2]], values[rows[i + 3]]
        wa, wb, wd, we = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for c in range(width):
            out[c] += wa * a[c] + wb * b[c] + wd * d[c] + we * e[c]
    for c in range(width):
        for i in range(count - count % 4, count):
            out[c] += weights[i] * values[rows[i], c]
        out[c] *= scale


@compiled
def _tilt(
    near: Near, count: int, mass: np.ndarray, scale: float, east: np.ndarray, north: np.ndarray
) -> float:
    """Tilt the kernel weights so that they reproduce a plane. Return the tilt at the target."""
    e = n = ee = en = nn = 0.0
    for i in range(count):
        weight = near.kernel[i] * mass[near.rows[i]] * scale
        we, wn = weight * east[i], weight * north[i]
        e, n, ee, en, nn = e + we, n + wn, ee + we * east[i], en + we * north[i], nn + wn * north[i]
    # The small ridge lets rows along one line give a slope along it, and none across.
    ee, en, nn = ee - e * e + 1e-7, en - e * n, nn - n * n + 1e-7
    determinant = ee * nn - en * en
    a, b = (en * n - nn * e) / determinant, (en * e - ee * n) / determinant
    centre = 1 - a * e - b * n
    for i in range(count):
        near.kernel[i] *= centre + a * east[i] + b * north[i]
    return centre
