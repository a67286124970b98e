"""When a pass sums its neighbourhoods from moments, and those sums for one block of targets."""

from functools import cache
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling.lanes import WIDTH, aligned, padded
from geogwen.engine.local.design import FAR_PAIRS, FAR_SQUARED, Data
from geogwen.engine.local.linalg import in_tiles
from geogwen.engine.local.plan import Far
from geogwen.engine.local.wide import Summands, allocate_stack, sum_wide
from geogwen.engine.neighbors.kernels import KERNELS, POWERS
from geogwen.engine.neighbors.nearby import allocate_near, find_radii
from geogwen.engine.neighbors.polynomials import list_monomials
from geogwen.engine.neighbors.tiles import Circles
from geogwen.engine.neighbors.tree import Tree, group
from geogwen.engine.passes.dispatch import with_room

FEWEST = 500  # Neighbours from which moments pay, if every place is a target.
_WORTH = 1e6  # Pairs of a target and a neighbour below which they do not repay their compiling.
_ROOM = 2_000_000  # Numbers in one block's sums.
_SLACK = 0.05  # Of the squared radius. It changes no weight by over 0.0025.


def wide_blocks(tree: Tree, kernel: str, targets: int, neighbors: float, columns: int) -> int:
    """Return into how many blocks a wide pass is cut, or 0 if rows are better weighed one by one.

    Rounding depends on the blocks, so their number must not depend on the threads.
    """
    exact = kernel in POWERS and (tree.chords or not tree.sphere)
    spacing = np.sqrt(max(tree.points.shape[1] / max(targets, 1), 1))
    if not exact or neighbors < FEWEST * spacing or targets * neighbors < _WORTH:
        return 0
    size = np.clip(targets / 16, 64, np.clip(_ROOM / columns, 64, 1024))
    return 1 << int(np.ceil(np.log2(max(targets / size, 1))))  # Blocks are nodes of the tree.


def pair_columns(p: int) -> int:
    """Return how many columns `Local.far` needs for this many covariates."""
    return padded(FAR_PAIRS + (p + 2) * (p + 3) // 2)


class Wanted(NamedTuple):
    """What to sum over which neighbourhoods."""

    kernel: int
    neighbors: float
    weights: tuple[int, int] = 1, 1  # as in `Summands`
    rough: bool = False  # rows at the very rim of a bisquare may be counted or not


@cache
def _monomials(
    power: int, weights: tuple[int, int], flat: bool
) -> tuple[np.ndarray, tuple[int, int]]:
    needs = [
        (power * (1 + w // FAR_SQUARED), (w % FAR_SQUARED > 0) + (w % FAR_SQUARED > 2))
        for w in range(weights[1])
    ]
    table, ends = list_monomials(needs, flat)
    return table, (ends[weights[0] - 1], ends[-1])


def kth_radii(tree: Tree, points: np.ndarray, k: int) -> np.ndarray:
    radii = np.empty(len(points))
    with_room(
        lambda capacity, first: find_radii(tree, points, k, allocate_near(capacity), radii, first),
        len(points),
        k,
    )
    return radii


def sum_block(
    data: Data,
    values: np.ndarray | None,
    points: np.ndarray,
    holes: np.ndarray,
    radii: np.ndarray,
    wanted: Wanted,
) -> Far:
    """Sum the `values` (rows, c), or else the products in `data`."""
    kernel, neighbors, weights, rough = wanted
    power, p = POWERS[KERNELS[kernel]], len(data.table) - 3
    columns = pair_columns(p) if values is None else padded(values.shape[1])
    values = np.empty((0, 0)) if values is None else values
    summands = Summands(
        data, values, kernel, power, weights, *_monomials(power, weights, not data.tree.sphere)
    )
    count, order = len(points), group(points).order
    slack, found = _SLACK * (rough and power == 2), radii[order]
    circles = Circles(points[order], np.empty(count), holes[order], slack)
    totals = aligned(count, in_tiles(weights[1]), columns, make=np.empty)
    far = Far(totals, np.empty((count, max(p + 1, 0))), holes)

    def run(capacity: int, first: int) -> int:
        totals.fill(0.0)
        work = allocate_stack(summands, count, columns, capacity)
        return count * sum_wide(summands, circles, found, work, far)

    with_room(run, count, min(3 * neighbors, data.tree.points.shape[1] / 2 + WIDTH))
    back = np.argsort(order)
    return Far(totals[back, : weights[1]], far.origins[back], holes)
