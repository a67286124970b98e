"""Coefficients that change over time."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import TERMS, arrays, changing, field, fit, points, quietly
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError


def plain(layer, at, time, k, span, kernel="bisquare", leave_out=False):
    """Return space-time GWR's coefficients at one place and time, and their variances over σ²."""
    coords, x, y = arrays(layer)
    d, gap = np.linalg.norm(coords - at, axis=1), np.abs(layer["year"].to_numpy() - time)
    if kernel == "gaussian":  # The usual GTWR: one distance, in which time counts μ times.
        w = np.exp(-(d**2 + (k / span) ** 2 * gap**2) / (2 * k**2))
    else:
        radius = np.sort(d[gap < span])[k - 1] * 1.0000001
        w = np.maximum(1 - (d / radius) ** 2, 0) ** 2 * np.maximum(1 - (gap / span) ** 2, 0) ** 2
    design, w = np.column_stack([np.ones(len(y)), x]), w * ((d > 0) | (not leave_out))
    solver = np.linalg.solve(design.T * w @ design, design.T * w)
    return solver @ y, (solver**2).sum(axis=1), solver


def error(result, layer):
    truth = layer[["true_x1", "true_x2"]].assign(x3=0).to_numpy()
    return ((result.coefficients[TERMS].to_numpy() - truth) ** 2).mean(axis=0).sum()


@pytest.fixture(scope="module")
def layer():
    return changing()


@pytest.fixture(scope="module")
def result(layer):
    return fit(layer, time="year")


@pytest.mark.parametrize(("kernel", "bandwidth"), [("bisquare", 90), ("gaussian", 200.0)])
def test_gwr_matches_numpy(layer, kernel, bandwidth):
    layer = layer.sample(frac=0.85, random_state=0)  # Not every place has every year.
    kind = "neighbors" if kernel == "bisquare" else "distance"
    options = {"kernel": kernel, "bandwidth": bandwidth, "bandwidth_type": kind}
    result = fit(layer, method="gwr", time="year", time_bandwidth=2.5, **options)
    coords, x, y = arrays(layer)
    design, rows = (
        np.column_stack([np.ones(len(y)), x]),
        list(zip(coords, layer["year"], strict=True)),
    )
    beta, variances, solvers = zip(
        *(plain(layer, *row, bandwidth, 2.5, kernel) for row in rows), strict=True
    )
    assert_allclose(result.coefficients, beta, atol=1e-8, rtol=0)
    trace = sum(design[i] @ solver[:, i] for i, solver in enumerate(solvers))
    noise = ((y - (design * beta).sum(axis=1)) ** 2).sum() / (len(y) - trace)
    assert result.effective_parameters == pytest.approx(trace, abs=1e-8)
    assert_allclose(result.std_errors, np.sqrt(noise * np.array(variances)), atol=1e-8, rtol=0)
    without = [plain(layer, *row, bandwidth, 2.5, kernel, leave_out=True)[0] for row in rows]
    assert result.cv_score == pytest.approx(
        np.mean((y - (design * without).sum(axis=1)) ** 2), abs=1e-8
    )


def test_events_lie_between_knots_half_a_bandwidth_apart():
    layer = changing(events=True)
    result = fit(layer, method="gwr", bandwidth=100, time="year", time_bandwidth=2)
    knots = np.linspace(layer["year"].min(), layer["year"].max(), 5)
    for i, at in enumerate(arrays(layer)[0][:40]):
        around = np.array([plain(layer, at, knot, 100, 2)[0] for knot in knots])
        expected = [np.interp(layer["year"][i], knots, column) for column in around.T]
        assert_allclose(result.coefficients.iloc[i], expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("options", [{}, {"errors": "independent", "tuning": "refit_bic"}], ids=str)
def test_the_two_ends_are_the_pooled_and_the_separate_fits(layer, options):
    options = options | {"method": "gwal", "bandwidth": 70, "local_linear": False}
    pooled = fit(layer, time="year", time_bandwidth=np.inf, **options)
    assert pooled.coefficients.equals(fit(layer, **options).coefficients)
    alone = fit(layer, time="year", time_bandwidth=0, **options)
    if "tuning" in options:  # The default fits only what changes period by period.
        assert_allclose(alone.coefficients["x2"], layer["true_x2"], atol=0.35)
    else:
        apart = pd.concat(fit(part, **options).coefficients for _, part in layer.groupby("year"))
        assert_allclose(alone.coefficients, apart.sort_index(), atol=1e-9)
    assert "each period alone, as given" in repr(alone)


def test_a_growing_effect_beats_both(layer, result):
    apart = np.mean([error(fit(part), part) for _, part in layer.groupby("year")])
    assert error(result, layer) < min(0.3 * error(fit(layer), layer), 0.7 * apart)
    assert result.selected["x3"].mean() < 0.03
    assert {0, np.inf, result.time_bandwidth} <= set(result.search["time_bandwidth"])
    assert "for no change over time" in " ".join(repr(result).split())
    assert result.structure()["changing"].tolist() == [False, True, False]


def test_without_change_the_times_are_pooled():
    layer = changing(growth=0)
    result = fit(layer, time="year")
    assert result.time_bandwidth == np.inf
    assert "no change over time won" in " ".join(repr(result).split())
    assert error(result, layer) < 1.15 * error(fit(layer), layer)
    assert_allclose(result.predict(layer.drop(columns="year"))["fitted"], result.fitted)


def test_lasting_noise_and_a_national_trend_make_no_pattern():
    layer, random = changing(seed=1, growth=0), np.random.default_rng(0)
    smooth = field(layer[::5], random, count=2).repeat(5, axis=0)
    trend = layer["year"].map({2000: 0, 2001: 1.5, 2002: 1, 2003: 3, 2004: 4})
    layer["x3"] = smooth[:, 0] + 0.3 * trend + 0.2 * layer["x3"]
    layer["y"] += smooth[:, 1] + random.normal(0, 0.4, 120).repeat(5) + trend
    result = fit(layer, time="year")
    assert (result.errors, result.time_bandwidth < np.inf) == ("spatial", True)
    assert result.selected["x3"].mean() < 0.03
    assert_allclose(result.coefficients["x2"].groupby(layer["year"]).mean(), 0.5, atol=0.12)
    assert result.structure()["verdict"]["x3"] == "absent"


def test_noise_that_is_new_in_each_period_costs_the_slopes_nothing(tmp_path):
    layer, random = changing(200, 6, growth=0), np.random.default_rng(0)
    layer["y"] += 0.8 * field(layer[::6], random, count=6).ravel()
    result = fit(layer[:960], time="year")
    apart = [error(quietly(fit, part), part) for _, part in layer[:960].groupby("year")]
    assert error(result, layer[:960]) < 0.6 * np.mean(apart)
    new = quietly(result.predict, layer[960:])
    assert ((new["y"] - new["fitted"]) ** 2).mean() == pytest.approx(result.cv_score, rel=0.25)
    assert_allclose(new.eval("b_const + b_x1 * x1 + b_x2 * x2 + b_x3 * x3"), new["fitted"])
    result.save(tmp_path / "a.gwen")
    assert_allclose(geogwen.load(tmp_path / "a.gwen").predict(layer[:960])["fitted"], result.fitted)
    assert_allclose(geogwen.fit(layer[:960], **result.settings).fitted, result.fitted)


CASES = [
    ("gaussian", True, {"errors": "spatial"}),
    ("gaussian", False, {"method": "lagr", "bandwidth": 200}),
    ("poisson", False, {"dispersion": "local"}),
    ("binomial", True, {}),
    ("poisson", True, {"multiscale": True}),
    ("binomial", False, {"method": "gwr"}),
]


@pytest.mark.parametrize(("family", "events", "options"), CASES, ids=str)
def test_every_kind_of_fit_follows_the_change_and_can_be_repeated(
    family, events, options, tmp_path
):
    layer = changing(family=family, events=events, growth=1.5)
    result = quietly(fit, layer, family=family, time="year", **options)
    assert np.corrcoef(result.coefficients["x2"], layer["true_x2"])[0, 1] > 0.9
    assert abs((result.coefficients["x2"] - layer["true_x2"]).mean()) < 0.08
    eta = result.coefficients["const"] + (result.coefficients[TERMS] * layer[TERMS]).sum(axis=1)
    mean = {"gaussian": eta, "poisson": np.exp(eta), "binomial": 1 / (1 + np.exp(-eta))}[family]
    assert_allclose(result.fitted, mean * layer.get("size", 1), atol=1e-9)
    again = quietly(geogwen.fit, layer.sample(frac=1, random_state=0), **result.settings)
    assert_allclose(again.coefficients.sort_index(), result.coefficients, atol=1e-6)
    result.save(tmp_path / "a.gwen")
    for loaded in (geogwen.load(tmp_path / "a.gwen"), pickle.loads(pickle.dumps(result))):
        assert_allclose(quietly(loaded.predict, layer)["fitted"], result.fitted)
    assert result.significance()["sig_x2"][layer["year"] > 2003].mean() > 0.9
    if options.get("method") != "gwr":
        assert result.stability(3)["x2"][layer["year"] > 2003].mean() > 0.9
    assert result.collinearity()["vif_x2"].between(1, 3).all()
    assert result.influence()["leverage"].sum() == pytest.approx(result.effective_parameters)
    assert "Time" in result.summary()


def test_between_and_beyond_the_periods(layer, result):
    place = layer.iloc[[0] * 7].assign(year=[2001, 2001.25, 2002, 2004, 2004.4, 2004.9, 2030])
    with pytest.warns(GeogwenWarning, match="status 9|status 11"):
        found = fit(layer, **result.settings | {"time_bandwidth": 2}).predict(place)
    beta = found["b_x2"].to_numpy()
    assert beta[1] == pytest.approx(0.75 * beta[0] + 0.25 * beta[2])
    assert beta[3] == beta[4] == beta[5]
    assert found["status"].tolist() == [0, 0, 0, 0, 0, 11, 9]
    assert found.iloc[-1][["b_x2", "fitted"]].isna().all()
    with pytest.raises(InputError, match="lack the column 'year'"):
        result.predict(layer.drop(columns="year"))


def test_intervals_cover_new_places():
    layer = changing(400, seed=2)
    new = quietly(fit(layer[:900], time="year").predict, layer[900:], 0.9)
    assert new["y"].between(new["lower"], new["upper"]).mean() == pytest.approx(0.9, abs=0.035)


def test_a_missing_time_and_a_stray_one(layer):
    layer = layer.assign(year=layer["year"].mask(layer.index == 3).mask(layer.index == 8, 1900))
    with pytest.warns(GeogwenWarning) as caught:
        result = fit(layer, time="year")
    assert "row 3, a covariate, size, weight or time is missing" in " ".join(
        str(w.message) for w in caught
    )
    assert result.status[[3, 8]].tolist() == [7, 8]
    assert result.coefficients.loc[[3, 8]].isna().all(axis=None)
    assert result.coefficients["x2"].corr(layer["true_x2"]) > 0.9


def test_a_term_that_a_period_lacks(layer):
    kinds = np.random.default_rng(0).choice(["a", "b", "c"], len(layer), p=[0.5, 0.25, 0.25])
    layer = layer.assign(kind=np.where((layer["year"] == 2000) & (kinds == "a"), "b", kinds))
    options = {"formula": "y ~ x1 + x2 + kind", "time": "year", "time_bandwidth": 0}
    assert quietly(fit, layer, **options).coefficients.notna().all(axis=None)
    result = quietly(fit, layer, tuning="bic", bandwidth=100, **options)
    first, beta = layer["year"] == 2000, result.coefficients
    assert beta[first].filter(like="kind").isna().all(axis=None)  # There is no baseline then.
    assert beta[~first].notna().all(axis=None)
    assert (result.status[first] == 2).all()
    assert_allclose(
        result.fitted[first], beta.eval("const + x1 * @layer.x1 + x2 * @layer.x2")[first]
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"multiscale": True, "method": "gwr"}, "has no time"),
        ({"multiscale": True, "constant": "const"}, "level of its own"),
        ({"criterion": "aicc"}, 'criterion="cv"'),
        ({"bandwidth": 0.2, "bandwidth_type": "share"}, '"neighbors" or "distance"'),
        ({"method": "gwl"}, 'tuning="bic"'),
        ({"time": None, "time_bandwidth": 2}, "needs a column as time="),
        ({"time": "yaer"}, "Did you mean 'year'"),
        ({"time": "one"}, "the same in every row"),
        ({"time": "x1", "time_bandwidth": 0}, "no time has enough rows"),
        ({"time_bandwidth": -1}, "at least 0"),
        ({"time_bandwidth": "3 moons"}, '"90 days"'),
    ],
    ids=str,
)
def test_refusals(layer, options, words):
    with pytest.raises(InputError, match=words):
        fit(layer.assign(one=1), **{"time": "year"} | options)


def test_the_estimator_takes_a_time(layer, result):
    x = layer[[*TERMS, "year", "geometry"]]
    estimator = geogwen.GWENRegressor(time="year").fit(x, layer["y"])
    assert_allclose(estimator.predict(x), result.fitted)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_trend_in_few_counts_leaves_rows_for_the_terms(family):
    layer = points(8, family=family).assign(year=np.arange(8.0))
    result = quietly(fit, layer, family=family, time="year", time_bandwidth=20)
    assert np.isfinite(result.fitted).all()
