"""The one local model, which serves fitting, cross-validation and prediction.

At each target: find the neighbours, load them, select terms, refit those, and report.
"""

import numpy as np

from geogwen.engine import status as codes
from geogwen.engine.canonical import Code
from geogwen.engine.compiling import compiled, entry, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.local.design import Data, Local, Sums, add_offsets, load, project_out
from geogwen.engine.local.plan import Far, Flag, Output, Plan, Targets, Work
from geogwen.engine.local.refitting import Refit, refit_terms
from geogwen.engine.local.reporting import is_extrapolated, prepare_variances, report
from geogwen.engine.local.selection import select_terms
from geogwen.engine.neighbors.nearby import NO_ROOM, find, target_at


@entry
def fit_targets(
    data: Data,
    targets: Targets,
    plan: Plan,
    family: Code,
    grouped: Flag,
    work: Work,
    far: Far,
    out: Output,
    first: int,
) -> int:
    """Fit the targets from `first` on. Return where it stopped: early, if `work` needs more room.

    `family` and `grouped` stand alone because numba prunes only an argument that is None.
    """
    for t in range(first, len(targets.points)):
        target, inner = target_at(targets.points, t), _take_far(far, t, work.local)
        radius = out.radius[t]
        count, radius = find(data.tree, work.near, target, plan.k, radius, plan.kernel, inner)
        if count == NO_ROOM:
            return t
        # The jackknife picks λ without the target's rows, then fits with them at that λ.
        leave_out, strength = plan.leave_out or plan.selector.jackknife, -1.0
        while True:
            sums = _load(data, targets, t, plan, work, count, leave_out, family is None)
            if plan.gradients[len(plan.gradients) - 1] > 0:
                add_offsets(data.tree, work.near, work.local, sums.rows, target, radius)
            status, pearson, strength = select_terms(work, sums, plan, strength, family, grouped)
            if leave_out == plan.leave_out or status == codes.TOO_FEW_ROWS:
                break
            leave_out = plan.leave_out
        out.radius[t], out.weight[t] = radius, sums.weight
        if status == codes.TOO_FEW_ROWS:
            continue
        refit = Refit(len(work.terms), len(work.terms), pearson, codes.OK)
        for slot in range(len(plan.gradients)):
            refit = refit_terms(work, sums, plan, slot, status, refit, family)
            out.status[t, slot] = max(status, refit.status)
            checked = not (plan.selector.guarded or plan.leave_out or out.status[t, slot])
            if checked and is_extrapolated(data, work.local, sums, refit, plan.summary):
                out.status[t, slot] = codes.EXTRAPOLATED
            out.dispersion[t, slot] = prepare_variances(data, work, sums, plan, refit, family)
            report(work, refit.q, plan, targets, t, slot, out)
    return len(targets.points)


@compiled
def _take_far(far: Far, t: int, local: Local) -> float:
    """Take a target's far sums. Return the squared distance within which rows are still needed."""
    if not len(far.inner):
        return np.inf
    for row in range(len(local.far)):
        for c in range(0, local.far.shape[1], WIDTH):
            lanes.write(local.far, (row, c), lanes.read(far.totals, (t, row, c)))
    for j in range(len(local.origin)):
        local.origin[j] = far.origins[t, j]
    return far.inner[t]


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
    """Fill the design and the priors' means. A left-out, lone, whitened row is emptied instead."""
    whitened = plan.leave_out and targets.filter.starts[t + 1] > targets.filter.starts[t]
    alone = targets.starts[t + 1] - targets.starts[t] == 1
    stays = whitened and alone and not plan.selector.jackknife
    sums = load(data, work.near, count, work.local, leave_out and not stays, centre_y)
    if whitened:
        project_out(work.local, work.near, count, targets.filter, t)
    for j in range(1, len(work.terms)):
        shift = targets.shifts[t, j - 1] if len(targets.shifts) else 0.0
        work.mean[j] = plan.priors.mean[j] + shift
    return sums
