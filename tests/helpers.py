"""Seeded test data, and small conveniences."""

import warnings

import geopandas as gpd
import numpy as np
from scipy.stats import binom

import geogwen

DEMO = "logit(poverty) ~ hs_grad + graduate + log(density) + metro"
POVERTY = "logit(pindpov) ~ pag + pex + pman + pserve + pfire + potprof"
FORMULA = "y ~ x1 + x2 + x3"
TERMS = ["x1", "x2", "x3"]
SIZES = {"gaussian": {}, "poisson": {"exposure": "size"}, "binomial": {"trials": "size"}}
# Each kind of response that is not Gaussian, with the options that fit it. `awkward` draws them.
KINDS = {
    "presences": {"family": "binomial"},
    "successes": {"family": "binomial", "trials": "size"},
    "shares": {"family": "binomial"},
    "counts": {"family": "poisson", "exposure": "size"},
    "amounts": {"family": "tweedie"},
    "positive": {"family": "gamma"},
}


def points(n=200, seed=0, family="gaussian", correlation=0.3):
    """x1 has a step, x2 is constant and x3 is idle, on a square of side 1000 with no CRS."""
    random = np.random.default_rng(seed)
    east, north = random.random((2, n))
    x = random.standard_normal((n, 3)) * np.sqrt(1 - correlation)
    x += random.standard_normal((n, 1)) * np.sqrt(correlation)
    layer = gpd.GeoDataFrame(x, columns=TERMS, geometry=gpd.points_from_xy(1e3 * east, 1e3 * north))
    layer["true_x1"] = np.clip((east - 0.4) / 0.2, 0, 1)
    return respond(layer, layer["true_x1"] * x[:, 0] + 0.5 * x[:, 1], family, random)


def field(layer, random, reach=150, count=1):
    """Return standard normal columns whose correlation is exp(-distance / reach)."""
    xy = layer.get_coordinates().to_numpy()
    correlation = np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / reach)
    root = np.linalg.cholesky(correlation + 1e-9 * np.eye(len(xy)))
    return (root @ random.standard_normal((len(xy), count))).squeeze()


def clustered(n=400, seed=0, family="gaussian"):
    """Like `points`, but most of the noise, and of the idle x3, is smooth over space."""
    layer, random = points(n, seed), np.random.default_rng(seed + 1000)
    smooth = field(layer, random, count=2)
    layer["x3"] = 0.4 * layer["x3"] + smooth[:, 0]
    return respond(layer, layer["eta"] + 0.8 * smooth[:, 1], family, random)


def panel(places=100, years=8, seed=0):
    """Each place has an effect of its own, and an idle x3 that never changes."""
    layer, random = points(places * years, seed), np.random.default_rng(seed + 1000)
    layer = layer.set_geometry(points(places, seed).geometry.array.repeat(years))
    layer["x3"], effects = np.repeat(random.standard_normal((2, places)), years, axis=1)
    return respond(layer, layer["x1"] + 0.5 * layer["x2"] + effects, "gaussian", random)


def changing(places=120, years=5, seed=0, family="gaussian", growth=1.0, events=False):
    """x1 has a step, x2 grows over the years, and x3 is idle. Events have dates of their own."""
    layer, random = points(places * years, seed), np.random.default_rng(seed + 1000)
    time = random.random(len(layer)) if events else np.tile(np.linspace(0, 1, years), places)
    if not events:
        layer = layer.set_geometry(points(places, seed).geometry.array.repeat(years))
    layer["true_x1"] = np.clip((layer.geometry.x - 400) / 200, 0, 1)
    layer["true_x2"], layer["year"] = 0.5 + growth * (time - 0.5), 2000 + time * (years - 1)
    return respond(layer, layer.eval("true_x1 * x1 + true_x2 * x2"), family, random)


def towns(n=900, degrees=False, seed=0):
    """Uneven places, some with two rows, a remote one, and a 0/1 term that one town alone has."""
    random = np.random.default_rng(seed)
    town = random.integers(0, 5, n)
    at = random.random((5, 2))[town] + random.normal(size=(n, 2)) * (0.03 + 0.04 * town[:, None])
    at[-60:], at[0] = at[60:120], (2.5, -0.5)
    x = random.normal(size=(n, 2))
    columns = {"x1": x[:, 0], "x2": 1e6 + x[:, 1], "x3": 1.0 * (town == 0) * (x[:, 1] > 1)}
    columns["y"] = at[:, 0] * x[:, 0] + np.sin(6 * at[:, 1]) + random.normal(0, 0.4, n)
    columns["weight"] = random.uniform(0.5, 2, n)
    at, crs = (at * (60, 30), 4326) if degrees else (4e5 + 5e4 * at, 32616)
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*at.T), crs=crs)


def respond(layer, eta, family, random):
    """Add a response with noise variance 0.25, or counts or successes of like strength."""
    size = random.integers(2, 7, len(layer)) * (4 if family == "binomial" else 1)
    if family == "poisson":
        return layer.assign(eta=eta, size=size, y=random.poisson(size * np.exp(eta)))
    if family == "binomial":
        return layer.assign(eta=eta, size=size, y=random.binomial(size, 1 / (1 + np.exp(-eta))))
    return layer.assign(eta=eta, y=eta + random.normal(0, 0.5, len(layer)))


def awkward(layer, kind, eta, seed=0):
    """Add an overdispersed response of one of the `KINDS`, with its true mean as `truth`."""
    random, n, eta = np.random.default_rng(seed + 2000), len(layer), np.asarray(eta)
    size = random.integers(5, 60, n) if kind in ("successes", "counts") else np.ones(n, int)
    mean = np.exp(eta) if kind in ("counts", "amounts", "positive") else 1 / (1 + np.exp(-eta))
    if kind == "counts":
        y = random.poisson(size * mean * random.gamma(0.5, 2, n))
    elif kind == "amounts":  # Its power is 1.5, and its dispersion 2.
        y = random.gamma(random.poisson(np.sqrt(mean)), np.sqrt(mean))
    elif kind == "positive":
        y = random.gamma(2, mean / 2)
    elif kind == "presences":
        y = random.binomial(1, mean)
    else:
        chance = random.beta(4 * mean, 4 * (1 - mean))
        y = random.binomial(size, chance) if kind == "successes" else random.binomial(6, chance) / 6
    return layer.assign(y=y, size=size, truth=size * mean)


def fit(layer, formula=FORMULA, family="gaussian", **options):
    return geogwen.fit(layer, formula, family=family, **SIZES[family] | options)


def quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore", category=geogwen.GeogwenWarning):
        return function(*args, **options)


def assert_seldom(events, rate=0.05):
    """Fail on a count of independent events that this rate would reach under once in 100 times."""
    count, most = np.sum(events), binom.ppf(0.99, len(events), rate)
    assert count <= most, f"{count} in {len(events)}, where a rate of {rate} allows {most:.0f}"


def arrays(layer, terms=TERMS):
    return layer.get_coordinates().to_numpy(), layer[terms].to_numpy(), layer["y"].to_numpy(float)
