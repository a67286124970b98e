"""The local model, fitted at many targets."""

from typing import Any, NamedTuple

import numpy as np

from geogwen.engine.local import families
from geogwen.engine.local.plan import Output, Plan, Targets, allocate_output, allocate_work
from geogwen.engine.local.selection import TUNINGS, Rule
from geogwen.engine.local.targets import fit_targets
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.whole_map import on_link_scale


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
) -> Output:
    """Fit the local model at each target.

    `linear` has, for each slot, the share of the gradients that its refit keeps, in rising order.
    """
    if targets.x.shape[1] != rows.x.shape[1]:  # Compiled code would write out of bounds.
        raise ValueError("The targets and the rows have different terms.")
    rule = Rule(
        float(model.alpha),
        model.method != "gwl",
        TUNINGS.index(model.tuning),
        float(model.dispersion),
        float(model.least_dispersion),
    )
    borrowed = np.append(0.0, model.borrowed or np.zeros(rows.x.shape[1]))
    whole = (
        rows.whole_map if model.family == "gaussian" else on_link_scale(rows.whole_map, rows.mass)
    )
    plan = Plan(
        KERNELS.index(model.kernel),
        where.k,
        model.method != "gwr",
        rule,
        model.refit,
        np.array(linear, float),
        leave_out,
        variances,
        whole._replace(borrowed=borrowed),
    )
    kinds = families.CODES[model.family], True if model.method == "lagr" else None

    def arguments(block: slice) -> tuple[Any, ...]:
        return targets.part(block), where.radii[block], plan, kinds, where.neighbors

    out = allocate_output(targets, len(linear), where.radii)
    count = len(targets.points)
    for block, part in runner.run(_fit_block, rows, arguments, count, where.neighbors):
        out.radius[block], out.weight[block] = part.radius, part.weight
        out.status[:, block], out.dispersion[:, block] = part.status, part.dispersion
        out.coefficients[:, block] = part.coefficients
        out.predictions[:, targets.starts[block.start] : targets.starts[block.stop]] = (
            part.predictions
        )
    return out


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


def _fit_block(
    rows: Rows, targets: Targets, radii: np.ndarray, plan: Plan, kinds: Any, neighbors: float
) -> Output:
    p = targets.x.shape[1]
    out = allocate_output(targets, len(plan.gradients), radii)
    data, (family, grouped) = rows.data, kinds

    def run(capacity: int, first: int) -> int:
        work = allocate_work(p, capacity)
        return fit_targets(data, targets, plan, family, grouped, work, out, first)

    with_room(run, len(radii), min(neighbors, rows.n / 2))
    return out
