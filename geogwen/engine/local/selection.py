"""Local selection: follow the penalty path, and keep its best step."""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local.design import MASS, OFFSET, SIZE, Local, Sums, Y
from geogwen.engine.local.families import residual_and_variance
from geogwen.engine.local.grouped import group_lasso
from geogwen.engine.local.linalg import back_substitute, factorise
from geogwen.engine.local.penalties import (
    STEPS,
    Path,
    elastic_net,
    norm,
    own_loss,
    penalty,
    refit_loss,
)
from geogwen.engine.local.regression import advance, linearise, loss, regress

TUNINGS = ("bic", "aic", "aicc", "jackknife", "refit_bic")
BIC, AIC, AICC, JACKKNIFE, REFIT_BIC = range(5)
_SHRINKAGE = np.geomspace(1, 1e-4, STEPS)


class Rule(NamedTuple):
    """How terms are selected."""

    alpha: float
    adaptive: bool  # weigh the penalty by the unpenalised slopes, not by the local spread
    tuning: int
    dispersion: float  # 0 for the local estimate
    least_dispersion: float


class Problem(NamedTuple):
    """One neighbourhood's penalised regression."""

    q: int  # columns, of which the first `width` belong to the intercept and are not penalised
    width: int  # columns for each term
    rows: int
    alpha: float


class Price(NamedTuple):
    """What turns a step of the path into its score."""

    unit: float  # of one degree of freedom
    room: float  # W - 1 for the AICc, and infinite for the other prices
    dispersion: float
    set_only: bool  # a refit follows, so only the best step's set of terms matters
    refitted: bool  # each set is scored by its own refit, not by the penalised fit


@inlined
def price_of(tuning: int, weight: float, dispersion: float, set_only: bool) -> Price:
    unit = 2.0 if tuning in (AIC, AICC) else math.log(max(weight, 1.0))
    room = weight - 1 if tuning == AICC else np.inf
    return Price(unit, room, dispersion, set_only, tuning == REFIT_BIC)


@compiled
def start_path(
    local: Local, path: Path, problem: Problem, adaptive: bool, family: int | None
) -> float:
    """Follow an unpenalised fit: scale the penalty, and return the least λ that selects nothing."""
    q, width = problem.q, problem.width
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
        if path.forced[a]:
            _leave_unpenalised(path, r, a)
    for a in range(r if family is None else 0):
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
) -> bool:
    """Solve at one λ, into path.b, and say whether that converged."""
    q, width, rows, alpha = problem
    r = q - width
    if family is None:
        return _solve(path, r, strength, alpha, grouped)
    paid, converged = strength * penalty(path.b, r, alpha, width), False
    for _ in range(50):
        converged = _solve(path, r, strength, alpha, grouped)
        unscale(local, path, path.b, problem)
        rise = strength * penalty(path.b, r, alpha, width) - paid
        size, share = advance(local, q, rows, family, rise)
        paid += share * rise
        if size < 1e-4 or not converged:
            return converged
        linearise(local, q, rows, family)
        _profile(local, path, q, width)
    return False


@inlined
def _solve(path: Path, r: int, strength: float, alpha: float, grouped: bool | None) -> bool:
    """Solve for path.b, and say whether that converged."""
    if grouped is None:
        return elastic_net(path, r, strength * alpha / 2, strength * (1 - alpha))
    return group_lasso(path, r, strength / 2)


@inlined
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for a in range(0, count, WIDTH):
        lanes.write(target, a, lanes.read(source, a))


@compiled
def least_own_error(
    local: Local,
    path: Path,
    problem: Problem,
    largest: float,
    sums: Sums,
    family: int | None,
    grouped: bool | None,
) -> tuple[float, bool]:
    """Walk the path for the jackknife. Return as `least_score` does."""
    chosen, best, converged = 0, np.inf, True
    for step in range(STEPS):
        converged = fit_penalised(local, path, problem, largest * _SHRINKAGE[step], family, grouped)
        _copy(path.b, path.solutions[step], problem.q - problem.width)
        unscale(local, path, path.b, problem)
        score = _own_error(local, problem.q, sums, family)
        if score < best - 1e-12 * abs(score):
            chosen, best = step, score
        if not converged:  # The steps beyond would fail as slowly.
            break
    _copy(path.solutions[chosen], path.b, problem.q - problem.width)
    return largest * _SHRINKAGE[chosen], converged


@compiled
def least_score(
    local: Local,
    path: Path,
    problem: Problem,
    largest: float,
    price: Price,
    family: int | None,
    grouped: bool | None,
) -> tuple[float, bool]:
    """Bisect the path. Return the best λ, with its solution in path.b, and if all converged."""
    step, before, chosen, best, converged = 0, -1, 0, np.inf, True
    r, refitted = problem.q - problem.width, 0
    path.losses[STEPS] /= price.dispersion
    while step >= 0 and converged:
        if family is None and before >= 0:  # Columns enter more cheaply than they leave.
            _copy(path.solutions[before], path.b, r)
        converged = fit_penalised(local, path, problem, largest * _SHRINKAGE[step], family, grouped)
        _copy(path.b, path.solutions[step], r)
        if family is not None:
            value = loss(local.design, problem.rows, family, 0.0)
        elif price.refitted:
            value, refitted = refit_loss(path, r, refitted)
        else:
            value = own_loss(path, r)
        path.losses[step] = value / price.dispersion
        score = path.losses[step] + _cost(_compare(path, step, step, problem)[0], price)
        if score < best - 1e-12 * abs(score):
            chosen, best = step, score
        after = path.following[before] if before >= 0 else STEPS
        _link(path, step, after, problem, price)
        if before >= 0:
            _link(path, before, step, problem, price)
        before, step = _next_step(path, best, chosen, price.set_only)
    _copy(path.solutions[chosen], path.b, r)
    return largest * _SHRINKAGE[chosen], converged


@compiled
def _link(path: Path, first: int, last: int, problem: Problem, price: Price) -> None:
    """Chain two solved steps, and note the least score of any between, and of any with a new set.

    The loss only falls along the path, and a term that is in at both ends, in the same direction,
    stays in between.
    """
    df, own, changes = _compare(path, first, last, problem)
    least = path.losses[last] + _cost(df, price)
    # If the first set lasts through the gap, a new one has one more term to pay for.
    new = path.losses[last] + _cost(df + problem.width, price) if df == own else least
    # A refitted set scores the same at every step, and needs room between two others.
    if price.refitted:
        least = new = new if changes + (last == STEPS) > 1 else np.inf
    if last == first + 1:
        least = new = np.inf
    path.following[first], path.bounds[first, 0], path.bounds[first, 1] = last, least, new


@compiled
def _compare(path: Path, first: int, last: int, problem: Problem) -> tuple[int, int, int]:
    """Count the columns that two steps agree on, those of the first, and the terms that differ."""
    one, other, width = path.solutions[first], path.solutions[last], problem.width
    agreed = own = changes = 0
    for a in range(0, problem.q - width, width):
        agreement = one[a] * other[a]
        if width > 1:
            agreement += one[a + 1] * other[a + 1] + one[a + 2] * other[a + 2]
        agreed, own = agreed + (agreement > 0), own + (one[a] != 0)
        changes += (one[a] != 0) != (other[a] != 0)
    return width * agreed, width * own, changes


@inlined
def _cost(df: int, price: Price) -> float:
    return price.unit * df + 2 * df * (df + 1) / max(price.room - df, 0.0) if df else 0.0


@compiled
def _next_step(path: Path, best: float, leader: int, set_only: bool) -> tuple[int, int]:
    """Return the start and the middle of the most promising gap, or -1 if none can win."""
    chosen, start = -1, 0
    while start < STEPS:
        # If only sets matter, a better score for the best one is no news.
        bound = path.bounds[start, int(set_only and start == leader)]
        chosen, best = (start, bound) if bound < best else (chosen, best)
        start = path.following[start]
    if chosen < 0:
        return -1, -1
    return chosen, max((chosen + min(path.following[chosen], STEPS - 1)) // 2, chosen + 1)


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
            eta += local.design[OFFSET, i]
            error = residual_and_variance(family, local.design[Y, i], lanes.fill(eta))[0]
            total += abs(lanes.pick(error, 0)) * local.design[SIZE, i]
    return total
