"""Kernel weights as polynomials of a row's position.

In a frame, a row has the coordinates a (east), b (north) and c (its squared chord from the origin).
On a plane or a sphere, its squared chord and its offsets from any target are linear in those three.
And since b² = c - curve·c² - a², no higher power of b is needed.
Rows that an embedding raises off the plane have a height h as well, and b² = c - a² - h².

A polynomial is an array with the factor of hᵐbʲcᵏaⁱ at [2m + j, _START + WIDTH·k + i].
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local.design import FAR_SQUARED
from geogwen.engine.neighbors.nearby import Point, compass, point_at, squared_gap

_START = 2 * WIDTH  # Zeros come first, for shifted reads.
LENGTH = _START + 7 * WIDTH  # Up to degree 6: a squared bisquare times two offsets.
HEIGHT = 4  # Where h comes among the monomials, if they have it.
Form = tuple[float, float, float, float, float]  # The factors of 1, a, b, c and h.


class Frame(NamedTuple):
    origin: Point
    scale: float  # of lengths, which keeps the coordinates near 1
    east: Point
    north: Point
    up: Point  # the vector of which c times is a row's drop below the tangent plane
    curve: float


@cache
def list_monomials(
    kernel: int, weights: tuple[int, int], flat: bool, raised: bool
) -> tuple[np.ndarray, tuple[int, int]]:
    """List the monomials that the rows of `Local.far` need, for this power of 1 - u² as the kernel.

    Return for each monomial its two indexes in a polynomial, then two earlier ones that make it.
    Also return how many serve each of the two numbers of `weights`. The first are 1, a, b and c.
    """
    powers, ends = [(0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0)], []
    powers += [(0, 0, 0, 1)] * raised
    for w in range(weights[1]):
        power, offsets = kernel * (1 + w // FAR_SQUARED), (0, 1, 1, 2, 2, 2)[w % FAR_SQUARED]
        for total in range(power + offsets + 1):
            # On a plane an offset holds no c, so it takes two of them to make one.
            most = power + offsets // 2 if flat else total
            found = [
                (total - m - j - k, j, k, m)
                for m in range(total * raised + 1)
                for j in (0, 1)
                for k in range(min(total - m - j, most) + 1)
            ]
            found = [one for one in found if not (flat and total + one[2] > 2 * power + offsets)]
            powers += [one for one in found if one not in powers]
        ends.append(len(powers))
    table = []
    for i, j, k, m in powers:
        rest, last = ((i - 1, j, k, m), 1) if i else ((i, j, k - 1, m), 3) if k else (powers[0], 2)
        if m:
            rest, last = (i, j, k, m - 1), HEIGHT
        table.append([2 * m + j, _START + WIDTH * k + i, powers.index(rest), last])
    return np.array(table), (ends[weights[0] - 1], ends[-1])


@compiled
def frame_at(centre: Point, length: float, sphere: float) -> Frame:
    x, y, z = centre
    if sphere == 0:
        return Frame(centre, 1 / length, *compass(centre, sphere), (0.0, 0.0, 0.0), 0.0)
    lift = sphere / math.sqrt(x * x + y * y + z * z)
    origin, bend = (x * lift, y * lift, z * lift), length / (2 * sphere)
    drop = -bend * lift / sphere
    up = x * drop, y * drop, z * drop
    return Frame(origin, 1 / length, *compass(origin, sphere), up, bend * bend)


@inlined
def _dot(first: Point, second: Point) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


@inlined
def _local(frame: Frame, point: Point) -> Point:
    origin, scale = frame.origin, frame.scale
    x, y, z = point[0] - origin[0], point[1] - origin[1], point[2] - origin[2]
    return x * scale, y * scale, z * scale


@compiled
def monomials_of(
    frame: Frame,
    points: np.ndarray,
    rows: np.ndarray,
    count: int,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the monomials (monomials, count) that `table` lists, for some rows."""
    for i in range(count):
        at = _local(frame, point_at(points, rows[i]))
        out[0, i], out[3, i], out[HEIGHT, i] = 1.0, _dot(at, at), at[2]
        out[1, i], out[2, i] = _dot(at, frame.east), _dot(at, frame.north)
    for m in range(4, len(table)):
        first, second = out[table[m, 2]], out[table[m, 3]]
        for i in range(0, count, WIDTH):
            lanes.write(out, (m, i), lanes.read(first, i) * lanes.read(second, i))


@compiled
def nearness(frame: Frame, target: Point, radius: float) -> Form:
    """Return 1 - u², where u is a row's chord from the target over the radius."""
    at, scale = _local(frame, target), 1 / (radius * frame.scale) ** 2
    one = 1 - squared_gap(target, frame.origin) / radius**2
    east, north, up = _dot(at, frame.east), _dot(at, frame.north), _dot(at, frame.up)
    return one, 2 * scale * east, 2 * scale * north, scale * (2 * up - 1), 2 * scale * at[2]


@compiled
def offset(frame: Frame, target: Point, radius: float, direction: Point) -> Form:
    """Return a row's offset from the target in a direction, in radii."""
    scale = 1 / (radius * frame.scale)
    east, north = _dot(direction, frame.east), _dot(direction, frame.north)
    one, up = -_dot(direction, _local(frame, target)), _dot(direction, frame.up)
    return scale * one, scale * east, scale * north, scale * up, 0.0


@compiled
def raise_to(form: Form, power: int, curve: float, spare: np.ndarray, out: np.ndarray) -> None:
    """Write a power of a linear form as a polynomial."""
    now, other = (spare, out) if power % 2 else (out, spare)
    for layer in range(len(now)):
        for at in range(_START, LENGTH, WIDTH):
            lanes.write(now, (layer, at), 0.0)
    now[0, _START] = 1.0
    for _ in range(power):
        multiply(now, form, curve, other)
        now, other = other, now


@compiled
def multiply(earlier: np.ndarray, form: Form, curve: float, out: np.ndarray) -> None:
    one, a, b, c, h = form
    for layer in range(0, len(out), 2):
        even, odd = earlier[layer], earlier[layer + 1]
        for at in range(_START, LENGTH, WIDTH):
            squared = lanes.read(odd, at - WIDTH) - lanes.read(odd, at - 2)
            squared -= curve * lanes.read(odd, at - 2 * WIDTH)
            first = one * lanes.read(even, at) + a * lanes.read(even, at - 1)
            second = one * lanes.read(odd, at) + a * lanes.read(odd, at - 1)
            if layer >= 2:
                first += h * lanes.read(earlier, (layer - 2, at))
                second += h * lanes.read(earlier, (layer - 1, at))
            if layer >= 4:
                squared -= lanes.read(earlier, (layer - 3, at))
            lanes.write(out, (layer, at), first + c * lanes.read(even, at - WIDTH) + b * squared)
            second += c * lanes.read(odd, at - WIDTH)
            lanes.write(out, (layer + 1, at), second + b * lanes.read(even, at))
