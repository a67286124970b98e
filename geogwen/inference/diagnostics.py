"""Checks on a fit: local collinearity, influential rows, and pattern left in the residuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, spatial, special

from geogwen.engine.neighbors.tree import Places
from geogwen.fitting.outcome import Fit
from geogwen.fitting.tables import tabulate

STRONG_VIF = 10
_MORAN_NEIGHBORS = 8


def local_collinearity(fit: Fit, places: Places, x: np.ndarray) -> np.ndarray:
    """Return each place's condition number, then the VIFs of x (rows, p): (places, p + 1)."""
    surface, rows = fit.surface, fit.data.rows
    p, runner = x.shape[1], fit.runner()
    z = np.column_stack([np.ones(rows.n), (x - x.mean(axis=0)) / x.std(axis=0)])
    radii = fit.tables.radius[fit.data.positions[places.first_rows]]
    results = np.full((len(radii), p + 1), np.inf)
    flat, unknown = np.zeros(results.shape, bool), np.zeros(len(radii), bool)
    step = max(20_000_000 // (p + 1) ** 2, 1)
    for start in range(0, len(radii), step):
        at = slice(start, start + step)
        part = places.take(at)
        products = (np.column_stack([rows.weight, z * (rows.weight * one)[:, None]]) for one in z.T)
        moments = np.stack(
            [surface.local_means(one, part, radii[at], runner) for one in products], 1
        )
        unknown[at] = np.isnan(moments).any(axis=(1, 2))
        moments = np.nan_to_num(moments)
        covariance = moments[:, 1:, 1:] - moments[:, 1:, :1] * moments[:, :1, 1:]
        variance = np.einsum("nii->ni", covariance)
        varies = variance > 1e-12 * np.einsum("nii->ni", moments)[:, 1:]
        scale = np.where(varies, 1 / np.sqrt(np.where(varies, variance, 1)), 0)
        # A term that does not vary nearby follows no other term.
        correlation = covariance * scale[:, :, None] * scale[:, None] + np.eye(p) * ~varies[:, None]
        values, vectors = np.linalg.eigh(correlation)
        flat[at, 1:] = ~varies
        values = np.maximum(values, 1e-15)
        results[at, 0] = np.sqrt(values[:, -1] / values[:, 0]) if p else 1
        results[at, 1:] = (vectors**2 / values[:, None]).sum(axis=2)
        results[at, 0][values.min(axis=1, initial=1) < 1e-12] = np.inf
    return np.where(flat | unknown[:, None], np.nan, np.where(results < 1e11, results, np.inf))


def collinearity(fit: Fit) -> pd.DataFrame:
    values = local_collinearity(fit, fit.places, fit.data.rows.x)[fit.places.of_rows()]
    return by_row(fit, values, ["condition_number", *(f"vif_{name}" for name in fit.names[1:])])


def influence(fit: Fit) -> pd.DataFrame:
    at, leverage = fit.data.positions, fit.tables.leverage
    if np.isnan(leverage).all():  # A multiscale fit from an earlier release.
        leverage = tabulate(fit.data, fit.options, fit.surface, fit.runner())[1].leverage
    leverage = np.clip(leverage[at], 0, None)
    rest = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        standardised = pearson_residuals(fit) / np.sqrt(fit.tables.dispersion[at] * rest)
        if fit.surface.description.whitened:  # A row is unusual beside what its neighbours predict.
            found, rows = fit.left_out_estimates, fit.surface.rows
            variance = found.dispersion * (1 / rows.mass + found.eta_variance)
            standardised = (rows.y - found.eta) / np.sqrt(variance)
    cook = standardised**2 * leverage / (fit.trace * rest)
    values = np.column_stack([standardised, leverage, cook])
    return by_row(fit, values, ["std_resid", "leverage", "cooks_d"])


def by_row(fit: Fit, values: np.ndarray, columns: list[str]) -> pd.DataFrame:
    """Return values in the engine's order as a table on the layer's index."""
    full = np.full((len(fit.data.layer), len(columns)), np.nan)
    full[fit.data.positions] = values
    return pd.DataFrame(full, index=fit.data.layer.index, columns=columns)


def pearson_residuals(fit: Fit) -> np.ndarray:
    rows, mean = fit.data.rows, fit.tables.mean[fit.data.positions]
    return (rows.y - mean) * np.sqrt(rows.weight / fit.family.row_variance(mean, rows.size))


def plain_residuals(fit: Fit) -> np.ndarray:
    """Return what is left of each row once the model's own noise is allowed for."""
    if fit.surface.description.whitened:
        return fit.surface.white_residuals(fit.runner())[0]
    return pearson_residuals(fit)


class Moran(NamedTuple):
    statistic: float
    p_value: float  # against clustering, by the normal approximation


def moran(fit: Fit) -> Moran:
    """Return Moran's I of each location's mean residual, among its 8 nearest locations."""
    places = fit.data.rows.places
    residuals = plain_residuals(fit)
    means = np.add.reduceat(residuals, places.starts[:-1]) / places.counts
    points, values = places.points[np.isfinite(means)], means[np.isfinite(means)]
    n, k = len(values), _MORAN_NEIGHBORS
    if n < k + 3 or not values.std():
        return Moran(np.nan, np.nan)
    nearest = spatial.KDTree(points).query(points, k + 1)[1][:, 1:]
    weights = sparse.csr_array(
        (np.full(n * k, 1 / k), nearest.ravel(), np.arange(n + 1) * k), (n, n)
    )
    centred = values - values.mean()
    statistic = centred @ (weights @ centred) / (centred @ centred)
    pairs = (weights + weights.T).power(2).sum() / 2
    margins = ((1 + weights.sum(axis=0)) ** 2).sum()
    variance = (n * pairs - margins + 3 * n) / (n * (n * n - 1)) - 1 / (n - 1) ** 2
    if fit.surface.description.whitened:  # Working residuals are very uneven over the map.
        squares = centred**2 / (centred @ centred)
        variance = max(variance, squares @ ((weights + weights.T).power(2) @ squares) / 2)
    return Moran(float(statistic), float(special.ndtr(-(statistic + 1 / (n - 1)) / variance**0.5)))
