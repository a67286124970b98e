"""How often each term is selected when the rows are reweighted."""

from typing import Any

import numpy as np

from geogwen.engine.local.guards import WholeMap
from geogwen.engine.local.plan import Output, Plan, Targets, allocate_output, allocate_work
from geogwen.engine.local.resampling import Draws, count_selected
from geogwen.engine.local.targets import fit_targets
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.fits import Window, fit_local, make_plan
from geogwen.engine.passes.mixtures import count_tiles, reweighted_sums
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.wide import wide_blocks
from geogwen.engine.passes.windows import with_radii

_Shared = tuple[Rows, np.ndarray, list[Plan]]  # A guarded model has a plan for each draw.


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
    where = with_radii(rows.tree, where, points, Runner.local(runner.threads))
    wide = model.guarded and wide_blocks(rows.tree, model.kernel, len(points), where.neighbors, 1)
    wide = wide and model.method != "gwl"  # Its scaling needs the rows themselves.
    tiles = count_tiles(len(points), where.neighbors) if wide else 0
    # IRLS and the jackknife each leave nothing that the next draw could use but the radii.
    if (wide and not tiles) or model.family != "gaussian" or model.tuning == "jackknife":
        for drawn in resampled:
            out = fit_local(drawn, model, where, _bare(points, rows), runner, linear=(linear,))
            counts += _selected(out)
        return counts
    if model.guarded:
        plans = [make_plan(drawn, model, where, (linear,), False, False) for drawn in resampled]
    else:
        plans = [make_plan(rows, model, where, (linear,), False, False)]
    grouped = True if model.method == "lagr" else None
    for block, part in runner.run(
        _wide_block if tiles else _narrow_block,
        (rows, draws, [plan._replace(sets_only=True) for plan in plans]),
        lambda block: (points[block], where.radii[block], grouped, where.neighbors),
        len(points),
        where.neighbors,
        tiles,
        lightness=3 / len(draws),
    ):
        counts[block] = part
    return counts


def _bare(points: np.ndarray, rows: Rows) -> Targets:
    return Targets.of(points, np.zeros(len(points) + 1, np.int64), rows.x[:0])


def _selected(out: Output) -> np.ndarray:
    return np.abs(out.coefficients[0, :, 0, 1:]) > 0


def _wide_block(
    shared: _Shared, points: np.ndarray, radii: np.ndarray, grouped: Any, neighbors: float
) -> np.ndarray:
    rows, draws, plans = shared
    targets, p = _bare(points, rows), rows.x.shape[1]
    linear = bool(plans[0].gradients[0] > 0)
    sums = reweighted_sums(
        rows, draws, points, Window(0, radii, neighbors), plans[0].kernel, linear
    )
    counts, work = np.zeros((len(points), p), np.int64), None
    for plan, far in zip(plans, sums, strict=False):
        work = work or allocate_work(p, 128, far.totals.shape[1:])
        out = allocate_output(targets, 1, radii)
        fit_targets(rows.data, targets, plan, None, grouped, work, far, out, 0)
        counts += _selected(out)
    return counts


def _narrow_block(
    shared: _Shared, points: np.ndarray, radii: np.ndarray, grouped: Any, neighbors: float
) -> np.ndarray:
    rows, weights, plans = shared
    wholes = np.array([np.concatenate(plan.whole[:-1], axis=None) for plan in plans])
    memory, arrays = wholes[0].copy(), plans[0].whole[:-1]
    parts = np.split(memory, np.cumsum([array.size for array in arrays])[:-1])
    whole = WholeMap._make([parts[0].reshape(arrays[0].shape), *parts[1:], rows.n])
    plan = plans[0]._replace(whole=whole)
    draws = Draws(weights, wholes if len(plans) > 1 else np.empty((len(weights), 0)), memory)
    counts = np.zeros((len(points), rows.x.shape[1]), np.int64)

    def run(capacity: int, first: int) -> int:
        work = allocate_work(rows.x.shape[1], capacity)
        return count_selected(rows.data, points, plan, grouped, draws, radii, work, counts, first)

    with_room(run, len(points), min(neighbors, rows.n / 2))
    return counts
