"""What release 0.3.0 stores and predicts, for each kind of fit.

Run as a script with commit e02471e first on the path, it records that into tests/saved. It is never
recorded again.
"""

import gzip
import json
import pickle
import warnings

import numpy as np
from helpers import TERMS, changing, clustered, fit, panel, points, quietly, towns
from numpy.testing import assert_allclose
from released import SAVED

import geogwen

ANSWERS, PICKLES = SAVED / "release_0.3.0.json.gz", SAVED / "release_0.3.0.pickle.gz"
YEARS = {"time": "year"}


def spoilt():
    layer = clustered(120)
    return layer.assign(y=layer["y"] + 9 * (layer.index % 30 == 7))


# Calls with tuning="refit_bic": a new fit may differ, but a stored one may not.
STORED = {
    "default": (lambda: clustered(150), {}),
    "independent": (lambda: points(150), {}),
    "rare 0/1": (lambda: towns(240), {"weights": "weight"}),
    "sphere": (lambda: towns(150, degrees=True), {"method": "gwal"}),
    "places": (lambda: panel(40, 4), {}),
    "constant": (lambda: clustered(120), {"constant": "x2"}),
    "lagr": (lambda: clustered(120), {"method": "lagr"}),
    "gwl": (lambda: points(120), {"method": "gwl", "tuning": "refit_bic", "refit": True}),
    "poisson": (lambda: clustered(120, family="poisson"), {"family": "poisson"}),
    "binomial": (lambda: clustered(120, family="binomial"), {"family": "binomial"}),
    "robust": (spoilt, {"robust": True}),
    "panel": (lambda: changing(50, 4), YEARS),
    "events": (lambda: changing(50, 4, events=True), YEARS | {"time_bandwidth": 2}),
    "counts in time": (lambda: changing(50, 4, family="poisson"), YEARS | {"family": "poisson"}),
    "multiscale": (lambda: points(100), {"multiscale": True}),
}
# Calls whose numbers are fixed. The recording also has some with spatial errors or robust weights.
FIXED = {
    "gwr multiscale counts": (
        lambda: points(100, family="poisson"),
        {"method": "gwr", "multiscale": True, "family": "poisson"},
    ),
    "bic in time": (lambda: changing(50, 4), YEARS | {"tuning": "bic"}),
}
CALLS = STORED | FIXED


def call(name):
    draw, options = CALLS[name]
    return fit(draw(), **options)


def answers(result):
    """Return {name: numbers}: its tables, and what it predicts at new places."""
    table = result.to_geodataframe()
    first = table.columns.get_loc("b_const")
    layer = table.iloc[::6, :first]
    moved = layer.set_geometry(layer.translate(*np.ptp(layer.get_coordinates(), axis=0) / 300))
    predicted = result.predict(moved, None if result.bandwidth is None else 0.9)
    found = {
        "table": table.iloc[::6, first:],
        "predict": predicted.iloc[:, first:],
        "scores": [result.cv_score, result.aicc, result.r2],
    }
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


def assert_repeats(result, recorded):
    found = quietly(answers, result)
    for key, expected in recorded.items():
        assert_allclose(found[key], expected, rtol=1e-6, atol=1e-9, err_msg=key)


def features():
    layer = clustered(100)
    return layer[[*TERMS, "geometry"]], layer["y"]


def stored_file(name):
    return SAVED / "release_0.3.0" / f"{name.replace('/', '').replace(' ', '_')}.gwen"


def record():
    assert geogwen.__version__ == "0.3.0"
    results = {name: call(name) for name in CALLS}
    stored_file("default").parent.mkdir(exist_ok=True)
    for name in STORED:
        results[name].save(stored_file(name))
    found = {name: answers(result) for name, result in results.items()}
    estimator = geogwen.GWENRegressor().fit(*features())
    found["estimator"] = estimator.predict(features()[0]).tolist()
    kept = {"default": results["default"], "panel": results["panel"], "estimator": estimator}
    PICKLES.write_bytes(gzip.compress(pickle.dumps(kept), mtime=0))
    ANSWERS.write_bytes(gzip.compress(json.dumps(found).encode(), mtime=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record()
