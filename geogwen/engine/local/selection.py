"""Local selection: fit all terms, follow the penalty path, and keep its best step."""

import math
from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine import status as codes
from geogwen.engine.canonical import Code, residual_and_variance
from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.local import guards
from geogwen.engine.local.design import OFFSET, SIZE, TERMS, Local, Sums, Y, add_products
from geogwen.engine.local.irls import has_one_outcome, loss, regress
from geogwen.engine.local.path import Problem, fit_penalised, start_path, unscale
from geogwen.engine.local.penalties import STEPS, Path, copy, own_loss, refit_loss
from geogwen.engine.local.plan import (
    AICC,
    BIC,
    DEPENDENT,
    DROPPED,
    KEPT,
    Flag,
    Plan,
    Selector,
    Work,
)

_SHRINKAGE = np.geomspace(1, defaults.PATH_END, STEPS)


class Price(NamedTuple):
    """A step's score is loss/dispersion + unit·df + 2df(df+1)/(room-df)."""

    unit: float  # of one degree of freedom
    room: float  # W - 1 for the AICc, and infinite for the other prices
    dispersion: float
    set_only: bool  # a refit follows, so only the best step's set of terms matters
    refitted: bool  # each set is scored by its own refit, not by the penalised fit


@compiled
def select_terms(
    work: Work, sums: Sums, plan: Plan, strength: float, family: Code, grouped: Flag
) -> tuple[int, float, float]:
    """Mark each term as kept, dropped or dependent, at a λ that is chosen if `strength` is -1.

    Return a status, the Pearson sum of the fit with every term, and λ.
    """
    local, terms, selector = work.local, work.terms, plan.selector
    width = 1 if grouped is None else 3
    problem = Problem(width * len(terms), width, sums.rows, selector.alpha)
    if sums.weighted < 2 or (selector.jackknife and sums.own_stop == 0):
        return codes.TOO_FEW_ROWS, 0.0, strength
    flat = has_one_outcome(local, sums.rows, family)
    status, pearson, freedom = _fit_all_terms(work, sums, plan, problem, family)
    if flat and status != codes.TOO_FEW_ROWS:
        for j in range(1, len(terms)):
            terms[j] = DROPPED if terms[j] == KEPT else terms[j]
        return codes.ONE_OUTCOME, pearson, strength
    if status == codes.TOO_FEW_ROWS or not selector.selects:
        return status, pearson, strength
    # An exact fit leaves only rounding, which must not pass for the noise level.
    squares = max(pearson, 1e-12 * local.gram[problem.q, problem.q])
    price = _price(selector, sums.weight, dispersion_of(plan, squares / freedom))
    largest, converged = start_path(work, problem, selector.adaptive, family), True
    given = strength >= 0
    if selector.jackknife and not given:
        strength, converged = _least_own_error(work, problem, largest, sums, family, grouped)
    elif not given:
        strength, converged = least_score(work, problem, largest, price, family, grouped)
    if family is not None or given:  # IRLS must return to that step's working weights.
        # At the first step, a term is on the very point of entering, and rounding would let it.
        firm = 2 * strength if strength == largest else strength
        converged &= fit_penalised(work, problem, firm, family, grouped)
    unscale(local, work.path, problem)
    for j in range(len(terms)):
        work.penalised[j] = local.beta[width * j]
        if j > 0 and terms[j] == KEPT and work.penalised[j] == 0 and not work.forced[j]:
            terms[j] = DROPPED
    return status if converged else codes.NOT_CONVERGED, pearson, strength


@compiled
def _fit_all_terms(
    work: Work, sums: Sums, plan: Plan, problem: Problem, family: Code
) -> tuple[int, float, float]:
    """Mark each term as kept or dependent. Return a status, the Pearson sum and its freedom."""
    local, q, width = work.local, problem.q, problem.width
    for a in range(q):
        local.columns[a] = TERMS + a * (3 // width)
        if a > 0 and width == 3 and a % 3 == 0:
            add_products(local.design, TERMS + a, sums.rows)
    if family is None and plan.selector.guarded:
        pearson = guards.fit_all_terms(work, sums, plan, q, width)
        status, freedom = codes.OK, guards.freedom(sums, plan, q)
    else:
        rank, pearson, status = regress(local, q, sums.rows, family, False)
        freedom = sums.weight
        if sums.weighted <= rank:
            return codes.TOO_FEW_ROWS, 0.0, 0.0
    for j in range(len(work.terms)):
        work.terms[j], work.penalised[j] = KEPT, local.beta[0] if j == 0 else 0.0
        if local.factor[width * j, width * j] == 0:
            work.terms[j], status = DEPENDENT, max(status, codes.NOT_ESTIMABLE)
    return status, pearson, freedom


@inlined
def dispersion_of(plan: Plan, estimate: float) -> float:
    return plan.dispersion or max(estimate, plan.least_dispersion)


@inlined
def _price(selector: Selector, weight: float, dispersion: float) -> Price:
    unit = math.log(max(weight, 1.0)) if selector.price == BIC else 2.0
    room = weight - 1 if selector.price == AICC else np.inf
    return Price(unit, room, dispersion, selector.refit, selector.guarded)


@compiled
def least_score(
    work: Work, problem: Problem, largest: float, price: Price, family: Code, grouped: Flag
) -> tuple[float, bool]:
    """Bisect the path. Return the best λ, with its solution in path.b, and if all converged."""
    step, before, chosen, best, converged = 0, -1, 0, np.inf, True
    path, r, refitted = work.path, problem.q - problem.width, 0
    path.losses[STEPS] /= price.dispersion
    while step >= 0 and converged:
        if family is None and before >= 0:  # Columns enter more cheaply than they leave.
            copy(path.solutions[before], path.b, r)
        converged = fit_penalised(work, problem, largest * _SHRINKAGE[step], family, grouped)
        copy(path.b, path.solutions[step], r)
        if family is not None:
            value = loss(work.local.design, problem.rows, family, 0.0)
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
    copy(path.solutions[chosen], path.b, r)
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
def _least_own_error(
    work: Work, problem: Problem, largest: float, sums: Sums, family: Code, grouped: Flag
) -> tuple[float, bool]:
    """Walk the path for the jackknife. Return as `least_score` does."""
    path, r, chosen, best, converged = work.path, problem.q - problem.width, 0, np.inf, True
    for step in range(STEPS):
        converged = fit_penalised(work, problem, largest * _SHRINKAGE[step], family, grouped)
        copy(path.b, path.solutions[step], r)
        unscale(work.local, path, problem)
        score = _own_error(work.local, problem.q, sums, family)
        if score < best - 1e-12 * abs(score):
            chosen, best = step, score
        if not converged:  # The steps beyond would fail as slowly.
            break
    copy(path.solutions[chosen], path.b, r)
    return largest * _SHRINKAGE[chosen], converged


@compiled
def _own_error(local: Local, q: int, sums: Sums, family: Code) -> float:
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
