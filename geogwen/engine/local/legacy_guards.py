"""The guards of releases 0.2 and 0.3, which the default no longer has. They must not change.

Fits stored by those releases predict with them. So does the pilot of standard multiscale GWR of
counts, whose numbers are fixed.
"""

from geogwen.engine.compiling import compiled
from geogwen.engine.local.design import TERMS, Local
from geogwen.engine.local.linalg import inverse_diagonal
from geogwen.engine.local.plan import GlobalSummary, Plan, Work

POOLED_ROWS = 3.0
_SCARCE = 0.25  # A 0/1 term is scarce below this share of its usual information.
_FEW_CASES = 10.0  # With fewer, a 0/1 term has no gradients.
_FLAT = 4.0  # Nor has a term that borrows this many times the neighbourhood's weight.
_FIRMEST = 1e4  # The same ratio, beyond which rounding would swamp the residuals.


@compiled
def add_average_rows(local: Local, q: int, summary: GlobalSummary, response: bool) -> None:
    """Add a few average rows of the whole map to the first q columns of local.gram."""
    columns, terms, count, last = local.lists[0], local.lists[1], 0, len(summary.gram) - 1
    for a in range(q):
        j, part = divmod(local.columns[a] - TERMS, 3)
        if part == 0:
            columns[count], terms[count], count = a, j, count + 1
            for i in range(count):
                local.gram[a, columns[i]] += POOLED_ROWS * summary.gram[j, terms[i]]
            if response:
                local.gram[q, a] += POOLED_ROWS * summary.gram[last, j]
    if response:
        local.gram[q, q] += POOLED_ROWS * summary.gram[last, last]


@compiled
def borrow(work: Work, plan: Plan, weight: float) -> None:
    """Set each term's precision in a neighbourhood of this weight."""
    for j in range(len(work.terms)):
        own = weight * plan.summary.information[j]
        work.precision[j] = min(plan.priors.precision[j], _FIRMEST * own)
        work.flat[j] = work.precision[j] > _FLAT * own


@compiled
def borrow_where_scarce(
    work: Work, summary: GlobalSummary, q: int, width: int, weight: float
) -> bool:
    """After a fit of all terms, raise the precision of scarce 0/1 terms. Say if there were any."""
    local, scarce, known = work.local, False, False
    for j in range(1, len(summary.values)):
        if summary.one_case[j] > 0 and local.factor[width * j, width * j] > 0:
            if not known:
                inverse_diagonal(local.factor, q, q, local.sides, local.spare)
            found, known = 1 / local.spare[width * j], True
            lack = summary.information[j] * (POOLED_ROWS + _SCARCE * weight) - found
            work.precision[j] += max(lack, 0.0)
            work.flat[j] |= lack > 0 or found < _FEW_CASES * summary.one_case[j]
            scarce |= lack > 0
        work.forced[j] = work.precision[j] > 0 and work.mean[j] != 0
    return scarce
