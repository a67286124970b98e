"""The penalised local fit at one λ: Zou and Zhang's (2009) adaptive elastic net, or a variant.

With γ the unpenalised slopes and bⱼ = βⱼ/|γⱼ|, it minimises the deviance plus
λ·Σⱼ(α|bⱼ| + (1 - α)bⱼ²). The intercept, and any term that is forced in, are profiled out first.
"""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.canonical import Code
from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local.design import MASS, Local
from geogwen.engine.local.grouped import group_lasso
from geogwen.engine.local.irls import advance, linearise, loss, regress
from geogwen.engine.local.linalg import back_substitute, factorise
from geogwen.engine.local.penalties import STEPS, Path, elastic_net, norm, penalty
from geogwen.engine.local.plan import Flag, Work


class Problem(NamedTuple):
    """One neighbourhood's penalised regression."""

    q: int  # columns, of which the first `width` belong to the intercept and are not penalised
    width: int  # columns for each term
    rows: int
    alpha: float


@compiled
def start_path(work: Work, problem: Problem, adaptive: bool, family: Code) -> float:
    """Follow an unpenalised fit: scale the penalty, and return the least λ that selects nothing."""
    local, path, q, width = work.local, work.path, problem.q, problem.width
    r, path.losses[STEPS] = q - width, 0.0
    for a in range(r):
        path.b[a] = 0.0
        if local.factor[width + a, width + a] == 0:
            path.scale[a] = 0.0
        elif adaptive:
            path.scale[a] = norm(local.beta, width + a // width * width, width)
        else:
            path.scale[a] = _inverse_spread(local.design, local.columns[width + a], problem.rows)
        path.solutions[STEPS, a] = local.beta[width + a] / (path.scale[a] or np.inf)
    if family is not None:
        path.losses[STEPS] = loss(local.design, problem.rows, family, 0.0)
        first = local.columns[width]
        regress(local, width, problem.rows, family, False)
        local.columns[width] = first
        linearise(local, q, problem.rows, family)
    _profile(local, path, q, width)
    for a in range(r):
        if work.forced[a // width + 1]:
            _leave_unpenalised(path, r, a)
    if family is None:
        for a in range(r):
            path.losses[STEPS] -= path.solutions[STEPS, a] * path.system[r, a]
    largest = 0.0
    for a in range(0, r, width):
        largest = max(largest, norm(path.system[r], a, width))
    return 2 * largest / problem.alpha


@compiled
def _inverse_spread(design: np.ndarray, column: int, rows: int) -> float:
    total = first = second = 0.0
    for i in range(rows):
        mass, value = design[MASS, i], design[column, i]
        total, first, second = total + mass, first + mass * value, second + mass * value * value
    return 1 / math.sqrt(second / total - (first / total) ** 2)


@compiled
def _profile(local: Local, path: Path, q: int, width: int) -> None:
    """Eliminate the unpenalised columns, and scale what remains into path.system."""
    factorise(local.gram, q + 1, width, local.factor)
    r = q - width
    for a in range(r + 1):
        for b in range(a, r + 1):
            scale = (path.scale[a] if a < r else 1.0) * (path.scale[b] if b < r else 1.0)
            path.system[a, b] = path.system[b, a] = scale * local.factor[width + a, width + b]


@compiled
def _leave_unpenalised(path: Path, r: int, column: int) -> None:
    """Take a column that is not penalised out of the path, at its best for any of the others."""
    system, pivot = path.system, path.system[column, column]
    for a in range(r + 1):
        share = system[a, column] / pivot if pivot > 0 and a != column else 0.0
        for b in range(0, r + 1, WIDTH):
            rest = lanes.read(system, (a, b)) - share * lanes.read(system, (column, b))
            lanes.write(system, (a, b), rest)
    for a in range(r + 1):
        system[a, column] = system[column, a] = 0.0
    path.solutions[STEPS, column] = 0.0


@compiled
def unscale(local: Local, path: Path, problem: Problem) -> None:
    """Turn path.b into local.beta, with the unpenalised columns at their best for it."""
    for a in range(problem.q - problem.width):
        local.beta[problem.width + a] = path.scale[a] * path.b[a]
    back_substitute(local.factor, problem.q, problem.width, local.beta)


@compiled
def fit_penalised(
    work: Work, problem: Problem, strength: float, family: Code, grouped: Flag
) -> bool:
    """Solve at one λ, into path.b, and say whether that converged."""
    q, width, rows, alpha = problem
    local, path, r = work.local, work.path, q - width
    if family is None:
        return _solve(path, r, strength, alpha, grouped)
    paid, converged = strength * penalty(path.b, r, alpha, width), False
    for _ in range(50):
        converged = _solve(path, r, strength, alpha, grouped)
        unscale(local, path, problem)
        rise = strength * penalty(path.b, r, alpha, width) - paid
        size, share = advance(local, q, rows, family, rise)
        paid += share * rise
        if size < 1e-4 or not converged:
            return converged
        linearise(local, q, rows, family)
        _profile(local, path, q, width)
    return False


@inlined
def _solve(path: Path, r: int, strength: float, alpha: float, grouped: Flag) -> bool:
    """Solve for path.b, and say whether that converged."""
    if grouped is None:
        return elastic_net(path, r, strength * alpha / 2, strength * (1 - alpha))
    return group_lasso(path, r, strength / 2)
