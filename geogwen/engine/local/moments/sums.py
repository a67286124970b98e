"""Exact weighted sums over wide neighbourhoods, at a cost that grows with their rim only.

A run of targets is halved again and again into tiles. Rows that count for every target of a tile
are summed once, as moments: their values times the monomials of their position. Each half starts
from its tile's moments. A target's weights are a polynomial, so its factors turn the moments into
its sums, and only the rows still open are weighed one by one.
"""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, entry, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH, aligned, padded
from geogwen.engine.local.design import (
    FAR_COUNT,
    FAR_KERNEL,
    FAR_PAIRS,
    FAR_SQUARED,
    FAR_WEIGHT,
    TABLE_SIZE,
    TABLE_WEIGHT,
    Data,
    measured_from,
)
from geogwen.engine.local.linalg import add_product, in_tiles
from geogwen.engine.local.moments import polynomials
from geogwen.engine.local.moments.polynomials import Frame
from geogwen.engine.local.moments.tiles import Circles, Tile, describe, split
from geogwen.engine.local.plan import Far
from geogwen.engine.neighbors.kernels import straight_radius, to_chord, weigh
from geogwen.engine.neighbors.nearby import (
    NO_ROOM,
    Near,
    Point,
    allocate_near,
    compass,
    list_within,
    offsets,
    point_at,
    scan,
    squared_gap,
    target_at,
)

_BATCH = 48  # Rows whose values stay in the fastest cache together.
_LEAF = 5  # For half as many targets, a row's moments would cost more than its weights.
_COMPACT = 0.35  # A frame's targets lie within this share of a radius, so rounding stays small.


class Summands(NamedTuple):
    """What is summed: the columns of `values`, or if it is empty, the products of `Local.far`."""

    data: Data
    values: np.ndarray  # (rows, c)
    kernel: int
    power: int  # the kernel is this power of 1 - u²
    weights: tuple[int, int]  # the rows of `Local.far` for all columns, and for the first few
    monomials: np.ndarray
    degrees: tuple[int, int]  # how many monomials each of those two needs


class Stack(NamedTuple):
    """Workspace. Level 0 is that of the whole run, and each next one that of a half."""

    near: Near
    batch: Near
    lists: np.ndarray  # (levels + 1, capacity): the rows still open, and last the new core
    counts: np.ndarray  # (levels, 2): of the open rows, and of those in the moments
    moments: np.ndarray  # (levels, monomials, columns)
    factors: np.ndarray  # (monomials, width): of the rows in a batch, or of the moments
    values: np.ndarray  # (_BATCH, columns)
    shapes: np.ndarray  # (weights + 1, layers, LENGTH): the weights as polynomials
    origin: np.ndarray  # (p + 1,)
    terms: np.ndarray  # (_BATCH, p + 2): the intercept, covariates and response of those rows
    spare: np.ndarray  # (targets,)
    chosen: np.ndarray  # (_BATCH,): the rows of a batch that count for a target
    every: np.ndarray  # 0, 1, 2 and so on


def allocate_stack(summands: Summands, targets: int, columns: int, capacity: int) -> Stack:
    levels, terms = (targets - 1).bit_length() + 1, len(summands.data.table)
    rows = in_tiles(max(len(summands.monomials), polynomials.HEIGHT + 1, summands.weights[1] + 2))
    layers = 2 * (summands.monomials[:, 0].max() // 2 + 1)
    width = padded(max(_BATCH, len(summands.monomials))) + WIDTH
    return Stack(
        allocate_near(capacity),
        allocate_near(_BATCH + WIDTH),
        np.empty((levels + 1, capacity), np.uint32),
        np.zeros((levels, 2), np.int64),
        aligned(levels, rows, columns),
        aligned(rows, width),
        aligned(_BATCH, columns + WIDTH),
        np.zeros((summands.weights[1] + 1, layers, polynomials.LENGTH)),
        np.zeros(max(terms - 2, 0)),
        np.zeros((_BATCH, padded(terms) + WIDTH)),
        np.zeros(targets),
        np.zeros(_BATCH + 1, np.int64),
        np.arange(width),
    )


@entry
def sum_wide(summands: Summands, circles: Circles, work: Stack, out: Far) -> bool:
    """Fill `out`, and the circles' limits. Say whether `work` had room enough."""
    sphere, count, depth = summands.data.tree.sphere, len(circles.radii), len(work.counts) - 1
    for t in range(count):
        circles.limits[t] = min(to_chord(circles.radii[t], sphere), 2.001 * sphere or np.inf) ** 2
    top, frame, done = depth + 1, polynomials.frame_at((1.0, 0.0, 0.0), 1.0, 0.0), 0
    for leaf in range(1 << depth):  # Each leaf opens the tiles that begin with it.
        for level in range(depth + 1):
            number, leaves = leaf >> (depth - level), 1 << (depth - level)
            start, stop = number * count >> level, (number + 1) * count >> level
            if leaf % leaves or stop <= done:
                continue
            tile = describe(circles, start, stop, work.spare)
            if top >= level:
                top = depth + 1
                if squared_gap(tile.half, (0.0, 0.0, 0.0)) > _COMPACT**2 * tile.least:
                    continue
                if not _open(summands.data, tile, level, work):
                    return False
                top = level
                frame = polynomials.frame_at(tile.centre, math.sqrt(tile.least), sphere)
            if stop - start > 1:
                _narrow(summands, tile, frame, level, level - (level > top), work)
            if stop - start <= _LEAF:
                _add_moments(summands, circles, tile, frame, level, work, out)
                _add_open(summands, circles, tile, level, work, out)
                done = stop
    return True


@compiled
def _open(data: Data, tile: Tile, level: int, work: Stack) -> bool:
    """Start a level with every row in reach open, and the most central as the origin."""
    near, central = work.near, 0
    scanned = scan(data.tree, near, tile.centre, -1.0, tile.reach)[0]
    if scanned == NO_ROOM:
        return False
    count = list_within(near, scanned, tile.reach)
    for i in range(count):
        work.lists[level, i] = near.rows[i]
        central = i if near.squared[i] < near.squared[central] else central
    for j in range(len(work.origin)):
        raw = count > 0 and not len(data.ones)
        work.origin[j] = data.table[j, near.rows[central]] if raw else 0.0
    work.counts[level, 0], work.counts[level, 1] = count, 0
    return True


@compiled
def _narrow(
    summands: Summands, tile: Tile, frame: Frame, level: int, parent: int, work: Stack
) -> None:
    """Take the parent's moments and open rows, and move this tile's core into the moments."""
    points, core, moments = summands.data.tree.points, work.lists[len(work.counts)], work.moments
    count, held = work.counts[parent, 0], work.counts[parent, 1]
    cores, opens = split(tile, points, work.lists[parent], count, core, work.lists[level])
    work.counts[level, 0], work.counts[level, 1] = opens, held + cores
    for m in range(moments.shape[1]):
        for c in range(0, moments.shape[2], WIDTH):
            before = lanes.read(moments, (parent, m, c)) if held else lanes.fill(0.0)
            lanes.write(moments, (level, m, c), before)
    for first in range(0, cores, _BATCH):
        size = _take_batch(summands, core, first, cores, work)
        rows, factors = work.batch.rows, work.factors
        polynomials.monomials_of(frame, points, rows, size, summands.monomials, factors)
        add_product(factors, summands.degrees, work.values, work.every, size, moments[level])


@compiled
def _take_batch(summands: Summands, rows: np.ndarray, first: int, stop: int, work: Stack) -> int:
    """Put the next rows of a list in work.batch, and their values in work.values. Count them."""
    count, batch = min(_BATCH, stop - first), work.batch.rows
    for i in range(count):
        batch[i] = rows[first + i]
    for c in range(summands.values.shape[1]):
        for i in range(count):
            work.values[i, c] = summands.values[batch[i], c]
    if not len(summands.values):
        _multiply_pairs(summands.data, count, work)
    return count


@compiled
def _multiply_pairs(data: Data, count: int, work: Stack) -> None:
    terms, table, rows = work.terms, data.table, work.batch.rows
    for j in range(len(work.origin)):
        for i in range(count):
            terms[i, j + 1] = table[j, rows[i]]
    for i in range(count):
        terms[i, 0] = data.ones[rows[i]] if len(data.ones) else 1.0
        for j in range(0, len(work.origin), WIDTH):
            origin = lanes.read_first(work.origin, j, len(work.origin) - j)
            lanes.write(terms, (i, j + 1), measured_from(lanes.read(terms, (i, j + 1)), origin))
    weights, size = table[len(table) + TABLE_WEIGHT], table[len(table) + TABLE_SIZE]
    for i in range(count):
        out, mass = work.values[i], weights[rows[i]] * size[rows[i]]
        out[FAR_KERNEL], out[FAR_WEIGHT] = 1.0, weights[rows[i]]
        at = FAR_PAIRS
        for a in range(len(work.origin) + 1):  # Each row of the triangle covers the last's excess.
            weighted = mass * terms[i, a]
            lanes.write(out, at, weighted * lanes.read(terms, (i, 0)))
            for b in range(WIDTH, a + 1, WIDTH):
                lanes.write(out, at + b, weighted * lanes.read(terms, (i, b)))
            at += a + 1


@compiled
def _add_moments(
    summands: Summands,
    circles: Circles,
    tile: Tile,
    frame: Frame,
    level: int,
    work: Stack,
    out: Far,
) -> None:
    """Start the sums of a tile's targets from its moments."""
    held, moments, depth = work.counts[level, 1], work.moments[level], len(summands.monomials)
    for t in range(tile.start, tile.stop):
        if held:
            _expand(summands, frame, target_at(circles.points, t), circles.radii[t], work)
            add_product(work.factors, summands.weights, moments, work.every, depth, out.totals[t])
        for j in range(len(work.origin)):
            out.origins[t, j] = work.origin[j]
        if len(work.origin):
            out.totals[t, 0, FAR_COUNT] = held


@compiled
def _add_open(
    summands: Summands, circles: Circles, tile: Tile, level: int, work: Stack, out: Far
) -> None:
    """Weigh a tile's open rows for each of its targets."""
    tree, wanted = summands.data.tree, summands.weights
    batch, factors, opens = work.batch, work.factors, work.counts[level, 0]
    for first in range(0, opens, _BATCH):
        count = _take_batch(summands, work.lists[level], first, opens, work)
        for t in range(tile.start, tile.stop):
            target, size = target_at(circles.points, t), 0
            inner, limit, radius = circles.inner[t], circles.limits[t], circles.radii[t]
            for i in range(count):
                row = work.lists[level, first + i]
                squared = squared_gap(point_at(tree.points, row), target)
                batch.rows[size], batch.squared[size], work.chosen[size] = row, squared, i
                size += (inner <= squared) & (squared < limit)
            if size:
                _weigh_batch(summands, target, radius, size, work)
                add_product(factors, wanted, work.values, work.chosen, size, out.totals[t])
            if len(work.origin):
                out.totals[t, 0, FAR_COUNT] += size


@inlined
def _recipe(weight: int) -> tuple[int, bool]:
    """Return the earlier row that a row of `Local.far` is made of, and if with the north offset."""
    part = weight % FAR_SQUARED
    return weight - part + (part - 1) // 2, part == 2 or part > 3


@compiled
def _expand(summands: Summands, frame: Frame, target: Point, radius: float, work: Stack) -> None:
    """Put in work.factors each weight's factor for each monomial."""
    shapes, monomials, sphere = work.shapes, summands.monomials, summands.data.tree.sphere
    nearness = polynomials.nearness(frame, target, straight_radius(radius, sphere))
    directions = compass(target, sphere)
    east = polynomials.offset(frame, target, radius, directions[0])
    north = polynomials.offset(frame, target, radius, directions[1])
    for w in range(summands.weights[1]):
        if w % FAR_SQUARED:
            earlier, northward = _recipe(w)
            form = north if northward else east
            polynomials.multiply(shapes[earlier], form, frame.curve, shapes[w])
        else:
            power = summands.power * (2 if w else 1)
            polynomials.raise_to(nearness, power, frame.curve, shapes[len(shapes) - 1], shapes[w])
        for m in range(len(monomials)):
            work.factors[w, m] = shapes[w, monomials[m, 0], monomials[m, 1]]


@compiled
def _weigh_batch(summands: Summands, target: Point, radius: float, count: int, work: Stack) -> None:
    """Put in work.factors each weight of each row in the batch."""
    tree, factors, wanted = summands.data.tree, work.factors, summands.weights[1]
    east, north = factors[wanted], factors[wanted + 1]
    weigh(summands.kernel, work.batch.squared, count, radius, tree, factors[0])
    if wanted > 1:
        offsets(tree, work.batch, count, target, radius, east, north)
    for w in range(1, wanted):
        earlier, northward = _recipe(w) if w != FAR_SQUARED else (0, False)
        other = factors[0] if w == FAR_SQUARED else north if northward else east
        for i in range(0, count, WIDTH):
            lanes.write(factors, (w, i), lanes.read(factors, (earlier, i)) * lanes.read(other, i))
