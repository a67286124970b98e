"""The best linear prediction of spatially correlated noise from the places around a target."""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, entry, variable, vectorised
from geogwen.engine.local.linalg import back_substitute, factorise
from geogwen.engine.neighbors.kernels import BOXCAR
from geogwen.engine.neighbors.nearby import NO_ROOM, Near, Point, find
from geogwen.engine.neighbors.tree import Tree


class Field(NamedTuple):
    """Noisy values at distinct places. Distances are chords, which suit a sphere too."""

    points: np.ndarray  # (3, places)
    values: np.ndarray  # (places, c)
    noise: np.ndarray  # (places,): the variance of each value about its place's effect
    smooth: float  # the variance of the part whose correlation is exp(-distance / reach)
    reach: float
    place: float  # the variance of the part that is a place's own
    same: float  # a target this close to a place is at it


class Kriged(NamedTuple):
    weights: np.ndarray  # (targets, width)
    values: np.ndarray  # (targets, c)
    variance: np.ndarray  # (targets,): of what the prediction misses of the two parts


class Room(NamedTuple):
    matrices: np.ndarray  # (3, width + 3, width + 3)
    pairs: np.ndarray


def allocate_room(width: int) -> Room:
    return Room(np.zeros((3, width + 3, width + 3)), np.zeros((width + 1) ** 2))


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
        target = points[t, 0], points[t, 1], points[t, 2]
        count = find(tree, near, target, k, 0.0, variable(BOXCAR))[0]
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
    field: Field, points: np.ndarray, neighbors: np.ndarray, work: Room, out: Kriged
) -> None:
    """Predict from each target's `neighbors`, which end at -1."""
    system, factor = work.matrices[0], work.matrices[1]
    for t in range(len(points)):
        chosen, size = neighbors[t], 0
        while size < len(chosen) and chosen[size] >= 0:
            size += 1
        target = points[t, 0], points[t, 1], points[t, 2]
        _covariances(field, chosen, size, target, system, work.matrices[2], work.pairs)
        factorise(system, size + 1, size, factor)
        back_substitute(factor, size, size, out.weights[t])
        out.variance[t] = max(factor[size, size], 0.0)
        for c in range(field.values.shape[1]):
            total = 0.0
            for i in range(size):
                total += out.weights[t, i] * field.values[chosen[i], c]
            out.values[t, c] = total


@compiled
def _covariances(
    field: Field,
    chosen: np.ndarray,
    size: int,
    target: Point,
    system: np.ndarray,
    at: np.ndarray,
    pairs: np.ndarray,
) -> None:
    """Write the lower triangle of the covariance of the chosen places, then of the target."""
    for axis in range(3):
        for i in range(size):
            at[axis, i] = field.points[axis, chosen[i]]
        at[axis, size] = target[axis]
    count, nearest, least = 0, -1, field.same**2
    for a in range(size + 1):
        for b in range(a):
            east, north, up = at[0, a] - at[0, b], at[1, a] - at[1, b], at[2, a] - at[2, b]
            pairs[count], count = east * east + north * north + up * up, count + 1
    for b in range(size):
        if pairs[count - size + b] <= least:
            nearest, least = b, pairs[count - size + b]
    _decay(pairs, count, field.reach)
    count = 0
    for a in range(size + 1):
        for b in range(a):
            system[a, b], count = field.smooth * pairs[count], count + 1
        system[a, a] = field.smooth + field.place + (field.noise[chosen[a]] if a < size else 0.0)
    if nearest >= 0:
        system[size, nearest] += field.place


@vectorised
def _decay(squared: np.ndarray, count: int, reach: float) -> None:
    """Turn squared distances into exp(-distance / reach), to 1e-13. math.exp has no SIMD form."""
    scale = -1 / (256 * reach)
    for i in range(count):
        x = max(math.sqrt(squared[i]) * scale, -0.25)
        value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
        for _ in range(8):
            value *= value
        squared[i] = value
