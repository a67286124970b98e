"""Penalised least squares on a Gram matrix, and the elastic net's solver.

Solvers minimise b'Ab - 2c'b + λ·penalty(b). `Path.system` holds A, with c as its next row.
"""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, lanes
from geogwen.engine.compiling.lanes import WIDTH, padded
from geogwen.engine.local.linalg import back_substitute, factorise

STEPS = 100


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
    active: np.ndarray  # (r,)
    forced: np.ndarray  # (r,): columns that are kept whatever the path says
    vectors: np.ndarray  # (2, r)
    matrices: np.ndarray  # (2, r + 1, r + 1)


def allocate_path(r: int) -> Path:
    size = padded(r + 1)
    return Path(
        np.zeros((size, size)),
        np.zeros(r),
        np.zeros(r),
        np.zeros(size),
        np.zeros((STEPS, r)),
        np.zeros(STEPS),
        np.zeros(STEPS, np.int64),
        np.zeros(STEPS),
        np.zeros(r, np.int64),
        np.zeros(r, np.bool_),
        np.zeros((2, r)),
        np.zeros((2, size, size)),
    )


@compiled
def penalty(b: np.ndarray, r: int, alpha: float, width: int) -> float:
    total = 0.0
    for first in range(0, r, width):
        size = norm(b, first, width)
        total += alpha * size + (1 - alpha) * size * size
    return total


@compiled
def norm(values: np.ndarray, first: int, width: int) -> float:
    total = 0.0
    for a in range(first, first + width):
        total += values[a] * values[a]
    return math.sqrt(total)


@compiled
def find_pulls(path: Path, r: int) -> None:
    """Set path.pulls for path.b."""
    for first in range(0, r, WIDTH):
        pulls = lanes.read(path.system, (r, first))
        for a in range(r):
            pulls -= path.b[a] * lanes.read(path.system, (a, first))
        lanes.write(path.pulls, first, pulls)


@compiled
def elastic_net(path: Path, r: int, threshold: float, ridge: float) -> bool:
    """An active-set method: exact, where coordinate descent crawls on correlated columns."""
    b, signs = path.b, path.vectors[0]
    for a in range(r):
        signs[a] = (b[a] > 0) - (b[a] < 0)
    for _ in range(20 * r + 20):
        if not _move_within_signs(path, r, threshold, ridge):
            continue
        entering, strongest = -1, threshold * (1 + 1e-9)
        find_pulls(path, r)
        for a in range(r):
            if signs[a] == 0 and abs(path.pulls[a]) > abs(strongest):
                entering, strongest = a, path.pulls[a]
        if entering < 0:
            return True
        signs[entering] = 1.0 if strongest > 0 else -1.0
    return False


@compiled
def _move_within_signs(path: Path, r: int, threshold: float, ridge: float) -> bool:
    """Move b to the optimum for its signs. If an entry hits 0 first, drop it and return False."""
    b, active, signs, goal = path.b, path.active, path.vectors[0], path.vectors[1]
    gram, factor = path.matrices[0], path.matrices[1]
    size = 0
    for a in range(r):
        active[size] = a
        size += signs[a] != 0
    take_active(path, r, size)
    for i in range(size):
        gram[i, i] += ridge
        gram[size, i] -= threshold * signs[active[i]]
    factorise(gram, size + 1, size, factor)
    back_substitute(factor, size, size, goal)
    share, leaving = 1.0, -1
    for i in range(size):
        now = b[active[i]]
        if goal[i] * signs[active[i]] < 0 and now / (now - goal[i]) <= share:
            share, leaving = now / (now - goal[i]), active[i]
    for i in range(size):
        b[active[i]] += share * (goal[i] - b[active[i]])
    if leaving >= 0:
        b[leaving] = signs[leaving] = 0.0
    return leaving < 0


@compiled
def take_active(path: Path, r: int, size: int) -> None:
    """Copy the active columns' part of A, with c below it, into the first of path.matrices."""
    gram, active = path.matrices[0], path.active
    for i in range(size):
        for j in range(i + 1):
            gram[i, j] = path.system[active[i], active[j]]
        gram[size, i] = path.system[r, active[i]]


@compiled
def refit_loss(path: Path, r: int) -> float:
    """Return the least b'Ab - 2c'b on the columns that path.b selects."""
    size = 0
    for a in range(r):
        path.active[size] = a
        size += path.b[a] != 0
    take_active(path, r, size)
    path.matrices[0, size, size] = 0.0
    factorise(path.matrices[0], size + 1, size, path.matrices[1])
    return path.matrices[1, size, size]
