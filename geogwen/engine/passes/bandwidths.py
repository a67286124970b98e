"""The four types of bandwidth: the neighbourhoods that one gives, and those worth trying."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults, status
from geogwen.engine.local.plan import Targets
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_local
from geogwen.engine.passes.glm import fit_global
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.windows import Window, kth_radii, with_radii


def expected_neighbors(rows: Rows, model: Model, bandwidth: float) -> float:
    """Return about how many rows a neighbourhood holds, to size the work by."""
    if model.bandwidth_type == "neighbors":
        share = bandwidth / rows.n
    elif model.bandwidth_type == "distance":
        share = 6 * min(bandwidth / rows.extent, 1) ** 2
    else:
        share = 3 * bandwidth
    return min(share * int(model.kernel.reach**2), 1) * rows.n


def at_most_all(rows: Rows, model: Model, bandwidth: float) -> float:
    """A period may have fewer rows than the neighbours that all periods share."""
    return min(bandwidth, rows.n) if model.bandwidth_type == "neighbors" else bandwidth


def window(
    rows: Rows, model: Model, bandwidth: float, points: np.ndarray, runner: Runner
) -> Window:
    """Turn a bandwidth of any type into neighbourhoods."""
    kind, neighbors = model.bandwidth_type, expected_neighbors(rows, model, bandwidth)
    horizon, everything = rows.tree.horizon, rows.n if kind == "neighbors" else rows.extent
    if horizon < np.inf and model.kernel.power == 0 and bandwidth >= everything:
        # Equal weights on all rows are the whole map's regression, which every part shares.
        return Window(0, np.full(len(points), 2 * rows.extent), neighbors)
    if kind == "neighbors":
        return Window(int(bandwidth), np.zeros(len(points)), neighbors)
    if kind == "distance":
        return Window(0, np.full(len(points), min(float(bandwidth), horizon)), neighbors)
    goal, fewest = bandwidth * rows.n, int(bandwidth * rows.n)
    if kind == "residual":
        goal, fewest = goal * fit_global(rows, model.family).dispersion, 2 * len(rows.table)

    def share_of_goal(chosen: np.ndarray, radii: np.ndarray) -> np.ndarray:
        where, at = Window(0, radii, neighbors), points[chosen]
        if kind == "share":
            total = smooth(rows.tree, np.ones((rows.n, 1)), at, model.kernel, where, runner).mass
        else:
            plain = Model(model.family, kernel=model.kernel)
            out = fit_local(rows, plain, where, Targets.without_rows(at, rows.p), runner)
            varies = out.status.ravel() != status.ONE_OUTCOME
            total = np.nan_to_num(out.dispersion.ravel() * out.weight) * varies
        return total / max(goal, 1e-300)

    # An unbounded kernel takes in rows well beyond its radius.
    fewest = min(max(fewest, 1), rows.n) if model.kernel.is_bounded else 1
    least = with_radii(rows.tree, Window.nearest(fewest, len(points)), points, runner).radii
    radii = _solve_radii(share_of_goal, least, min(100 * rows.extent, horizon))
    return Window(0, np.minimum(radii, horizon), neighbors)


def _solve_radii(share: Callable[..., np.ndarray], least: np.ndarray, most: float) -> np.ndarray:
    """Return the radii (targets,) at which ``share(targets, radii)`` is 1, within these limits.

    It grows about as the radius squared, so the root is found on log scales: bracketed first, then
    by false position (the Illinois variant).
    """
    active, at, last = np.arange(len(least)), np.log(least), np.full(len(least), -1)
    ends, gaps = np.outer([-np.inf, np.inf], np.ones(len(at))), np.zeros((2, len(at)))
    for _ in range(100):
        gap = np.log(np.maximum(share(active, np.exp(at)), np.exp(-20)))
        side = 1 * (gap >= -1e-9)
        ends[side, active], gaps[side, active] = at, gap
        gaps[1 - side, active] /= np.where(side == last, 2, 1)
        (low, high), (under, over) = ends[:, active], gaps[:, active]
        with np.errstate(all="ignore"):
            between = low - under * (high - low) / (over - under)
        at = np.where(high == np.inf, at + np.minimum(0.05 - gap / 2, 0.7), between)
        goes = (np.abs(gap) > 1e-9) & (high - low >= 1e-9) & (low > -np.inf) & (np.exp(low) <= most)
        active, at, last = active[goes], at[goes], side[goes]
        if not len(active):
            break
    return np.exp(np.where(ends[1] < np.inf, ends[1], ends[0]))


class Range(NamedTuple):
    lower: float
    upper: float
    integer: bool
    power: float  # a neighbourhood grows as the bandwidth to this power


def fewest_neighbors(terms: int) -> int:
    return max(defaults.FEWEST_NEIGHBORS, defaults.NEIGHBORS_PER_TERM * (terms + 1))


def in_large_parts(rows: Rows, points: np.ndarray) -> np.ndarray:
    """Say which points share a part with rows enough for the narrowest neighbourhood.

    No bandwidth can help the others, so they must not rule one out.
    """
    if rows.tree.horizon == np.inf:
        return np.ones(len(points), bool)
    return kth_radii(rows.tree, points, min(fewest_neighbors(rows.p), rows.n)) < rows.tree.horizon


def bandwidth_range(rows: Rows, model: Model, terms: int, runner: Runner) -> Range:
    """Return the bandwidths worth trying for a model with this many terms besides the intercept."""
    fewest, most = min(max(fewest_neighbors(terms), model.fewest), rows.n), defaults.MOST_NEIGHBORS
    if model.bandwidth_type == "neighbors":
        return Range(fewest, min(rows.n, most), True, 1)
    widest = min(rows.extent, rows.tree.horizon)
    upper, power = (widest, 2) if model.bandwidth_type == "distance" else (0.9, 1)
    if rows.n > most:
        upper = _typical(rows, model, most, runner)
    return Range(min(_typical(rows, model, fewest, runner), upper), upper, False, power)


def _typical(rows: Rows, model: Model, k: int, runner: Runner) -> float:
    """Return the bandwidth, in the model's own type, that is typical of k nearest neighbours."""
    plain = replace(model.unselected(), kernel=KERNELS["bisquare"], priors=(), borrowed=())
    targets = rows.targets(rows.places.sample(500))
    out = fit_local(rows, plain, Window.nearest(k, len(targets.points)), targets, runner)
    if model.bandwidth_type == "distance":
        return float(np.median(out.radius) / model.kernel.widening)
    share, local = float(np.median(out.weight) / rows.n), out.dispersion[out.dispersion > 0]
    if model.bandwidth_type == "share" or not len(local):
        return share
    overall = fit_global(rows, model.family).dispersion
    return share * float(np.median(local) / overall) if overall > 0 else share
