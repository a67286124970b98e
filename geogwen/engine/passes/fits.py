"""The local model, fitted at many targets."""

from typing import Any

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.families import Family
from geogwen.engine.local.design import FAR_SQUARED
from geogwen.engine.local.plan import (
    Far,
    GlobalSummary,
    Output,
    Plan,
    Priors,
    Targets,
    allocate_work,
)
from geogwen.engine.local.targets import fit_targets
from geogwen.engine.neighbors.nearby import AT_TARGET
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.global_summary import on_link_scale
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.windows import (
    Wanted,
    Window,
    kth_radii,
    pair_columns,
    sum_block,
    wide_blocks,
)
from geogwen.engine.regression import row_products


def fit_local(
    rows: Rows,
    model: Model,
    where: Window,
    targets: Targets,
    runner: Runner,
    gradients: tuple[float, ...] = (0.0,),
    *,
    leave_out: bool = False,
    variances: bool = False,
    blurred: bool = False,
) -> Output:
    """Fit the local model at each target, with a refit for each share of the `gradients`.

    `blurred` applies to the rim of a wide bisquare. A mean error hardly moves, but a place may.
    """
    if targets.x.shape[1] != rows.p:  # Compiled code would write out of bounds.
        raise ValueError("The targets and the rows have different terms.")
    summary = rows.summary if model.family.is_gaussian else on_link_scale(rows.summary, rows.mass)
    plan = Plan(
        kernel=model.kernel.code,
        k=where.k,
        selector=model.selector,
        dispersion=float(model.dispersion),
        least_dispersion=float(model.least_dispersion),
        gradients=np.array(gradients, float),
        leave_out=leave_out,
        variances=variances,
        priors=_priors(model, summary),
        summary=summary,
    )
    count, blocks = len(targets.points), 0
    wanted = Wanted(model.kernel, where.neighbors, _far_weights(plan), blurred)
    # IRLS, the lasso's scaling and uneven variances all need the rows themselves.
    uneven = variances and rows.unevenness is not None
    if model.family.is_gaussian and model.selector.adaptive and not uneven:
        blocks = wide_blocks(rows.tree, wanted, count, wanted.weights[1] * pair_columns(rows.p))

    def arguments(block: slice) -> tuple[Any, ...]:
        return targets.part(block), where.radii[block], plan, model.family, wanted, blocks > 0

    out = Output.blank(targets, len(gradients), where.radii)
    for block, part in runner.run(_fit_block, rows, arguments, count, where.neighbors, blocks):
        out.fill(block, slice(targets.starts[block.start], targets.starts[block.stop]), part)
    return out


def _fit_block(
    rows: Rows,
    targets: Targets,
    radii: np.ndarray,
    plan: Plan,
    family: Family,
    wanted: Wanted,
    wide: bool,
) -> Output:
    out, data = Output.blank(targets, len(plan.gradients), radii), rows.data
    far, grouped = Far(np.empty((0, 0, 0)), np.empty((0, 0)), np.empty(0)), plan.selector.grouped
    code = family.link.code
    if wide:
        if plan.k:
            out.radius[:] = kth_radii(rows.tree, targets.points, plan.k)
        far = sum_block(data, None, targets.points, _inner(rows, targets), out.radius, wanted)
        plan = plan._replace(k=0)

    def run(capacity: int, first: int) -> int:
        work = allocate_work(rows.p, capacity, far.totals.shape[1:])
        return fit_targets(data, targets, plan, code, grouped or None, work, far, out, first)

    with_room(run, len(radii), 0 if wide else min(wanted.neighbors, rows.n / 2))
    return out


def _priors(model: Model, summary: GlobalSummary) -> Priors:
    mean, precision, usual = np.zeros((3, len(summary.values)))
    if model.legacy:
        mean[:], precision[1:] = summary.values, summary.information[1:] * (model.borrowed or 0)
    elif model.priors:
        _, mean[1:], precision[1:], usual[1:] = np.transpose(model.priors)
    return Priors(mean, precision, usual, defaults.LEAST_T_SQUARED, model.legacy)


def _far_weights(plan: Plan) -> tuple[int, int]:
    """Return how many rows of `Local.far` a plan reads: of all columns, and of the kernel's."""
    linear = bool(plan.gradients[-1] > 0)
    if plan.variances:
        return (2 * FAR_SQUARED,) * 2 if linear else (FAR_SQUARED + 1,) * 2
    main = FAR_SQUARED if linear else 1
    return main, FAR_SQUARED + 1 if plan.selector.guarded else main


def _inner(rows: Rows, targets: Targets) -> np.ndarray:
    """Return the squared distance within which lie all rows that hold a target's own values."""
    inner = np.full(len(targets.points), AT_TARGET)
    owner = np.repeat(np.arange(len(inner)), np.diff(targets.filter.starts))
    gaps = rows.tree.points[:, targets.filter.rows].T - targets.points[owner]
    np.maximum.at(inner, owner, 1.000001 * row_products(gaps, gaps))
    return inner
