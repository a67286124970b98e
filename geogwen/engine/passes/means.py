"""Kernel-weighted means at many targets."""

from typing import Any

import numpy as np

from geogwen.engine.local.design import Data
from geogwen.engine.local.smoothing import Smoothed, allocate_group, smooth_targets
from geogwen.engine.neighbors.kernels import Kernel
from geogwen.engine.neighbors.tree import Tree
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.windows import Wanted, Window, sum_block, wide_blocks, with_radii


def smooth(
    tree: Tree,
    values: np.ndarray,
    points: np.ndarray,
    kernel: Kernel,
    where: Window,
    runner: Runner,
    linear: bool = False,
) -> Smoothed:
    """Return Σw·values[:, 1:] / Σw·values[:, 0] at each point, and if asked, its linear version."""
    where, count, c = with_radii(tree, where, points, runner), len(points), values.shape[1] - 1
    out, wanted = Smoothed.blank(where.radii, 1 + linear, c), Wanted(kernel, where.neighbors)
    # Weighing a row costs far less here than in a local model, so moments pay later.
    blocks = 0 if linear else wide_blocks(tree, Wanted(kernel, where.neighbors / 5), count, c + 1)
    shared, lightness = (tree, np.ascontiguousarray(values)), 10 / (1 + c / 20)

    def arguments(block: slice) -> tuple[Any, ...]:
        return points[block], where.radii[block], wanted, 1 + linear

    run = _from_moments if blocks else _row_by_row
    for block, part in runner.run(
        run, shared, arguments, count, where.neighbors, blocks, lightness
    ):
        out.means[block], out.own[block], out.mass[block] = part.means, part.own, part.mass
    return out


def _row_by_row(
    shared: tuple[Tree, Any], points: np.ndarray, radii: np.ndarray, wanted: Wanted, slots: int
) -> Smoothed:
    (tree, values), c = shared, shared[1].shape[1] - 1
    out = Smoothed.blank(radii, slots, c)

    def run(capacity: int, first: int) -> int:
        work = allocate_group(c, capacity)
        return smooth_targets(tree, values, points, wanted.kernel.code, work, out, first)

    with_room(run, len(points), wanted.neighbors)
    return out


def _from_moments(
    shared: tuple[Tree, Any], points: np.ndarray, radii: np.ndarray, wanted: Wanted, slots: int
) -> Smoothed:
    data, values = Data(shared[0], np.empty((0, 0)), *np.empty((3, 0))), shared[1]
    totals = sum_block(data, values, points, np.zeros(len(points)), radii, wanted).totals
    own = 1 / np.where(totals[:, :, 0] > 0, totals[:, :, 0], np.nan)
    return Smoothed(totals[:, :, 1 : values.shape[1]] * own[..., None], own, totals[:, 0, 0], radii)
