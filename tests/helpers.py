"""Seeded test data, and small conveniences."""

import warnings

import geopandas as gpd
import numpy as np

import geogwen

DEMO = "logit(poverty) ~ hs_grad + graduate + log(density) + metro"
POVERTY = "logit(pindpov) ~ pag + pex + pman + pserve + pfire + potprof"
FORMULA = "y ~ x1 + x2 + x3"
TERMS = ["x1", "x2", "x3"]
SIZES = {"gaussian": {}, "poisson": {"exposure": "size"}, "binomial": {"trials": "size"}}


def points(n=200, seed=0, family="gaussian", correlation=0.3):
    """x1 has a step, x2 is constant and x3 is idle, on a square of side 1000 with no CRS."""
    random = np.random.default_rng(seed)
    east, north = random.random((2, n))
    x = random.standard_normal((n, 3)) * np.sqrt(1 - correlation)
    x += random.standard_normal((n, 1)) * np.sqrt(correlation)
    layer = gpd.GeoDataFrame(x, columns=TERMS, geometry=gpd.points_from_xy(1e3 * east, 1e3 * north))
    layer["true_x1"] = np.clip((east - 0.4) / 0.2, 0, 1)
    return respond(layer, layer["true_x1"] * x[:, 0] + 0.5 * x[:, 1], family, random)


def respond(layer, eta, family, random):
    """Add a response with noise variance 0.25, or counts or successes of like strength."""
    size = random.integers(2, 7, len(layer)) * (4 if family == "binomial" else 1)
    if family == "poisson":
        return layer.assign(eta=eta, size=size, y=random.poisson(size * np.exp(eta)))
    if family == "binomial":
        return layer.assign(eta=eta, size=size, y=random.binomial(size, 1 / (1 + np.exp(-eta))))
    return layer.assign(eta=eta, y=eta + random.normal(0, 0.5, len(layer)))


def fit(layer, formula=FORMULA, family="gaussian", **options):
    return geogwen.fit(layer, formula, family=family, **SIZES[family] | options)


def quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore", category=geogwen.GeogwenWarning):
        return function(*args, **options)


def arrays(layer, terms=TERMS):
    return layer.get_coordinates().to_numpy(), layer[terms].to_numpy(), layer["y"].to_numpy(float)
