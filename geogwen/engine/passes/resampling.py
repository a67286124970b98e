"""How often each term is selected when the rows are reweighted."""

from typing import Any

import numpy as np

from geogwen.engine.local.guards import WholeMap
from geogwen.engine.local.plan import Plan, Targets, allocate_work
from geogwen.engine.local.resampling import Draws, count_selected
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
    resampled = (rows.changed(prior=rows.prior * draw) for draw in draws)
    # Moments, IRLS and the jackknife each leave nothing that the next draw could use but the radii.
    wide = model.guarded and wide_blocks(rows.tree, model.kernel, len(points), where.neighbors, 1)
    if wide or model.family != "gaussian" or model.tuning == "jackknife":
        where = with_radii(rows.tree, where, points, runner)
        targets = Targets.of(points, np.zeros(len(points) + 1, np.int64), rows.x[:0])
        for drawn in resampled:
            out = fit_local(drawn, model, where, targets, runner, linear=(linear,))
            counts += np.abs(out.coefficients[0, :, 0, 1:]) > 0
        return counts
    plan, wholes = make_plan(rows, model, where, (linear,), False, False), np.empty((len(draws), 0))
    if model.guarded:
        plans = (make_plan(drawn, model, where, (linear,), False, False) for drawn in resampled)
        wholes = np.array([np.concatenate(one.whole[:-1], axis=None) for one in plans])
    grouped = True if model.method == "lagr" else None
    for block, part in runner.run(
        _block,
        (rows, draws, wholes),
        lambda block: (points[block], where.radii[block], plan, grouped, where.neighbors),
        len(points),
        where.neighbors,
        lightness=3 / len(draws),
    ):
        counts[block] = part
    return counts


def _block(
    shared: tuple[Rows, np.ndarray, np.ndarray],
    points: np.ndarray,
    radii: np.ndarray,
    plan: Plan,
    grouped: Any,
    neighbors: float,
) -> np.ndarray:
    rows, weights, wholes = shared
    arrays = plan.whole[:-1]
    memory = np.concatenate(arrays, axis=None)
    parts = np.split(memory, np.cumsum([array.size for array in arrays])[:-1])
    plan = plan._replace(
        whole=WholeMap._make([parts[0].reshape(arrays[0].shape), *parts[1:], rows.n])
    )
    draws, counts = (
        Draws(weights, wholes, memory),
        np.zeros((len(points), rows.x.shape[1]), np.int64),
    )

    def run(capacity: int, first: int) -> int:
        work = allocate_work(rows.x.shape[1], capacity)
        return count_selected(rows.data, points, plan, grouped, draws, radii, work, counts, first)

    with_room(run, len(points), min(neighbors, rows.n / 2))
    return counts
