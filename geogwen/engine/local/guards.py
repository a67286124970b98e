"""What keeps a local least-squares fit from claiming more than its neighbourhood can support.

A guarded fit minimises Q = Σᵢ wᵢ(yᵢ - xᵢ'β)² + Σⱼ λⱼ(βⱼ - mⱼ)², with a ridge on any gradients.
The prior has the whole map's mean mⱼ, and λⱼ = (Σw²/Σw)·σ²/τⱼ². A term may be set to 0 only where
the data rule out its usual effect.
"""

import math

from geogwen.engine import defaults
from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local import legacy_guards
from geogwen.engine.local.design import MASS, TERMS, Local, Sums, Y, form_gram, solve, term_in
from geogwen.engine.local.linalg import inverse_diagonal
from geogwen.engine.local.plan import Plan, Work


@compiled
def fit_all_terms(work: Work, sums: Sums, plan: Plan, q: int, width: int) -> float:
    """Fit local.columns[:q], with `width` for each term, and set `work.forced`. Return Q."""
    local, priors = work.local, plan.priors
    measure(local, q, sums.rows)
    if priors.legacy:
        legacy_guards.borrow(work, plan, sums.weight)
        squares = solve_with_priors(work, plan, q, q, defaults.NEARLY_LINEAR)
        if legacy_guards.borrow_where_scarce(work, plan.summary, q, width, sums.weight):
            solve_with_priors(work, plan, q, q, defaults.NEARLY_LINEAR)
        return squares
    for j in range(len(work.terms)):
        # A kernel-weighted estimate has Σw²/Σw of the variance that its Gram matrix implies.
        work.precision[j] = priors.precision[j] * sums.concentration
    squares = solve_with_priors(work, plan, q, q, defaults.NEARLY_LINEAR)
    dispersion = squares / freedom(sums, plan, q)
    inverse_diagonal(local.factor, q, q, local.sides, local.spare)
    for j in range(1, len(work.terms)):
        error = math.sqrt(dispersion * local.spare[width * j])
        work.forced[j] = abs(local.beta[width * j]) + error >= priors.usual[j]
    return squares


@compiled
def measure(local: Local, q: int, rows: int) -> None:
    """Form local.plain for local.columns[:q] and the response."""
    local.columns[q] = Y
    form_gram(local, q + 1, MASS, rows, local.plain)


@compiled
def solve_with_priors(work: Work, plan: Plan, q: int, response: int, gradients: float) -> float:
    """Minimise Q over the first q columns of local.plain, into local.beta, and return it.

    The ridge keeps about the share `gradients` of each gradient.
    """
    local, gram = work.local, work.local.gram
    for a in range(q + 1):
        for b in range(0, a + 1, WIDTH):
            lanes.write(gram, (a, b), lanes.read(local.plain, (a if a < q else response, b)))
    gram[q, q] = local.plain[response, response]
    if plan.priors.legacy:
        legacy_guards.add_average_rows(local, q, plan.summary, True)
    own = local.lists[0]  # The column of each term's values, which comes before its gradients.
    ridge = defaults.OFFSET_VARIANCE * (1 - gradients) / gradients
    for a in range(q):
        j, part = divmod(local.columns[a] - TERMS, 3)
        if part:
            gram[a, a] += gram[own[j], own[j]] * ridge
        else:
            own[j], pull = a, work.precision[j] * work.mean[j]
            gram[a, a] += work.precision[j]
            gram[q, a] += pull
            gram[q, q] += pull * work.mean[j]
    solve(local, q)
    return max(local.factor[q, q], 1e-12 * gram[q, q])


@inlined
def freedom(sums: Sums, plan: Plan, q: int) -> float:
    """Return W - q·Σw²/Σw: the weight that a fit of q columns leaves for its residuals."""
    weight = sums.weight + legacy_guards.POOLED_ROWS * plan.priors.legacy
    return max(weight - q * sums.concentration, defaults.LEAST_FREEDOM)


@compiled
def drop_weak_terms(work: Work, q: int, kept: int, least: float) -> None:
    """Hold at 0, weakest first, each of the first `kept` columns whose β²/(A⁻¹)ⱼⱼ is too low."""
    local = work.local
    while True:
        inverse_diagonal(local.factor, q, kept, local.sides, local.spare)
        weakest, lowest = -1, least
        for a in range(1, kept):
            gain = local.beta[a] ** 2 / local.spare[a]
            if local.factor[a, a] > 0 and gain < lowest and not work.forced[term_in(local, a)]:
                weakest, lowest = a, gain
        if weakest < 0:
            return
        for b in range(q + 1):  # A column of zeros counts as dependent, and so gets 0.
            local.gram[weakest, b] = local.gram[b, weakest] = 0.0
        solve(local, q)


@compiled
def add_prior_error(work: Work, plan: Plan, q: int, kept: int) -> None:
    """Add to a sandwich's filling the priors, and the error of the means that they centre on."""
    local, summary = work.local, plan.summary
    if plan.priors.legacy:
        legacy_guards.add_average_rows(local, q, summary, False)
    for a in range(1, kept):
        j = term_in(local, a)
        of_mean = work.precision[j] / (summary.rows * summary.information[j])
        local.gram[a, a] += work.precision[j] * (1 + of_mean)
