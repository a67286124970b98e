"""The best linear prediction of spatially correlated noise from the places around a target."""

from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, entry, lanes
from geogwen.engine.compiling.lanes import WIDTH, aligned
from geogwen.engine.elementary import exp
from geogwen.engine.local.linalg import DEPENDENT
from geogwen.engine.neighbors.nearby import (
    NO_ROOM,
    Near,
    Point,
    find,
    point_at,
    squared_gap,
    target_at,
)
from geogwen.engine.neighbors.tree import Tree


class Field(NamedTuple):
    """Noisy values at distinct places. Distances are chords, which suit a sphere too."""

    points: np.ndarray  # (3, places)
    values: np.ndarray  # (places, c)
    variances: np.ndarray  # (places,): the variance of each value about its place's effect
    sill: float  # the variance of the part whose correlation is exp(-distance / range)
    range: float
    nugget: float  # the variance of the part that is a place's own
    same: float  # a target this close to a place is at it
    levelled: np.ndarray  # (places,): whether a target at the place shares that part


class Kriged(NamedTuple):
    weights: np.ndarray  # (targets, width)
    values: np.ndarray  # (targets, c)
    variance: np.ndarray  # (targets,): of what the prediction misses of the two parts


class Room(NamedTuple):
    """Workspace for one target in each lane."""

    places: np.ndarray  # (width + 1, 6, WIDTH): x, y, z, then the three below; the target last
    factor: np.ndarray  # (width + 1, width + 1, WIDTH)


# A place's variance, its covariance with the target beyond the smooth part, and 0 for a filler.
_VARIANCE, _SHARED, _REAL = 3, 4, 5


def allocate_room(width: int) -> Room:
    return Room(aligned(width + 1, 6, WIDTH), aligned(width + 1, width + 1, WIDTH))


@entry
def list_neighbors(
    tree: Tree,
    points: np.ndarray,
    k: int,
    ranks: np.ndarray,
    allowed: np.ndarray,
    near: Near,
    found: np.ndarray,
    first: int,
) -> int:
    """List in found (targets, width) those of the k nearest places, with ties, that may be used.

    `allowed` (targets, 2) has the rank that they must be under, and one that is left out. The rest
    of each row stays as it was. Returns where it stopped for want of room.
    """
    for t in range(first, len(points)):
        target = target_at(points, t)
        count = find(tree, near, target, k, 0.0, 0, np.inf)[0]
        if count == NO_ROOM:
            return t
        size = 0
        for i in range(count):
            rank = ranks[near.rows[i]]
            if rank < allowed[t, 0] and rank != allowed[t, 1] and size < found.shape[1]:
                found[t, size], size = near.rows[i], size + 1
    return len(points)


@entry
def krige_targets(
    field: Field,
    points: np.ndarray,
    neighbors: np.ndarray,
    order: np.ndarray,
    work: Room,
    out: Kriged,
) -> None:
    """Predict from each target's `neighbors`, which end at -1. In `order`, their number rises.

    With their covariance C, and c that with the target, the weights are C⁻¹c. They leave the
    variance sill + nugget - c'C⁻¹c.
    """
    for first in range(0, len(order), WIDTH):
        count, size = min(WIDTH, len(order) - first), 0
        while size < neighbors.shape[1] and neighbors[order[first + count - 1], size] >= 0:
            size += 1
        for lane in range(WIDTH):
            t = order[first + min(lane, count - 1)]
            _gather(field, neighbors[t], size, target_at(points, t), work, lane)
        _covariances(field, size, work)
        _solve(work.factor, size)
        for lane in range(count):
            t, used = order[first + lane], 0
            out.variance[t] = max(work.factor[size, size, lane], 0.0)
            for i in range(size):
                if neighbors[t, i] >= 0:
                    out.weights[t, i], used = work.factor[size, i, lane], i + 1
            _combine(field.values, neighbors[t], out.weights[t], used, out.values[t])


@compiled
def _combine(
    values: np.ndarray, chosen: np.ndarray, weights: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Write the weighted sum of some rows. The last lanes may overlap those before them."""
    if len(out) >= WIDTH:
        for first in range(0, len(out), WIDTH):
            c, sums = min(first, len(out) - WIDTH), lanes.fill(0.0)
            for i in range(count):
                sums += weights[i] * lanes.read(values, (chosen[i], c))
            lanes.write(out, c, sums)
        return
    for c in range(len(out)):
        total = 0.0
        for i in range(count):
            total += weights[i] * values[chosen[i], c]
        out[c] = total


@compiled
def _gather(
    field: Field, chosen: np.ndarray, size: int, target: Point, work: Room, lane: int
) -> None:
    """Put one target's places in a lane, with fillers where it has fewer than `size`."""
    places, nearest, least = work.places, -1, field.same**2
    for i in range(size + 1):
        real = i < size and chosen[i] >= 0
        at = point_at(field.points, chosen[i]) if real else target
        places[i, 0, lane], places[i, 1, lane], places[i, 2, lane] = at
        own = field.variances[chosen[i]] if real else 0.0
        places[i, _VARIANCE, lane] = field.sill + field.nugget + own
        places[i, _SHARED, lane], places[i, _REAL, lane] = 0.0, real or i == size
        if field.nugget > 0 and real and squared_gap(at, target) <= least:
            nearest, least = i, squared_gap(at, target)
    if nearest >= 0 and field.levelled[chosen[nearest]]:
        places[nearest, _SHARED, lane] = field.nugget


@compiled
def _covariances(field: Field, size: int, work: Room) -> None:
    """Write the lower triangle of the covariance of the places, then of the target."""
    scale = -1 / field.range
    for a in range(size + 1):
        here, smooth = work.places[a], field.sill * lanes.read(work.places, (a, _REAL, 0))
        for b in range(a):
            there = work.places[b]
            x = lanes.read(here, (0, 0)) - lanes.read(there, (0, 0))
            y = lanes.read(here, (1, 0)) - lanes.read(there, (1, 0))
            z = lanes.read(here, (2, 0)) - lanes.read(there, (2, 0))
            value = smooth * exp(lanes.sqrt(x * x + y * y + z * z) * scale)
            value += 1.0 * (a == size) * lanes.read(there, (_SHARED, 0))
            lanes.write(work.factor, (a, b, 0), value * lanes.read(there, (_REAL, 0)))
        lanes.write(work.factor, (a, a, 0), lanes.read(here, (_VARIANCE, 0)))


@compiled
def _solve(matrix: np.ndarray, size: int) -> None:
    """Factorise in place. The last row ends with the weights, and the variance that they leave."""
    scale = lanes.fill(0.0)
    for b in range(size + 1):
        for a in range(b, size + 1):
            value = diagonal = lanes.read(matrix, (a, b, 0))
            for k in range(b):
                value -= lanes.read(matrix, (a, k, 0)) * lanes.read(matrix, (b, k, 0))
            if a == b:
                scale = lanes.if_above(value, DEPENDENT * diagonal, 1 / lanes.sqrt(value), 0.0)
            if b < size:  # The diagonal is kept inverted.
                value = scale if a == b else value * scale
            lanes.write(matrix, (a, b, 0), value)
    for b in range(size - 1, -1, -1):
        value = lanes.read(matrix, (size, b, 0))
        for a in range(size - 1, b, -1):
            value -= lanes.read(matrix, (a, b, 0)) * lanes.read(matrix, (size, a, 0))
        lanes.write(matrix, (size, b, 0), value * lanes.read(matrix, (b, b, 0)))
