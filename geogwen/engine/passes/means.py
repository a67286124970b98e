"""Kernel-weighted means at many targets."""

import numpy as np

from geogwen.engine.local import smoothing
from geogwen.engine.local.design import Data
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.neighbors.nearby import allocate_near
from geogwen.engine.neighbors.tree import Tree
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.fits import Window
from geogwen.engine.passes.wide import Wanted, sum_block, wide_blocks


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
    shared = tree, np.ascontiguousarray(mass), np.ascontiguousarray(values)
    settings = KERNELS.index(kernel), where.k, False in linear, True in linear
    means = np.empty((len(points), len(linear), values.shape[1]))
    facts = np.empty((len(points), 4))
    # Weighing a row costs less here than in a local model, so moments pay later.
    blocks = wide_blocks(tree, kernel, len(points), where.neighbors / 2, values.shape[1] + 1)
    blocks *= linear == (False,)
    if blocks:
        shared = tree, np.empty(0), np.column_stack([mass, values])
    for block, part in runner.run(
        _wide_block if blocks else _smooth_block,
        shared,
        lambda block: (points[block], where.radii[block], settings, where.neighbors),
        len(points),
        where.neighbors * (0.2 + values.shape[1] / 100),
        blocks,
    ):
        means[block], facts[block] = part
    return means, facts


def _smooth_block(
    shared: tuple[Tree, np.ndarray, np.ndarray],
    points: np.ndarray,
    radii: np.ndarray,
    settings: tuple[int, int, bool, bool],
    neighbors: float,
) -> tuple[np.ndarray, np.ndarray]:
    means = np.empty((len(points), sum(settings[2:]), shared[2].shape[1]))
    facts = np.zeros((len(points), 4))
    facts[:, smoothing.RADIUS] = radii

    def run(capacity: int, first: int) -> int:
        work = allocate_near(capacity), np.empty((2, capacity))
        tree, mass, values = shared
        return smoothing.smooth_targets(
            tree, mass, values, points, *settings, *work, facts, means, first
        )

    with_room(run, len(points), neighbors)
    return means, facts


def _wide_block(
    shared: tuple[Tree, np.ndarray, np.ndarray],
    points: np.ndarray,
    radii: np.ndarray,
    settings: tuple[int, int, bool, bool],
    neighbors: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Do the same from moments. The mass is the first column of the values."""
    tree, nothing, values = shared
    data, radii = Data(tree, np.empty((0, 0)), nothing, nothing, nothing), radii.copy()
    far = sum_block(
        data, values, points, np.zeros(len(points)), radii, Wanted(*settings[:2], neighbors)
    )
    mass = far.totals[:, 0, 0]
    own = 1 / np.where(mass > 0, mass, np.nan)
    means = far.totals[:, :, 1 : values.shape[1]] * own[:, None, None]
    return means, np.column_stack([radii, mass, own, np.zeros(len(points))])
