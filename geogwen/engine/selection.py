"""Local selection: follow the penalty path, and keep its best step."""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled
from geogwen.engine.design import MASS, SIZE, Local, Sums, Y
from geogwen.engine.families import residual_and_variance
from geogwen.engine.linalg import back_substitute, factorise, quadratic_form
from geogwen.engine.penalties import STEPS, Path, norm, penalty, solve
from geogwen.engine.regression import advance, linearise, loss, regress

TUNINGS = ("bic", "aic", "aicc", "jackknife")
BIC, AIC, AICC, JACKKNIFE = range(4)
_DECAY = math.log(1e-4) / (STEPS - 1)


class Rule(NamedTuple):
    """How terms are selected."""

    alpha: float
    adaptive: bool  # weigh the penalty by the unpenalised slopes, not by the local spread
    tuning: int
    dispersion: float  # 0 for the local estimate


class Problem(NamedTuple):
    """One neighbourhood's penalised regression."""

    q: int  # columns, of which the first `width` belong to the intercept and are not penalised
    width: int  # columns for each term
    rows: int
    alpha: float


@compiled
def start_path(
    local: Local, path: Path, problem: Problem, adaptive: bool, family: int | None
) -> float:
    """Follow an unpenalised fit: scale the penalty, and return the least λ that selects nothing."""
    q, width = problem.q, problem.width
    r = q - width
    for a in range(r):
        path.b[a] = 0.0
        if local.factor[width + a, width + a] == 0:
            path.scale[a] = 0.0
        elif adaptive:
            path.scale[a] = norm(local.beta, width + a // width * width, width)
        else:
            path.scale[a] = _inverse_spread(local.design, local.columns[width + a], problem.rows)
    if family is not None:
        first = local.columns[width]
        regress(local, width, problem.rows, family)
        local.columns[width] = first
        linearise(local, q, problem.rows, family)
    _profile(local, path, q, width)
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
def unscale(local: Local, path: Path, b: np.ndarray, problem: Problem) -> None:
    """Turn a solution into local.beta, with the unpenalised columns at their best for it."""
    for a in range(problem.q - problem.width):
        local.beta[problem.width + a] = path.scale[a] * b[a]
    back_substitute(local.factor, problem.q, problem.width, local.beta)


@compiled
def fit_penalised(
    local: Local,
    path: Path,
    problem: Problem,
    strength: float,
    family: int | None,
    grouped: bool | None,
) -> tuple[float, bool]:
    """Solve at one λ, into path.b and local.beta. Return the loss, and whether that converged."""
    q, width, rows, alpha = problem
    r = q - width
    if family is None:
        converged = solve(path, r, strength, alpha, grouped)
        unscale(local, path, path.b, problem)
        value = quadratic_form(path.system, r, path.b)
        for a in range(r):
            value -= 2 * path.system[r, a] * path.b[a]
        return value, converged
    paid, converged = strength * penalty(path.b, r, alpha, width), False
    for _ in range(50):
        converged = solve(path, r, strength, alpha, grouped)
        unscale(local, path, path.b, problem)
        rise = strength * penalty(path.b, r, alpha, width) - paid
        size, share = advance(local, q, rows, family, rise)
        paid += share * rise
        if size < 1e-4:
            return loss(local.design, rows, family, 0.0), converged
        linearise(local, q, rows, family)
        _profile(local, path, q, width)
    return loss(local.design, rows, family, 0.0), False


@compiled
def choose_strength(
    local: Local,
    path: Path,
    problem: Problem,
    largest: float,
    tuning: int,
    dispersion: float,
    sums: Sums,
    family: int | None,
    grouped: bool | None,
) -> tuple[float, bool]:
    """Return the best λ on the path, with its solution in path.b, and whether all converged."""
    r = problem.q - problem.width
    for step in range(STEPS):
        path.losses[step] = np.nan
    step, chosen, best, all_converged = 0, 0, np.inf, True
    while step >= 0:
        strength = largest * math.exp(_DECAY * step)
        value, converged = fit_penalised(local, path, problem, strength, family, grouped)
        all_converged &= converged
        path.losses[step] = value / dispersion
        for a in range(r):
            path.solutions[step, a] = path.b[a]
        if tuning == JACKKNIFE:
            score = _own_error(local, problem.q, sums, family)
        else:
            df = _shared_df(path.solutions, step, step, r, problem.width)
            score = path.losses[step] + _price(tuning, df, sums.weight)
        if score < best - 1e-12 * abs(score):
            chosen, best = step, score
        if tuning == JACKKNIFE:
            step = step + 1 if step < STEPS - 1 else -1
        else:
            step = _next_step(path, r, problem.width, tuning, sums.weight, best)
    for a in range(r):
        path.b[a] = path.solutions[chosen, a]
    return largest * math.exp(_DECAY * chosen), all_converged


@compiled
def _next_step(path: Path, r: int, width: int, tuning: int, weight: float, best: float) -> int:
    """Return the middle of the most promising unsolved stretch, or -1 if none can win.

    The loss only falls along the path, and terms present at both ends of a stretch stay in. So a
    stretch scores no better than its last loss plus the price of those terms.
    """
    if math.isnan(path.losses[STEPS - 1]):
        return STEPS - 1 if best < np.inf else -1
    chosen, start = -1, 0
    for stop in range(1, STEPS):
        if math.isnan(path.losses[stop]):
            continue
        if stop > start + 1:
            df = _shared_df(path.solutions, start, stop, r, width)
            bound = path.losses[stop] + _price(tuning, df, weight)
            if bound < best:
                chosen, best = (start + stop) // 2, bound
        start = stop
    return chosen


@compiled
def _shared_df(solutions: np.ndarray, first: int, second: int, r: int, width: int) -> int:
    """Count the columns of the terms that two steps select with the same direction."""
    df = 0
    for start in range(0, r, width):
        agreement = 0.0
        for a in range(start, start + width):
            agreement += solutions[first, a] * solutions[second, a]
        df += width * (agreement > 0)
    return df


@compiled
def _price(tuning: int, df: int, weight: float) -> float:
    if tuning == BIC:
        return df * math.log(max(weight, 1.0))
    if tuning == AIC or df == 0:
        return 2.0 * df
    return 2 * df + 2 * df * (df + 1) / (weight - df - 1) if weight > df + 1 else np.inf


@compiled
def _own_error(local: Local, q: int, sums: Sums, family: int | None) -> float:
    """Return the summed absolute error on the rows at the target."""
    total = 0.0
    for i in range(sums.own_start, sums.own_stop):
        eta = 0.0
        for a in range(q):
            eta += local.beta[a] * local.design[local.columns[a], i]
        if family is None:
            total += abs(local.design[Y, i] - eta)
        else:
            error = residual_and_variance(family, local.design[Y, i], eta)[0]
            total += abs(error) * local.design[SIZE, i]
    return total
