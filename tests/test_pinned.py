"""New fits of the default model give the numbers in tests/saved/pinned.json.

They show that the model has not changed, not that it is right. After changing it on purpose, run
`python tests/test_pinned.py` to record them again, and commit the file with the change.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import DEMO, changing, clustered, fit, quietly
from numpy.testing import assert_allclose

import geogwen

PINNED = Path(__file__).parent / "saved" / "pinned.json"


def spoilt():
    layer = clustered(300, 3)
    return layer.assign(y=layer["y"] + (layer.index % 30 == 7) * layer.index / 30)


FITS = {
    "counties": lambda: geogwen.fit(geogwen.datasets.load_midwest(), DEMO),
    "gaussian": lambda: fit(clustered(300, 3)),
    "poisson": lambda: fit(clustered(300, 3, "poisson"), family="poisson"),
    "binomial": lambda: fit(clustered(300, 3, "binomial"), family="binomial"),
    "multiscale": lambda: fit(clustered(300, 3), multiscale=True),
    "robust": lambda: fit(spoilt(), robust=True),
    "time": lambda: fit(changing(80, 4), time="year"),
}


def answers(name):
    """Return a fit's verdicts, and numbers that each take in all of its rows."""
    result = quietly(FITS[name])
    ends = result.intervals()
    widths = ends.filter(regex="^hi_").to_numpy() - ends.filter(regex="^lo_").to_numpy()
    numbers = {
        "scores": [result.cv_score, result.r2, result.effective_parameters],
        "mean coefficients": result.coefficients.mean(),
        "their deviations": result.coefficients.std(),
        "mean widths of intervals": widths.mean(axis=0),
    }
    rounded = {key: [float(f"{v:.9g}") for v in np.round(row, 12)] for key, row in numbers.items()}
    return {"verdicts": result.structure()["verdict"].tolist(), **rounded}


@pytest.mark.parametrize("name", FITS)
def test_the_default_model_has_not_changed(name):
    found, expected = answers(name), json.loads(PINNED.read_text())[name]
    assert found.pop("verdicts") == expected.pop("verdicts")
    for key, values in found.items():
        assert_allclose(values, expected[key], rtol=1e-6, atol=1e-8, equal_nan=False, err_msg=key)


if __name__ == "__main__":
    PINNED.write_text(json.dumps({name: answers(name) for name in FITS}, indent=1) + "\n")
