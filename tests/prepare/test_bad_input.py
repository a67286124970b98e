"""Awkward neighbourhoods get a status, and bad input an error that names the cause."""

from types import FunctionType

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, fit, points, quietly
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.engine import status
from geogwen.engine.compiling import compiled, entry
from geogwen.engine.local import design, irls


def with_value(column, value, family="gaussian"):
    layer = points(60, family=family)
    layer[column] = layer[column].astype(object if isinstance(value, str) else float)
    layer.loc[7, column] = value
    return layer


@pytest.mark.parametrize(
    ("layer", "options", "message"),
    [
        (points(60), {"formula": "y ~ true_xl"}, "no column 'true_xl'.*Did you mean 'true_x1'"),
        (with_value("x1", "n/a"), {}, "'x1' should hold numbers.*'n/a' in row 7"),
        (with_value("x1", np.inf), {}, "'x1' is infinite in row 7"),
        (with_value("x1", 1e300), {}, "'x1' is beyond 1e100 in row 7"),
        (
            points(60),
            {"formula": "logit(true_x1) ~ x1"},
            r"logit\(true_x1\) has no finite.*binomial",
        ),
        (points(60), {"formula": "y ~ log(x1)"}, "logarithm needs values above 0"),
        (points(60).eval("x3 = x1 - 2 * x2 + 5"), {}, "'x3' is collinear with 'x1', 'x2'"),
        (points(60).assign(x2=4.0), {}, "'x2' is constant"),
        (points(60).assign(y=4.0), {}, "'y' is constant"),
        (points(60).assign(x2=np.nan), {}, "'x2' is missing in every row"),
        (points(60).assign(x2=pd.Timestamp(0)), {}, "'x2' holds datetime"),
        (points(5), {}, "Too few rows: 5 of 5"),
        (points(0), {}, "no rows"),
        (points(60).set_geometry(points(2).geometry.array.repeat(30)), {}, "2 distinct location"),
        (points(300).assign(x1=[f"id{i}" for i in range(300)]), {}, "looks like names or IDs"),
        (points(600).assign(x1=[f"g{i % 250}" for i in range(600)]), {}, "With x1.*over 200 terms"),
        (with_value("y", -1, "poisson"), {"family": "poisson"}, "negative in row 7"),
        (with_value("size", 0, "poisson"), {"family": "poisson"}, "0 or less in row 7"),
        (with_value("y", 99, "binomial"), {"family": "binomial"}, "more successes.*row 7"),
        (points(60, 0, "binomial"), {"family": "binomial", "trials": None}, "not 0 or 1.*trials="),
        (
            points(60, 0, "binomial").eval("y = y / size"),
            {"family": "binomial"},
            "looks like shares",
        ),
        (points(60), {"weights": "x1"}, "weights, 'x1', are negative"),
        (points(60).drop(columns="geometry"), {}, "no geometry"),
        ("nowhere.shp", {}, "no file 'nowhere.shp'"),
        (np.zeros((9, 9)), {}, "GeoDataFrame or a path"),
    ],
)
def test_bad_data(layer, options, message):
    with pytest.raises(InputError, match=message):
        fit(layer, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "bisqare"}, "Did you mean 'bisquare'"),
        ({"method": None}, "method=None is not known"),
        ({"bandwidth": 61}, "more neighbours than the 60 rows"),
        ({"bandwidth": 20.5}, "whole number"),
        ({"bandwidth": -3}, "above 0"),
        ({"bandwidth": 2}, "too small"),
        ({"bandwidth": [2, 3]}, "No candidate"),
        ({"bandwidth": "50 parsecs"}, "not a length"),
        ({"bandwidth": "50 km"}, "no CRS"),
        ({"bandwidth": ["50 km", 3]}, "only numbers, or only lengths"),
        ({"bandwidth": 3, "bandwidth_type": "share"}, "below 1"),
        ({"bandwidth": {"x1": 30}}, "needs multiscale=True"),
        ({"alpha": 0}, "above 0 and at most 1"),
        ({"alpha": 0.5, "method": "gwal"}, 'method="gwen"'),
        ({"dispersion": -1}, "number above 0"),
        ({"local_linear": "yes"}, "True or False"),
        ({"method": "lagr", "local_linear": False}, "always locally linear"),
        ({"refit": False, "local_linear": True}, "needs refit=True"),
        ({"method": "gwr", "tuning": "aic"}, "selects nothing"),
        ({"trials": "x1"}, 'needs family="binomial"'),
        ({"exposure": "x1"}, 'needs family="poisson"'),
        ({"weights": np.ones(60)}, "name of a column"),
        ({"location": "middle"}, "two column names"),
        ({"n_jobs": 0}, "number of threads"),
        ({"y": "y"}, "either a formula"),
        ({"constant": ["x11"]}, "not a term.*Did you mean 'x1'"),
        ({"constant": "const"}, "needs multiscale=True"),
        ({"errors": "clustered"}, "errors='clustered' is not known"),
        ({"local_linear": 0.5, "tuning": "aic"}, 'needs tuning="refit_bic"'),
        ({"tuning": "refit_bic", "refit": False}, "needs refit=True"),
        ({"multiscale": True, "method": "lagr"}, "one term at a time"),
        ({"multiscale": True, "bandwidth": [30, 40]}, "4 in all, not 2"),
        ({"multiscale": True, "bandwidth_type": "share"}, '"neighbors" or "distance"'),
    ],
    ids=str,
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        geogwen.fit(points(60), FORMULA, **options)


@pytest.mark.parametrize("method", ["gwen", "gwr", "lagr"])
@pytest.mark.parametrize("west", ["0.3", "x1 * 3 + 1e6"])
def test_a_singular_neighborhood_gets_a_status_and_one_warning(method, west):
    layer = points(400)
    layer["x3"] = layer["x3"].mask(layer.geometry.x < 600, layer.eval(west))
    layer.loc[::2, "x3"] *= 1 + 2e-16  # Rounding must not make it estimable.
    with pytest.warns(
        GeogwenWarning,
    ) as caught:
        result = fit(layer, method=method, bandwidth=[50, 60])
    far_west = layer.geometry.x < 150
    assert sum("constant or collinear nearby" in str(item.message) for item in caught) == 1
    assert (result.status[far_west] == status.NOT_ESTIMABLE).all()
    assert result.coefficients["x3"][far_west].isna().all()
    assert result.coefficients["x2"][far_west].mean() == pytest.approx(0.5, abs=0.15)
    assert np.isfinite(result.fitted).all()


@pytest.mark.parametrize("method", ["gwen", "gwr"])
@pytest.mark.parametrize(
    ("family", "value"), [("gaussian", 2), ("poisson", 0), ("binomial", 0), ("binomial", 1)]
)
def test_one_outcome(family, value, method):
    layer = points(400, family=family)
    size = layer.get("size", pd.Series(1, layer.index))
    layer["y"] = layer["y"].mask(layer.geometry.x < 600, value * size)
    with pytest.warns(GeogwenWarning) as caught:
        result = fit(layer, family=family, method=method, bandwidth=50, local_linear=False)
    far_west = layer.geometry.x < 150
    assert sum("one value only" in str(item.message) for item in caught) == 1
    assert (result.status[far_west] == status.ONE_OUTCOME).all()
    assert_allclose((result.fitted / size)[far_west], value, atol=0.02)
    assert np.isfinite(result.fitted).all()


@pytest.mark.parametrize("method", ["gwen", "gwr", "lagr", "gwl"])
def test_separation_gives_finite_estimates(method):
    layer = points().eval("y = x1 > 0")
    with pytest.warns(GeogwenWarning, match="perfectly") as caught:
        result = geogwen.fit(layer, FORMULA, family="binomial", method=method, bandwidth=80)
    assert sum("status" in str(one.message) for one in caught) == 1
    assert (result.status == status.SEPARATION).all()
    assert result.coefficients["x1"].between(0, 10).all()
    assert ((result.fitted > 0.5) == layer["y"]).mean() > 0.9


@pytest.mark.parametrize(("steps", "expected"), [(25, status.OK), (1, status.NOT_CONVERGED)])
def test_irls_that_does_not_converge_says_so(steps, expected):
    local = design.allocate_local(1, 8)
    local.design[: design.TERMS + 4, :8] = 1
    local.design[design.Y, :8], local.design[design.TERMS + 3, :8] = np.arange(8), np.arange(8)
    local.columns[1] = design.TERMS + 3
    names = vars(irls) | {"MAX_STEPS": steps}  # Copies are compiled with this step limit.
    names["_irls"] = compiled(FunctionType(irls._irls.py_func.__code__, names))
    regress = FunctionType(irls.regress.py_func.__code__, names)
    regress.__qualname__ += f"_{steps}"  # Each has a cache of its own.
    assert entry(regress)(local, 2, 8, 2, False)[2] == expected


def test_overdispersion_warns_and_local_dispersion_mends_it():
    layer = points(400, family="poisson")
    layer["y"] = 10 * layer["y"]
    with pytest.warns(GeogwenWarning, match='overdispersed.*dispersion="local"'):
        naive = fit(layer, family="poisson", bandwidth=120, local_linear=False)
    local = fit(layer, family="poisson", bandwidth=120, local_linear=False, dispersion="local")
    assert local.selected["x3"].mean() < 0.5 * naive.selected["x3"].mean()
    assert (local.std_errors / naive.std_errors)["x2"].median() == pytest.approx(10**0.5, rel=0.3)


def test_overdispersed_plain_gwr_is_not_searched_by_the_aicc():
    layer = points(300, family="poisson").eval("y = 50 * y")
    options = {"family": "poisson", "method": "gwr", "dispersion": "local"}
    assert (
        fit(layer, **options).cv_score
        < 0.9 * quietly(fit, layer, criterion="aicc", **options).cv_score
    )


def test_missing_values_keep_their_rows_and_leave_the_fit_alone():
    layer = points().assign(w=1.0)
    layer.loc[0, "y"], layer.loc[1, "x1"], layer.loc[2, "geometry"], layer.loc[3, "w"] = (
        np.nan,
        np.nan,
        None,
        0,
    )
    with pytest.warns(GeogwenWarning) as caught:
        result = fit(layer, bandwidth=60, tuning="bic", weights="w")
    clean = fit(layer.iloc[4:], bandwidth=60)
    assert len(caught) == 2
    assert result.status[:5].tolist() == [1, 7, 10, 1, 0]
    assert_allclose(result.coefficients[4:], clean.coefficients)
    assert result.fitted[0] == pytest.approx(clean.predict(layer[:1])["fitted"][0])
    assert result.fitted[:4].isna().tolist() == [False, True, True, False]
    assert result.coefficients[:4].isna().any(axis=1).tolist() == [False, False, True, False]
    assert "Status 10 in 1 row(s)" in result.summary()


def test_too_few_rows_for_the_linear_refit_fall_back():
    result = quietly(fit, points(), method="gwr", bandwidth=10, local_linear=True)
    assert (result.status == status.CONSTANT_REFIT).all()
    assert_allclose(result.coefficients, fit(points(), method="gwr", bandwidth=10).coefficients)


def test_a_no_data_code_is_pointed_out():
    with pytest.warns(GeogwenWarning, match=r"'x1' is -9999 in row 7.*na=\[-9999\]"):
        fit(with_value("x1", -9999), bandwidth=50)


def test_a_bad_geocode_is_pointed_out_and_far_places_stay_far():
    layer = points()
    layer.loc[0, "geometry"] = layer.translate(1e6, 0)[0]
    with pytest.warns(GeogwenWarning, match="row 0.*bad geocode"):
        result = fit(layer, bandwidth=60)
    with pytest.warns(GeogwenWarning, match="too far"):
        assert (
            result.predict(layer[1:5].translate(5e4, 0))["status"] == status.FAR_FROM_DATA
        ).all()


def test_a_term_seen_only_at_the_edge_of_a_neighborhood_is_pointed_out():
    layer = points(400)
    layer["x3"] = 1.0 * (layer.geometry.x + layer.geometry.y > 1000)
    result = quietly(fit, layer, method="gwr", bandwidth=200, local_linear=True)
    assert "over 10 times its usual size: x3" in " ".join(result.summary().split())


def test_the_smallest_layers_have_a_summary():
    for n in (7, 9, 12):
        assert f"{n} fitted of {n}" in quietly(fit, points(n)).summary()


@pytest.mark.filterwarnings("error")
def test_a_bandwidth_alone_says_that_it_switches_the_method():
    with pytest.warns(GeogwenWarning, match='tuning="refit_bic" for the default.*tuning="bic"'):
        result = fit(points(), bandwidth=80)
    assert result.coefficients.equals(fit(points(), bandwidth=80, tuning="bic").coefficients)
    assert geogwen.fit(points(), **result.settings).coefficients.equals(result.coefficients)
    for options in [{"tuning": "refit_bic"}, {"method": "gwr"}, {"errors": "spatial"}]:
        assert fit(points(), bandwidth=80, **options).bandwidth == 80


def test_standard_multiscale_that_runs_away_is_refused(counties):
    formula = "logit(poverty) ~ hs_grad + graduate + log(density) + metro + state"
    options = {"method": "gwr", "multiscale": True, "local_linear": True}
    with pytest.raises(InputError, match=r"stand in for each other.*constant=.*state_IN"):
        geogwen.fit(counties, formula, **options)
    assert geogwen.fit(counties, formula, constant="state", **options).r2 > 0.75
