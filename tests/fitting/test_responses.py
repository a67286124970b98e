"""Every kind of response in all that the default offers, and what is refused."""

import pickle

import numpy as np
import pytest
import rasterio
from helpers import KINDS, TERMS, awkward, changing, field, points, quietly
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.cli import main


def fit(layer, kind, **options):
    return geogwen.fit(layer, y="y", x=TERMS, **KINDS[kind] | options)


def drawn(kind, n=500, seed=0, level=0.0):
    layer = points(n, seed)
    smooth = field(layer, np.random.default_rng(seed))
    return awkward(layer, kind, level + 1.5 * layer["eta"] + 0.7 * smooth, seed)


@pytest.mark.parametrize("kind", KINDS)
def test_fitted_is_the_mean_that_the_coefficients_give(kind):
    layer = drawn(kind, 600)
    result = quietly(fit, layer[:500], kind)
    for table in (result.to_geodataframe(), quietly(result.predict, layer[500:])):
        eta = table["b_const"] + sum(table[f"b_{term}"] * table[term] for term in TERMS)
        mean = 1 / (1 + np.exp(-eta)) if KINDS[kind]["family"] == "binomial" else np.exp(eta)
        assert_allclose(table["fitted"], table["size"] * mean)
    assert_allclose(quietly(result.predict, layer[:500])["fitted"], result.fitted)


@pytest.mark.parametrize("kind", ["shares", "amounts", "positive"])
def test_a_new_family_serves_the_whole_result(kind, tmp_path):
    layer = drawn(kind).set_crs(3857)
    result = quietly(fit, layer, kind)
    verdicts = result.structure()["verdict"]
    assert verdicts["x1"] in ("varying", "regional")
    assert verdicts[["x2", "x3"]].tolist() == ["constant", "absent"]
    ends = result.intervals()
    assert (1.5 * layer["true_x1"]).between(ends["lo_x1"], ends["hi_x1"]).mean() > 0.85
    errors = result.compare()["error"]
    assert errors["this model"] < 0.9 * errors["global"]
    assert errors["plain GWR"] < errors["global"]
    assert "estimated dispersion" in result.summary()
    assert np.isfinite(result.effects().select_dtypes(float).loc["x2"].iloc[:3]).all()
    assert np.isfinite(result.influence()).all(axis=None)
    result.save(tmp_path / "a.gwen")
    expected = quietly(result.predict, layer[:40], 0.9)[["fitted", "lower", "upper"]]
    for again in (
        geogwen.load(tmp_path / "a.gwen"),
        pickle.loads(pickle.dumps(result)),
        quietly(geogwen.fit, layer, **result.settings),
    ):
        assert_allclose(quietly(again.predict, layer[:40], 0.9)[expected.columns], expected)
    quietly(result.to_raster, tmp_path / "a.tif", 50)
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert np.nanmedian(raster.read(3)) == pytest.approx(result.coefficients["x2"].iloc[0])


@pytest.mark.parametrize("kind", ["shares", "amounts", "positive"])
@pytest.mark.parametrize("options", [{"multiscale": True}, {"time": "year"}], ids=str)
def test_a_new_family_has_scales_and_times(kind, options, tmp_path):
    layer = changing(200, 4, growth=0)
    layer = awkward(layer, kind, 1.5 * layer["eta"])
    result, east = quietly(fit, layer, kind, **options), layer.geometry.x
    beta = result.coefficients
    assert beta["x1"][east > 750].mean() - beta["x1"][east < 250].mean() > 1
    assert beta["x2"].mean() == pytest.approx(0.75, abs=0.15)
    errors = quietly(result.summary).errors
    assert errors["This model"] < errors["Global GLM"]
    result.save(tmp_path / "a.gwen")
    again = geogwen.load(tmp_path / "a.gwen")
    assert_allclose(quietly(again.predict, layer)["fitted"], result.fitted)


def test_amounts_take_an_exposure_on_the_command_line(tmp_path):
    layer = drawn("amounts", 300).set_crs(3857)
    layer["area"] = np.random.default_rng(0).uniform(1, 3, 300)
    layer.assign(y=layer["y"] * layer["area"]).to_file(tmp_path / "a.gpkg")
    flags = ["--family", "tweedie", "--exposure", "area", "--output", str(tmp_path / "b.gpkg")]
    assert not main(["fit", str(tmp_path / "a.gpkg"), "--formula", "y ~ x1 + x2", *flags])
    found = geogwen.read(tmp_path / "b.gpkg")
    assert found["fitted"].sum() == pytest.approx(found["y"].sum())
    assert found["b_x2"].mean() == pytest.approx(0.75, abs=0.2)


@pytest.mark.parametrize("kind", ["counts", "successes", "amounts", "positive", "gaussian"])
def test_each_tail_of_a_prediction_interval_holds_its_own_share(kind):
    layer = drawn("positive" if kind == "gaussian" else kind, 2500, level=1.0)
    options = KINDS.get(kind, {})
    if kind == "gaussian":  # Its noise is skewed.
        layer["y"] = layer["eta"] + np.random.default_rng(0).exponential(size=2500)
    result = quietly(geogwen.fit, layer[:1000], y="y", x=TERMS, **options)
    new = quietly(result.predict, layer[1000:], 0.8)
    below, above = (new["y"] < new["lower"]).mean(), (new["y"] > new["upper"]).mean()
    least = 0.07 if new["y"].is_unique else 0.03  # A row that ties with an end is inside.
    assert least < below < 0.13
    assert least < above < 0.13
    assert new.eval("lower <= fitted <= upper").all()
    assert kind == "gaussian" or (new["lower"] >= 0).all()
    assert kind != "successes" or (new["upper"] <= new["size"]).all()


def test_a_few_rows_still_give_an_interval():
    result = quietly(geogwen.fit, points(25), y="y", x=TERMS)
    new = quietly(result.predict, points(200, 1), 0.95)
    assert new.eval("lower < y < upper").mean() > 0.85


def test_a_response_that_is_never_negative_gets_no_negative_mean_or_end():
    layer = drawn("amounts")
    plain = quietly(geogwen.fit, layer, y="y", x=TERMS)
    assert plain.fitted.min() == 0
    assert (quietly(plain.predict, layer, 0.9)[["fitted", "lower"]] >= 0).all(axis=None)
    for options in ({}, {"method": "gwr"}):
        logged = quietly(geogwen.fit, layer, "log1p(y) ~ x1 + x2", **options)
        new = quietly(logged.predict, layer, 0.9, original_units=True)
        assert (new[["fitted", "lower"]] >= 0).all(axis=None)


def test_a_measurement_that_happens_to_be_positive_may_be_predicted_below_zero():
    layer = points().eval("y = y + 5")
    assert layer["y"].min() > 0
    result = quietly(geogwen.fit, layer, y="y", x=TERMS)
    assert (quietly(result.predict, layer.assign(x2=-30))["fitted"] < 0).all()


def test_a_chance_needs_the_covariates_for_its_whole_intercept():
    result = quietly(fit, layer := drawn("successes"), "successes")
    with pytest.warns(GeogwenWarning, match="b_const lacks"):
        bare = result.predict(layer.geometry)
    assert_allclose(bare["b_x1"], result.coefficients["x1"])
    assert 0 < np.abs(bare["b_const"] - result.coefficients["const"]).max() < 0.3


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-1, {"family": "tweedie"}, 'negative in row 3.*family="gaussian"'),
        (0, {"family": "gamma"}, 'is 0 in row 3.*family="tweedie"'),
        (40, {"family": "binomial"}, r'in row 3.*I\(y / 100\).*family="poisson"'),
        (0.5, {"family": "binomial", "method": "gwr"}, "Only the default method fits shares"),
        (0.5, {"family": "binomial", "dispersion": 2}, "always estimated"),
        (0.5, {"family": "gamma", "dispersion": 2}, "always estimated"),
        (0.5, {"family": "gamma", "method": "gwr"}, 'have no family="gamma"'),
        (0.5, {"family": "tweedie", "bandwidth": 50}, 'add tuning="refit_bic"'),
        (0.5, {"family": "Negative Binomial"}, 'Use family="poisson"'),
        (0.5, {"family": "nbinom2"}, 'Use family="poisson"'),
        (0.5, {"family": "zero-inflated"}, 'family="poisson".*family="tweedie"'),
        (0.5, {"family": "hurdle"}, 'family="poisson".*family="tweedie"'),
        (0.5, {"family": "beta"}, 'family="binomial" with no trials='),
        (0.5, {"family": "beta_binomial"}, "any totals as trials="),
    ],
)
def test_what_does_not_suit_is_refused_with_the_remedy(value, options, message):
    layer = points(60).assign(y=np.linspace(0.1, 0.9, 60))
    layer.loc[3, "y"] = value
    with pytest.raises(InputError, match=message):
        geogwen.fit(layer, y="y", x=TERMS, **options)


def test_the_command_line_names_the_family_that_does_the_job(tmp_path, capsys):
    points(60).set_crs(3857).to_file(tmp_path / "a.gpkg")
    flags = ["--formula", "y ~ x1", "--family", "negbin", "--output", str(tmp_path / "b.gpkg")]
    with pytest.raises(SystemExit):
        main(["fit", str(tmp_path / "a.gpkg"), *flags])
    assert "Use --family poisson." in capsys.readouterr().err
