"""The selected terms, fitted again without the penalty, and with any gradients."""

from typing import NamedTuple

from geogwen.engine import status as codes
from geogwen.engine.canonical import Code
from geogwen.engine.compiling import compiled
from geogwen.engine.local import guards
from geogwen.engine.local.design import TERMS, Sums, add_products, term_in
from geogwen.engine.local.irls import regress
from geogwen.engine.local.plan import KEPT, Plan, Work
from geogwen.engine.local.selection import dispersion_of


class Refit(NamedTuple):
    """A solved model: local.columns has its terms, and then their gradients."""

    kept: int  # terms, with the intercept
    q: int  # columns
    pearson: float  # the weighted Pearson sum of squares
    status: int


@compiled
def refit_terms(
    work: Work, sums: Sums, plan: Plan, slot: int, status: int, last: Refit, family: Code
) -> Refit:
    """Make one of the plan's refits, after the `last` fit and a selection with this status."""
    if family is None and plan.selector.guarded:
        return _refit_guarded(work, sums, plan, slot)
    linear = plan.gradients[slot] > 0
    if not (plan.selector.selects or linear or status != codes.OK):
        return last
    # Variances rest on IRLS's last weights, which a warm start must not alter.
    warm = status == last.status == codes.OK and not plan.variances
    kept, outcome = _list_kept(work), codes.OK
    if linear and sums.weighted <= 3 * kept:
        linear, warm, outcome = False, False, codes.CONSTANT_REFIT
    q = _list_gradients(work, kept, sums.rows) if linear else kept
    _, pearson, solved = regress(work.local, q, sums.rows, family, warm)
    return Refit(kept, q, pearson, max(outcome, solved))


@compiled
def _refit_guarded(work: Work, sums: Sums, plan: Plan, slot: int) -> Refit:
    """The first slot forms one Gram matrix for all. Each adds its own ridge on the gradients."""
    kept = columns = _list_kept(work)
    if plan.gradients[len(plan.gradients) - 1] > 0:
        columns = _list_gradients(work, kept, 0 if slot else sums.rows)
    if slot == 0:
        guards.measure(work.local, columns, sums.rows)
    q = columns if plan.gradients[slot] > 0 else kept
    pearson = guards.solve_with_priors(work, plan, q, columns, plan.gradients[slot])
    if plan.selector.selects:
        dispersion = dispersion_of(plan, pearson / guards.freedom(sums, plan, q))
        guards.drop_weak_terms(work, q, kept, plan.priors.least_t_squared * dispersion)
    return Refit(kept, q, pearson, codes.OK)


@compiled
def _list_kept(work: Work) -> int:
    """Put the kept terms first in the columns, and return their number."""
    kept = 0
    for j in range(len(work.terms)):
        if work.terms[j] == KEPT:
            work.local.columns[kept], kept = TERMS + 3 * j, kept + 1
    return kept


@compiled
def _list_gradients(work: Work, kept: int, rows: int) -> int:
    """Add the gradients of the kept terms that have any. Return the number of columns."""
    local, q = work.local, kept
    for a in range(kept):
        column = local.columns[a]
        if not work.flat[term_in(local, a)]:
            local.columns[q], local.columns[q + 1], q = column + 1, column + 2, q + 2
            if a > 0:
                add_products(local.design, column, rows)
    return q
