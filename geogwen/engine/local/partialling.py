"""Local least squares without each term in turn, for many columns, from one factorisation.

With A the Gram matrix and z a row's own design, u = A⁻¹z gives every neighbour its weight in that
row's fitted value. Dropping a term only sweeps its columns of A⁻¹ out of u.
"""

from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, entry, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local import guards
from geogwen.engine.local.design import EAST, MASS, NORTH, TERMS, Data, Local, add_products, load
from geogwen.engine.local.linalg import add_product, factorise, inverse_diagonal, invert
from geogwen.engine.local.plan import Plan, Targets, Work
from geogwen.engine.local.selection import REFIT_BIC
from geogwen.engine.neighbors.nearby import NO_ROOM, find, offsets, target_at

# Where terms depend on each other, a trace of a ridge lets either stand in once the other is gone.
_RIDGE = 1e-9


class Variants(NamedTuple):
    """The models to fit, and the columns that each is fitted to."""

    dropped: np.ndarray  # (v,): the term that each lacks, from 1, or 0 for none
    values: np.ndarray  # (rows, v, c), with c in whole lanes
    pooled: np.ndarray  # (p + 1, v, c): what a guarded model adds to X'Wy


class Sweeps(NamedTuple):
    """Workspace, in whole lanes of columns."""

    inverse: np.ndarray  # (q, q)
    vectors: np.ndarray  # (5, q): a term's three columns of it, u without the term, and u
    solutions: np.ndarray  # (v, q): the u of each variant
    weights: np.ndarray  # (v, capacity): each neighbour's, but for its mass


@entry
def fit_variants(
    data: Data,
    targets: Targets,
    plan: Plan,
    variants: Variants,
    radii: np.ndarray,
    work: Work,
    sweeps: Sweeps,
    fitted: np.ndarray,
    leverage: np.ndarray,
    first: int,
) -> int:
    """Fill fitted (rows, v, c), and leverage (rows, v) with z'u, where there are rows enough.

    Return where it stopped for want of room.
    """
    local, terms = work.local, len(work.terms)
    for t in range(first, len(targets.points)):
        target = target_at(targets.points, t)
        count, radius = find(data.tree, work.near, target, plan.k, radii[t], plan.kernel, np.inf)
        if count == NO_ROOM:
            return t
        sums, guarded = (
            load(data, work.near, count, local, plan.leave_out, True),
            plan.rule.tuning == REFIT_BIC,
        )
        if sums.weighted < (2 if guarded else max(terms, 2)):
            continue
        width = 3 if plan.gradients[0] > 0 and (guarded or sums.weighted > 3 * terms - 3) else 1
        if width > 1:
            offsets(
                data.tree,
                work.near,
                sums.rows,
                target,
                radius,
                local.design[EAST],
                local.design[NORTH],
            )
        _invert(work, plan, width, sums.rows, sweeps.inverse)
        for row in range(targets.starts[t], targets.starts[t + 1]):
            _solve_for_row(local, targets, row, width, sweeps)
            for v in range(len(variants.dropped)):
                _drop(sweeps, variants.dropped[v], width, width * terms, sweeps.solutions[v])
                leverage[row, v] = _at_row(local, targets, row, width, sweeps.solutions[v])
            _weigh_neighbors(local, width * terms, sums.rows, len(variants.dropped), sweeps)
            _combine(variants, work, count, width, sweeps, fitted[row])
    return len(targets.points)


@compiled
def _invert(work: Work, plan: Plan, width: int, rows: int, inverse: np.ndarray) -> None:
    """Invert the Gram matrix of all terms, with `width` columns for each."""
    local, q = work.local, width * len(work.terms)
    for a in range(q):
        local.columns[a] = TERMS + a * (3 // width)
        if width == 3 and a % 3 == 0:
            add_products(local.design, TERMS + a, rows)
    guards.measure(local, q, rows)
    gram = local.plain
    if plan.rule.tuning == REFIT_BIC:
        guards.add_priors(local, q, q, plan.whole, work.leaning, plan.gradients[0])
        gram = local.gram
    for a in range(q):
        gram[a, a] *= 1 + _RIDGE
    factorise(gram, q, q, local.factor)
    inverse_diagonal(local.factor, q, q, local.roots, local.spare)
    invert(local.roots, q, q, inverse)


@compiled
def _solve_for_row(local: Local, targets: Targets, row: int, width: int, sweeps: Sweeps) -> None:
    for c in range(0, width * len(local.origin), WIDTH):
        total = targets.ones[row] * lanes.read(sweeps.inverse, (0, c))
        for j in range(1, len(local.origin)):
            value = targets.x[row, j - 1] - local.origin[j - 1]
            total += value * lanes.read(sweeps.inverse, (width * j, c))
        lanes.write(sweeps.vectors, (4, c), total)


@compiled
def _at_row(local: Local, targets: Targets, row: int, width: int, solution: np.ndarray) -> float:
    total = targets.ones[row] * solution[0]
    for j in range(1, len(local.origin)):
        total += (targets.x[row, j - 1] - local.origin[j - 1]) * solution[width * j]
    return total


@compiled
def _drop(sweeps: Sweeps, term: int, width: int, q: int, out: np.ndarray) -> None:
    """Write the u of the model without a term."""
    vectors, count = sweeps.vectors, width if term else 0
    for c in range(0, q, WIDTH):
        lanes.write(vectors, (3, c), lanes.read(vectors, (4, c)))
        for i in range(count):
            lanes.write(vectors, (i, c), lanes.read(sweeps.inverse, (width * term + i, c)))
    for i in range(count):
        pivot = vectors[i, width * term + i]
        for later in range(i + 1, 4 if pivot > 0 else 0):
            share = vectors[later, width * term + i] / pivot
            for c in range(0, q if later < count or later == 3 else 0, WIDTH):
                rest = lanes.read(vectors, (later, c)) - share * lanes.read(vectors, (i, c))
                lanes.write(vectors, (later, c), rest)
    for c in range(0, q, WIDTH):
        lanes.write(out, c, lanes.read(vectors, (3, c)))


@compiled
def _weigh_neighbors(local: Local, q: int, rows: int, count: int, sweeps: Sweeps) -> None:
    for v in range(len(sweeps.weights)):
        for i in range(0, rows, WIDTH):
            lanes.write(sweeps.weights, (v, i), 0.0)
    add_product(
        sweeps.solutions, (count, count), local.design, local.columns, q, rows, sweeps.weights
    )


@compiled
def _combine(
    variants: Variants, work: Work, count: int, width: int, sweeps: Sweeps, out: np.ndarray
) -> None:
    """Write one row's fitted values (v, c)."""
    for c in range(0, out.shape[1], WIDTH):
        for v in range(len(out)):
            total = lanes.fill(0.0)
            for j in range(len(variants.pooled)):
                total += sweeps.solutions[v, width * j] * lanes.read(variants.pooled, (j, v, c))
            lanes.write(out, (v, c), total)
    for i in range(count):
        values, mass = variants.values[work.near.rows[i]], work.local.design[MASS, i]
        for c in range(0, out.shape[1], WIDTH):
            for v in range(len(out)):
                part = mass * sweeps.weights[v, i] * lanes.read(values, (v, c))
                lanes.write(out, (v, c), lanes.read(out, (v, c)) + part)
