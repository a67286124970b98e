"""Weights that keep outliers in the response from swaying a fit.

They come from a model of their own, which no option but the time changes. So they are the same for
every method, and a fit that is given its own settings comes out the same.
"""

from dataclasses import replace

import numpy as np

from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.neighbors.tree import group
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.windows import Window
from geogwen.engine.surfaces.base import Surface
from geogwen.errors import InputError
from geogwen.fitting.over_time import choose_surface
from geogwen.fitting.reading import expand
from geogwen.fitting.task import Task, default_options
from geogwen.prepare.observations import Observations, check_information
from geogwen.prepare.options import Options

FULL, NONE = 3.0, 5.0  # In standard deviations: a row's weight falls from 1 to 0 between these.
_GROSS = 8.0  # Beyond this from one regression for the whole map, a row starts with no weight.
_ROUNDS, _SEARCHES = 4, 2
_SETTLED = 0.003  # The mean change of a weight.
_AROUND = 80  # Rows that show how noisy a part of the map is.
_LEAST = 1e-4  # The weight of rows that the model cannot do without.


def with_robust_weights(data: Observations, options: Options, runner: Runner) -> Observations:
    """Return the data with a weight on each row, by its left-out residual."""
    rows = data.rows
    pilot = replace(
        default_options(options), method="gwal", alpha=1.0, local_linear=[0.5], constant=[]
    )
    weights = _start(rows)
    for number in range(_ROUNDS):
        weighted = _weighted(data, options, weights)
        surface = choose_surface(Task(weighted, pilot, runner, legacy=True)).surface
        before = weights
        weights = _weights(rows, _residuals(data, weighted, surface, runner), runner)
        settled = np.abs(weights - before).mean() < _SETTLED
        if settled and (weights == 0).sum() <= (before == 0).sum():
            break
        if number + 1 >= _SEARCHES:
            chosen = surface.description
            bandwidth = min(chosen.bandwidth or 0, float(np.count_nonzero(weights)))
            pilot = replace(pilot, bandwidth=[bandwidth], time_bandwidth=chosen.span)
    return _weighted(data, options, weights)


def _weighted(data: Observations, options: Options, weights: np.ndarray) -> Observations:
    """`weights` are in the order of data.rows. Other rows get NaN."""
    full = expand(weights[np.argsort(data.rows.index)], data.status == 0)
    weighted = replace(data, robust=full)
    try:
        check_information(weighted, options)
    except InputError:  # Such as a category whose few rows are all odd.
        return replace(data, robust=np.maximum(full, _LEAST))
    return weighted


def _scale(residuals: np.ndarray, rows: Rows) -> float:
    """Return a standard deviation that a quarter of the rows cannot raise."""
    sizes = np.abs(residuals[np.isfinite(residuals)])
    spread = np.subtract(*np.quantile(rows.y, [0.9, 0.1])) or rows.y.std()
    # An exact fit leaves only rounding, and a response that is mostly 0 leaves next to nothing.
    return float(max(np.quantile(sizes, 0.75) / 1.15 if len(sizes) else 0, 0.01 * spread))


def _start(rows: Rows) -> np.ndarray:
    """Set aside what is gross beside a global fit. It would spoil its neighbours' residuals."""
    x = np.clip(rows.x, *np.quantile(rows.x, [0.01, 0.99], axis=0))  # A wild x must not lead.
    x = np.where(rows.shares > 0, rows.x, x)
    centre, scale = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    tame, design = (
        np.column_stack([np.ones(rows.n), (part - centre) / scale]) for part in (x, rows.x)
    )
    roots, y = np.sqrt(rows.weight), rows.y - np.median(rows.y)
    residuals = roots * y
    for _ in range(20):  # Huber's weights.
        limit = 1.35 * _scale(residuals, rows)
        scaled = tame.T * rows.weight * limit / np.maximum(np.abs(residuals), limit)
        beta = np.linalg.lstsq(scaled @ tame, scaled @ y)[0]
        residuals = roots * (y - tame @ beta)
    return 1.0 * (roots * np.abs(y - design @ beta) < _GROSS * _scale(residuals, rows))


def _residuals(
    data: Observations, weighted: Observations, surface: Surface, runner: Runner
) -> np.ndarray:
    """Return each of data.rows' left-out residuals, over the deviation expected of it."""
    eta, variance = np.full((2, len(data.y)), np.nan)
    found = surface.left_out(runner)
    eta[weighted.positions], variance[weighted.positions] = found.eta, found.eta_variance
    if len(aside := np.setdiff1d(data.used, weighted.used)):
        found = surface.estimate(group(data.spots[aside]), data.x[aside], runner, variances=True)
        eta[aside], variance[aside] = found.eta, found.eta_variance
    # A wild covariate makes any prediction look uncertain, which must not excuse its row.
    variance = np.nan_to_num(variance[data.positions])
    variance = np.minimum(variance, max(4 * np.quantile(variance, 0.9), 1))
    return (data.rows.y - eta[data.positions]) / np.sqrt(1 / data.rows.weight + variance)


def _weights(rows: Rows, residuals: np.ndarray, runner: Runner) -> np.ndarray:
    """Weigh each residual beside the others, or beside those around it if they are larger."""
    usual, sizes = _scale(residuals, rows), np.nan_to_num(np.abs(residuals))
    points, k = rows.places.points, min(_AROUND, rows.n)
    weights, where = _falling(sizes / usual), Window.nearest(k, len(points))
    for _ in range(3):
        squares = np.column_stack([weights, weights * np.minimum(sizes, 1e100) ** 2])
        local = smooth(rows.tree, squares, points, KERNELS["bisquare"], where, runner).means.ravel()
        weights = _falling(sizes / np.fmax(usual, np.sqrt(rows.places.to_rows(local))))
    return weights


def _falling(sizes: np.ndarray) -> np.ndarray:
    weights = (1 - np.clip((sizes - FULL) / (NONE - FULL), 0, 1) ** 2) ** 2
    return np.where(weights > 0.01, weights, 0.0)
