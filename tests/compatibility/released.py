"""The calls of release 0.1.0's manual, whose answers later releases must repeat.

Run as a script with commit 648d043 first on the path, it records those answers and that release's
pickles into tests/saved. They are never recorded again.
"""

import json
import pickle
import warnings
from pathlib import Path

import geopandas as gpd
import joblib
import numpy as np

import geogwen

SAVED = Path(__file__).parents[1] / "saved"
DEMO = "logit(poverty) ~ hs_grad + graduate + log(density) + metro"
POOR = "poor ~ hs_grad + graduate"
SHARES = {"family": "binomial", "trials": "assessed", "dispersion": "local"}
RATES = {"family": "poisson", "exposure": "assessed", "dispersion": "local"}

# Plain GWR, the lasso, a given bandwidth, or a part of the published method: the numbers are fixed.
FIXED = {
    "gwr": (DEMO, {"method": "gwr"}),
    "gwr by columns": (None, {"y": "poverty", "x": ["hs_grad", "graduate"], "method": "gwr"}),
    "gwr by distance": (DEMO, {"method": "gwr", "bandwidth_type": "distance"}),
    "gwr linear": (DEMO, {"method": "gwr", "local_linear": True, "criterion": "scv"}),
    "gwr multiscale": ("logit(poverty) ~ hs_grad + metro", {"method": "gwr", "multiscale": True}),
    "gwr shares": (POOR, {"method": "gwr", **SHARES}),
    "gwl": (DEMO, {"method": "gwl", "bandwidth": [90, 200]}),
    "neighbours": (DEMO, {"bandwidth": 150}),
    "length": (DEMO, {"bandwidth": "150 km", "kernel": "gaussian"}),
    "share": (DEMO, {"bandwidth": 0.15, "bandwidth_type": "share", "method": "gwal"}),
    "residual": (DEMO, {"bandwidth": 0.1, "bandwidth_type": "residual"}),
    "lagr": (DEMO, {"method": "lagr", "bandwidth": 250}),
    "weights": (DEMO, {"bandwidth": 200, "weights": "area_km2", "distance": "great_circle"}),
    "constant": (DEMO, {"bandwidth": 150, "constant": ["metro"], "location": "interior"}),
    "rates": (POOR, {"bandwidth": ["200 km", "300 km"], "local_linear": False, **RATES}),
    "shares": (POOR, {"bandwidth": 120, **SHARES}),
    "bic": (DEMO, {"tuning": "bic"}),
    "aic": (DEMO, {"tuning": "aic", "alpha": 0.5}),
    "dispersion": (DEMO, {"dispersion": 1}),
    "no refit": (DEMO, {"refit": False}),
    "aicc": (DEMO, {"criterion": "aicc", "local_linear": True}),
    "gcv": (DEMO, {"criterion": "gcv"}),
}
# The search chooses the whole model: the numbers may improve, but the names stay.
SEARCHED = {
    "defaults": (DEMO, {}),
    "searched shares": (POOR, SHARES),
    "searched constant": (DEMO, {"constant": ["metro"]}),
    "multiscale": (DEMO, {"multiscale": True, "bandwidth": [40, 100, 200, 200, 400]}),
    "searched multiscale": (DEMO, {"multiscale": True}),
}
PICKLED = ["defaults", "searched multiscale", "constant", "rates"]


def call(name, step=1):
    formula, options = (FIXED | SEARCHED)[name]
    return geogwen.fit(geogwen.datasets.load_midwest()[::step], formula, **options)


def answers(result):
    """Return {name: numbers} for what a program can read from a result."""
    counties = geogwen.datasets.load_midwest()
    tables = {"table": result.to_geodataframe().drop(columns=counties.columns)[::15]}
    if "jackknife" not in result.summary():
        moved = counties[::40].set_geometry(counties[::40].translate(0.1, 0.1))
        interval = None if result.bandwidth is None else 0.9
        tables["predict"] = result.predict(moved, interval).drop(columns=counties.columns)
        towns = gpd.GeoSeries.from_xy([-89.4, -83.0], [43.07, 39.96], crs="EPSG:4326")
        tables["towns"] = result.predict(towns).drop(columns="geometry")
    tables["search"] = result.search[["bandwidth", "local_linear", "score"]]
    found = {f"{kind} {name}": table[name] for kind, table in tables.items() for name in table}
    for name in ("bandwidth", "bandwidths", "local_linear", "aicc", "effective_parameters"):
        if getattr(result, name) is not None:
            found[name] = getattr(result, name)
    if result.bandwidth is not None:
        found["cv_score"] = result.cv_score
    return {name: np.asarray(values, float) for name, values in found.items()}


def features():
    counties = geogwen.datasets.load_midwest()[::4]
    return counties[["hs_grad", "graduate", "geometry"]], counties["poverty"]


def record():
    assert geogwen.__version__ == "0.1.0"
    found = {name: answers(call(name)) for name in FIXED | SEARCHED}
    results = {name: call(name, step=2) for name in PICKLED}
    found |= {f"pickled {name}": answers(result) for name, result in results.items()}
    estimator = geogwen.GWENRegressor(kernel="tricube").fit(*features())
    found["estimator"] = {"predict": estimator.predict(features()[0])}
    flat = {f"{name}/{key}": value for name in found for key, value in found[name].items()}
    (SAVED / "release_0.1.0.json").write_text(
        json.dumps({key: value.tolist() for key, value in flat.items()}) + "\n"
    )
    joblib.dump(results, SAVED / "release_0.1.0_results.joblib", compress=("xz", 9))
    kept = {"estimator": estimator, "summary": estimator.result_.summary(), "fit": geogwen.fit}
    kept["structure"] = estimator.result_.structure()
    (SAVED / "release_0.1.0_estimator.pickle").write_bytes(pickle.dumps(kept))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record()
