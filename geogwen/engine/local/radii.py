"""Radii that make a local total meet a goal: the sum of the weights, or of squared residuals."""

import math

import numpy as np

from geogwen.engine.compiling import compiled, entry
from geogwen.engine.local.design import TERMS, Data, Local, load
from geogwen.engine.local.regression import has_one_outcome, regress
from geogwen.engine.neighbors.nearby import NO_ROOM, Near, Point, find, target_at


@entry
def solve_radii(
    data: Data,
    points: np.ndarray,
    kernel: int,
    goal: float,
    fewest: int,
    widest: float,
    family: int | None,
    near: Near,
    local: Local | None,
    radii: np.ndarray,
    first: int,
) -> int:
    """Fill radii[first:], and return where it stopped: early, if `near` needs more room.

    The total is that of the residuals if there is a `local` to fit them in. No radius holds under
    `fewest` rows or is over `widest`. Both totals grow about as the radius squared, so the root
    is found on log scales: bracketed first, then by false position (the Illinois variant).
    """
    for t in range(first, len(points)):
        target = target_at(points, t)
        count, radius = find(data.tree, near, target, fewest, widest, 0, np.inf)
        if count == NO_ROOM:
            return t
        at, low, high, low_gap, high_gap, side = math.log(radius), -np.inf, np.inf, 0.0, 0.0, 0
        for _ in range(100):
            total = _total(data, near, local, target, math.exp(at), kernel, family)
            if total < 0:
                return t
            gap = max(math.log(total / goal), -20.0)
            if gap < -1e-9:
                low, low_gap, high_gap = at, gap, high_gap / (2 if side < 0 else 1)
            else:
                high, high_gap, low_gap = at, gap, low_gap / (2 if side > 0 else 1)
            side = -1 if gap < 0 else 1
            if abs(gap) <= 1e-9 or high - low < 1e-9 or low == -np.inf or math.exp(low) > widest:
                break
            if high == np.inf:
                at += min(0.05 - gap / 2, 0.7)
            else:
                at = low - low_gap * (high - low) / (high_gap - low_gap)
        radii[t] = math.exp(high if high < np.inf else low)
    return len(points)


@compiled
def _total(
    data: Data,
    near: Near,
    local: Local | None,
    target: Point,
    radius: float,
    kernel: int,
    family: int | None,
) -> float:
    count = find(data.tree, near, target, 0, radius, kernel, np.inf)[0]
    if count == NO_ROOM:
        return -1.0
    if local is None:
        total = 0.0
        for i in range(count):
            total += near.kernel[i]
        return total
    sums = load(data, near, count, local, False, family is None)
    if has_one_outcome(local, sums.rows, family):
        return 0.0
    q = len(local.origin)
    for a in range(q):
        local.columns[a] = TERMS + 3 * a
    return regress(local, q, sums.rows, family, False)[1]
