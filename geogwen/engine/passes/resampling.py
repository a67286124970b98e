"""How often each term is selected when the rows are reweighted."""

from typing import Any

import numpy as np

from geogwen.engine.local.plan import Plan, Targets, allocate_work
from geogwen.engine.local.resampling import count_selected
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.fits import Window, fit_local, make_plan
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.wide import wide_blocks
from geogwen.engine.passes.windows import with_radii


def times_selected(
    rows: Rows,
    model: Model,
    where: Window,
    points: np.ndarray,
    linear: float,
    draws: np.ndarray,
    runner: Runner,
) -> np.ndarray:
    """Return how many of the draws (draws, rows) of weights select each term (points, p)."""
    counts = np.zeros((len(points), rows.x.shape[1]), np.int64)
    linear = linear if model.guarded or model.method == "lagr" else 0.0
    where = with_radii(rows.tree, where, points, Runner.local(runner.threads))
    wide = model.guarded and wide_blocks(rows.tree, model.kernel, len(points), where.neighbors, 1)
    # Moments, IRLS and the jackknife each leave nothing that the next draw could use but the radii.
    if wide or model.family != "gaussian" or model.tuning == "jackknife":
        targets = Targets.of(points, np.zeros(len(points) + 1, np.int64), rows.x[:0])
        for draw in draws:
            drawn = rows.changed(prior=rows.prior * draw)
            out = fit_local(drawn, model, where, targets, runner, linear=(linear,))
            counts += np.abs(out.coefficients[0, :, 0, 1:]) > 0
        return counts
    grouped = True if model.method == "lagr" else None
    for block, part in runner.run(
        _block,
        (rows, draws, make_plan(rows, model, where, (linear,), False, False)),
        lambda block: (points[block], where.radii[block], grouped, where.neighbors),
        len(points),
        where.neighbors,
        lightness=3 / len(draws),
    ):
        counts[block] = part
    return counts


def _block(
    shared: tuple[Rows, np.ndarray, Plan],
    points: np.ndarray,
    radii: np.ndarray,
    grouped: Any,
    neighbors: float,
) -> np.ndarray:
    rows, draws, plan = shared
    counts = np.zeros((len(points), rows.x.shape[1]), np.int64)

    def run(capacity: int, first: int) -> int:
        work = allocate_work(rows.x.shape[1], capacity)
        return count_selected(rows.data, points, plan, grouped, draws, radii, work, counts, first)

    with_room(run, len(points), min(neighbors, rows.n / 2))
    return counts
