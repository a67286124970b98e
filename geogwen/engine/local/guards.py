"""What keeps a local least-squares fit from claiming more than its neighbourhood can support.

Each coefficient has a normal prior about its mean over the map, and gradients are shrunk. A term
may be set to 0 only where the data rule out its usual effect.
"""

import math

from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local import legacy
from geogwen.engine.local.design import MASS, TERMS, Local, Sums, Y, form_gram
from geogwen.engine.local.linalg import (
    back_substitute,
    factorise,
    inverse_diagonal,
    invert,
    sweep,
)
from geogwen.engine.local.priors import LocalPriors, Priors, WholeMap

LEAST_T_SQUARED = 4.0  # Gradients can win a term its place where its own value is next to nothing.
_SELECTING_GRADIENTS = 0.9  # For a method that selects on the linear design.


@compiled
def measure(local: Local, q: int, rows: int) -> None:
    """Form local.plain for local.columns[:q] and the response."""
    local.columns[q] = Y
    form_gram(local, q + 1, MASS, rows, local.plain)


@compiled
def add_priors(
    local: Local,
    q: int,
    response: int,
    priors: Priors,
    whole: WholeMap,
    here: LocalPriors,
    gradients: float,
) -> None:
    """Set local.gram to the first q columns of local.plain and its `response`, with the priors.

    That adds λⱼ(βⱼ - mⱼ)² to the sum of squares, and a ridge that keeps about the share
    `gradients` of each gradient.
    """
    gram = local.gram
    for a in range(q + 1):
        for b in range(0, a + 1, WIDTH):
            lanes.write(gram, (a, b), lanes.read(local.plain, (a if a < q else response, b)))
    gram[q, q] = local.plain[response, response]
    if priors.legacy:
        legacy.pool(local, q, whole, True)
    own = local.lists[0]  # The column of each term's values, which comes before its gradients.
    # Under a bisquare, an offset's mean square is 1/8.
    shrinking = (1 - gradients) / (8 * gradients)
    for a in range(q):
        j, part = divmod(local.columns[a] - TERMS, 3)
        if part:
            gram[a, a] += gram[own[j], own[j]] * shrinking
        else:
            own[j], pull = a, here.precision[j] * here.mean[j]
            gram[a, a] += here.precision[j]
            gram[q, a] += pull
            gram[q, q] += pull * here.mean[j]


@compiled
def add_prior_error(
    local: Local, q: int, kept: int, priors: Priors, whole: WholeMap, here: LocalPriors
) -> None:
    """Add to a sandwich's filling the priors, and the error of the means that they centre on."""
    if priors.legacy:
        legacy.pool(local, q, whole, False)
    for a in range(1, kept):
        j = (local.columns[a] - TERMS) // 3
        of_mean = here.precision[j] / (whole.rows * whole.information[j])
        local.gram[a, a] += here.precision[j] * (1 + of_mean)


@compiled
def solve(local: Local, q: int) -> float:
    """Solve local.gram into local.beta, and return the residual sum of squares."""
    factorise(local.gram, q + 1, q, local.factor)
    back_substitute(local.factor, q, q, local.beta)
    return max(local.factor[q, q], 1e-12 * local.gram[q, q])


@inlined
def freedom(sums: Sums, q: int, priors: Priors) -> float:
    """Return the weight that a fit of q columns leaves for its residuals."""
    return max(sums.weight + legacy.POOLED_ROWS * priors.legacy - q * sums.concentration, 2.0)


@compiled
def fit_all_terms(
    local: Local, q: int, width: int, sums: Sums, priors: Priors, whole: WholeMap, here: LocalPriors
) -> float:
    """Fit local.columns[:q], and settle which terms must be kept. Return the residual squares."""
    measure(local, q, sums.rows)
    if priors.legacy:
        legacy.borrow(sums.weight, priors, whole, here)
    else:
        for j in range(len(priors.mean)):
            # A kernel-weighted estimate has Σw²/Σw of the variance that its Gram matrix implies.
            here.precision[j] = priors.precision[j] * sums.concentration
    add_priors(local, q, q, priors, whole, here, _SELECTING_GRADIENTS)
    squares = solve(local, q)
    if not priors.legacy:
        _keep_where_in_doubt(local, q, width, squares / freedom(sums, q, priors), priors, here)
    elif legacy.borrow_where_scarce(local, q, width, sums.weight, whole, here):
        add_priors(local, q, q, priors, whole, here, _SELECTING_GRADIENTS)
        solve(local, q)
    return squares


@compiled
def _keep_where_in_doubt(
    local: Local, q: int, width: int, dispersion: float, priors: Priors, here: LocalPriors
) -> None:
    """Force in each term whose estimate, give or take its error, reaches its usual effect."""
    inverse_diagonal(local.factor, q, q, local.roots, local.spare)
    for j in range(1, len(priors.mean)):
        error = math.sqrt(dispersion * local.spare[width * j])
        here.forced[j] = abs(local.beta[width * j]) + error >= priors.usual[j]


@compiled
def zero_unsupported(local: Local, q: int, kept: int, least: float, here: LocalPriors) -> bool:
    """Hold at 0, weakest first, each of the first `kept` columns that gains less than `least`.

    Say whether there was any. If so, local.factor and the gradients need a new `solve`.
    """
    inverse_diagonal(local.factor, q, kept, local.roots, local.spare)
    weakest = _weakest(local, kept, least, here)
    if weakest < 0:
        return False
    covariance = local.covariance  # Swept, it follows the drops without a new factorisation.
    invert(local.roots, q, kept, covariance)
    while weakest >= 0:
        for b in range(q + 1):  # A column of zeros counts as dependent, and so gets 0.
            local.gram[weakest, b] = local.gram[b, weakest] = 0.0
        shift, local.factor[weakest, weakest] = local.beta[weakest] / local.spare[weakest], 0.0
        for a in range(kept):
            local.beta[a] -= shift * covariance[weakest, a] * (local.factor[a, a] > 0)
        local.beta[weakest] = 0.0
        sweep(covariance, kept, weakest)
        for a in range(kept):
            local.spare[a] = covariance[a, a]
        weakest = _weakest(local, kept, least, here)
    return True


@compiled
def _weakest(local: Local, kept: int, least: float, here: LocalPriors) -> int:
    """Return the column with the least gain under `least`, or -1. local.spare has variances."""
    weakest = -1
    for a in range(1, kept):
        if local.factor[a, a] > 0 and not here.forced[(local.columns[a] - TERMS) // 3]:
            gain = local.beta[a] ** 2 / local.spare[a]
            if gain < least:
                weakest, least = a, gain
    return weakest
