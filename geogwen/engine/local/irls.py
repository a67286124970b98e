"""Unpenalised local regression: least squares, or IRLS for counts and proportions."""

import math

import numpy as np

from geogwen.engine.canonical import BINOMIAL, Code, link, residual_and_variance, unit_loss
from geogwen.engine.compiling import compiled, lanes, vectorised
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local.design import (
    ETA,
    MASS,
    OFFSET,
    RESPONSE,
    SPARE,
    TERMS,
    WORKING,
    Local,
    Y,
    combine,
    dot,
    form_gram,
    solve,
)
from geogwen.engine.local.linalg import cross_products
from geogwen.engine.status import NOT_CONVERGED, OK, SEPARATION

MAX_STEPS = 25
CONVERGED = 1e-5  # Newton's method squares the error, so a last step this small leaves 1e-10.
RUNAWAY = 10.0  # A mean move this large on the link scale only comes from separation.


@compiled
def regress(local: Local, q: int, count: int, family: Code, warm: bool) -> tuple[int, float, int]:
    """Fit local.columns[:q]. Return the rank, the weighted Pearson sum of squares and a status.

    If `warm`, ETA holds a fit of the same rows that these columns can give too.
    """
    if family is None:
        local.columns[q] = Y
        form_gram(local, q + 1, MASS, count, local.gram)
        return solve(local, q), max(local.factor[q, q], 0.0), OK
    status = OK
    while True:
        rank, converged = _irls(local, q, count, family, warm)
        if converged or status != OK:
            return rank, max(local.factor[q, q], 0.0), status if converged else NOT_CONVERGED
        if not warm:
            _shrink_response(local.design, q, count, family)
            status = SEPARATION
        warm = False


@compiled
def _irls(local: Local, q: int, count: int, family: int, warm: bool) -> tuple[int, bool]:
    design, rank = local.design, 0
    total = dot(design[MASS], design[TERMS], count)
    start = link(family, dot(design[MASS], design[Y], count) / total)
    start -= dot(design[MASS], design[OFFSET], count) / total
    if not warm:
        for i in range(count):
            design[ETA, i] = start
    for _ in range(MAX_STEPS):
        linearise(local, q, count, family)
        rank = solve(local, q)
        if advance(local, q, count, family, 0.0)[0] < CONVERGED:
            return rank, True
        if not _distance(design, count, start) < RUNAWAY * total:
            break
    return rank, False


@vectorised
def _distance(design: np.ndarray, count: int, start: float) -> float:
    total = 0.0
    for i in range(count):
        total += design[MASS, i] * abs(design[ETA, i] - start)
    return total


@compiled
def linearise(local: Local, q: int, count: int, family: int) -> None:
    """Form the Gram matrix of IRLS at ETA: weights m·V(μ), and the response η + (y - μ)/V(μ)."""
    design = local.design
    for i in range(0, count, WIDTH):
        eta = lanes.read(design, (ETA, i))
        whole = eta + lanes.read(design, (OFFSET, i))
        residual, variance = residual_and_variance(family, lanes.read(design, (Y, i)), whole)
        lanes.write(design, (WORKING, i), lanes.read(design, (MASS, i)) * variance)
        lanes.write(design, (RESPONSE, i), eta + residual / variance)
    local.columns[q] = RESPONSE
    cross_products(design, local.columns, q + 1, WORKING, count, local.gram)


@compiled
def advance(
    local: Local, q: int, count: int, family: int, penalty_rise: float
) -> tuple[float, float]:
    """Move ETA toward the current coefficients. Return the full step's size and the share taken."""
    design = local.design
    combine(local, q, count, SPARE)
    sizes, share = lanes.fill(0.0), 1.0
    for i in range(0, count, WIDTH):
        step = lanes.read(design, (SPARE, i)) - lanes.read(design, (ETA, i))
        lanes.write(design, (SPARE, i), step)
        square = lanes.if_above(lanes.read(design, (MASS, i)), 0.0, step * step, 0.0)
        sizes = lanes.if_above(square, sizes, square, sizes)
    size = math.sqrt(lanes.largest(sizes))
    # With these links a Newton step under 1.79 always descends, so only longer ones are checked.
    if size > 1.5:
        before = loss(design, count, family, 0.0)
        while share * size > 1.5 and share > 1e-9:
            if loss(design, count, family, share) + share * penalty_rise <= before:
                break
            share /= 2
    for i in range(0, count, WIDTH):
        moved = lanes.read(design, (ETA, i)) + share * lanes.read(design, (SPARE, i))
        lanes.write(design, (ETA, i), moved)
    return size, share


@compiled
def loss(design: np.ndarray, count: int, family: int, share: float) -> float:
    """Return the deviance, up to a constant, at ETA plus a share of the step in SPARE."""
    total = lanes.fill(0.0)
    for i in range(0, count, WIDTH):
        eta = lanes.read(design, (ETA, i)) + share * lanes.read(design, (SPARE, i))
        unit = unit_loss(family, lanes.read(design, (Y, i)), eta + lanes.read(design, (OFFSET, i)))
        total += lanes.read(design, (MASS, i)) * unit
    return lanes.total(total)


@compiled
def _shrink_response(design: np.ndarray, q: int, count: int, family: int) -> None:
    """Mix q observations' worth of the local mean into the response, so a finite fit exists."""
    total, events = dot(design[MASS], design[TERMS], count), dot(design[MASS], design[Y], count)
    share = q / (q + (total if family == BINOMIAL else events))
    for i in range(count):
        design[Y, i] += share * (events / total - design[Y, i])


@compiled
def has_one_outcome(local: Local, count: int, family: Code) -> bool:
    """Say whether the response is constant. If it is at a limit, move it half an event inward."""
    design, low, high = local.design, np.inf, -np.inf
    if len(local.far):
        local.columns[0], local.columns[1], gram = TERMS, Y, local.gram
        form_gram(local, 2, MASS, count, gram)
        return gram[1, 0] * gram[1, 0] >= (1 - 1e-13) * gram[0, 0] * gram[1, 1]
    for i in range(count):
        if design[MASS, i] > 0:
            low, high = min(low, design[Y, i]), max(high, design[Y, i])
            if low < high:
                return False
    if family is not None:  # noqa: SIM102 (numba prunes only a plain test for None)
        if low == 0 or (family == BINOMIAL and low == 1):
            total = dot(design[MASS], design[TERMS], count)
            half = 0.5 / (total + 1 if family == BINOMIAL else total)
            for i in range(count):
                design[Y, i] = abs(low - half)
    return True
