import pickle

import numpy as np
import pytest
from helpers import TERMS, arrays, fit, points
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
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
    search = GridSearchCV(GWENRegressor(local_linear=False), {"bandwidth": [8, 50]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"bandwidth": 50}


@pytest.mark.filterwarnings("ignore::geogwen.GeogwenWarning")
@parametrize_with_checks([GWENRegressor(coordinates=(0, 1), distance="planar")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
