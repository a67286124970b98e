import pickle
import pickletools
from fractions import Fraction

import joblib
import pytest
from helpers import TERMS, fit, points, quietly
from pandas.testing import assert_frame_equal

import geogwen


@pytest.mark.parametrize("options", [{}, {"multiscale": True}, {"constant": "x2"}], ids=str)
def test_a_result_comes_back_whole(options, tmp_path):
    result, new = quietly(fit, points(), n_jobs=1, **options), points(30, seed=1)
    joblib.dump(result, tmp_path / "a.joblib")
    mapped = joblib.load(tmp_path / "a.joblib", mmap_mode="r")
    for loaded in (pickle.loads(pickle.dumps(result)), mapped):
        assert_frame_equal(loaded.to_geodataframe(), result.to_geodataframe())
        assert_frame_equal(loaded.predict(new), result.predict(new))
        assert loaded.summary() == result.summary()
        assert loaded._fit.n_jobs == 1


def test_a_pickle_names_no_internal_class():
    layer = points()
    estimator = geogwen.GWENRegressor().fit(layer[[*TERMS, "geometry"]], layer["y"])
    estimator.result_.summary()
    words = {str(word) for _, word, _ in pickletools.genops(pickle.dumps(estimator))}
    named = {word for word in words if word.startswith(("geogwen.", "pandas", "geopandas"))}
    assert named == {"geogwen.estimator", "geogwen.result"}


def test_a_pickle_keeps_what_a_model_file_cannot():
    layer = points(40).assign(odd=Fraction(1, 3))
    layer.attrs["source"] = "a survey"
    loaded = pickle.loads(pickle.dumps(fit(layer, bandwidth=30)))
    assert loaded.to_geodataframe()["odd"][0] == Fraction(1, 3)
    assert loaded._fit.data.layer.attrs == layer.attrs


def test_a_newer_pickle_is_refused():
    state = fit(points(40), bandwidth=30).__getstate__()
    state["content"]["version"] += 1
    with pytest.raises(geogwen.InputError, match="newer geogwen"):
        object.__new__(geogwen.Result).__setstate__(state)
