"""What keeps a local least-squares fit from claiming more than its neighbourhood can support.

A few rows' worth of the whole map is added to each Gram matrix, and gradients are shrunk. A term
that varies little, or a 0/1 term that is scarce nearby, leans on its value for the whole
map. Any other is 0 where the place itself does not support it.
"""

from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local.design import MASS, TERMS, Local, Sums, Y, form_gram
from geogwen.engine.local.linalg import (
    back_substitute,
    factorise,
    inverse_diagonal,
    invert,
    sweep,
)

POOLED_ROWS = 3.0
SCARCE = 0.25  # A 0/1 term is scarce below this share of its usual information.
FEW_CASES = 10.0  # With fewer, a 0/1 term has no gradients.
_FLAT = 4.0  # Nor has a term that borrows this many times the neighbourhood's weight.
_FIRMEST = 1e4  # The same ratio, beyond which rounding would swamp the residuals.
LEAST_T_SQUARED = 4.0  # Of a value at the place itself.
_SELECTING_GRADIENTS = 0.9  # For a method that selects on the linear design.


class WholeMap(NamedTuple):
    """What all rows together say. Each array starts with an unused entry for the intercept."""

    gram: np.ndarray  # (p + 2, p + 2): of one average row about the intercept, the response last
    values: np.ndarray  # (p + 1,): the coefficients, or 0 where the BIC drops the term
    information: np.ndarray  # (p + 1,): of one average row, beside the other terms
    one_case: np.ndarray  # (p + 1,): the information of one case of a 0/1 term, or 0 for others
    limits: np.ndarray  # (p + 1,): the (X'WX)⁻¹ beyond which a coefficient has next to no support
    plausible: np.ndarray  # (p + 1,): how far from `values` such a coefficient may still lie
    borrowed: np.ndarray  # (p + 1,): how many rows' worth of its value each term takes
    rows: int


class Leaning(NamedTuple):
    """Workspace for what each term (p + 1,) borrows from the whole map at one target."""

    information: np.ndarray
    values: np.ndarray
    flat: np.ndarray  # it has no gradients


@inlined
def is_forced(leaning: Leaning, j: int) -> bool:
    """Say whether a term is kept on the whole map's evidence, whatever the local evidence."""
    return leaning.information[j] > 0 and leaning.values[j] != 0


@compiled
def measure(local: Local, q: int, rows: int) -> None:
    """Form local.plain for local.columns[:q] and the response."""
    local.columns[q] = Y
    form_gram(local, q + 1, MASS, rows, local.plain)


@compiled
def add_priors(
    local: Local, q: int, response: int, whole: WholeMap, leaning: Leaning, gradients: float
) -> None:
    """Set local.gram to the first q columns of local.plain and its `response`, with the priors.

    `gradients` is about the share of each gradient that is kept.
    """
    gram, last = local.gram, len(whole.gram) - 1
    for a in range(q + 1):
        for b in range(0, a + 1, WIDTH):
            lanes.write(gram, (a, b), lanes.read(local.plain, (a if a < q else response, b)))
    gram[q, q] = local.plain[response, response] + POOLED_ROWS * whole.gram[last, last]
    add_borrowed(local, q, whole, leaning)
    own = local.lists[0]  # The column of each term's values, which comes before its gradients.
    # Under a bisquare, an offset's mean square is 1/8.
    shrinking = (1 - gradients) / (8 * gradients)
    for a in range(q):
        j, part = divmod(local.columns[a] - TERMS, 3)
        if part:
            gram[a, a] += gram[own[j], own[j]] * shrinking
        else:
            own[j], pull = a, leaning.information[j] * leaning.values[j]
            gram[q, a] += POOLED_ROWS * whole.gram[last, j] + pull
            gram[q, q] += pull * leaning.values[j]


@compiled
def add_borrowed(local: Local, q: int, whole: WholeMap, leaning: Leaning) -> None:
    """Add the information from the whole map to the first q columns of local.gram."""
    columns, terms, count = local.lists[0], local.lists[1], 0
    for a in range(q):
        j, part = divmod(local.columns[a] - TERMS, 3)
        if part == 0:
            columns[count], terms[count], count = a, j, count + 1
            for i in range(count):
                local.gram[a, columns[i]] += POOLED_ROWS * whole.gram[j, terms[i]]
            local.gram[a, a] += leaning.information[j]


@compiled
def add_borrowed_error(local: Local, q: int, kept: int, whole: WholeMap, leaning: Leaning) -> None:
    """Add to a sandwich's filling the priors, and the error of the values that they centre on."""
    add_borrowed(local, q, whole, leaning)
    for a in range(1, kept):
        j = (local.columns[a] - TERMS) // 3
        local.gram[a, a] += leaning.information[j] ** 2 / (whole.rows * whole.information[j])


@compiled
def solve(local: Local, q: int) -> float:
    """Solve local.gram into local.beta, and return the residual sum of squares."""
    factorise(local.gram, q + 1, q, local.factor)
    back_substitute(local.factor, q, q, local.beta)
    return max(local.factor[q, q], 1e-12 * local.gram[q, q])


@inlined
def freedom(sums: Sums, q: int) -> float:
    """Return the weight that a fit of q columns leaves for its residuals."""
    return max(sums.weight + POOLED_ROWS - q * sums.concentration, 2.0)


@compiled
def fit_all_terms(
    local: Local, q: int, width: int, sums: Sums, whole: WholeMap, leaning: Leaning
) -> float:
    """Fit local.columns[:q], and settle what each term borrows. Return the residual squares."""
    measure(local, q, sums.rows)
    for j in range(len(whole.values)):
        rows = min(whole.borrowed[j], _FIRMEST * sums.weight)
        leaning.information[j] = rows * whole.information[j]
        leaning.flat[j] = rows > _FLAT * sums.weight
    add_priors(local, q, q, whole, leaning, _SELECTING_GRADIENTS)
    squares, scarce, known = solve(local, q), False, False
    for j in range(1, len(whole.values)):
        if whole.one_case[j] > 0 and local.factor[width * j, width * j] > 0:
            if not known:
                inverse_diagonal(local.factor, q, q, local.roots, local.spare)
            found, known = 1 / local.spare[width * j], True
            lack = whole.information[j] * (POOLED_ROWS + SCARCE * sums.weight) - found
            leaning.information[j] += max(lack, 0.0)
            leaning.flat[j] |= lack > 0 or found < FEW_CASES * whole.one_case[j]
            scarce |= lack > 0
    if scarce:
        add_priors(local, q, q, whole, leaning, _SELECTING_GRADIENTS)
        solve(local, q)
    return squares


@compiled
def zero_unsupported(local: Local, q: int, kept: int, least: float, leaning: Leaning) -> bool:
    """Hold at 0, weakest first, each of the first `kept` columns that gains less than `least`.

    Say whether there was any. If so, local.factor and the gradients need a new `solve`.
    """
    inverse_diagonal(local.factor, q, kept, local.roots, local.spare)
    weakest = _weakest(local, kept, least, leaning)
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
        weakest = _weakest(local, kept, least, leaning)
    return True


@compiled
def _weakest(local: Local, kept: int, least: float, leaning: Leaning) -> int:
    """Return the column with the least gain under `least`, or -1. local.spare has variances."""
    weakest = -1
    for a in range(1, kept):
        if local.factor[a, a] > 0 and not is_forced(leaning, (local.columns[a] - TERMS) // 3):
            gain = local.beta[a] ** 2 / local.spare[a]
            if gain < least:
                weakest, least = a, gain
    return weakest


@compiled
def is_extrapolated(local: Local, q: int, kept: int, whole: WholeMap, mass: float) -> bool:
    """Say whether a coefficient is both odd and unsupported, for rows of this mean mass."""
    for a in range(1, kept):
        j = (local.columns[a] - TERMS) // 3
        if abs(local.beta[a] - whole.values[j]) > whole.plausible[j]:
            inverse_diagonal(local.factor, q, a + 1, local.roots, local.spare)
            if mass * local.spare[a] > whole.limits[j]:
                return True
    return False
