"""From a solved local model to its coefficients, predictions and variances.

With A = X'WX, a contrast c of the coefficients has the sandwich variance c'A⁻¹(X'W²X)A⁻¹c.
"""

import numpy as np

from geogwen.engine.canonical import Code
from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local import guards
from geogwen.engine.local.design import MASS, SPARE, WORKING, Data, Local, Sums, form_gram, term_in
from geogwen.engine.local.linalg import (
    inverse_diagonal,
    quadratic_forms,
    solve_back,
    solve_forward,
    unit_vectors,
)
from geogwen.engine.local.plan import DROPPED, KEPT, GlobalSummary, Output, Plan, Targets, Work
from geogwen.engine.local.refitting import Refit

# Gradients raise a variance about sixfold at the map's edge, and far more out on an island.
_CARRIED = 25.0
_LESS_ODD = 1 / 3  # Of `GlobalSummary.plausible`: what is odd enough in a value that they carried.


@compiled
def prepare_variances(
    data: Data, work: Work, sums: Sums, plan: Plan, refit: Refit, family: Code
) -> float:
    """If variances are wanted, put the sandwich's filling in local.gram. Return the dispersion."""
    if not plan.variances:
        return refit.pearson / sums.weight
    design, weights, q = work.local.design, MASS if family is None else WORKING, refit.q
    for i in range(0, sums.rows, WIDTH):
        twice = lanes.read(design, (weights, i)) * lanes.read(work.near.kernel, i)
        lanes.write(design, (SPARE, i), twice)
    if len(data.unevenness):
        for i in range(sums.rows):
            design[SPARE, i] *= data.unevenness[work.near.rows[i]]
    form_gram(work.local, q, SPARE, sums.rows, work.local.gram)
    if family is None and plan.selector.guarded:
        guards.add_prior_error(work, plan, q, refit.kept)
        return refit.pearson / guards.freedom(sums, plan, q)
    return refit.pearson / (sums.weight * max(1 - q * sums.concentration / sums.kernel, 0.1))


@compiled
def report(
    work: Work, q: int, plan: Plan, targets: Targets, t: int, slot: int, out: Output
) -> None:
    """Write one refit's coefficients at target t, and its predictions of that target's rows."""
    local, kept, values = work.local, 0, out.coefficients[t, slot]
    for j in range(len(values)):
        if work.terms[j] == KEPT:
            values[j] = local.beta[kept] if plan.selector.refit else work.penalised[j]
            kept += 1
        elif work.terms[j] == DROPPED:
            values[j] = 0.0
    # The contrasts, in lanes: each kept column for its variance, each row, and the intercept.
    # That is the prediction where every covariate is 0, so it comes as one more row.
    units, stop = kept * plan.variances, targets.starts[t + 1]
    shift = targets.starts[t] - units
    for first in range(0, stop + 1 - shift, WIDTH):
        unit_vectors(first, units, q, local.sides)
        last = min(first + WIDTH, stop + 1 - shift)
        for c in range(max(first, units), last):
            eta = _predict(local, kept, values, targets, t, c + shift, c - first)
            if c + shift < stop:
                out.eta[c + shift, slot] = eta
            else:
                values[0] = eta
        leverages, variances = solve_forward(local.factor, 0, q, local.sides), lanes.fill(np.nan)
        if plan.variances:
            solve_back(local.factor, q, local.sides)
            variances = quadratic_forms(local.gram, q, local.sides)
            variances = lanes.if_above(0.0, variances, 0.0, variances)
        for c in range(first, last):
            variance = lanes.pick(variances, c - first)
            if units <= c < stop - shift:
                out.eta_variance[c + shift, slot] = variance
                out.unit_leverage[c + shift, slot] = lanes.pick(leverages, c - first)
            else:
                out.variances[t, slot, term_in(local, c) if c < units else 0] = variance


@compiled
def _predict(
    local: Local, kept: int, values: np.ndarray, targets: Targets, t: int, row: int, lane: int
) -> float:
    """Return a row's linear predictor, and put its contrast in a lane of local.sides."""
    local.sides[0, lane] = _entry(targets, t, row, 0)
    eta = values[0] * local.sides[0, lane] + local.origin[len(values) - 1]
    for a in range(1, kept):
        j = term_in(local, a)
        local.sides[a, lane] = _entry(targets, t, row, j) - local.origin[j - 1]
        eta += values[j] * local.sides[a, lane] if values[j] != 0 else 0.0
    return eta


@inlined
def _entry(targets: Targets, t: int, row: int, j: int) -> float:
    """Return term j in one of target t's rows, or beyond those, where every covariate is 0."""
    if row < targets.starts[t + 1]:
        return targets.x[row, j - 1] if j else targets.ones[row]
    return targets.zeros[t, j] if len(targets.zeros) else 1.0 * (j == 0)


@compiled
def is_extrapolated(
    data: Data, local: Local, sums: Sums, refit: Refit, summary: GlobalSummary
) -> bool:
    """Say whether a coefficient of a model with no guards is both odd and unsupported.

    It is unsupported if its term hardly varies nearby, or if it rests on its gradients.
    """
    mass = 1.0 if len(data.ones) else local.gram[0, 0] / sums.kernel  # A row's, on average.
    for a in range(1, refit.kept):
        j = term_in(local, a)
        gap = abs(local.beta[a] - summary.values[j])
        if gap > _LESS_ODD * summary.plausible[j]:
            inverse_diagonal(local.factor, refit.q, a + 1, local.sides, local.spare)
            variance = local.spare[a]
            if gap > summary.plausible[j] and mass * variance > summary.limits[j]:
                return True
            inverse_diagonal(local.factor, refit.kept, a + 1, local.sides, local.spare)
            if variance > _CARRIED * local.spare[a]:
                return True
    return False
