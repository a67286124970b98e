"""The one local model, which serves fitting, cross-validation and prediction."""

from typing import NamedTuple

import numpy as np

from geogwen.engine import status as codes
from geogwen.engine.compiling import compiled, entry, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local import guards
from geogwen.engine.local.design import (
    EAST,
    NORTH,
    TERMS,
    Data,
    Local,
    Sums,
    add_products,
    forget,
    load,
)
from geogwen.engine.local.extrapolation import is_extrapolated
from geogwen.engine.local.plan import DEPENDENT, DROPPED, KEPT, Far, Output, Plan, Targets, Work
from geogwen.engine.local.regression import has_one_outcome, regress
from geogwen.engine.local.reporting import prepare_report, report
from geogwen.engine.local.selection import (
    JACKKNIFE,
    REFIT_BIC,
    Problem,
    Rule,
    fit_penalised,
    least_own_error,
    least_score,
    price_of,
    start_path,
    unscale,
)
from geogwen.engine.neighbors.nearby import NO_ROOM, find, offsets, target_at


class Selection(NamedTuple):
    """The outcome of selection at one target, besides `Work.terms`."""

    status: int
    pearson: float  # the Pearson sum of the fit with every term
    strength: float  # λ


@entry
def fit_targets(
    data: Data,
    targets: Targets,
    plan: Plan,
    family: int | None,
    grouped: bool | None,
    work: Work,
    far: Far,
    out: Output,
    first: int,
) -> int:
    """Fit the targets from `first` on. Return where it stopped: early, if `work` needs more room.

    `family` and `grouped` stand alone because numba prunes only an argument that is None.
    """
    jackknife = plan.selects and plan.rule.tuning == JACKKNIFE
    guarded = plan.rule.tuning == REFIT_BIC
    linear = plan.gradients[len(plan.gradients) - 1] > 0
    for t in range(first, len(targets.points)):
        target = target_at(targets.points, t)
        hole = _take_far(far, t, work.local)
        count, out.radius[t] = find(
            data.tree, work.near, target, plan.k, out.radius[t], plan.kernel, hole
        )
        if count == NO_ROOM:
            return t
        # The jackknife picks λ without the target's rows, then fits with them at that λ.
        leave_out, strength = plan.leave_out or jackknife, -1.0
        while True:
            sums = _load(data, targets, t, plan, work, count, leave_out, family is None)
            if linear:
                east, north = work.local.design[EAST], work.local.design[NORTH]
                offsets(data.tree, work.near, sums.rows, target, out.radius[t], east, north)
                add_products(work.local.design, TERMS, sums.rows)
            status, pearson, strength = select_terms(work, sums, plan, strength, family, grouped)
            if leave_out == plan.leave_out or status == codes.TOO_FEW_ROWS:
                break
            leave_out = plan.leave_out
        out.weight[t] = sums.weight
        if status == codes.TOO_FEW_ROWS:
            continue
        kept = columns = len(work.terms)
        outcome = codes.OK
        for slot in range(len(out.status)):
            q = kept
            if family is None and guarded:
                if slot == 0:
                    kept, columns = measure_kept(work, sums, linear)
                q, pearson = refit_guarded(work, sums, plan, kept, columns, plan.gradients[slot])
            elif plan.selects or plan.gradients[slot] > 0 or status != codes.OK:
                # Variances rest on the last step's weights, which a start must not alter.
                warm = status == outcome == codes.OK and not plan.variances
                sloping = plan.gradients[slot] > 0
                kept, q, pearson, outcome = _refit(work, sums, sloping, family, warm)
            out.status[slot, t] = max(status, outcome)
            if not (guarded or plan.leave_out or out.status[slot, t]):
                mass = 1.0 if len(data.ones) else work.local.gram[0, 0] / sums.kernel
                if is_extrapolated(work.local, q, kept, plan.whole, mass):
                    out.status[slot, t] = codes.EXTRAPOLATED
            out.dispersion[slot, t] = prepare_report(
                data, work, kept, q, sums, pearson, plan, family
            )
            report(work, q, plan, targets, t, out.coefficients[slot, t], out.predictions[slot])
    return len(targets.points)


@compiled
def _take_far(far: Far, t: int, local: Local) -> float:
    """Take a target's far sums. Return the squared distance within which rows are still needed."""
    if not len(far.holes):
        return np.inf
    for row in range(len(local.far)):
        for c in range(0, local.far.shape[1], WIDTH):
            lanes.write(local.far, (row, c), lanes.read(far.totals, (t, row, c)))
    for j in range(len(local.origin)):
        local.origin[j] = far.origins[t, j]
    return far.holes[t]


@compiled
def _load(
    data: Data,
    targets: Targets,
    t: int,
    plan: Plan,
    work: Work,
    count: int,
    leave_out: bool,
    centre_y: bool,
) -> Sums:
    """Fill the design. A lone whitened row stays when it is left out, until `forget` empties it."""
    echoes = targets.echoes
    start, stop = echoes.starts[t], echoes.starts[t + 1]
    echoing = plan.leave_out and stop > start
    alone = targets.starts[t + 1] - targets.starts[t] == 1
    lone = echoing and alone and plan.rule.tuning != JACKKNIFE
    sums = load(data, work.near, count, work.local, leave_out and not lone, centre_y)
    if echoing:
        forget(work.local, work.near, count, echoes.rows, echoes.factors, start, stop)
    for j in range(1, len(work.terms)):
        shift = targets.shifts[t, j - 1] if len(targets.shifts) else 0.0
        work.priors.mean[j] = plan.priors.mean[j] + shift
    return sums


@compiled
def select_terms(
    work: Work, sums: Sums, plan: Plan, strength: float, family: int | None, grouped: bool | None
) -> Selection:
    """Mark each term as kept, dropped or dependent, at a λ that is chosen unless it is given."""
    local, terms, rule = work.local, work.terms, plan.rule
    width = 1 if grouped is None else 3
    q = width * len(terms)
    if sums.weighted < 2 or (plan.selects and rule.tuning == JACKKNIFE and sums.own_stop == 0):
        return Selection(codes.TOO_FEW_ROWS, 0.0, strength)
    flat = has_one_outcome(local, sums.rows, family)
    for a in range(q):
        local.columns[a] = TERMS + a * (3 // width)
        if a > 0 and width == 3 and a % 3 == 0:
            add_products(local.design, TERMS + a, sums.rows)
    if family is None and rule.tuning == REFIT_BIC:
        pearson = guards.fit_all_terms(local, q, width, sums, plan.priors, plan.whole, work.priors)
        status, freedom = codes.OK, guards.freedom(sums, q, plan.priors)
        for a in range(q - width):
            work.path.forced[a] = work.priors.forced[a // width + 1]
    else:
        rank, pearson, status = regress(local, q, sums.rows, family, False)
        freedom = sums.weight
        if sums.weighted <= rank:
            return Selection(codes.TOO_FEW_ROWS, 0.0, strength)
    for j in range(len(terms)):
        work.penalised[j] = local.beta[0] if j == 0 else 0.0
        terms[j] = DROPPED if j > 0 and (flat or plan.selects) else KEPT
        if local.factor[width * j, width * j] == 0:
            terms[j], status = DEPENDENT, max(status, codes.NOT_ESTIMABLE)
    if flat or not plan.selects:
        return Selection(codes.ONE_OUTCOME if flat else status, pearson, strength)
    # An exact fit leaves only rounding, which must not pass for the noise level.
    dispersion = _dispersion(rule, max(pearson, 1e-12 * local.gram[q, q]) / freedom)
    problem = Problem(q, width, sums.rows, rule.alpha)
    largest, converged = start_path(local, work.path, problem, rule.adaptive, family), True
    given = strength >= 0
    if not given and rule.tuning == JACKKNIFE:
        strength, converged = least_own_error(
            local, work.path, problem, largest, sums, family, grouped
        )
    elif not given:
        price = price_of(rule.tuning, sums.weight, dispersion, plan.refit)
        strength, converged = least_score(
            local, work.path, problem, largest, price, family, grouped
        )
    if family is not None or given:  # IRLS must return to that step's working weights.
        # At the first step, a term is on the very point of entering, and rounding would let it.
        firm = 2 * strength if strength == largest else strength
        converged &= fit_penalised(local, work.path, problem, firm, family, grouped)
    unscale(local, work.path, work.path.b, problem)
    for j in range(len(terms)):
        work.penalised[j] = local.beta[width * j]
        if terms[j] == DROPPED and (work.penalised[j] != 0 or work.path.forced[width * (j - 1)]):
            terms[j] = KEPT
    return Selection(status if converged else codes.NOT_CONVERGED, pearson, strength)


@inlined
def _dispersion(rule: Rule, estimate: float) -> float:
    return rule.dispersion or max(estimate, rule.least_dispersion)


@compiled
def _list_kept(work: Work) -> int:
    """Put the kept terms first in the columns, and return their number."""
    kept = 0
    for j in range(len(work.terms)):
        work.local.columns[kept] = TERMS + 3 * j
        kept += work.terms[j] == KEPT
    return kept


@compiled
def _list_gradients(work: Work, kept: int, rows: int) -> int:
    """Add the gradients of the kept terms that have any. Return the number of columns."""
    local, q = work.local, kept
    for a in range(kept):
        column = local.columns[a]
        if not work.priors.flat[(column - TERMS) // 3]:
            local.columns[q], local.columns[q + 1], q = column + 1, column + 2, q + 2
            if a > 0:
                add_products(local.design, column, rows)
    return q


@compiled
def _refit(
    work: Work, sums: Sums, linear: bool, family: int | None, warm: bool
) -> tuple[int, int, float, int]:
    """Fit the kept terms. Return their number, the columns, the Pearson sum and a status."""
    kept, status = _list_kept(work), codes.OK
    if linear and sums.weighted <= 3 * kept:
        linear, status = False, codes.CONSTANT_REFIT
    q = _list_gradients(work, kept, sums.rows) if linear else kept
    _, pearson, outcome = regress(work.local, q, sums.rows, family, warm and status == codes.OK)
    return kept, q, pearson, max(status, outcome)


@compiled
def measure_kept(work: Work, sums: Sums, linear: bool) -> tuple[int, int]:
    """Form the one Gram matrix of all guarded refits. Return the terms and the columns in it."""
    kept = _list_kept(work)
    columns = _list_gradients(work, kept, sums.rows) if linear else kept
    guards.measure(work.local, columns, sums.rows)
    return kept, columns


@compiled
def refit_guarded(
    work: Work, sums: Sums, plan: Plan, kept: int, columns: int, gradients: float
) -> tuple[int, float]:
    """Refit with this share of the gradients. Return the columns and the Pearson sum."""
    local, q = work.local, columns if gradients > 0 else kept
    guards.add_priors(local, q, columns, plan.priors, plan.whole, work.priors, gradients)
    pearson = guards.solve(local, q)
    if plan.selects:
        dispersion = _dispersion(plan.rule, pearson / guards.freedom(sums, q, plan.priors))
        least = plan.priors.least_t_squared * dispersion
        if guards.zero_unsupported(local, q, kept, least, work.priors):
            guards.solve(local, q)
    return q, pearson
