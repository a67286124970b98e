"""The group lasso, over groups of three columns.

A sweep of the groups settles which are in. Sweeps alone crawl on correlated groups, so a Newton
step on those that are in follows each.
"""

import math

import numpy as np

from geogwen.engine.compiling import compiled, inlined
from geogwen.engine.local.linalg import back_substitute, factorise
from geogwen.engine.local.penalties import Path, find_pulls, norm

_MAX_ROUNDS = 500


@compiled
def group_lasso(path: Path, r: int, threshold: float) -> bool:
    """Minimise b'Ab - 2c'b + 2·threshold·Σ‖bg‖, into path.b. Say if that converged."""
    for _ in range(_MAX_ROUNDS):
        find_pulls(path, r)
        if _sweep(path, r, threshold) < 1e-8:  # Unpenalised groups have length 1: this is relative.
            return True
        size = _newton_direction(path, r, threshold)
        share = _step_share(path, size, threshold)
        for i in range(size):
            path.b[path.solver.order[i]] += share * path.vectors[0, i]
    return False


@compiled
def _sweep(path: Path, r: int, threshold: float) -> float:
    """Solve for each group in turn, and return the largest change."""
    system, b, pulls, change = path.system, path.b, path.pulls, 0.0
    for g in range(0, r, 3):
        own = _without_own(path, g, g), _without_own(path, g, g + 1), _without_own(path, g, g + 2)
        new = 0.0, 0.0, 0.0
        if own[0] ** 2 + own[1] ** 2 + own[2] ** 2 > threshold**2 * (1 + 1e-9):
            new = _solve_group(system, g, own, threshold, norm(b, g, 3))
        for i in range(3):
            step, b[g + i] = new[i] - b[g + i], new[i]
            change = max(change, abs(step))
            for a in range(r if step else 0):
                pulls[a] -= step * system[g + i, a]
    return change


@inlined
def _without_own(path: Path, g: int, a: int) -> float:
    """Return the pull on column a if its group, from g, were 0."""
    row, b = path.system[a], path.b
    return path.pulls[a] + row[g] * b[g] + row[g + 1] * b[g + 1] + row[g + 2] * b[g + 2]


@compiled
def _newton_direction(path: Path, r: int, threshold: float) -> int:
    """List the active columns, and put their step in path.vectors[0]. Return their number."""
    b, active, hessian, size = path.b, path.solver.order, path.solver.rows, 0
    for a in range(r):
        active[size] = a
        size += norm(b, a - a % 3, 3) > 0
    for i in range(size):
        for j in range(i + 1):
            hessian[i, j] = path.system[active[i], active[j]]
        first = i - i % 3
        length = norm(b, active[first], 3)
        hessian[size, i] = path.pulls[active[i]] - threshold * b[active[i]] / length
        for j in range(first, i + 1):  # The penalty curves across a group's direction only.
            across = (i == j) - b[active[i]] * b[active[j]] / length**2
            hessian[i, j] += threshold / length * across
    factorise(hessian, size + 1, size, path.solver.shares)
    back_substitute(path.solver.shares, size, size, path.vectors[0])
    return size


@compiled
def _step_share(path: Path, size: int, threshold: float) -> float:
    """Return a share of the step that lowers the objective, and takes no group through 0."""
    b, active, step = path.b, path.solver.order, path.vectors[0]
    share, slope, curvature = 1.0, 0.0, 0.0
    for i in range(size):
        slope += 2 * step[i] * path.pulls[active[i]]
        for j in range(size):
            curvature += step[i] * path.system[active[i], active[j]] * step[j]
    for i in range(0, size, 3):
        g = active[i]
        inward = -(b[g] * step[i] + b[g + 1] * step[i + 1] + b[g + 2] * step[i + 2])
        share = min(share, norm(b, g, 3) ** 2 / inward) if inward > 0 else share
    for _ in range(20):
        rise = share * (share * curvature - slope)
        for i in range(size):
            path.vectors[1, i] = b[active[i]] + share * step[i]
        for i in range(0, size, 3):
            rise += 2 * threshold * (norm(path.vectors[1], i, 3) - norm(b, active[i], 3))
        if rise <= 0:
            return share
        share /= 2
    return 0.0


@compiled
def _solve_group(
    system: np.ndarray, g: int, pull: tuple[float, float, float], threshold: float, length: float
) -> tuple[float, float, float]:
    """Return t·u, where u = (tA + threshold)⁻¹·pull has length 1: Newton's method on 1/‖u‖."""
    x, y, z = pull
    for _ in range(50):
        a, b, c = length * system[g, g], length * system[g, g + 1], length * system[g, g + 2]
        d, e = length * system[g + 1, g + 1], length * system[g + 1, g + 2]
        a, d, f = a + threshold, d + threshold, length * system[g + 2, g + 2] + threshold
        xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
        yy, yz, zz = a * f - c * c, b * c - a * e, a * d - b * b
        scale = 1 / (a * xx + b * xy + c * xz)
        u, v = scale * (xx * x + xy * y + xz * z), scale * (xy * x + yy * y + yz * z)
        w = scale * (xz * x + yz * y + zz * z)
        size = math.sqrt(u * u + v * v + w * w)
        if abs(size - 1) < 1e-9:
            break
        slope = 0.0
        back = xx * u + xy * v + xz * w, xy * u + yy * v + yz * w, xz * u + yz * v + zz * w
        for i in range(3):
            row = system[g + i]
            slope += back[i] * (row[g] * u + row[g + 1] * v + row[g + 2] * w)
        length = max(length + (size - 1) * size * size / (slope * scale), 0.0)
    return length * u, length * v, length * w
