"""Seeded data with known coefficients, from the three published studies.

Each generator returns points with no CRS, the covariates ``x1``, ``x2``, ..., the response ``y``,
and the true coefficients as ``true_const``, ``true_x1``, .... The coordinates are small numbers
that could be taken for degrees, so fit them with ``distance="planar"``.
"""

from functools import lru_cache

import geopandas as gpd
import numpy as np

from geogwen.errors import InputError, suggest

__all__ = ["binomial_study", "criteria_study", "selection_study"]


def selection_study(
    surface: str = "step",
    *,
    correlation: float = 0.0,
    noise_variance: float = 0.25,
    spatial_covariates: bool = False,
    seed: int | None = None,
) -> gpd.GeoDataFrame:
    """Draw one run of the selection study: five covariates, of which only ``x1`` matters.

    Parameters
    ----------
    surface : {"step", "gradient", "parabola"}
        The shape of the coefficient of ``x1``.
    correlation : float
        The correlation between any two covariates, from 0 up to 1.
    noise_variance : float
        The variance of the Gaussian noise.
    spatial_covariates : bool
        Give each covariate the covariance exp(-d/0.1) over space.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    geopandas.GeoDataFrame
        A 30 by 30 grid on the unit square. Grid point (column, row) is at ``30 * row + column``.
    """
    east, north = _grid(30)
    surfaces = {
        "step": np.clip((east - 0.4) / 0.2, 0, 1),
        "gradient": east,
        "parabola": 0.535 - (east - 14 / 29) ** 2 - (north - 14 / 29) ** 2,
    }
    if surface not in surfaces:
        raise InputError(f"There is no surface {surface!r}. {suggest(surface, surfaces)}")
    if not 0 <= correlation < 1 or not noise_variance >= 0:
        raise InputError("correlation must be from 0 up to 1, and noise_variance at least 0.")
    random = np.random.default_rng(seed)
    draws = random.standard_normal((900, 6))
    if spatial_covariates:
        draws = _spatial_factor() @ draws
    x = np.sqrt(1 - correlation) * draws[:, :5] + np.sqrt(correlation) * draws[:, 5:]
    slopes = np.column_stack([surfaces[surface], np.zeros((900, 4))])
    y = (x * slopes).sum(axis=1) + random.normal(0, np.sqrt(noise_variance), 900)
    return _layer(east, north, x, slopes, y=y)


def binomial_study(*, seed: int | None = None) -> gpd.GeoDataFrame:
    """Draw one run of the binomial study: an edge in ``x1``, a ramp in ``x2``, two idle terms.

    Parameters
    ----------
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    geopandas.GeoDataFrame
        A 40 by 40 grid on the unit square, with successes in ``y`` out of ``trials``.
    """
    east, north = _grid(40)
    random = np.random.default_rng(seed)
    pairs = np.kron(np.eye(2), [[1, 0.2], [0.2, 1]])
    x = random.standard_normal((1600, 4)) @ np.linalg.cholesky(pairs).T
    slopes = np.column_stack([2.0 * (east < 0.5), north, np.zeros((1600, 2))])
    trials = random.poisson(400, 1600)
    y = random.binomial(trials, 1 / (1 + np.exp(-(x * slopes).sum(axis=1))))
    return _layer(east, north, x, slopes, y=y, trials=trials)


def criteria_study(
    n: int = 200,
    *,
    noise_sd: float = 2.0,
    variation: tuple[float, float] = (0.1, 0.1),
    seed: int | None = None,
) -> gpd.GeoDataFrame:
    """Draw one run of the bandwidth criteria study: two slopes that vary linearly.

    The study did not publish its covariates' distribution. Here they are uniform on [0, 10].

    Parameters
    ----------
    n : int
        The number of points.
    noise_sd : float
        The standard deviation of the Gaussian noise.
    variation : tuple of float
        The change in the slope of ``x1`` for a unit northward, and in that of ``x2`` eastward.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    geopandas.GeoDataFrame
        Points uniform on a square of side 10.
    """
    if n < 1 or not noise_sd >= 0:
        raise InputError("n must be at least 1, and noise_sd at least 0.")
    random = np.random.default_rng(seed)
    east, north = random.uniform(0, 10, (2, n))
    x = random.uniform(0, 10, (n, 2))
    slopes = 1 + np.column_stack([variation[0] * (north - 5), variation[1] * (east - 5)])
    y = (x * slopes).sum(axis=1) + random.normal(0, noise_sd, n)
    return _layer(east, north, x, slopes, y=y)


def _grid(side: int) -> tuple[np.ndarray, np.ndarray]:
    row, column = np.divmod(np.arange(side * side), side)
    return column / (side - 1), row / (side - 1)


@lru_cache(maxsize=1)
def _spatial_factor() -> np.ndarray:
    east, north = _grid(30)
    distance = np.hypot(east[:, None] - east, north[:, None] - north)
    return np.linalg.cholesky(np.exp(-distance / 0.1))


def _layer(
    east: np.ndarray, north: np.ndarray, x: np.ndarray, slopes: np.ndarray, **response: np.ndarray
) -> gpd.GeoDataFrame:
    columns = {f"x{j + 1}": values for j, values in enumerate(x.T)}
    truth = {f"true_{name}": values for name, values in zip(columns, slopes.T, strict=True)}
    return gpd.GeoDataFrame(
        {**response, **columns, "true_const": np.zeros(len(x)), **truth},
        geometry=gpd.points_from_xy(east, north),
    )
