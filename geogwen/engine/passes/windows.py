"""From a bandwidth of any type to the neighbourhood of each target."""

import numpy as np

from geogwen.engine.local import families
from geogwen.engine.local.design import allocate_local
from geogwen.engine.local.radii import solve_radii
from geogwen.engine.neighbors.kernels import KERNELS, UNBOUNDED
from geogwen.engine.neighbors.nearby import allocate_near
from geogwen.engine.neighbors.tree import Tree
from geogwen.engine.passes.dispatch import Runner, with_room
from geogwen.engine.passes.fits import Window, fit_global
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.wide import kth_radii


def expected_neighbors(rows: Rows, model: Model, bandwidth: float) -> float:
    """Return about how many rows a neighbourhood holds, to size the work by."""
    if model.bandwidth_type == "neighbors":
        share = bandwidth / rows.n
    elif model.bandwidth_type == "distance":
        share = 6 * min(bandwidth / rows.extent, 1) ** 2
    else:
        share = 3 * bandwidth
    reach_squared = {"gaussian": 56, "exponential": 1024}.get(model.kernel, 1)
    return min(share * reach_squared, 1) * rows.n


def window(
    rows: Rows, model: Model, bandwidth: float, points: np.ndarray, runner: Runner
) -> Window:
    """Turn a bandwidth of any type into neighbourhoods."""
    kind, kernel = model.bandwidth_type, KERNELS.index(model.kernel)
    neighbors = expected_neighbors(rows, model, bandwidth)
    if kind == "neighbors":
        return Window(int(bandwidth), np.zeros(len(points)), neighbors)
    if kind == "distance":
        return Window(0, np.full(len(points), float(bandwidth)), neighbors)
    if kind == "share":
        goal, fewest = bandwidth * rows.n, int(bandwidth * rows.n)
    else:
        pooled = fit_global(rows, model.family)
        goal, fewest = bandwidth * pooled.dispersion[0, 0] * rows.n, 2 * len(rows.table)
    if model.kernel in UNBOUNDED:  # These take in rows well beyond the radius.
        fewest = 1
    family = families.CODES[model.family] if kind == "residual" else None
    limits = max(goal, 1e-300), min(max(fewest, 1), rows.n), 100 * rows.extent
    settings = kernel, *limits, family
    radii = np.empty(len(points))
    for block, part in runner.run(
        _radii_block,
        rows,
        lambda block: (points[block], settings, kind == "residual", neighbors),
        len(points),
        neighbors,
    ):
        radii[block] = part
    return Window(0, radii, neighbors)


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


def _radii_block(
    rows: Rows,
    points: np.ndarray,
    settings: tuple[int, float, int, float, int | None],
    residuals: bool,
    neighbors: float,
) -> np.ndarray:
    radii = np.empty(len(points))

    def run(capacity: int, first: int) -> int:
        near = allocate_near(capacity)
        local = allocate_local(rows.x.shape[1], capacity) if residuals else None
        return solve_radii(rows.data, points, *settings, near, local, radii, first)

    with_room(run, len(points), neighbors)
    return radii
