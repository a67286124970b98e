"""Penalised least squares on a Gram matrix, and the elastic net's solver.

Solvers minimise b'Ab - 2c'b + λ·penalty(b). `Path.system` holds A, with c as its next row.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH, aligned, padded
from geogwen.engine.local.linalg import DEPENDENT, taken, weighted_rows

STEPS = defaults.PATH_STEPS


class Steps(NamedTuple):
    """Workspace for Gaussian elimination on some of r columns, a step for each."""

    order: np.ndarray  # (r + 1,): the column of each step
    rows: np.ndarray  # (r, r): what the steps before it leave of that column's row of A
    shares: np.ndarray  # (r, r): the same, over the pivot
    pulls: np.ndarray  # (r + 1, r): c - Ab for the columns left out, before each step and after all
    values: np.ndarray  # (r,): the coefficient of each step's column if no more were to come


class Path(NamedTuple):
    """Workspace for a penalty path over r penalised columns."""

    system: np.ndarray  # (r + 1, r + 1), symmetric
    scale: np.ndarray  # (r,): a coefficient is its scale times b
    b: np.ndarray  # (r,): the current solution, and the next one's starting point
    pulls: np.ndarray  # (r,): c - Ab for it
    solutions: np.ndarray  # (STEPS + 1, r): the last is the unpenalised one
    losses: np.ndarray  # (STEPS + 1,)
    following: np.ndarray  # (STEPS,): the next solved step
    bounds: np.ndarray  # (STEPS, 2): the least score before that step, and of a new set there
    vectors: np.ndarray  # (2, r)
    solver: Steps
    refit: Steps


def _allocate_steps(size: int) -> Steps:
    rows, shares, pulls = aligned(3, size, size)
    return Steps(np.zeros(size, np.int64), rows, shares, pulls, np.zeros(size))


def allocate_path(r: int) -> Path:
    size = padded(r + 2)
    vectors, steps = aligned(4, size), [_allocate_steps(size) for _ in range(2)]
    return Path(
        system=aligned(size, size),
        scale=np.zeros(r),
        b=vectors[0],
        pulls=vectors[1],
        solutions=aligned(STEPS + 1, size),
        losses=np.zeros(STEPS + 1),
        following=np.zeros(STEPS, np.int64),
        bounds=np.zeros((STEPS, 2)),
        vectors=vectors[2:],
        solver=steps[0],
        refit=steps[1],
    )


@compiled
def penalty(b: np.ndarray, r: int, alpha: float, width: int) -> float:
    """Return Σ α‖bg‖ + (1 - α)‖bg‖², over groups g of `width` columns."""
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


@inlined
def copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for a in range(0, count, WIDTH):
        lanes.write(target, a, lanes.read(source, a))


@compiled
def find_pulls(path: Path, r: int) -> None:
    """Set path.pulls for path.b."""
    for first in range(0, r, WIDTH):
        met = weighted_rows(path.b, r, path.system, first)
        lanes.write(path.pulls, first, lanes.read(path.system, (r, first)) - met)


@compiled
def elastic_net(path: Path, r: int, threshold: float, ridge: float) -> bool:
    """Minimise b'Ab - 2c'b + 2·threshold·Σ|b| + ridge·Σb², into path.b. Say if that converged.

    It is an active-set method: exact, where coordinate descent crawls on correlated columns.
    """
    b, signs, steps = path.b, path.vectors[0], path.solver
    for c in range(0, r, WIDTH):
        lanes.write(signs, c, _signs(lanes.read(b, c), 0.0))
    done, count = 0, _list_after(steps.order, 0, b, r)
    for _ in range(20 * r + 20):
        _eliminate(path, steps, r, done, count, threshold, ridge)
        if not _move_within_signs(path, count):
            done, count = _drop(steps.order, count, signs)
            continue
        # All that pull hard enough enter. Those that then turn the wrong way leave at no cost.
        done, entering = count, path.vectors[1]
        for c in range(0, r, WIDTH):
            old, pulls = lanes.read(signs, c), lanes.read(steps.pulls, (count, c))
            new = _signs(pulls, threshold * (1 + 1e-9)) * (1.0 - old * old)
            lanes.write(entering, c, new)
            lanes.write(signs, c, old + new)
        count = _list_after(steps.order, count, entering, r)
        if count == done:
            return True
    return False


@inlined
def _signs(values: Any, least: float) -> Any:
    """Return the signs of lanes, but 0 for those no larger than `least`."""
    return lanes.if_above(values, least, 1.0, lanes.if_above(-least, values, -1.0, 0.0))


@compiled
def _list_after(order: np.ndarray, count: int, wanted: np.ndarray, r: int) -> int:
    """Add to a list the columns where `wanted` is not 0, and return its length."""
    for a in range(r):  # Without branches, which a processor could not foresee.
        order[count], count = a, count + (wanted[a] != 0)
    return count


@compiled
def _drop(order: np.ndarray, count: int, wanted: np.ndarray) -> tuple[int, int]:
    """Unlist the columns where `wanted` is 0. Return how many stay in place, and how many stay."""
    unmoved = kept = 0
    for k in range(count):
        order[kept] = order[k]
        kept += wanted[order[k]] != 0
        unmoved += kept > k
    return unmoved, kept


@compiled
def _eliminate(
    path: Path, steps: Steps, r: int, done: int, count: int, threshold: float, ridge: float
) -> None:
    """Take the steps from `done` to `count`. A column that depends on earlier ones gets 0."""
    if not done:
        copy(path.system[r], steps.pulls[0], r)
    for k in range(done, count):
        a = steps.order[k]
        for c in range(0, r, WIDTH):
            rest = lanes.read(path.system, (a, c)) - taken(steps.shares, 0, k, a, steps.rows, c)
            lanes.write(steps.rows, (k, c), rest)
        pivot = steps.rows[k, a] + ridge
        inverse = 1 / pivot if pivot > DEPENDENT * path.system[a, a] else 0.0
        resisted = threshold * path.vectors[0, a] if threshold else 0.0
        value = steps.values[k] = (steps.pulls[k, a] - resisted) * inverse
        for c in range(0, r, WIDTH):
            row = lanes.read(steps.rows, (k, c))
            lanes.write(steps.shares, (k, c), row * inverse)
            lanes.write(steps.pulls, (k + 1, c), lanes.read(steps.pulls, (k, c)) - value * row)


@compiled
def _move_within_signs(path: Path, count: int) -> bool:
    """Move b to the optimum for its signs. If entries hit 0 first, drop them and return False."""
    b, signs, goal, steps = path.b, path.vectors[0], path.vectors[1], path.solver
    share = 2.0
    for k in range(count - 1, -1, -1):
        value, a = steps.values[k], steps.order[k]
        for i in range(count - 1, k, -1):
            value -= steps.shares[k, steps.order[i]] * goal[i]
        goal[k] = value
        if value * signs[a] < 0:
            share = min(share, b[a] / (b[a] - value))
    for k in range(count):
        a = steps.order[k]
        if share > 1:
            b[a] = goal[k]
        elif goal[k] * signs[a] < 0 and b[a] / (b[a] - goal[k]) <= share:
            b[a] = signs[a] = 0.0
        else:
            b[a] += share * (goal[k] - b[a])
    return share > 1


@compiled
def own_loss(path: Path, r: int) -> float:
    """Return b'Ab - 2c'b for path.b."""
    find_pulls(path, r)
    value = 0.0
    for a in range(r):
        value -= path.b[a] * (path.system[r, a] + path.pulls[a])
    return value


@compiled
def refit_loss(path: Path, r: int, count: int) -> tuple[float, int]:
    """Return the least b'Ab - 2c'b on the columns that path.b selects, and their number.

    With the last refit's number as `count`, those of its steps that still hold are kept.
    """
    steps, new = path.refit, path.vectors[1]
    done, count = _drop(steps.order, count, path.b)
    copy(path.b, new, r)
    for k in range(count):
        new[steps.order[k]] = 0.0
    count = _list_after(steps.order, count, new, r)
    _eliminate(path, steps, r, done, count, 0.0, 0.0)
    value = 0.0
    for k in range(count):
        value -= steps.values[k] * steps.pulls[k, steps.order[k]]
    return value, count
