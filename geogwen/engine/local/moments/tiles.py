"""Tiles: runs of nearby targets, which share most of their wide neighbourhoods."""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled
from geogwen.engine.neighbors.nearby import Point, point_at, squared_gap, target_at

# A tile's core ends this share of the squared radius short of every rim. Nearer the rim, a weight
# is so small that a polynomial would give it with few digits.
_MARGIN = 0.01


class Circles(NamedTuple):
    """The neighbourhoods of some targets, as squared chords."""

    points: np.ndarray  # (targets, 3)
    radii: np.ndarray  # (targets,): as distances
    limits: np.ndarray  # (targets,): a row counts if it is nearer than this,
    inner: np.ndarray  # (targets,): and at least this far
    slack: float  # within this share of its limit, a row may be counted or not


class Tile(NamedTuple):
    """A row at y from the centre has a squared chord to each target of |y|², plus a constant, plus
    a swing of at most Σ `half`·|`slope` - 2y| over the axes."""

    start: int  # its first target
    stop: int
    centre: Point
    half: Point  # of the sides of the box around the targets
    slope: Point
    inside: float  # under this, |y|² and the swing put a row within every neighbourhood
    outside: float  # over this, |y|² less the swing puts it in none
    inner: float  # a squared distance from the centre that covers every target's inner circle
    reach: float  # one that covers every neighbourhood
    least: float  # the smallest limit


@compiled
def describe(circles: Circles, start: int, stop: int, spare: np.ndarray) -> Tile:
    """Return the tile of some targets. `spare` has a place for each target."""
    points = circles.points
    x, y = _side(points, start, stop, 0), _side(points, start, stop, 1)
    z = _side(points, start, stop, 2)
    centre, inner, reach, least = (x[0], y[0], z[0]), 0.0, 0.0, np.inf
    for t in range(start, stop):
        gap = squared_gap(target_at(points, t), centre)
        spare[t], least = gap - circles.limits[t], min(least, circles.limits[t])
        inner = max(inner, math.sqrt(gap) + math.sqrt(circles.inner[t]))
        reach = max(reach, math.sqrt(gap) + math.sqrt(circles.limits[t]))
    # Toward an edge the radii grow, while the far rims stay put. A slope allows for that.
    slope = (
        _take_slope(points, start, stop, 0, x[0], spare),
        _take_slope(points, start, stop, 1, y[0], spare),
        _take_slope(points, start, stop, 2, z[0], spare),
    )
    lowest, highest = np.inf, -np.inf
    for t in range(start, stop):
        lowest, highest = min(lowest, spare[t]), max(highest, spare[t])
    reach, slack = reach * reach * 1.000001, circles.slack * least
    bounds = (slack or -_MARGIN * least) - highest, 1e-9 * reach - slack - lowest
    half, inner = (x[1], y[1], z[1]), inner * inner * 1.000001
    return Tile(start, stop, centre, half, slope, *bounds, inner, reach, least)


@compiled
def _side(points: np.ndarray, start: int, stop: int, axis: int) -> tuple[float, float]:
    """Return the middle of the targets along an axis, and how far they reach from it."""
    low = high = points[start, axis]
    for t in range(start, stop):
        low, high = min(low, points[t, axis]), max(high, points[t, axis])
    middle = (low + high) / 2
    return middle, max(high - middle, middle - low)


@compiled
def _take_slope(
    points: np.ndarray, start: int, stop: int, axis: int, middle: float, values: np.ndarray
) -> float:
    """Subtract from the values their trend along an axis, and return its slope."""
    along = squares = products = total = 0.0
    for t in range(start, stop):
        at = points[t, axis] - middle
        along, squares = along + at, squares + at * at
        products, total = products + at * values[t], total + values[t]
    spread = squares - along * along / (stop - start)
    slope = (products - along * total / (stop - start)) / spread if spread > 1e-6 * squares else 0.0
    for t in range(start, stop):
        values[t] -= slope * (points[t, axis] - middle)
    return slope


@compiled
def split(
    tile: Tile,
    points: np.ndarray,
    rows: np.ndarray,
    count: int,
    core: np.ndarray,
    open_: np.ndarray,
) -> tuple[int, int]:
    """List the rows that count for every target, and those that may for some. Return how many."""
    (cx, cy, cz), (hx, hy, hz), (sx, sy, sz) = tile.centre, tile.half, tile.slope
    cores = opens = 0
    for i in range(count):
        x, y, z = point_at(points, rows[i])
        x, y, z = x - cx, y - cy, z - cz
        squared = x * x + y * y + z * z
        swing = hx * abs(sx - 2 * x) + hy * abs(sy - 2 * y) + hz * abs(sz - 2 * z)
        counts = squared - swing < tile.outside
        in_core = counts & (squared + swing < tile.inside) & (squared > tile.inner)
        core[cores] = open_[opens] = rows[i]
        cores, opens = cores + in_core, opens + counts - in_core
    return cores, opens
