"""Curves and products are told from geography, and reach every output."""

import pickle

import numpy as np
import pandas as pd
import pytest
import rasterio
from helpers import FORMULA, KINDS, TERMS, assert_seldom, awkward, changing, points, quietly
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.cli import main
from geogwen.cli.commands import DEMO_FORMULA
from geogwen.engine import defaults, status


def levelling(x):
    return np.tanh(1.5 * x)


def bent(n=500, seed=0, shape=levelling, noise=0.3):
    """x1 rises to the east and has a curve, x2 is straight, and x3 is idle."""
    layer, random = points(n, seed), np.random.default_rng(seed + 1)
    layer["x1"] = 0.6 * layer["x1"] + (layer.geometry.x - 500) / 350
    layer["eta"] = shape(layer["x1"]) + 0.5 * layer["x2"]
    return layer.assign(y=layer["eta"] + random.normal(0, noise, n))


def crossed(n=500, seed=0):
    """The slope of x1 grows with x2, which rises to the north."""
    layer, random = points(n, seed), np.random.default_rng(seed + 1)
    layer["x2"] = 0.6 * layer["x2"] + (layer.geometry.y - 500) / 350
    layer["eta"] = layer["x1"] * (1 + 0.5 * layer["x2"])
    return layer.assign(y=layer["eta"] + random.normal(0, 0.5, n))


@pytest.fixture(scope="module")
def layer():
    return bent()


@pytest.fixture(scope="module")
def result(layer):
    return geogwen.fit(layer, FORMULA)


def told(result):
    return result.structure()[["verdict", "depends_on"]].to_numpy().tolist()


def test_a_curve_is_not_called_geography(layer, result):
    assert told(result) == [["constant", "x1"], ["constant", ""], ["absent", ""]]
    assert result.coefficients.columns.tolist() == ["const", *TERMS]
    assert np.mean((result.fitted - layer["eta"]) ** 2) < 0.005
    straight = geogwen.fit(layer, FORMULA, nonlinear=False)
    assert told(straight)[0] in (["varying", ""], ["regional", ""])
    assert "nonlinear" not in straight.to_geodataframe()


def test_nor_is_a_product():
    result = geogwen.fit(crossed(), FORMULA)
    assert told(result) == [["constant", "x2"], ["constant", "x1"], ["absent", ""]]
    assert "The effect of x1 depends on x2." in " ".join(str(result.summary()).split())
    assert told(geogwen.fit(crossed(), FORMULA, nonlinear=False))[0][0] != "constant"


def test_a_product_with_a_category_is_named_by_it():
    layer = points(600).assign(kind=np.tile(["a", "b", "c"], 200))
    layer["y"] += layer["x2"] * layer["kind"].map({"a": 0, "b": 1, "c": -0.5})
    result = geogwen.fit(layer, "y ~ x1 + x2 + kind")
    assert result.structure()["depends_on"].tolist() == ["", "kind", "x2", "x2"]
    legend = result.plot("curves").axes[0].get_legend()
    assert [text.get_text().strip() for text in legend.get_texts()] == ["a", "b", "c"]


def test_a_hump_with_no_slope_is_not_absent():
    result = geogwen.fit(bent(shape=lambda x: np.exp(-(x**2))), FORMULA)
    row, effect = result.structure().loc["x1"], result.effects().loc["x1"]
    assert row["verdict"] == "constant" and row["p_nonzero"] < 1e-6
    assert effect["turn"] == "peak" and abs(effect["turning_point"]) < 0.2


def test_a_real_pattern_stays_and_straight_lines_seldom_get_a_shape():
    tables = [geogwen.fit(points(300, seed), FORMULA).structure() for seed in range(12)]
    assert all(table["verdict"]["x1"] in ("regional", "varying") for table in tables)
    assert_seldom([(table["depends_on"] != "").any() for table in tables])


def test_a_few_odd_rows_make_no_product():
    found = []
    for seed in range(8):
        layer = points(400, seed)
        layer.loc[[0, 1], ["x2", "x3", "y"]] = [[2.5, 2.5, 9], [-2.5, -2.5, 6]]
        found.append(quietly(geogwen.fit, layer, FORMULA).structure()["depends_on"]["x3"] == "x2")
    assert not any(found)


@pytest.mark.parametrize("kind", KINDS)
def test_every_family(kind):
    layer = bent(1200, shape=lambda x: 1.5 * np.exp(-(x**2)) - 0.5)
    layer = awkward(layer, kind, layer["eta"])
    result, straight = (
        quietly(geogwen.fit, layer, FORMULA, nonlinear=flag, **KINDS[kind])
        for flag in ("auto", False)
    )
    assert told(result)[0] == ["constant", "x1"]
    errors = [np.mean((one.fitted - layer["truth"]) ** 2) for one in (result, straight)]
    assert errors[0] < 0.6 * errors[1]
    assert_allclose(result.predict(layer)["fitted"], result.fitted, rtol=1e-8)


@pytest.mark.parametrize(
    "options", [{"multiscale": True}, {"robust": True}, {"time": "year"}], ids=str
)
def test_with_other_options(options, tmp_path):
    layer = changing(150, 4, growth=0)
    layer["x2"] += (layer["year"] - 2001.5) / 2
    truth = (
        layer["true_x1"] * layer["x1"]
        + np.abs(layer["x2"])
        + layer["year"] % 2 * ("time" in options)
    )
    layer["y"] += truth - layer["eta"]
    result = quietly(geogwen.fit, layer, FORMULA, **options)
    assert told(result)[1] == ["constant", "x2"] and told(result)[0][0] != "constant"
    assert np.mean((result.fitted - truth) ** 2) < 0.04
    result.save(tmp_path / "a.gwen")
    loaded = geogwen.load(tmp_path / "a.gwen")
    assert_allclose(loaded.predict(layer)["fitted"], result.fitted, atol=1e-9)
    columns = ["effect", "lower", "upper"]
    assert_allclose(loaded.effects()[columns], result.effects()[columns], atol=1e-6)
    assert_allclose(quietly(geogwen.fit, layer, **result.settings).fitted, result.fitted, atol=1e-9)


def test_the_written_intercept_includes_the_curve(layer, result):
    for table in (
        result.to_geodataframe(confidence=0.9),
        result.predict(bent(seed=3), confidence=0.9),
    ):
        total = table["b_const"] + sum(table[f"b_{name}"] * table[name] for name in TERMS)
        assert_allclose(total, table["fitted"], atol=1e-10)
        assert np.ptp(table["b_const"] - table["nonlinear"]) < 1e-9 < np.ptp(table["nonlinear"])
        assert (table["hi_const"] - table["lo_const"]).between(0, 0.6).all()
        assert table["b_const"].between(table["lo_const"], table["hi_const"]).all()
    with pytest.warns(GeogwenWarning, match="b_const lacks the model's curves"):
        bare = result.predict(layer.geometry)
    assert "nonlinear" not in bare and np.ptp(bare["b_const"]) < 1e-9


def test_rasters_have_them_too(tmp_path):
    layer = bent().set_crs(32616)
    result, centres = geogwen.fit(layer, "y ~ x1"), np.arange(50, 1000, 100.0)
    values = np.linspace(-2, 2, 100).reshape(10, 10)
    profile = {
        "crs": 32616,
        "transform": rasterio.Affine(100, 0, 0, 0, -100, 1000),
        "dtype": "float64",
    }
    with rasterio.open(tmp_path / "x.tif", "w", "GTiff", 10, 10, 1, **profile) as file:
        file.write(values, 1)
    result.to_raster(tmp_path / "out.tif", covariates={"x1": tmp_path / "x.tif"})
    cells = layer.geometry.from_xy(np.tile(centres, 10), centres[::-1].repeat(10), crs=32616)
    expected = result.predict(cells.to_frame("geometry").assign(x1=values.ravel()))
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.descriptions == ("fitted", "b_const", "b_x1", "nonlinear")
        assert_allclose(file.read().reshape(4, -1).T, expected[list(file.descriptions)], atol=1e-5)


def test_an_effect_is_what_the_step_does_to_predictions(layer, result):
    moved = result.predict(layer.assign(x1=layer["x1"] + 0.5))["fitted"]
    assert result.effects({"x1": 0.5})["effect"]["x1"] == pytest.approx(
        (moved - result.fitted).mean()
    )


def test_intervals_of_effects_and_of_the_curve_hold():
    missed, outside = [], []
    for seed in range(15):
        layer = bent(300, seed)
        result, x = geogwen.fit(layer, "y ~ s(x1) + x2"), layer["x1"]
        effect = result.effects({"x1": 1}).loc["x1"]
        missed.append(
            not effect["lower"] < np.mean(levelling(x + 1) - levelling(x)) < effect["upper"]
        )
        band = result.plot("curves").axes[0].collections[0].get_paths()[0]
        grid = np.quantile(x, np.linspace(0.05, 0.95, 19))
        truth = levelling(grid) - levelling(x).mean() + layer["y"].mean()
        outside.append(1 - band.contains_points(np.c_[grid, truth]).mean())
    assert_seldom(missed)
    assert np.mean(outside) < 0.15


def test_left_out_errors_allow_for_the_curves():
    layer = bent(120, noise=1.0)
    own = geogwen.fit(layer, "y ~ s(x1) + s(x2) + s(x3)", errors="independent")._fit
    assert own.nonlinear and own.left_out_deviances.mean() > own.deviances(
        own.tables.mean[own.data.positions]
    ).mean() * (1 + 1.5 * own.trace / 120)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (lambda x: -np.minimum(x, 0), r"y falls with x1, and levels off after -?0(\.\d+)?\."),
        (
            lambda x: np.maximum(x, 0),
            r"y hardly changes with x1 up to -?0(\.\d+)?, and then rises\.",
        ),
        (lambda x: -(x**2) / 2, r"y rises with x1 up to about -?0(\.\d+)?, and then falls\."),
        (lambda x: x + 0.12 * x**2, r"y rises with x1, more steeply at high values\."),
    ],
)
def test_the_words(shape, words):
    text = " ".join(str(geogwen.fit(bent(shape=shape, noise=0.2), FORMULA).summary()).split())
    assert pd.Series([text]).str.count(f"{words} That is the same everywhere.")[0] == 1


def test_the_plot_is_in_the_outcomes_units_and_serves_a_square(layer):
    prices = layer.assign(
        price=np.exp(layer["x1"] - layer["x1"] ** 2 / 2 + layer["y"] - layer["eta"])
    )
    ax = geogwen.fit(prices, "log(price) ~ x1 + x1^2").plot("curves").axes[0]
    grid, drawn = ax.lines[0].get_data()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x1", "price") and ax.patches
    assert_allclose(drawn, np.exp(grid - grid**2 / 2 + 0.3**2 / 2), rtol=0.15)
    with pytest.raises(InputError, match="no curves or products"):
        geogwen.fit(points(), FORMULA).plot("curves")


def test_the_report_and_the_comparison(result, tmp_path):
    result.report(tmp_path / "a.html", labels={"x1": "<b>age</b>"})
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "y hardly changes with &lt;b&gt;age&lt;/b&gt; up to" in page
    assert "<h2>Curves</h2><figure><img" in page and "Eilers" in page and "<b>age" not in page
    assert result.compare()["gap_lower"]["nonlinear=False"] > 0
    errors = result.summary().tables["errors"]["error"]
    assert errors["Global, with the curves"] == pytest.approx(errors["This model"], rel=0.01)


def test_what_the_formula_spells_is_not_searched():
    assert not any(geogwen.fit(bent(), "y ~ x1 + x1^2 + x2").structure()["depends_on"])
    assert not any(geogwen.fit(crossed(), "y ~ x1 * x2").structure()["depends_on"])
    assert "nonlinear" not in geogwen.fit(bent(), FORMULA, method="gwr").to_geodataframe()


def test_s_gives_a_curve_with_no_test():
    result = geogwen.fit(points(), "y ~ x1 + x3 + s(x3) + s(exp(x2))", nonlinear=False)
    assert result.structure()["depends_on"].to_dict() == {"x1": "", "x3": "x3", "exp_x2": "exp_x2"}
    assert "absent" not in set(result.structure()["verdict"])
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(points())["fitted"], result.fitted)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ bs(x1, df=4)", {}, r"write s\(x1\)"),
        ("y ~ ns(log(x1), 3) + x2", {}, r"write s\(log\(x1\)\)"),
        ("y ~ poly(x1, 2)", {}, r"write s\(x1\)"),
        ("y ~ s(x1, k=5)", {}, "nothing else in the brackets"),
        ("y ~ exp(s(x1))", {}, "around a whole term"),
        ("y ~ s(x1):x2", {}, "stands alone"),
        ("s(y) ~ x1", {}, "stands alone"),
        ("y ~ s(flag)", {}, "three values"),
        ("y ~ s(C(year))", {}, "three values"),
        ("y ~ s(year)", {"time": "year"}, "level of its own"),
        ("y ~ s(x1)", {"method": "gwr"}, "have no curves"),
        ("y ~ x1", {"bandwidth": 50, "nonlinear": True}, "look for no curves"),
        ("y ~ x1", {"nonlinear": "yes"}, "must be True or False"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(InputError, match=message):
        geogwen.fit(changing(40, 4).eval("flag = x1 > 0"), formula, **options)


@pytest.mark.parametrize("formula", ["y ~ x1 + x2", "y ~ x1 + x1^2 + x2"])
def test_far_outside_the_covariates(layer, formula):
    result = geogwen.fit(layer, formula)
    new = layer.head(3).assign(x1=[layer["x1"].max() * 1.05, 20, 40])
    with pytest.warns(GeogwenWarning, match="far outside its range.*status 12.*'x1'"):
        found = result.predict(new)
    assert found["status"].tolist() == [0, status.BEYOND_COVARIATES, status.BEYOND_COVARIATES]
    if "^" not in formula:  # A fitted curve goes on no more steeply than the straight line.
        assert abs(found["fitted"].diff().iloc[-1]) < 20 * result.coefficients["x1"].iloc[0]
    unknown = pd.concat([layer, new.assign(y=np.nan)], ignore_index=True)
    with pytest.warns(GeogwenWarning, match="status 12"):
        assert geogwen.fit(unknown, formula).status.tolist()[-3:] == [1, 12, 12]


def test_order_and_units_do_not_matter(layer, result):
    other = layer.sample(frac=1, random_state=0).assign(x1=7 - 1e4 * layer["x1"], y=layer["y"] / 50)
    assert_allclose(geogwen.fit(other, FORMULA).fitted.sort_index() * 50, result.fitted, atol=1e-6)


def test_a_large_layer_is_searched_at_a_sample(layer, result, monkeypatch):
    monkeypatch.setattr(defaults, "SHAPE_ROWS", 300)
    sampled = geogwen.fit(layer, FORMULA)
    assert told(sampled) == told(result)
    assert 0 < np.mean((sampled.fitted - result.fitted) ** 2) < 0.002


def test_the_command_line(layer, tmp_path, capsys):
    layer.set_crs(32616).to_file(tmp_path / "a.gpkg")
    for flags, has_curve in (([], True), (["--nonlinear", "false"], False)):
        assert main(["fit", str(tmp_path / "a.gpkg"), "-f", FORMULA, *flags]) == 0
        assert ("Curves and products" in capsys.readouterr().out) == has_curve


@pytest.mark.parametrize(
    "terms",
    [
        "s(child_pov) + s(college) + s(log(population)) + metro",
        "child_pov * (college + log(population) + metro)",
    ],
)
def test_the_demos_maps_survive_curves_and_products(counties, terms):
    for formula in (DEMO_FORMULA, f"logit(elder_pov) ~ {terms}"):
        verdicts = geogwen.fit(counties, formula).structure()["verdict"]
        assert {verdicts["child_pov"], verdicts["college"]} <= {"varying", "regional"}
