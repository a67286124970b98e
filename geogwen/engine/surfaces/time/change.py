"""A test of whether each term's effect changes over time.

It is given rows from which the periods' levels and the slopes' lasting patterns are taken off. The
times are cut into a few stretches. In each, one regression with spatial errors is fitted to the
whole map, and one to each quarter of it. The differences between stretches are compared with a wild
bootstrap that flips whole cells of places at all times, which allows for noise that lasts.
"""

from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.neighbors.tree import cuts
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.estimation import rough_noise
from geogwen.engine.noise.whitening import Whitening, whiten
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.regression import row_products
from geogwen.engine.surfaces.time.periods import without_dependent_terms


class Changed(NamedTuple):
    """For each of p terms."""

    p_values: np.ndarray  # allowing for the number of terms
    p_overall: np.ndarray  # for the whole map alone
    times: np.ndarray  # (stretches,): the middle of each
    values: np.ndarray  # (stretches, p): the whole map's coefficient in each, or NaN


class Stretches(NamedTuple):
    """Gaussian rows, whitened within each stretch, or noise that is new would pass for change."""

    rows: Rows
    of_rows: np.ndarray  # (rows,)
    whitened: list[Whitening]  # of the stretches with places enough
    columns: np.ndarray  # (rows, p + 2): the intercept, the scaled covariates and the response


def whiten_stretches(rows: Rows, runner: Runner) -> Stretches:
    """All have the noise of the middle one."""
    stretch, columns, noise = stretches_of(rows), np.zeros((rows.n, rows.p + 2)), Noise()
    parts = [rows.take(stretch == s) for s in range(stretch.max() + 1)]
    if parts := [part for part in parts if len(part.places.points) >= defaults.STRETCH_PLACES]:
        middle = without_dependent_terms(parts[len(parts) // 2])
        if middle.n > 2 * len(middle.table) and np.ptp(middle.y):
            noise = rough_noise(middle, runner)
    whitened, scale = [whiten(part, noise, runner) for part in parts], rows.x.std(axis=0)
    for white in (one.rows for one in whitened):
        columns[white.index] = np.column_stack([np.asarray(white.ones), white.x / scale, white.y])
    return Stretches(rows, stretch, whitened, columns)


def stretches_of(rows: Rows) -> np.ndarray:
    """Return each row's stretch: its period, or one of a few with about as many rows each."""
    times = np.asarray(rows.times)
    count = int(np.clip(rows.n // (defaults.STRETCH_ROWS * len(rows.table)), 2, defaults.STRETCHES))
    distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(distinct) <= count:
        return which
    middles = (np.cumsum(counts) - counts / 2) / rows.n
    return np.unique((middles * count).astype(int), return_inverse=True)[1][which]


def _regress(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some rows' slopes, each row's pull (rows, p) on them, and the residuals.

    A term that cannot be estimated has a pull of 0.
    """
    design, y = columns[:, :-1], columns[:, -1]
    solver = np.linalg.pinv(design, 1e-7)
    beta, room = solver @ y, 1 - row_products(design, solver.T)
    known = (np.einsum("ji,ij->j", solver, design) > 1 - 1e-6) & (len(y) > 2 * len(beta))
    residuals = (y - design @ beta) / np.sqrt(np.maximum(room, 1 - defaults.MOST_STRETCH_LEVERAGE))
    return beta[1:], (solver.T * known)[:, 1:], residuals


def find_changes(
    stretches: Stretches,
    time_only: np.ndarray,
    n_boot: int = defaults.DRAWS,
    seed: int | None = defaults.SEED,
) -> Changed:
    """Test every term. Those of the `time_only` (p,) are in no stretch, and are not tested."""
    rows, stretch, _, _ = stretches
    count, regions = len(rows.places.points), defaults.CHANGE_REGIONS
    cells = min(defaults.FLIPPED_CELLS, count // regions * regions)
    cell = np.repeat(np.arange(cells), np.diff(rows.places.starts[cuts(count, cells)]))
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (cells, n_boot + 1))
    signs[:, 0] = 1
    values, overall = _differences(stretches, np.ones(rows.n, bool), cell, signs)
    region = cell * regions // cells
    regional = sum(_differences(stretches, region == r, cell, signs)[1] for r in range(regions))
    # The cube root makes these sums of squares near normal, so the two scales can be compared.
    z = np.cbrt(np.array([overall, regional]))
    z = (z - z.mean(axis=2, keepdims=True)) / np.maximum(z.std(axis=2, keepdims=True), 1e-12)
    either, alone = np.full((2, len(time_only)), np.nan)
    # In an exact fit the slopes differ by rounding, and the test would take that as it comes.
    gaps = np.fmax.reduce(values, initial=-np.inf) - np.fmin.reduce(values, initial=np.inf)
    either[~time_only] = np.where(gaps < 1e-6 * rows.y.std(), 1, _step_down(z.max(axis=0)))
    alone[~time_only] = (z[0] >= z[0, :, :1] - 1e-9).mean(axis=1)
    slopes = np.full((len(values), len(time_only)), np.nan)
    slopes[:, ~time_only] = values / rows.x.std(axis=0)
    return Changed(either, alone, middles_of(rows, stretch), slopes)


def middles_of(rows: Rows, stretch: np.ndarray) -> np.ndarray:
    times = (np.asarray(rows.times)[stretch == s] for s in np.unique(stretch))
    return np.array([np.quantile(part, 0.5, method="lower") for part in times])


def _step_down(z: np.ndarray) -> np.ndarray:
    """Return Westfall and Young's (1993) p-values for z (terms, draws), with the data's first."""
    order, adjusted = np.argsort(z[:, 0]), np.empty(len(z))
    largest = np.maximum.accumulate(z[order], axis=0)  # Of each term, and those that are weaker.
    shares = (largest >= z[order, :1] - 1e-9).mean(axis=1)
    adjusted[order] = np.maximum.accumulate(shares[::-1])[::-1]
    return adjusted


def _differences(
    stretches: Stretches, chosen: np.ndarray, cell: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients (stretches, p), and each draw's squared differences (p, draws)."""
    rows, stretch, _, columns = stretches
    shape = stretch.max() + 1, rows.p
    values, (noise, shares) = np.full(shape, np.nan), np.zeros((2, len(signs), *shape))
    precisions = np.zeros(shape)
    for s in range(shape[0]):
        if len(at := np.flatnonzero(chosen & (stretch == s))):
            beta, pulls, residuals = _regress(columns[at])
            variances = (pulls**2).sum(axis=0)
            precisions[s] = 1 / np.where(variances > 0, variances, np.inf)
            values[s] = np.where(variances > 0, beta, np.nan)
            np.add.at(noise[:, s], cell[at], pulls * residuals[:, None])
            np.add.at(shares[:, s], cell[at], pulls**2 * precisions[s])
    weights = precisions / np.maximum(precisions.sum(axis=0), 1e-300)
    gaps = np.nan_to_num(values - np.nansum(values * weights, axis=0))
    # If nothing changes, the gaps are noise too, so each cell takes its share of them.
    parts = noise - noise.sum(axis=0) * shares + gaps * shares
    draws = np.tensordot(signs.T, parts, 1)
    draws -= (draws * weights).sum(axis=1, keepdims=True)
    return values, (draws**2 * precisions).sum(axis=1).T
