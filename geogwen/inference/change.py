"""A test of whether each term's effect changes over time.

The times are cut into a few stretches. In each, one regression is fitted to the whole map, and one
to each quarter of it. The differences between stretches are compared with a wild bootstrap that
flips whole cells of places, so noise that nearby places share or that lasts is allowed for.
"""

from typing import NamedTuple

import numpy as np

from geogwen.engine.local import families
from geogwen.engine.neighbors.tree import cuts
from geogwen.engine.passes.rows import Rows
from geogwen.fitting.outcome import Fit

_STRETCHES = 8
_CELLS, _REGIONS = 64, 4


class Changed(NamedTuple):
    p_value: float
    times: np.ndarray  # the middle of each stretch
    values: np.ndarray  # the whole map's coefficient in each, or NaN
    p_overall: float  # for the whole map alone


def _gaussian_rows(fit: Fit) -> Rows:
    """Return the fitted rows, with counts and proportions linearised."""
    rows, family = fit.data.rows, fit.options.family
    if family == "gaussian":
        return rows
    if fit.surface.description.whitened:
        working = fit.surface.rows
        return working.changed(prior=working.mass / fit.overdispersion)
    eta = fit.left_out_estimates.eta
    low, middle, high = np.nanquantile(eta, [0.005, 0.5, 0.995])
    eta = np.clip(np.nan_to_num(eta, nan=middle), low, high)
    mean = families.mean(family, eta)
    variance = families.variance(family, mean)
    return rows.changed(y=eta + (rows.y - mean) / variance, size=rows.size * variance)


def _stretches(rows: Rows) -> np.ndarray:
    """Return each row's stretch: its period, or one of a few with about as many rows each."""
    times = np.asarray(rows.times)
    count = int(np.clip(rows.n // (15 * len(rows.table)), 2, _STRETCHES))
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(distinct) <= count:
        return which
    middles = (np.cumsum(counts) - counts / 2) / rows.n
    return np.unique((middles * count).astype(int), return_inverse=True)[1][which]


def _regress(rows: Rows, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some rows' coefficients, each row's pull (rows, p + 1) on them, and the residuals.

    A term that cannot be estimated has a pull of 0.
    """
    x, roots = (rows.x[at] - rows.x.mean(axis=0)) / rows.x.std(axis=0), np.sqrt(rows.mass[at])
    design = np.column_stack([np.ones(len(at)), x]) * roots[:, None]
    solver = np.linalg.pinv(design, 1e-7)
    beta, room = solver @ (roots * rows.y[at]), 1 - np.einsum("ij,ji->i", design, solver)
    known = np.einsum("ji,ij->j", solver, design) > 1 - 1e-6
    residuals = (roots * rows.y[at] - design @ beta) / np.sqrt(np.maximum(room, 0.05))
    return beta, solver.T * known * (len(at) > 2 * len(beta)), residuals


def without_change(fit: Fit) -> Rows:
    """Return Gaussian rows from which the whole map's change between stretches is taken off."""
    rows = _gaussian_rows(fit)
    stretch, x = _stretches(rows), (rows.x - rows.x.mean(axis=0)) / rows.x.std(axis=0)
    betas = np.array(
        [_regress(rows, np.flatnonzero(stretch == s))[0] for s in range(stretch.max() + 1)]
    )
    change = betas[stretch] - np.average(betas, axis=0, weights=np.bincount(stretch))
    return rows.changed(y=rows.y - change[:, 0] - (change[:, 1:] * x).sum(axis=1))


def changes(fit: Fit, n_boot: int, seed: int | None) -> list[Changed]:
    rows = _gaussian_rows(fit)
    stretch, places = _stretches(rows), rows.places
    cells = _CELLS if len(places.points) >= _CELLS else len(places.points) // _REGIONS * _REGIONS
    cell = np.repeat(np.arange(cells), np.diff(places.starts[cuts(len(places.points), cells)]))
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (cells, n_boot + 1))
    signs[:, 0] = 1
    values, overall = _differences(rows, np.ones(rows.n, bool), stretch, cell, signs)
    region = cell * _REGIONS // cells
    regional = sum(
        _differences(rows, region == r, stretch, cell, signs)[1] for r in range(_REGIONS)
    )
    # The cube root makes these sums of squares near normal, so the two scales can be compared.
    both = np.cbrt(np.array([overall, regional]))
    z = (both - both.mean(axis=2, keepdims=True)) / np.maximum(
        both.std(axis=2, keepdims=True), 1e-12
    )
    either, alone = (
        (ranked >= ranked[:, :1] - 1e-9).mean(axis=1) for ranked in (z.max(axis=0), z[0])
    )
    times = np.asarray(rows.times)
    middles = np.array(
        [np.quantile(times[stretch == s], 0.5, method="lower") for s in range(len(values))]
    )
    values = values / rows.x.std(axis=0)
    return [
        Changed(float(either[j]), middles, values[:, j], float(alone[j]))
        for j in range(len(either))
    ]


def _differences(
    rows: Rows, chosen: np.ndarray, stretch: np.ndarray, cell: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients (stretches, p), and each draw's squared differences (p, draws)."""
    shape = stretch.max() + 1, rows.x.shape[1]
    values, (noise, shares) = np.full(shape, np.nan), np.zeros((2, len(signs), *shape))
    precisions = np.zeros(shape)
    for s in range(shape[0]):
        if len(at := np.flatnonzero(chosen & (stretch == s))):
            beta, pulls, residuals = _regress(rows, at)
            pulls, variances = pulls[:, 1:], (pulls[:, 1:] ** 2).sum(axis=0)
            precisions[s] = 1 / np.where(variances > 0, variances, np.inf)
            values[s] = np.where(variances > 0, beta[1:], np.nan)
            np.add.at(noise[:, s], cell[at], pulls * residuals[:, None])
            np.add.at(shares[:, s], cell[at], pulls**2 * precisions[s])
    weights = precisions / np.maximum(precisions.sum(axis=0), 1e-300)
    gaps = np.nan_to_num(values - np.nansum(values * weights, axis=0))
    # If nothing changes, the gaps are noise too, so each cell takes its share of them.
    parts = noise - noise.sum(axis=0) * shares + gaps * shares
    draws = np.tensordot(signs.T, parts, 1)
    draws -= (draws * weights).sum(axis=1, keepdims=True)
    return values, (draws**2 * precisions).sum(axis=1).T
