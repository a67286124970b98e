import pickle
import subprocess
import sys

import numpy as np
import pytest
from helpers import TERMS, arrays, fit, points, quietly
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from geogwen import GWENRegressor, InputError

LAYER = points()
X, Y = LAYER[[*TERMS, "geometry"]], LAYER["y"]
TABLE = LAYER[TERMS].assign(x=LAYER.geometry.x, y=LAYER.geometry.y)


def test_layers_tables_and_arrays_give_the_fit():
    expected = fit(LAYER).fitted
    for data, coordinates in [
        (X, None),
        (TABLE, ("x", "y")),
        (np.hstack(arrays(LAYER)[:2]), (0, 1)),
    ]:
        model = clone(GWENRegressor(coordinates=coordinates)).fit(data, Y)
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(data), expected)
    with pytest.raises(InputError, match="coordinates="):
        GWENRegressor().fit(TABLE, Y)


def test_pipelines_and_model_selection():
    scale = make_column_transformer((StandardScaler(), TERMS), remainder="passthrough")
    pipeline = make_pipeline(scale, GWENRegressor(coordinates=(-2, -1), bandwidth=60))
    scores = cross_val_score(pipeline, TABLE, Y, cv=3)
    assert_allclose(scores, cross_val_score(GWENRegressor(bandwidth=60), X, Y, cv=3))
    assert scores.min() > 0.5
    search = GridSearchCV(GWENRegressor(local_linear=False), {"bandwidth": [8, 50]}, cv=3)
    quietly(search.fit, X, Y)
    assert search.best_params_ == {"bandwidth": 50}


def test_a_frame_may_follow_a_fit_on_an_array():
    model = GWENRegressor(coordinates=(3, 4), bandwidth=60).fit(TABLE.to_numpy(), Y)
    with pytest.warns(UserWarning, match="fitted without feature names"):
        assert_allclose(model.predict(TABLE), model.predict(TABLE.to_numpy()))


def test_a_failed_fit_leaves_nothing_to_predict_with():
    model = GWENRegressor(bandwidth=60).fit(X, Y)
    for failing in (clone(model), model):
        with pytest.raises(InputError, match="above 0"):
            failing.set_params(bandwidth=-1).fit(X, Y)
        with pytest.raises(NotFittedError):
            failing.predict(X)


def test_cross_validation_on_a_cluster_whose_threads_are_all_busy_with_folds(tmp_path):
    expected = cross_val_score(GWENRegressor(bandwidth=60), X, Y, cv=3)
    (tmp_path / "data").write_bytes(pickle.dumps((X, Y)))
    code = """
import pickle, joblib, geogwen
from distributed import Client
from sklearn.model_selection import cross_val_score
X, y = pickle.load(open("data", "rb"))
cluster = dict(n_workers=1, threads_per_worker=2, processes=False, dashboard_address=None)
with Client(host="127.0.0.1", protocol="tcp://", **cluster), joblib.parallel_config("dask"):
    print(*cross_val_score(geogwen.GWENRegressor(bandwidth=60), X, y, cv=3, n_jobs=-1))
"""
    # A process of its own, so that a deadlock fails this test and does not hang the others.
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, timeout=180
    )
    assert_allclose(list(map(float, run.stdout.split())), expected, err_msg=run.stderr)


@pytest.mark.filterwarnings("ignore::geogwen.GeogwenWarning")
@parametrize_with_checks([GWENRegressor(coordinates=(0, 1), distance="planar")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
