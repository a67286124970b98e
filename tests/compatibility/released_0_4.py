"""What release 0.4.0 stores and predicts, for the kinds of fit that have changed since.

Run as a script with commit f787aec first on the path, it records that into tests/saved. It is never
recorded again.
"""

import gzip
import json
import pickle
import warnings

import numpy as np
from helpers import changing, clustered, fit
from released import SAVED
from released_0_3 import answers

import geogwen

FOLDER = SAVED / "release_0.4.0"
ANSWERS, PICKLES = FOLDER / "answers.json.gz", FOLDER / "results.pickle.gz"


def overdispersed(layer):
    return layer.assign(y=layer["y"] * np.random.default_rng(0).integers(0, 4, len(layer)))


def with_twins():
    layer = clustered(100).iloc[np.r_[:100, :4]].reset_index(drop=True)
    return layer.assign(y=np.maximum(layer["y"] + 0.02 * (layer.index > 99), 0))


COUNTS = {"family": "poisson"}
STORED = {
    "counts": (lambda: overdispersed(clustered(100, family="poisson")), COUNTS),
    "successes": (lambda: clustered(100, family="binomial"), {"family": "binomial"}),
    "twins_and_zeros": (with_twins, {}),
    "multiscale_counts": (lambda: clustered(100, family="poisson"), COUNTS | {"multiscale": True}),
    "counts_in_time": (
        lambda: overdispersed(changing(50, 4, family="poisson", growth=2)),
        COUNTS | {"time": "year", "time_bandwidth": 2},
    ),
    "gwr_spatial_counts": (
        lambda: clustered(100, family="poisson"),
        COUNTS | {"method": "gwr", "errors": "spatial"},
    ),
}


def record():
    assert geogwen.__version__ == "0.4.0"
    results = {name: fit(draw(), **options) for name, (draw, options) in STORED.items()}
    for name, result in results.items():
        result.save(FOLDER / f"{name}.gwen")
    found = {name: answers(result) for name, result in results.items()}
    PICKLES.write_bytes(gzip.compress(pickle.dumps(results["counts"]), mtime=0))
    ANSWERS.write_bytes(gzip.compress(json.dumps(found).encode(), mtime=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record()
