"""The defaults beside plain GWR and the published method, on real layers and clustered noise.

--data is a folder with layers, and a models.json of {name: {file, formula, options}}.
"""

import json
from pathlib import Path

import common
import geopandas as gpd
import numpy as np
import pandas as pd

import geogwen

METHODS = {"defaults": {}, "published": {"tuning": "bic"}, "gwr": {"method": "gwr"}}
METHODS |= {"multiscale": {"multiscale": True}}
MOST = 1500


def fit(layer, formula, **options):
    return common.quietly(geogwen.fit, layer, formula, n_jobs=1, progress=False, **options)


def read(folder):
    """Return the name, layer and formula of each model of a measurement."""
    models = json.loads((folder / "models.json").read_text())
    return [
        (name, gpd.read_file(folder / model["file"]), model["formula"])
        for name, model in models.items()
        if not model["options"]
    ]


def prepared(layer, formula, random):
    """Return a sample with the response as `target`, its formula, and the size of its noise."""
    layer = layer.sample(min(len(layer), MOST), random_state=random)
    overall = fit(layer, formula, method="gwr", bandwidth=len(layer) // 2)
    layer = layer.assign(target=overall.fitted + overall.residuals).dropna(subset="target")
    return layer, "target ~" + formula.split("~")[1], overall.residuals.std()


def positions(layer):
    points = layer.representative_point().get_coordinates().to_numpy(copy=True)
    if layer.crs and layer.crs.is_geographic:
        points[:, 0] *= np.cos(np.radians(np.median(points[:, 1])))
    return points


def smooth_columns(points, share, count, random):
    reach = 0.3 * np.nanmedian(np.linalg.norm(points - points[::-1], axis=1))
    return common.smooth_columns(points, reach, share, count, random)


def held_out(layer, formula, **options):
    errors, folds = [], np.arange(len(layer)) % 5
    for fold in range(5):
        known, new = layer[folds != fold], layer[folds == fold]
        fitted = common.quietly(fit(known, formula, **options).predict, new)["fitted"]
        errors += list(fitted.fillna(known["target"].mean()) - new["target"])
    return np.mean(np.square(errors))


def real(name, layer, formula):
    """Return the held-out error, and how often two random smooth covariates are selected."""
    random, row = np.random.default_rng(0), {"layer": name}
    layer, formula, _ = prepared(layer, formula, random)
    fakes = np.hsplit(smooth_columns(positions(layer), 0.8, 8, random), 4)
    for method, options in METHODS.items():
        row[f"error: {method}"] = held_out(layer, formula, **options)
        if method in ("defaults", "published"):
            layers = [layer.assign(fake1=pair[:, 0], fake2=pair[:, 1]) for pair in fakes]
            chosen = [fit(one, f"{formula} + fake1 + fake2", **options).selected for one in layers]
            row[f"fakes selected: {method}"] = np.mean([table.iloc[:, -2:] for table in chosen])
    return row


def simulated(level, seed):
    layer, slopes = common.clustered(level, seed)
    row = {"clustering": level}
    for method, options in METHODS.items():
        found = common.fit(layer, **options).coefficients.fillna(0).to_numpy()[:, 1:]
        row[f"error: {method}"] = common.summed_mse(found, slopes)
        if method != "gwr":
            row[f"idle selected: {method}"] = (found[:, 3:] != 0).mean()
    return row


def against_gwr(table):
    errors = table.filter(like="error").columns
    table[errors] = table[errors].div(table["error: gwr"], axis=0)
    return table.drop(columns="error: gwr").sort_index(axis=1)


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--data", type=Path, help="the folder of real layers")
    args = flags.parse_args()
    cases = [(level, seed) for level in common.CLUSTERING for seed in range(10)]
    table = pd.DataFrame(
        common.run_all(simulated, cases[10:11] if args.quick else cases, args.jobs)
    )
    common.show(
        "Clustered", against_gwr(table.groupby("clustering", sort=False).mean()), args.output
    )
    if args.data:
        records = common.run_all(real, read(args.data), args.jobs)
        table = against_gwr(pd.DataFrame(records).set_index("layer"))
        table.loc["mean"] = table.mean()
        common.show("Real layers", table, args.output)


if __name__ == "__main__":
    main()
