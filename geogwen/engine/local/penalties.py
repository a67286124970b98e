"""Penalised least squares on a Gram matrix, and the elastic net's solver.

Solvers minimise b'Ab - 2c'b + λ·penalty(b). `Path.system` holds A, with c as its next row.
"""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH, padded
from geogwen.engine.local.linalg import DEPENDENT, sweep, weighted_rows

STEPS = 100
REFITS = 2  # Of `Path.matrices`, the one that keeps the last refit. The solvers use the others.


class Path(NamedTuple):
    """Workspace for a penalty path over r penalised columns."""

    system: np.ndarray  # (r + 1, r + 1), symmetric
    scale: np.ndarray  # (r,): a coefficient is its scale times b
    b: np.ndarray  # (r,): the current solution, and the next one's starting point
    pulls: np.ndarray  # (r,): c - Ab for it
    solutions: np.ndarray  # (STEPS, r)
    losses: np.ndarray  # (STEPS,)
    following: np.ndarray  # (STEPS,): the next solved step
    bounds: np.ndarray  # (STEPS,): the least score before that step
    active: np.ndarray  # (2r + 1,): for lists of columns
    forced: np.ndarray  # (r,): columns that are kept whatever the path says
    vectors: np.ndarray  # (2, r)
    matrices: np.ndarray  # (3, r + 1, r + 1)
    inside: np.ndarray  # (3, r): 1 for the columns that are swept into each


def allocate_path(r: int) -> Path:
    size = padded(r + 2)
    return Path(
        np.zeros((size, size)),
        np.zeros(r),
        np.zeros(size),
        np.zeros(size),
        np.zeros((STEPS, r)),
        np.zeros(STEPS),
        np.zeros(STEPS, np.int64),
        np.zeros(STEPS),
        np.zeros(2 * r + 1, np.int64),
        np.zeros(r, np.bool_),
        np.zeros((2, size)),
        np.zeros((3, size, size)),
        np.zeros((3, size)),
    )


@compiled
def penalty(b: np.ndarray, r: int, alpha: float, width: int) -> float:
    total = 0.0
    for first in range(0, r, width):
        size = norm(b, first, width)
        total += alpha * size + (1 - alpha) * size * size
    return total


@inlined
def norm(values: np.ndarray, first: int, width: int) -> float:
    total = 0.0
    for a in range(first, first + width):
        total += values[a] * values[a]
    return math.sqrt(total)


@compiled
def find_pulls(path: Path, r: int) -> None:
    """Set path.pulls for path.b."""
    for first in range(0, r, WIDTH):
        taken = weighted_rows(path.b, r, path.system, first)
        lanes.write(path.pulls, first, lanes.read(path.system, (r, first)) - taken)


@compiled
def elastic_net(path: Path, r: int, threshold: float, ridge: float) -> bool:
    """An active-set method: exact, where coordinate descent crawls on correlated columns."""
    b, signs, swept = path.b, path.vectors[0], path.matrices[0]
    restart(path, r, 0)
    for a in range(r):
        signs[a] = (b[a] > 0) - (b[a] < 0)
        swept[a, a] += ridge
    for _ in range(20 * r + 20):
        _sweep_to(path, 0, r, r, signs)
        if not _move_within_signs(path, r, threshold):
            continue
        entering, strongest = -1, threshold * (1 + 1e-9)
        find_pulls(path, r)
        for a in range(r):
            pull = abs(path.pulls[a]) * (1 - abs(signs[a]))
            entering, strongest = (a, pull) if pull > strongest else (entering, strongest)
        if entering < 0:
            return True
        signs[entering] = 1.0 if path.pulls[entering] > 0 else -1.0
    return False


@compiled
def restart(path: Path, size: int, which: int) -> None:
    """Copy the system into one of path.matrices, with no column swept in."""
    for a in range(size):
        path.inside[which, a] = 0.0
        for c in range(0, size, WIDTH):
            lanes.write(path.matrices, (which, a, c), lanes.read(path.system, (a, c)))


@compiled
def _sweep_to(path: Path, which: int, r: int, size: int, wanted: np.ndarray) -> None:
    """Have in just the columns where `wanted` is not 0, but for any that depend on the rest."""
    swept, inside, changes = path.matrices[which], path.inside[which], path.active
    leaving = entering = 0
    for a in range(r):  # Listed without branches, which a processor could not foresee.
        changes[leaving] = changes[2 * r - entering] = a
        leaving += (wanted[a] == 0) & (inside[a] != 0)
        entering += (wanted[a] != 0) & (inside[a] == 0)
    for i in range(leaving + entering):
        a = changes[i if i < leaving else 2 * r - (i - leaving)]
        if i < leaving or swept[a, a] > DEPENDENT * path.system[a, a]:
            sweep(swept, size, a)
            inside[a] = 1 - inside[a]


@compiled
def _move_within_signs(path: Path, r: int, threshold: float) -> bool:
    """Move b to the optimum for its signs. If an entry hits 0 first, drop it and return False."""
    b, signs, goal, crosses = path.b, path.vectors[0], path.vectors[1], False
    inside, sides = path.inside[0], path.pulls
    for c in range(0, r, WIDTH):
        side = threshold * lanes.read(signs, c) - lanes.read(path.system, (r, c))
        lanes.write(sides, c, side * lanes.read(inside, c))
    for c in range(0, r, WIDTH):
        total = weighted_rows(sides, r, path.matrices[0], c) * lanes.read(inside, c)
        lanes.write(goal, c, total)
        crosses |= lanes.any_above(0.0, total * lanes.read(signs, c))
    share, leaving = 1.0, -1
    for a in range(r if crosses else 0):
        if goal[a] * signs[a] < 0 and b[a] / (b[a] - goal[a]) <= share:
            share, leaving = b[a] / (b[a] - goal[a]), a
    for c in range(0, r, WIDTH):
        lanes.write(b, c, lanes.read(b, c) + share * (lanes.read(goal, c) - lanes.read(b, c)))
    if leaving >= 0:
        b[leaving] = signs[leaving] = 0.0
    return leaving < 0


@compiled
def refit_loss(path: Path, r: int) -> float:
    """Return the least b'Ab - 2c'b on the columns that path.b selects, since `REFITS` restarted."""
    _sweep_to(path, REFITS, r, r + 1, path.b)
    return path.matrices[REFITS, r, r] - path.system[r, r]
