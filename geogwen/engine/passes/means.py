"""Kernel-weighted means at many targets."""

import numpy as np

from geogwen.engine.local import smoothing
from geogwen.engine.local.design import Data
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.neighbors.tree import Tree
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.fits import Window
from geogwen.engine.passes.wide import Wanted, sum_block, wide_blocks
from geogwen.engine.passes.windows import with_radii

_Shared = tuple[Tree, np.ndarray, np.ndarray]


def smooth(
    tree: Tree,
    mass: np.ndarray,
    values: np.ndarray,
    points: np.ndarray,
    kernel: str,
    where: Window,
    runner: Runner,
    linear: tuple[bool, ...] = (False,),
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means (targets, slots, c) and facts (targets, 4) of `smooth_targets`."""
    where, count = with_radii(tree, where, points, runner), len(points)
    means, facts = np.empty((count, len(linear), values.shape[1])), np.empty((count, 4))
    shared = tree, np.ascontiguousarray(mass), np.ascontiguousarray(values)
    # Weighing a row costs far less here than in a local model, so moments pay later.
    blocks = wide_blocks(tree, kernel, count, where.neighbors / 5, values.shape[1] + 1)
    blocks *= linear == (False,)
    if blocks:
        shared = tree, np.empty(0), np.column_stack([mass, values])
    settings = KERNELS.index(kernel), False in linear, True in linear
    for block, part in runner.run(
        _wide_block if blocks else _smooth_block,
        shared,
        lambda block: (points[block], where.radii[block], settings, where.neighbors),
        count,
        where.neighbors,
        blocks,
        lightness=10 / (1 + values.shape[1] / 20),
    ):
        means[block], facts[block] = part
    return means, facts


def _smooth_block(
    shared: _Shared,
    points: np.ndarray,
    radii: np.ndarray,
    settings: tuple[int, bool, bool],
    neighbors: float,
) -> tuple[np.ndarray, np.ndarray]:
    columns = shared[2].shape[1]
    means, facts = np.empty((len(points), sum(settings[1:]), columns)), np.zeros((len(points), 4))
    facts[:, smoothing.RADIUS] = radii

    def run(capacity: int, first: int) -> int:
        work = smoothing.allocate_group(columns, capacity)
        return smoothing.smooth_targets(*shared, points, *settings, work, facts, means, first)

    with_room(run, len(points), neighbors)
    return means, facts


def _wide_block(
    shared: _Shared,
    points: np.ndarray,
    radii: np.ndarray,
    settings: tuple[int, bool, bool],
    neighbors: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Do the same from moments. The mass is the first column of the values."""
    tree, nothing, values = shared
    data = Data(tree, np.empty((0, 0)), nothing, nothing, nothing)
    totals = sum_block(
        data, values, points, np.zeros(len(points)), radii, Wanted(settings[0], neighbors)
    ).totals
    mass = totals[:, 0, 0]
    own = 1 / np.where(mass > 0, mass, np.nan)
    means = totals[:, :, 1 : values.shape[1]] * own[:, None, None]
    return means, np.column_stack([radii, mass, own, own])
