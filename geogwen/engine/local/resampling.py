"""Gaussian selection under many reweightings of the rows, with each neighbourhood loaded once."""

import numpy as np

from geogwen.engine import status as codes
from geogwen.engine.compiling import compiled, entry
from geogwen.engine.local.design import (
    EAST,
    MASS,
    NORTH,
    TABLE_PRIOR,
    TABLE_SIZE,
    TERMS,
    Data,
    Sums,
    add_products,
    load,
)
from geogwen.engine.local.plan import KEPT, Plan, Work
from geogwen.engine.local.selection import REFIT_BIC
from geogwen.engine.local.targets import measure_kept, refit_guarded, select_terms
from geogwen.engine.neighbors.nearby import NO_ROOM, find, offsets, target_at


@entry
def count_selected(
    data: Data,
    points: np.ndarray,
    plan: Plan,
    grouped: bool | None,
    draws: np.ndarray,
    radii: np.ndarray,
    work: Work,
    counts: np.ndarray,
    first: int,
) -> int:
    """Count in (targets, p) the draws that select each term. Return where it stopped for room."""
    local, guarded, gradients = work.local, plan.rule.tuning == REFIT_BIC, plan.gradients[0]
    for j in range(len(work.terms)):
        work.priors.mean[j] = plan.priors.mean[j]
    for t in range(first, len(points)):
        target = target_at(points, t)
        count, radius = find(data.tree, work.near, target, plan.k, radii[t], plan.kernel, np.inf)
        if count == NO_ROOM:
            return t
        loaded = load(data, work.near, count, local, False, True)
        offsets(
            data.tree,
            work.near,
            loaded.rows,
            target,
            radius,
            local.design[EAST],
            local.design[NORTH],
        )
        add_products(local.design, TERMS, loaded.rows)
        for draw in range(len(draws)):
            sums = _reweigh(data, draws[draw], loaded, work)
            if select_terms(work, sums, plan, -1.0, None, grouped).status == codes.TOO_FEW_ROWS:
                continue
            if guarded:  # Only there can the refit drop a term.
                kept, columns = measure_kept(work, sums, gradients > 0)
                refit_guarded(work, sums, plan, kept, columns, gradients)
            column = 1
            for j in range(1, len(work.terms)):
                if work.terms[j] == KEPT:
                    counts[t, j - 1] += not guarded or local.beta[column] != 0
                    column += 1
    return len(points)


@compiled
def _reweigh(data: Data, draw: np.ndarray, sums: Sums, work: Work) -> Sums:
    table, near, total = data.table, work.near, 0.0
    prior, size = table[len(table) + TABLE_PRIOR], table[len(table) + TABLE_SIZE]
    for i in range(sums.rows):
        row = near.rows[i]
        weight = near.kernel[i] * prior[row] * draw[row]
        work.local.design[MASS, i], total = weight * size[row], total + weight
    return Sums(
        sums.rows,
        sums.weighted,
        total,
        sums.kernel,
        sums.concentration,
        sums.own_start,
        sums.own_stop,
    )
