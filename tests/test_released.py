"""Programs written against release 0.1.0 get its answers, and its pickles open."""

import json
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import released
from helpers import quietly
from numpy.testing import assert_allclose

import geogwen

RECORDED = json.loads((released.SAVED / "release_0.1.0.json").read_text())
needs_pandas_3 = pytest.mark.skipif(
    pd.__version__ < "3", reason="pandas 2 cannot read the tables that pandas 3 pickled"
)


def recorded(name):
    return {key.split("/")[1]: RECORDED[key] for key in RECORDED if key.startswith(f"{name}/")}


def corrected(found, before, key):
    """The release kept one term in some places where the criterion had chosen none."""
    table, column = key.split()
    if column == "local_r2":  # It takes in the fits nearby.
        assert_allclose(found[key], before[key], rtol=0.05)
        return found[key]
    mended = (found[f"{table} n_selected"] == 0) & np.equal(before[f"{table} n_selected"], 1)
    assert mended.sum() <= 1
    return np.where(mended, found[key], before[key])


def assert_repeats(result, name):
    found = quietly(released.answers, result)
    assert recorded(name)
    for key, expected in recorded(name).items():
        if name == "rates" and not key.startswith(("table", "predict", "towns")):
            assert_allclose(found[key], expected, rtol=0.03, err_msg=key)  # See `corrected`.
            continue
        if name == "rates":
            expected = corrected(found, recorded(name), key)
        if key.endswith("status"):  # A value that was wrong all along may have been flagged since.
            assert (found[key] == 11).mean() <= 0.1
            found[key] = np.where(found[key] == 11, expected, found[key])
        # A pickle's cv_score is worked out anew, and so has the correction too.
        rtol = 2e-5 if (name, key) == ("pickled rates", "cv_score") else 1e-6
        assert_allclose(found[key], expected, rtol=rtol, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", released.FIXED)
def test_fixed_numbers_are_the_same(name):
    assert_repeats(quietly(released.call, name), name)


@pytest.mark.parametrize("name", released.SEARCHED)
def test_searched_fits_keep_their_names_and_are_no_worse(name):
    found, before = quietly(released.answers, quietly(released.call, name)), recorded(name)
    assert set(before) <= set(found)
    # A few huge counties make up the deviance of counts, and the model no longer leans on those.
    assert "shares" in name or found.get("cv_score", 0) <= 1.001 * before.get("cv_score", 0)


@needs_pandas_3
def test_results_that_the_release_pickled():
    results = joblib.load(released.SAVED / "release_0.1.0_results.joblib")
    for name in released.PICKLED:
        assert_repeats(results[name], f"pickled {name}")
        assert_repeats(pickle.loads(pickle.dumps(results[name])), f"pickled {name}")


@needs_pandas_3
def test_an_estimator_that_the_release_pickled():
    path = released.SAVED / "release_0.1.0_estimator.pickle"
    kept, (x, y) = pickle.loads(path.read_bytes()), released.features()
    assert_allclose(kept["estimator"].predict(x), recorded("estimator")["predict"])
    assert kept["estimator"].get_params() == geogwen.GWENRegressor(kernel="tricube").get_params()
    assert kept["estimator"].fit(x, y).score(x, y) > 0.3
    assert "<table" in kept["summary"]._repr_html_()
    assert "hs_grad" in repr(kept["structure"])
    assert kept["fit"] is geogwen.fit
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"  # With nothing imported yet.
    subprocess.run([sys.executable, "-c", code, path], check=True)
