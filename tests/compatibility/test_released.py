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
from scipy.special import logit

import geogwen

RECORDED = json.loads((released.SAVED / "release_0.1.0.json").read_text())
needs_pandas_3 = pytest.mark.skipif(
    pd.__version__ < "3", reason="pandas 2 cannot read the tables that pandas 3 pickled"
)

# The exceptions. Every other number must be the recorded one, to within 1e-6.
# These rows of a recorded column were wrong all along, and now have status 11.
FLAGGED = {
    ("gwr linear", "table status"): [13, 14, 18],
    ("gwr linear", "predict status"): [5],
    ("neighbours", "table status"): [14],
    ("aic", "table status"): [13],
}
# In these rows of a recorded table, the release kept a term where the criterion had chosen none.
CORRECTED = {("rates", "table"): [26], ("rates", "predict"): [2]}
# These take in the corrected places. A pickle's cv_score does too, as it is worked out anew.
TOLERANCES = {
    ("rates", "table local_r2"): 0.05,
    ("rates", "effective_parameters"): 0.02,
    ("rates", "search score"): 0.01,
    ("rates", "cv_score"): 0.01,
    ("rates", "aicc"): 0.01,
    ("pickled rates", "cv_score"): 2e-5,
}


def recorded(name):
    keys = [key for key in RECORDED if key.startswith(f"{name}/")]
    assert keys
    return {key.split("/")[1]: np.array(RECORDED[key], float) for key in keys}


def excepted(name, key):
    """Return the rows in which a column may differ from the release's."""
    table, _, column = key.partition(" ")
    if column in ("status", "radius", "local_r2"):
        return FLAGGED.get((name, key), [])
    return CORRECTED.get((name, table), [])


def assert_repeats(result, name):
    found, before = quietly(released.answers, result), recorded(name)
    for key in before:
        now, then = (np.delete(side[key], excepted(name, key)) for side in (found, before))
        assert_allclose(now, then, rtol=TOLERANCES.get((name, key), 1e-6), atol=1e-9, err_msg=key)
        if rows := FLAGGED.get((name, key)):
            assert (found[key][rows] == 11).all()
        if key.endswith("n_selected") and (rows := excepted(name, key)):
            assert (before[key][rows] == 1).all()
            assert (found[key][rows] == 0).all()


@pytest.mark.parametrize("name", released.FIXED)
def test_fixed_numbers_are_the_same(name):
    assert_repeats(quietly(released.call, name), name)


def squared_error(fitted, counties, name):
    """Return the mean squared error of the shares, or of their logits, over the counties."""
    if name == "searched shares":
        return np.mean(((fitted - counties["poor"]) / counties["assessed"]).to_numpy() ** 2)
    return np.mean((fitted - logit(counties["poverty"])).to_numpy() ** 2)


@pytest.mark.parametrize("name", released.SEARCHED)
def test_searched_fits_keep_their_names_and_are_no_worse(name, counties):
    found, before = quietly(released.answers, quietly(released.call, name)), recorded(name)
    assert set(before) <= set(found)
    for key, rows in [("table fitted", counties[::15]), ("predict fitted", counties[::40])]:
        assert squared_error(found[key], rows, name) <= squared_error(before[key], rows, name)


@pytest.mark.parametrize(
    ("name", "rival"),
    [
        ("defaults", "defaults"),
        ("searched constant", "searched constant"),
        # The release recorded no such score for multiscale fits, so they must beat its default.
        ("multiscale", "defaults"),
        ("searched multiscale", "defaults"),
    ],
)
def test_searched_fits_are_no_worse_at_places_left_out(name, rival):
    assert quietly(released.call, name).cv_score <= recorded(rival)["cv_score"]


def test_searched_shares_are_no_worse_at_places_held_out(counties):
    """Not by cv_score: a few huge counties make up the deviance, and the model spares those."""
    formula, options = released.SEARCHED["searched shares"]
    seen, held = counties[::2], counties[1::2]
    # tuning="bic" is the release's default.
    fits = [
        quietly(geogwen.fit, seen, formula, **options, **extra) for extra in ({}, {"tuning": "bic"})
    ]
    now, then = (quietly(result.predict, held)["fitted"] for result in fits)
    assert squared_error(now, held, "searched shares") <= squared_error(
        then, held, "searched shares"
    )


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
    assert quietly(kept["estimator"].fit, x, y).score(x, y) > 0.3
    assert "<table" in kept["summary"]._repr_html_()
    assert "hs_grad" in repr(kept["structure"])
    assert kept["fit"] is geogwen.fit
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"  # With nothing imported yet.
    subprocess.run([sys.executable, "-c", code, path], check=True)
