"""The neighbourhoods of many targets, and their sums from moments where they are wide."""

from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.compiling.lanes import WIDTH, aligned, padded
from geogwen.engine.local.design import FAR_PAIRS, Data
from geogwen.engine.local.linalg import in_tiles
from geogwen.engine.local.moments import polynomials
from geogwen.engine.local.moments.sums import Summands, allocate_stack, sum_wide
from geogwen.engine.local.moments.tiles import Circles
from geogwen.engine.local.plan import Far
from geogwen.engine.neighbors.kernels import Kernel
from geogwen.engine.neighbors.nearby import allocate_near, find_radii
from geogwen.engine.neighbors.tree import Tree, group
from geogwen.engine.passes.dispatch import Runner, with_room

_ROOM = 2_000_000  # Numbers in one block's sums.


class Window(NamedTuple):
    """The neighbourhoods of some targets: k nearest rows, or else a radius for each."""

    k: int
    radii: np.ndarray
    neighbors: float  # about how many rows each holds

    @classmethod
    def nearest(cls, k: int, targets: int) -> "Window":
        return cls(k, np.zeros(targets), k)


def with_radii(tree: Tree, where: Window, points: np.ndarray, runner: Runner) -> Window:
    """Return the same neighbourhoods by their radii, so that passes need not rank rows again."""
    if not where.k:
        return where
    radii = np.empty(len(points))
    for block, part in runner.run(
        kth_radii, tree, lambda block: (points[block], where.k), len(points), where.k, lightness=10
    ):
        radii[block] = part
    return Window(0, radii, where.neighbors)


def kth_radii(tree: Tree, points: np.ndarray, k: int) -> np.ndarray:
    radii = np.empty(len(points))

    def run(capacity: int, first: int) -> int:
        return find_radii(tree, points, k, allocate_near(capacity), radii, first)

    with_room(run, len(points), k)
    return radii


class Wanted(NamedTuple):
    """What to sum over which neighbourhoods."""

    kernel: Kernel
    neighbors: float
    weights: tuple[int, int] = 1, 1  # as in `Summands`
    blurred: bool = False  # rows at the very rim of a bisquare may be counted or not


def wide_blocks(tree: Tree, wanted: Wanted, targets: int, columns: int) -> int:
    """Return into how many blocks a wide pass is cut, or 0 if rows are better weighed one by one.

    Rounding depends on the blocks, so their number must not depend on the threads.
    """
    exact = wanted.kernel.power is not None and (tree.chords or not tree.sphere)
    fewest = defaults.MOMENT_NEIGHBORS * np.sqrt(max(tree.points.shape[1] / max(targets, 1), 1))
    if not exact or wanted.neighbors < fewest or targets * wanted.neighbors < defaults.MOMENT_PAIRS:
        return 0
    size = np.clip(targets / 16, 64, np.clip(_ROOM / columns, 64, 1024))
    return 1 << int(np.ceil(np.log2(max(targets / size, 1))))  # Blocks are nodes of the tree.


def pair_columns(p: int) -> int:
    """Return how many columns `Local.far` needs for this many covariates."""
    return padded(FAR_PAIRS + (p + 2) * (p + 3) // 2)


def sum_block(
    data: Data,
    values: np.ndarray | None,
    points: np.ndarray,
    inner: np.ndarray,
    radii: np.ndarray,
    wanted: Wanted,
) -> Far:
    """Sum the `values` (rows, c), or else the products in `data`, from `inner` to the radii."""
    kernel, neighbors, weights, blurred = wanted
    power, p = kernel.power or 0, len(data.table) - 3
    columns = pair_columns(p) if values is None else padded(values.shape[1])
    values = np.empty((0, 0)) if values is None else values
    flat = not data.tree.sphere
    raised = flat and bool(data.tree.boxes[1, :, 2].any() or points[:, 2].any())
    monomials = polynomials.list_monomials(power, weights, flat, raised)
    summands = Summands(data, values, kernel.code, power, weights, *monomials)
    count, order = len(points), group(points).order
    slack = defaults.BLURRED_RIM if blurred and power == 2 else 0.0
    circles = Circles(points[order], radii[order], np.empty(count), inner[order], slack)
    totals = aligned(count, in_tiles(weights[1]), columns, make=np.empty)
    far = Far(totals, np.empty((count, max(p + 1, 0))), inner)

    def run(capacity: int, first: int) -> int:
        totals.fill(0.0)
        work = allocate_stack(summands, count, columns, capacity)
        return count if sum_wide(summands, circles, work, far) else 0

    with_room(run, count, min(3 * neighbors, data.tree.points.shape[1] / 2 + WIDTH))
    back = np.argsort(order)
    return Far(totals[back, : weights[1]], far.origins[back], inner)
