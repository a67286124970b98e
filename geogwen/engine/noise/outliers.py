"""Weights that keep outliers in the response from swaying a fit, for any family.

A row is judged by what the whole-map model expects of it without its place. That model is coarse,
so a row is excused as far as its neighbours are odd in the same way.
"""

import numpy as np
from scipy.spatial import KDTree

from geogwen.engine import defaults
from geogwen.engine.families import Family
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.noise.pilot import MixedPilot, Pilot, with_shapes
from geogwen.engine.noise.rounds import linearise
from geogwen.engine.noise.whitening import whiten
from geogwen.engine.noise.working import Beliefs, fit_dispersion, working_rows
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.windows import Window
from geogwen.engine.whole_map.shapes import Candidates


def robust_weights(
    rows: Rows, family: Family, candidates: Candidates, runner: Runner
) -> np.ndarray:
    """Return each row's weight, from 0 to 1."""
    neighbors, (eta, scores) = _neighbors(rows), _start(rows, family)
    # An outlier that is left in would hide the others, while a sound row soon comes back.
    weights = _weights(rows, scores * defaults.START_STRICTNESS, neighbors, runner)

    def weighted() -> Rows:
        """A doubtful row keeps its place, with next to no weight and a harmless response."""
        expected = family.mean(np.clip(eta, *np.quantile(eta, [0.01, 0.99])))
        weight = rows.weight * np.where(weights < 1, defaults.LEAST_ROBUST, 1)
        return rows.changed(y=np.where(weights < 1, expected, rows.y), weight=weight)

    first = weighted()
    whitening, family, _ = linearise(first, Model(family), "auto", runner, Pilot(first, runner))
    source, noise = whitening.source, whitening.noise
    shapes = with_shapes(source, noise, candidates, runner, family.cases(rows.y))[1].shapes
    pilot = MixedPilot(rows, runner, family)
    for _ in range(defaults.ROBUST_ROUNDS):
        whitening = whiten(source, noise, runner, shapes=shapes)
        kriged, eta, variance, _ = pilot.left_out(whitening, np.empty(0, int))
        eta, variance = eta + kriged.level, kriged.variance + variance
        # A wild covariate makes any prediction look uncertain, which must not excuse its row.
        variance = np.minimum(variance, max(4 * np.quantile(variance, 0.9), 1))
        before, scores = weights, _normal_scores(rows, family, eta, variance)
        weights = _weights(rows, scores, neighbors, runner)
        if np.array_equal(weights < 1, before < 1):
            break
        source = weighted()
        if not family.is_gaussian:
            family = fit_dispersion(family, source, beliefs := Beliefs.of(eta, variance))
            source = working_rows(source, family, beliefs)
    return weights


def _start(rows: Rows, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """Return Huber's regression of the response on the link scale, and its scaled residuals."""
    x = np.clip(rows.x, *np.quantile(rows.x, [0.01, 0.99], axis=0))  # A wild x must not lead.
    x = np.where(rows.shares > 0, rows.x, x)
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    tame, design = (np.c_[np.ones(rows.n), (part - centre) / scale] for part in (x, rows.x))
    y = family.link(_inside(rows, family))
    roots, middle = np.sqrt(rows.weight), np.median(y)
    residuals = roots * (y - middle)
    for _ in range(20):
        limit = 1.35 * _scale(residuals, y)
        scaled = tame.T * rows.weight * limit / np.maximum(np.abs(residuals), limit)
        beta = np.linalg.lstsq(scaled @ tame, scaled @ (y - middle))[0]
        residuals = roots * (y - middle - tame @ beta)
    eta = middle + design @ beta
    # On the link scale, the low side of clumped counts is far the longer.
    sides = [_scale(np.append(residuals[residuals * side > 0], 0), y) for side in (1, -1)]
    variance = np.where(y > eta, *sides) ** 2 / rows.weight
    if family.is_counted:  # Among zeros the scale is 0, though one event is no surprise.
        variance += 1 / family.score_and_information(rows.y, family.mean(eta), rows.size)[1]
    elif family.limits[0] == 0 and family.estimates_scale:
        variance += defaults.START_AMOUNT_VARIANCE
    return eta, (y - eta) / np.sqrt(variance)


def _inside(rows: Rows, family: Family) -> np.ndarray:
    """Return the response, moved off its limits so that it has a link."""
    if family.is_gaussian:
        return rows.y
    lowest, highest = family.limits
    if family.is_counted:
        return (rows.y * rows.size + 0.5) / (rows.size + (highest == 1))
    gaps = np.minimum(rows.y - lowest, highest - rows.y)
    gap = np.median(gaps[gaps > 0]) / 2
    return np.clip(rows.y, lowest + gap, highest - gap)


def _normal_scores(rows: Rows, family: Family, eta: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return how far each row lies in the tail of its belief, in deviations of a normal variable.

    That is the signed root of its deviance, at the linear predictor that is likeliest given both.
    """
    if family.is_gaussian:
        scores = (rows.y - eta) / np.sqrt(1 / rows.weight + variance)
        return scores / _scale(scores, rows.y)
    beliefs = Beliefs.of(eta, np.maximum(variance, 1e-6))
    gap = rows.y - family.mean(beliefs.eta)
    # A count stands for all within half a count of it.
    y = rows.y - np.sign(gap) * np.minimum(np.abs(gap), 0.5 / rows.size) * family.is_counted
    nodes = beliefs.nodes(family, y, rows.size, 1.0)[0]
    likeliest = nodes[len(nodes) // 2]
    squares = family.row_deviance(y, family.mean(likeliest), rows.size)
    squares += (likeliest - beliefs.eta) ** 2 / beliefs.variance
    scores = np.sign(gap) * np.sqrt(np.maximum(squares, 0))
    return scores / max(_scale(scores, scores), 1)


def _scale(residuals: np.ndarray, y: np.ndarray) -> float:
    """Return a standard deviation that a quarter of the rows cannot raise."""
    spread = np.subtract(*np.quantile(y, [0.9, 0.1])) or y.std()
    # An exact fit leaves only rounding, and a response that is mostly 0 leaves next to nothing.
    return float(max(np.quantile(np.abs(residuals), 0.75) / 1.15, 0.01 * spread, 1e-300))


def _neighbors(rows: Rows) -> np.ndarray:
    """Return each row's nearest other rows (rows, k): in a panel, those of its own period."""
    points = rows.tree.points.T
    if rows.times is not None:
        times, period = np.unique(rows.times, return_inverse=True)
        if len(times) <= defaults.EVERY_TIME:
            points = np.column_stack([points, 2 * rows.extent * period])
    found = KDTree(points).query(points, min(defaults.SPOT_NEIGHBORS + 1, rows.n))[1]
    is_own = found == np.arange(rows.n)[:, None]
    is_own[:, -1] |= ~is_own.any(axis=1)
    return found[~is_own].reshape(rows.n, -1)


def _weights(rows: Rows, scores: np.ndarray, neighbors: np.ndarray, runner: Runner) -> np.ndarray:
    """Weigh what is left of each score beside its neighbours', and beside the noise around it."""
    alike = np.sort(scores[neighbors] * np.sign(scores)[:, None], axis=1)
    shared = alike[:, -min(defaults.SPOT_ROWS, alike.shape[1])]
    sizes = np.abs(scores) - np.clip(shared, 0, np.abs(scores))
    points, k = rows.places.points, min(defaults.ROBUST_NEIGHBORS, rows.n)
    weights, where = _falling(sizes), Window.nearest(k, len(points))
    for _ in range(3):
        squares = np.column_stack([weights, weights * np.minimum(np.abs(scores), 1e100) ** 2])
        local = smooth(rows.tree, squares, points, KERNELS["bisquare"], where, runner).means.ravel()
        weights = _falling(sizes / np.fmax(1, np.sqrt(rows.places.to_rows(local))))
    return weights


def _falling(sizes: np.ndarray) -> np.ndarray:
    full, none = defaults.ROBUST_LIMITS
    weights = (1 - np.clip((sizes - full) / (none - full), 0, 1) ** 2) ** 2
    return np.where(weights > 0.01, weights, 0.0)
