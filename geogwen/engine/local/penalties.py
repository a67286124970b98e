"""Penalised least squares on a Gram matrix: the elastic net and the group lasso.

Both minimise b'Ab - 2c'b + λ·penalty(b). `Path.system` holds A, with c as its next row.
"""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled
from geogwen.engine.local.linalg import back_substitute, factorise

STEPS = 100


class Path(NamedTuple):
    """Workspace for a penalty path over r penalised columns."""

    system: np.ndarray  # (r + 1, r + 1), symmetric
    scale: np.ndarray  # (r,): a coefficient is its scale times b
    b: np.ndarray  # (r,): the current solution, and the next one's starting point
    solutions: np.ndarray  # (STEPS, r)
    losses: np.ndarray  # (STEPS,)
    following: np.ndarray  # (STEPS,): the next solved step
    bounds: np.ndarray  # (STEPS,): the least score before that step
    active: np.ndarray  # (r,)
    forced: np.ndarray  # (r,): columns that are kept whatever the path says
    vectors: np.ndarray  # (2, r)
    matrices: np.ndarray  # (2, r + 2, r + 2)


def allocate_path(r: int) -> Path:
    return Path(
        np.zeros((r + 1, r + 1)),
        np.zeros(r),
        np.zeros(r),
        np.zeros((STEPS, r)),
        np.zeros(STEPS),
        np.zeros(STEPS, np.int64),
        np.zeros(STEPS),
        np.zeros(r, np.int64),
        np.zeros(r, np.bool_),
        np.zeros((2, r)),
        np.zeros((2, r + 2, r + 2)),
    )


@compiled
def solve(path: Path, r: int, strength: float, alpha: float, grouped: bool | None) -> bool:
    """Solve for path.b, and say whether that converged."""
    if grouped is None:
        return _elastic_net(path, r, strength * alpha / 2, strength * (1 - alpha))
    return _group_lasso(path.system, r, path.b, strength / 2)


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
        total += values[a] ** 2
    return math.sqrt(total)


@compiled
def _pull(system: np.ndarray, r: int, b: np.ndarray, a: int) -> float:
    """Return (c - Ab)[a]."""
    total = system[r, a]
    for other in range(r):
        total -= system[a, other] * b[other]
    return total


@compiled
def _elastic_net(path: Path, r: int, threshold: float, ridge: float) -> bool:
    """An active-set method: exact, where coordinate descent crawls on correlated columns."""
    b, signs = path.b, path.vectors[0]
    for a in range(r):
        signs[a] = (b[a] > 0) - (b[a] < 0)
    for _ in range(20 * r + 20):
        if not _move_within_signs(path, r, threshold, ridge):
            continue
        entering, strongest = -1, threshold * (1 + 1e-9)
        for a in range(r):
            if signs[a] == 0:
                pull = _pull(path.system, r, b, a)
                if abs(pull) > abs(strongest):
                    entering, strongest = a, pull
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
    _take_active(path, r, size)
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
def _take_active(path: Path, r: int, size: int) -> None:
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
    _take_active(path, r, size)
    path.matrices[0, size, size] = 0.0
    factorise(path.matrices[0], size + 1, size, path.matrices[1])
    return path.matrices[1, size, size]


@compiled
def _group_lasso(system: np.ndarray, r: int, b: np.ndarray, threshold: float) -> bool:
    """Block coordinate descent over groups of three columns."""
    for _ in range(20_000):
        change = 0.0
        for g in range(0, r, 3):
            old = b[g], b[g + 1], b[g + 2]
            length = math.sqrt(old[0] ** 2 + old[1] ** 2 + old[2] ** 2)
            b[g] = b[g + 1] = b[g + 2] = 0.0
            pull = _pull(system, r, b, g), _pull(system, r, b, g + 1), _pull(system, r, b, g + 2)
            if pull[0] ** 2 + pull[1] ** 2 + pull[2] ** 2 > threshold**2 * (1 + 1e-9):
                b[g], b[g + 1], b[g + 2] = _solve_group(system, g, pull, threshold, length)
            for i in range(3):
                change = max(change, abs(b[g + i] - old[i]))
        if change < 1e-7:  # The unpenalised groups have length 1, so this is relative.
            return True
    return False


@compiled
def _solve_group(
    system: np.ndarray, g: int, pull: tuple[float, float, float], threshold: float, length: float
) -> tuple[float, float, float]:
    """Return t·u, where u = (tA + threshold)⁻¹·pull has length 1: Newton's method on 1/‖u‖."""
    x, y, z = pull
    for _ in range(50):
        a, b, c = length * system[g, g], length * system[g, g + 1], length * system[g, g + 2]
        d, e = length * system[g + 1, g + 1], length * system[g + 1, g + 2]
        a, d, f = a + threshold, d + threshold, length * system[g + 2, g + 2] + threshold
        xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
        yy, yz, zz = a * f - c * c, b * c - a * e, a * d - b * b
        scale = 1 / (a * xx + b * xy + c * xz)
        u, v = scale * (xx * x + xy * y + xz * z), scale * (xy * x + yy * y + yz * z)
        w = scale * (xz * x + yz * y + zz * z)
        size = math.sqrt(u * u + v * v + w * w)
        if abs(size - 1) < 1e-9:
            break
        slope = 0.0
        back = xx * u + xy * v + xz * w, xy * u + yy * v + yz * w, xz * u + yz * v + zz * w
        for i in range(3):
            row = system[g + i]
            slope += back[i] * (row[g] * u + row[g + 1] * v + row[g + 2] * w)
        length = max(length + (size - 1) * size * size / (slope * scale), 0.0)
    return length * u, length * v, length * w
