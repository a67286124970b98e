"""The local model, fitted at many targets."""

from typing import Any, NamedTuple

import numpy as np

from geogwen.engine.local import families, guards
from geogwen.engine.local.design import FAR_SQUARED
from geogwen.engine.local.plan import NARROW, Output, Plan, Targets, allocate_output, allocate_work
from geogwen.engine.local.priors import Priors, WholeMap
from geogwen.engine.local.selection import REFIT_BIC, TUNINGS, Rule
from geogwen.engine.local.targets import fit_targets
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.neighbors.nearby import AT_TARGET
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.whole_map import on_link_scale
from geogwen.engine.passes.wide import Wanted, kth_radii, pair_columns, sum_block, wide_blocks


class Window(NamedTuple):
    """The neighbourhoods of some targets: k nearest rows, or else a radius for each."""

    k: int
    radii: np.ndarray
    neighbors: float  # about how many rows each holds


def fit_local(
    rows: Rows,
    model: Model,
    where: Window,
    targets: Targets,
    runner: Runner,
    *,
    linear: tuple[float, ...],
    leave_out: bool = False,
    variances: bool = False,
    rough: bool = False,
) -> Output:
    """Fit the local model at each target.

    `linear` has, for each slot, the share of the gradients that its refit keeps, in rising order.
    `rough` blurs the rim of a wide bisquare. A mean error hardly moves, but a remote place may.
    """
    if targets.x.shape[1] != rows.x.shape[1]:  # Compiled code would write out of bounds.
        raise ValueError("The targets and the rows have different terms.")
    plan = make_plan(rows, model, where, linear, leave_out, variances)
    kinds = families.CODES[model.family], True if model.method == "lagr" else None

    count, blocks = len(targets.points), 0
    wanted = Wanted(plan.kernel, where.neighbors, _far_weights(plan), rough)
    # IRLS, the lasso's scaling and uneven variances all need the rows themselves.
    uneven = variances and rows.unevenness is not None
    if model.family == "gaussian" and model.method != "gwl" and not uneven:
        columns = wanted.weights[1] * pair_columns(rows.x.shape[1])
        blocks = wide_blocks(rows.tree, model.kernel, count, where.neighbors, columns)

    def arguments(block: slice) -> tuple[Any, ...]:
        return targets.part(block), where.radii[block], plan, kinds, wanted, blocks > 0

    out = allocate_output(targets, len(linear), where.radii)
    for block, part in runner.run(_fit_block, rows, arguments, count, where.neighbors, blocks):
        out.radius[block], out.weight[block] = part.radius, part.weight
        out.status[:, block], out.dispersion[:, block] = part.status, part.dispersion
        out.coefficients[:, block] = part.coefficients
        out.predictions[:, targets.starts[block.start] : targets.starts[block.stop]] = (
            part.predictions
        )
    return out


def make_plan(
    rows: Rows,
    model: Model,
    where: Window,
    linear: tuple[float, ...],
    leave_out: bool,
    variances: bool,
) -> Plan:
    rule = Rule(
        float(model.alpha),
        model.method != "gwl",
        TUNINGS.index(model.tuning),
        float(model.dispersion),
        float(model.least_dispersion),
    )
    whole = (
        rows.whole_map if model.family == "gaussian" else on_link_scale(rows.whole_map, rows.mass)
    )
    return Plan(
        KERNELS.index(model.kernel),
        where.k,
        model.method != "gwr",
        rule,
        model.refit,
        np.array(linear, float),
        leave_out,
        variances,
        _priors(model, whole),
        whole,
    )


def _priors(model: Model, whole: WholeMap) -> Priors:
    mean, precision, usual = np.zeros((3, len(whole.values)))
    if model.legacy:
        mean[:], precision[1:] = whole.values, whole.information[1:] * (model.borrowed or 0)
    elif model.priors:
        _, mean[1:], precision[1:], usual[1:] = np.transpose(model.priors)
    return Priors(mean, precision, usual, guards.LEAST_T_SQUARED, model.legacy)


def fit_global(rows: Rows, family: str, *, variances: bool = False) -> Output:
    """Fit one unpenalised model to all rows: the local model, with equal weights everywhere."""
    everything = rows.targets(
        Places(rows.places.points[:1], np.array([0, rows.n]), np.arange(rows.n))
    )
    where = Window(0, np.array([4 * rows.extent]), rows.n)
    model = Model(family=family, kernel="boxcar")
    return fit_local(
        rows, model, where, everything, Runner.serial(), linear=(False,), variances=variances
    )


def _far_weights(plan: Plan) -> tuple[int, int]:
    """Return how many rows of `Local.far` a plan reads: of all columns, and of the kernel's."""
    linear = bool(plan.gradients[-1] > 0)
    if plan.variances:
        return (2 * FAR_SQUARED,) * 2 if linear else (FAR_SQUARED + 1,) * 2
    main = FAR_SQUARED if linear else 1
    return main, FAR_SQUARED + 1 if plan.rule.tuning == REFIT_BIC else main


def _holes(rows: Rows, targets: Targets) -> np.ndarray:
    """Return the squared distance within which each target's own rows and their echoes lie."""
    starts, holes = targets.echoes.starts, np.full(len(targets.points), AT_TARGET)
    owner = np.repeat(np.arange(len(holes)), np.diff(starts))
    gaps = rows.tree.points[:, targets.echoes.rows].T - targets.points[owner]
    np.maximum.at(holes, owner, 1.000001 * np.einsum("ij,ij->i", gaps, gaps))
    return holes


def _fit_block(
    rows: Rows,
    targets: Targets,
    radii: np.ndarray,
    plan: Plan,
    kinds: Any,
    wanted: Wanted,
    wide: bool,
) -> Output:
    out = allocate_output(targets, len(plan.gradients), radii)
    data, (family, grouped), far = rows.data, kinds, NARROW
    if wide:
        if plan.k:
            out.radius[:] = kth_radii(rows.tree, targets.points, plan.k)
        far = sum_block(data, None, targets.points, _holes(rows, targets), out.radius, wanted)
        plan = plan._replace(k=0)

    def run(capacity: int, first: int) -> int:
        work = allocate_work(targets.x.shape[1], capacity, far.totals.shape[1:])
        return fit_targets(data, targets, plan, family, grouped, work, far, out, first)

    with_room(run, len(radii), 0 if wide else min(wanted.neighbors, rows.n / 2))
    return out
