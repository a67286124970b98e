"""What local least squares, without one term or another, leaves of many columns."""

from typing import Any, NamedTuple

import numpy as np

from geogwen.engine.compiling.lanes import aligned, padded
from geogwen.engine.local.guards import POOLED_ROWS
from geogwen.engine.local.linalg import in_tiles
from geogwen.engine.local.partialling import Sweeps, Variants, fit_variants
from geogwen.engine.local.plan import Plan, Targets, allocate_work
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.fits import Window, make_plan
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows


class Residuals(NamedTuple):
    values: np.ndarray  # (rows, v, c)
    unit_leverage: np.ndarray  # (rows, v)


def residuals_without(
    rows: Rows,
    model: Model,
    where: Window,
    dropped: list[int | None],
    columns: np.ndarray,
    runner: Runner,
    *,
    linear: float,
    leave_out: bool,
) -> Residuals:
    """Return the residuals of `columns` (rows, v, c), where fit v lacks the covariate dropped[v].

    They are 0 where a neighbourhood has too few rows.
    """
    count = columns.shape[2]
    values = aligned(*columns.shape[:2], padded(count))
    values[:, :, :count] = columns
    ones = np.ones(rows.n) if rows.ones is None else rows.ones
    along = rows.mass * ones / (rows.mass @ ones**2)
    # The intercept takes up any level, so without it no digits are lost.
    values -= ones[:, None, None] * np.tensordot(along, values, 1)
    pooled = np.zeros((rows.x.shape[1] + 1, *values.shape[1:]))
    if model.guarded:
        pooled[1:] = POOLED_ROWS / rows.n * np.tensordot(rows.x.T * rows.mass, values, 1)
    variants = Variants(np.array([0 if j is None else j + 1 for j in dropped]), values, pooled)
    plan, targets = make_plan(rows, model, where, (linear,), leave_out, False), rows.targets()
    left = Residuals(np.empty(columns.shape), np.empty(columns.shape[:2]))
    for block, (fitted, leverage) in runner.run(
        _block,
        (rows, variants),
        lambda block: (targets.part(block), where.radii[block], plan, where.neighbors),
        len(targets.points),
        3 * where.neighbors,
    ):
        at = slice(targets.starts[block.start], targets.starts[block.stop])
        left.values[at] = np.nan_to_num(values[at] - fitted)[:, :, :count]
        left.unit_leverage[at] = leverage
    return left


def _block(
    shared: tuple[Rows, Variants], targets: Targets, radii: np.ndarray, plan: Plan, neighbors: float
) -> Any:
    rows, variants = shared
    fitted = aligned(len(targets.x), *variants.values.shape[1:])
    fitted.fill(np.nan)
    out = fitted, np.zeros(fitted.shape[:2])

    def run(capacity: int, first: int) -> int:
        work = allocate_work(rows.x.shape[1], capacity)
        q, v = len(work.local.gram), in_tiles(len(variants.dropped))
        sweeps = Sweeps(
            aligned(q, q),
            np.zeros((5, q)),
            np.zeros((v, q)),
            aligned(v, work.local.design.shape[1]),
        )
        return fit_variants(rows.data, targets, plan, variants, radii, work, sweeps, *out, first)

    with_room(run, len(radii), min(neighbors, rows.n / 2))
    return out
