"""Rare events, overdispersion and many zeros: the default beside one GLM."""

import json
from pathlib import Path

import common
import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import expit, xlogy
from sklearn.linear_model import LogisticRegression, TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import geogwen
from geogwen.prepare.terms import Terms

SLOPE, ROWS, NEW = 0.7, 600, 300
POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}

# The family, the intercept, the deviation of the noise that neighbours share, and whether rows have
# sizes. Each then draws a response with the mean m·size.
KINDS = {
    "rare events": ("binomial", -3.2, 0, False),
    "presences": ("binomial", -1.5, 0.7, False),
    "uneven successes": ("binomial", -2, 0.7, True),
    "shares": ("binomial", -0.5, 0.7, False),
    "rare counts": ("poisson", -6, 0, True),
    "clumped counts": ("poisson", -2, 0.7, True),
    "counts with extra zeros": ("poisson", -2, 0.7, True),
    "amounts with zeros": ("tweedie", 0, 0.7, False),
    "skewed amounts": ("gamma", 0, 0.7, False),
}


def respond(kind, m, size, random):
    n = len(m)
    match kind:
        case "rare events" | "presences":
            return random.binomial(1, m)
        case "uneven successes":
            return random.binomial(size, random.beta(4 * m, 4 * (1 - m)))
        case "shares":
            return random.binomial(8, random.beta(4 * m, 4 * (1 - m))) / 8
        case "rare counts":
            return random.poisson(m * size)
        case "clumped counts":
            return random.poisson(m * size * random.exponential(size=n) ** 2 / 2)
        case "counts with extra zeros":
            return random.poisson(m * size * (random.random(n) < 0.4) / 0.4)
        case "amounts with zeros":
            return random.gamma(random.poisson(np.sqrt(m) / 1.5), 1.5 * np.sqrt(m))
    return random.gamma(1, m)


def glm(family, x, y, size, new):
    """Return one regression's means for one unit of size."""
    if family == "binomial":
        model = LogisticRegression(C=1e6, max_iter=2000)
        model.fit(np.vstack([x, x]), np.repeat([1, 0], len(x)), np.append(y, size - y))
        return model.predict_proba(new)[:, 1]
    model = TweedieRegressor(power=POWERS[family], link="log", alpha=1e-8, solver="newton-cholesky")
    return model.fit(x, y / size, size).predict(new)


def simulated(kind, seed):
    (family, level, shared, sized), random = KINDS[kind], np.random.default_rng(seed)
    points = random.random((ROWS + NEW, 2))
    x = common.smooth_columns(points, 0.15, 0.4, 3, random)
    eta = level + SLOPE * x[:, 0] + shared * common.smooth_columns(points, 0.15, 1, 1, random)[:, 0]
    size = random.integers(5, 100, len(x)) if sized else np.ones(len(x), int)
    mean = expit(eta) if family == "binomial" else np.exp(eta)
    y = respond(kind, mean, size, random)
    columns = (
        {f"x{j + 1}": x[:, j] for j in range(3)} | {"y": y} | ({"size": size} if sized else {})
    )
    layer = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*points.T))
    result, truth = common.fit(layer[:ROWS], family=family), (size * mean)[ROWS:]
    ours = common.quietly(result.predict, layer[ROWS:])["fitted"]
    theirs = size[ROWS:] * glm(family, x[:ROWS], y[:ROWS], size[:ROWS], x[ROWS:])
    found = result.structure()
    return {
        "kind": kind,
        "zeros": np.mean(y == 0),
        "idle term kept": (found["verdict"][1:] != "absent").any(),
        "said to vary": found["verdict"]["x1"] in ("varying", "regional"),
        "covered": found["lower"]["x1"] <= SLOPE <= found["upper"]["x1"],
        "slope": found["effect"]["x1"] / SLOPE,
        "total": ours.sum() / truth.sum(),
        "error": np.sum((ours - truth) ** 2) / np.sum((theirs - truth) ** 2),
    }


def deviance(family, y, mean, size):
    if family != "binomial":
        return mean_tweedie_deviance(y, mean, power=POWERS[family])
    return 2 * np.mean(xlogy(y, y / mean) + xlogy(size - y, (size - y) / (size - mean)))


def real(folder, name, model, repeats):
    """Five folds of whole places, drawn several times."""
    layer, formula, options = (
        gpd.read_file(folder / model["file"]),
        model["formula"],
        model["options"],
    )
    terms, family = Terms.learn(formula, layer), options["family"]
    x, y = terms.matrix(layer), terms.response.evaluate(layer)
    x, sizes = (x - x.mean(axis=0)) / x.std(axis=0), options.get("trials", options.get("exposure"))
    size = layer[sizes].to_numpy(float) if sizes else np.ones(len(y))
    place, (ours, theirs) = pd.factorize(layer.geometry.to_wkb())[0], np.zeros((2, repeats, len(y)))
    for seed in range(repeats):
        fold = np.random.default_rng(seed).permutation(place.max() + 1)[place] % 5
        for out in fold == np.arange(5)[:, None]:
            result = common.quietly(geogwen.fit, layer[~out], formula, n_jobs=1, **options)
            ours[seed, out] = common.quietly(result.predict, layer[out])["fitted"]
            theirs[seed, out] = size[out] * glm(family, x[~out], y[~out], size[~out], x[out])
    ours, y, size = np.where(np.isnan(ours), theirs, ours), *np.tile([y, size], repeats)
    errors = [deviance(family, y, means.ravel(), size) for means in (ours, theirs)]
    figures = {"error": errors[0] / errors[1], "total": ours.sum() / y.sum()}
    return {"layer": name, "zeros": np.mean(y == 0)} | figures


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--runs", type=int, default=40)
    flags.add_argument("--data", type=Path, help="a folder of real layers, with their models.json")
    args = flags.parse_args()
    cases = [(kind, seed) for kind in KINDS for seed in range(2 if args.quick else args.runs)]
    runs = pd.DataFrame(common.run_all(simulated, cases, args.jobs)).groupby("kind", sort=False)
    medians = ["slope", "total", "error"]
    table = runs.mean().drop(columns=medians).join(runs[medians].median())
    common.show("Awkward responses: shares of runs, then medians", table, args.output)
    if args.data:
        models = json.loads((args.data / "models.json").read_text())
        cases = [(args.data, *pair, 1 if args.quick else 3) for pair in models.items()]
        table = pd.DataFrame(common.run_all(real, cases, args.jobs)).set_index("layer")
        common.show("Real counts: held out, beside one GLM", table, args.output)


if __name__ == "__main__":
    main()
