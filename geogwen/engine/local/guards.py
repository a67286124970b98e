"""What keeps a local least-squares fit from claiming more than its neighbourhood can support.

A few rows' worth of the whole map is added to each Gram matrix, gradients are shrunk, a 0/1 term
that is scarce nearby leans on its value for the whole map, and a value that the place itself does
not support is set to 0. All of it works on Gram matrices, so it never reads the rows again.
"""

from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, variable
from geogwen.engine.local.design import MASS, TERMS, Local, Sums, Y
from geogwen.engine.local.linalg import (
    back_substitute,
    cross_products,
    factorise,
    inverse_diagonal,
)

POOLED_ROWS = 3.0
SCARCE = 0.25  # A 0/1 term is scarce below this share of its usual information.


class WholeMap(NamedTuple):
    """What all rows together say. Each array starts with an unused entry for the intercept."""

    gram: np.ndarray  # (p + 2, p + 2): of one average row about the intercept, the response last
    values: np.ndarray  # (p + 1,): the coefficients, or 0 where the BIC drops the term
    usual: np.ndarray  # (p + 1,): one row's information on a 0/1 term, or 0 for other terms
    limits: np.ndarray  # (p + 1,): the (X'WX)⁻¹ beyond which a coefficient is an extrapolation
    steady: np.ndarray  # (p + 1,): terms that are kept everywhere
    level: float


@compiled
def measure(local: Local, q: int, rows: int) -> None:
    """Form local.plain for local.columns[:q] and the response."""
    local.columns[q] = Y
    cross_products(local.design, local.columns, q + 1, variable(MASS), rows, local.plain)


@compiled
def add_priors(
    local: Local, q: int, response: int, whole: WholeMap, leaning: np.ndarray, gradients: float
) -> None:
    """Set local.gram to the first q columns of local.plain and its `response`, with the priors.

    `leaning` (p + 1,) is the information that each term borrows, and `gradients` about the share
    of each gradient that is kept.
    """
    gram, last = local.gram, len(whole.gram) - 1
    for a in range(q):
        for b in range(a + 1):
            gram[a, b] = local.plain[a, b]
        gram[q, a] = local.plain[response, a]
    gram[q, q] = local.plain[response, response] + POOLED_ROWS * whole.gram[last, last]
    add_borrowed(local, q, whole, leaning)
    for a in range(q):
        j, part = divmod(local.columns[a] - TERMS, 3)
        if part:
            continue
        gram[q, a] += POOLED_ROWS * whole.gram[last, j] + leaning[j] * whole.values[j]
        gram[q, q] += leaning[j] * whole.values[j] ** 2
        for b in range(a + 1, q):
            if 0 < local.columns[b] - local.columns[a] < 3:
                # Under a bisquare, an offset's mean square is 1/8.
                gram[b, b] += gram[a, a] * (1 - gradients) / (8 * gradients)


@compiled
def add_borrowed(local: Local, q: int, whole: WholeMap, leaning: np.ndarray) -> None:
    """Add the information from the whole map to the first q columns of local.gram."""
    for a in range(q):
        j, part = divmod(local.columns[a] - TERMS, 3)
        if part == 0:
            for b in range(a + 1):
                other, other_part = divmod(local.columns[b] - TERMS, 3)
                local.gram[a, b] += POOLED_ROWS * whole.gram[j, other] * (other_part == 0)
            local.gram[a, a] += leaning[j]


@compiled
def solve(local: Local, q: int) -> float:
    """Solve local.gram into local.beta, and return the residual sum of squares."""
    factorise(local.gram, q + 1, q, local.factor)
    back_substitute(local.factor, q, q, local.beta)
    return max(local.factor[q, q], 1e-12 * local.gram[q, q])


@compiled
def freedom(sums: Sums, q: int) -> float:
    """Return the weight that a fit of q columns leaves for its residuals."""
    return max(sums.weight + POOLED_ROWS - q * sums.concentration, 2.0)


@compiled
def fit_all_terms(
    local: Local, q: int, width: int, sums: Sums, whole: WholeMap, leaning: np.ndarray
) -> float:
    """Fit local.columns[:q], and fill in `leaning`. Return the residual sum of squares."""
    measure(local, q, sums.rows)
    for j in range(len(leaning)):
        leaning[j] = 0.0
    add_priors(local, q, q, whole, leaning, 0.9)
    squares, scarce = solve(local, q), False
    for j in range(1, len(leaning)):
        if whole.usual[j] > 0 and local.factor[width * j, width * j] > 0:
            information = 1 / inverse_diagonal(local.factor, q, width * j, local.spare)
            wanted = whole.usual[j] * (POOLED_ROWS + SCARCE * sums.weight)
            leaning[j] = max(wanted - information, 0.0)
            scarce |= leaning[j] > 0
    if scarce:
        add_priors(local, q, q, whole, leaning, 0.9)
        solve(local, q)
    return squares


@compiled
def is_forced(whole: WholeMap, leaning: np.ndarray, j: int) -> bool:
    """Say whether a term is kept on the whole map's evidence, whatever the local evidence."""
    return whole.steady[j] or (leaning[j] > 0 and whole.values[j] != 0)


@compiled
def zero_unsupported(
    local: Local, q: int, kept: int, least: float, whole: WholeMap, leaning: np.ndarray
) -> None:
    """Hold at 0, weakest first, each of the first `kept` columns that gains less than `least`."""
    while True:
        weakest, gain = -1, least
        for a in range(1, kept):
            j = (local.columns[a] - TERMS) // 3
            if local.factor[a, a] > 0 and not is_forced(whole, leaning, j):
                own = local.beta[a] ** 2 / inverse_diagonal(local.factor, q, a, local.spare)
                if own < gain:
                    weakest, gain = a, own
        if weakest < 0:
            return
        for b in range(q + 1):  # A column of zeros counts as dependent, and so gets 0.
            local.gram[weakest, b] = local.gram[b, weakest] = 0.0
        solve(local, q)


@compiled
def is_extrapolated(local: Local, q: int, kept: int, whole: WholeMap, mass: float) -> bool:
    """Say whether a fitted coefficient has next to no information, for rows of this mean mass."""
    for a in range(1, kept):
        limit = whole.limits[(local.columns[a] - TERMS) // 3]
        if mass * inverse_diagonal(local.factor, q, a, local.spare) > limit:
            return True
    return False
