"""What the benchmark scripts share: flags, test surfaces, worker processes and tables."""

import argparse
import time
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
from joblib import Parallel, delayed
from scipy.spatial.distance import pdist, squareform

import geogwen

OUTPUT = Path(__file__).parent / "output"


def parser(description):
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    flags.add_argument("--jobs", type=int, default=-1, help="worker processes (default: all cores)")
    flags.add_argument("--output", type=Path, default=OUTPUT, help="folder for tables and pictures")
    return flags


def grid(side):
    row, column = np.divmod(np.arange(side * side), side)
    return column / (side - 1), row / (side - 1)


def draw(east, north, slopes, seed, *, family="gaussian", correlation=0.0):
    """Return points and a response whose noise has variance 0.25, or is of like strength."""
    random = np.random.default_rng(seed)
    n, p = slopes.shape
    x = np.sqrt(1 - correlation) * random.standard_normal((n, p))
    x += np.sqrt(correlation) * random.standard_normal((n, 1))
    eta = (x * slopes).sum(axis=1)
    # An exposure of 4, or 16 trials, carries the information of noise variance 0.25 at eta = 0.
    if family == "poisson":
        response = {"y": random.poisson(4 * np.exp(eta)), "size": 4}
    elif family == "binomial":
        response = {"y": random.binomial(16, 1 / (1 + np.exp(-eta))), "size": 16}
    else:
        response = {"y": eta + random.normal(0, 0.5, n)}
    columns = {f"x{j + 1}": x[:, j] for j in range(p)}
    return gpd.GeoDataFrame(columns | response, geometry=gpd.points_from_xy(east, north))


# The shares of the covariates' and of the noise's variance that are smooth over space.
CLUSTERING = {"none": (0.0, 0.0), "moderate": (0.6, 0.5), "strong": (0.9, 0.8)}


def smooth_columns(points, reach, share, count, random):
    """Return standard normal columns, of which a share has the correlation exp(-d / reach)."""
    white = random.standard_normal((len(points), 2 * count))
    if not share:
        return white[:, :count]
    covariance = np.exp(-squareform(pdist(points)) / reach) + 1e-8 * np.eye(len(points))
    smooth = np.linalg.cholesky(covariance) @ white[:, count:]
    return np.sqrt(1 - share) * white[:, :count] + np.sqrt(share) * smooth


def five_slopes(east, north):
    """Return a step, a constant, a wave, and two slopes of 0."""
    step, zero = np.clip((east - 0.4) / 0.2, 0, 1), np.zeros_like(east)
    return np.column_stack([step, zero + 0.5, 0.7 + 0.4 * np.sin(5 * north), zero, zero])


def clustered(level, seed, n=900, years=1):
    """Return a layer whose covariates and noise cluster as real ones do, and its slopes.

    With several years, each place has an effect of its own, and x5 never changes at a place.
    """
    random, (share_x, share_noise) = np.random.default_rng(seed), CLUSTERING[level]
    points = random.random((n, 2))
    x = np.vstack([smooth_columns(points, 0.15, share_x, 6, random) for _ in range(years)])
    x = np.sqrt(0.7) * x[:, :5] + np.sqrt(0.3) * x[:, 5:]
    noise = np.tile(0.7 * smooth_columns(points, 0.1, share_noise, 1, random)[:, 0], years)
    if years > 1:
        x[:, 4] = np.tile(x[:n, 4], years)
        noise += random.normal(0, 0.5, n * years)
    east, north = np.tile(points.T, years)
    slopes = five_slopes(east, north)
    columns = {f"x{j + 1}": x[:, j] for j in range(5)} | {"y": (x * slopes).sum(axis=1) + noise}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(east, north)), slopes


def changing(level, seed, growth, n=300, periods=8):
    """Return a panel whose constant effect grows by `growth` over its periods, and its slopes.

    Half of any smooth noise lasts, and the other half is new in each period.
    """
    random, (share_x, share_noise) = np.random.default_rng(seed), CLUSTERING[level]
    points = random.random((n, 2))
    x = np.vstack([smooth_columns(points, 0.15, share_x, 5, random) for _ in range(periods)])
    noise = smooth_columns(points, 0.1, share_noise, periods + 1, random)
    noise = (noise[:, 1:] + noise[:, :1]) / 2**0.5 if share_noise else noise[:, 1:]
    (east, north), period = np.tile(points.T, periods), np.repeat(np.arange(periods), n)
    slopes = five_slopes(east, north)
    slopes[:, 1] += growth * (period / (periods - 1) - 0.5)
    columns = {f"x{j + 1}": x[:, j] for j in range(5)} | {"year": 2000 + period}
    columns["y"] = (x * slopes).sum(axis=1) + 0.7 * noise.T.ravel()
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(east, north)), slopes


def covariates(layer):
    return [name for name in layer.columns if name.startswith("x")]


def fit(layer, **options):
    """Fit y on every x column, quietly, and on one thread unless told otherwise."""
    size = {"poisson": "exposure", "binomial": "trials"}.get(options.get("family"))
    settings = {"x": covariates(layer), "n_jobs": 1} | ({size: "size"} if "size" in layer else {})
    return quietly(
        geogwen.fit, layer, y="y", distance="planar", progress=False, **settings | options
    )


def quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore", category=geogwen.GeogwenWarning):
        return function(*args, **options)


def peer_arrays(layer):
    """Return coordinates, response and covariates as mgwr takes them."""
    coords = layer.get_coordinates().to_numpy()
    return coords, layer[["y"]].to_numpy(float), layer[covariates(layer)].to_numpy()


def summed_mse(estimates, truth):
    return float(((np.asarray(estimates) - truth) ** 2).mean(axis=0).sum())


def run_all(function, cases, jobs):
    return Parallel(n_jobs=jobs)(delayed(function)(*case) for case in cases)


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    value = function(*args, **kwargs)
    return time.perf_counter() - start, value


def show(title, table, folder):
    """Print a table, and save it as CSV under a name made from its title."""
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / (title.split(":")[0].lower().replace(" ", "_") + ".csv"))
    print(f"\n{title}\n{table.to_string(float_format=lambda value: f'{value:.4g}')}", flush=True)
