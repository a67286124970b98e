"""Effects in plain units, held to predictions, to statsmodels and to known truths."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import changing, fit, points, quietly
from numpy.testing import assert_allclose
from scipy.special import logit

from geogwen import InputError
from geogwen.inference.structure import doubt

ENDS = ["effect", "lower", "upper"]


def shift(result, before, after, link=np.positive):
    """Return the mean change in the predictions, on the scale of the coefficients."""
    first, second = (link(result.predict(layer)["fitted"]) for layer in (before, after))
    return (second - first).mean()


@pytest.mark.parametrize("method", ["gwen", "gwr"])
@pytest.mark.parametrize(
    ("family", "unit"), [("gaussian", "y"), ("poisson", "percent"), ("binomial", "odds ratio")]
)
def test_an_effect_is_a_difference_of_predictions(family, unit, method):
    layer = points(400, family=family)
    result = quietly(fit, layer, family=family, method=method)
    link, told = {
        "gaussian": (np.positive, np.positive),
        "poisson": (np.log, lambda change: 100 * (np.exp(change) - 1)),
        "binomial": (lambda count: logit(count / layer["size"]), np.exp),
    }[family]
    table = result.effects({"x1": -0.7})
    for name, step in {"x1": -0.7, "x2": layer["x2"].std(), "x3": layer["x3"].std()}.items():
        change = shift(result, layer, layer.assign(**{name: layer[name] + step}), link)
        assert table["effect"][name] == pytest.approx(told(change), abs=1e-6)
    assert (table["unit"] == unit).all()
    assert table["effect"].between(table["lower"], table["upper"]).all()


@pytest.mark.parametrize(
    ("left", "unit", "undo"),
    [
        ("log(v)", "percent", lambda y: np.exp(y)),
        ("log10(v)", "percent", lambda y: np.exp(y)),
        ("log1p(v)", "percent", lambda y: np.expm1(y)),
        ("logit(v / 100)", "odds ratio", lambda y: 100 / (1 + np.exp(-y))),
    ],
)
def test_a_transformed_response_is_told_in_its_own_terms(left, unit, undo):
    layer = points(400).eval("y = y - eta + 0.5 * x2")
    row = fit(layer.assign(v=undo(layer["y"])), f"{left} ~ x2").effects({"x2": 2}).loc["x2"]
    ratios = np.exp(2 * fit(layer, "y ~ x2").structure()[ENDS].to_numpy()[0])
    assert row["unit"] == unit
    assert_allclose(
        row[ENDS].astype(float), 100 * (ratios - 1) if unit == "percent" else ratios, 1e-3
    )


def test_a_constant_or_absent_term_has_the_interval_of_its_verdict():
    result = fit(points(400, 1))
    verdicts, table = result.structure(), result.effects({"x2": 3, "x3": 1})
    assert verdicts["verdict"].tolist()[1:] == ["constant", "absent"]
    assert_allclose(table.loc["x2", ENDS].astype(float), 3 * verdicts.loc["x2", ENDS].astype(float))
    assert table.loc["x3", ENDS].tolist() == pytest.approx([0, *verdicts.loc["x3", ENDS[1:]]])
    assert f"a rise of {table['effect']['x2']:.3g} in y" in table.sentences()[1]


def built(seed=0):
    layer, random = points(400, seed), np.random.default_rng(seed + 50)
    layer["year"] = random.integers(1940, 2020, 400)
    return layer.eval("y = y - eta + 0.5 * x2 - ((year - 1990) / 25) ** 2")


def test_a_square_is_one_curve_with_its_turning_point():
    layer = built()
    result = fit(layer, "y ~ year + year^2 + x2")
    table, peer = result.effects({"year": 10}), smf.ols("y ~ year + I(year**2) + x2", layer).fit()
    row, (_, linear, square, _) = table.loc["year"], peer.params
    assert list(table.index) == ["year", "x2"]
    assert row["effect"] == pytest.approx(shift(result, layer, layer.eval("year = year + 10")))
    assert (row["turning_point"], row["turn"]) == (
        pytest.approx(-linear / square / 2, abs=0.3),
        "peak",
    )
    low, high = peer.t_test([0, 10, 20 * layer["year"].mean() + 100, 0]).conf_int()[0]
    assert row["upper"] - row["lower"] == pytest.approx(high - low, rel=0.3)
    assert (
        f"a peak at {row['turning_point']:.0f}. A step of 10 goes with a rise"
        in table.sentences()[0]
    )
    assert np.isnan(
        fit(layer[layer["year"] < 1980], "y ~ year + year^2").effects()["turning_point"]
    ).all()


def test_a_curve_that_varies_follows_the_predictions_and_covers_the_truth():
    covered = []
    for seed in range(20):
        layer = points(400, seed).assign(depth=lambda t: np.exp(5 + 0.3 * t["x1"]))
        bend, centred = -(3 + layer.geometry.y / 150), np.log(layer["depth"] / 140)
        result = fit(
            layer.assign(y=layer["y"] - layer["eta"] + bend * centred**2),
            "y ~ log(depth) + log(depth)^2",
        )
        row = result.effects({"depth": "20%"}).loc["depth"]
        truth = (bend * ((centred + np.log(1.2)) ** 2 - centred**2)).mean()
        covered.append(row["lower"] < truth < row["upper"])
    assert sum(covered) >= 17
    assert row["effect"] == pytest.approx(shift(result, layer, layer.eval("depth = 1.2 * depth")))
    assert (row["verdict"], row["turning_point"]) == ("varying", pytest.approx(140, rel=0.05))


def test_the_usual_steps_of_logarithms_categories_and_products():
    layer, random = points(400), np.random.default_rng(5)
    layer = layer.assign(
        size=np.exp(layer["x3"]), soil=random.choice(["clay", "loam", "sand"], 400)
    )
    layer["wet"], layer["share"] = random.integers(0, 2, 400), random.uniform(0.01, 0.99, 400)
    layer["y"] += layer.eval("x3 + wet + (soil == 'sand') * (1 + x2) + log(share / (1 - share))")
    result = fit(layer, "y ~ x1 + log(size) + wet + soil * x2 + logit(share)")
    table, step = result.effects(), layer["share"].std()
    able = layer[layer["share"] + step < 1]
    for name, before, after in [
        ("size", layer, layer.assign(size=layer["size"] * np.exp(layer["x3"].std()))),
        ("wet", layer.assign(wet=0), layer.assign(wet=1)),
        ("soil_sand", layer.assign(soil="clay"), layer.assign(soil="sand")),
        ("x2", layer, layer.assign(x2=layer["x2"] + layer["x2"].std())),
        ("share", able, able.assign(share=able["share"] + step)),
    ]:
        assert table["effect"][name] == pytest.approx(shift(result, before, after))
    assert table["step"][["wet", "soil_loam"]].tolist() == ["0 to 1", "clay to loam"]
    for steps, words in [
        ({"sise": 1}, "Did you mean 'size'"),
        ({"soil": 1}, "'soil' is a category"),
        ({"share": 0.5}, r"no value in \d+ rows .* smaller step"),
        *(({"x1": size}, "number other than 0") for size in (0, np.nan, "much", None, True)),
        (10, "a step for each column"),
    ]:
        with pytest.raises(InputError, match=words):
            result.effects(steps)


def test_each_row_has_the_coefficients_of_its_own_time():
    layer = changing()
    result = fit(layer, time="year")
    change = shift(result, layer, layer.eval("x2 = x2 + 1"))
    assert result.effects({"x2": 1})["effect"]["x2"] == pytest.approx(change)


def test_a_map_that_is_far_from_its_test_gets_room_on_both_sides():
    result = fit(points(300), method="gwl", bandwidth=100)  # The lasso shrinks every slope.
    tested, row = result.structure().loc["x2"], result.effects({"x2": 1}).loc["x2"]
    assert row["effect"] < tested["lower"]
    assert row["effect"] - row["lower"] == pytest.approx((tested["upper"] - tested["lower"]) / 2)
    assert row["upper"] == pytest.approx(tested["upper"])


def test_too_few_places_give_an_effect_but_no_interval():
    table = quietly(fit, points(15), method="gwr").effects()
    assert table["effect"].notna().all()
    assert table[["lower", "upper", "verdict"]].isna().all(axis=None)


@pytest.mark.parametrize("seed", [4, 7, 9])
def test_an_interval_ignores_the_origin_of_a_term_whose_square_is_absent(seed):
    layer = points(600, seed)
    slope = 0.1 + 0.05 * layer.geometry.x / layer.geometry.x.max()
    layer["y"] = slope * layer["x1"] + np.random.default_rng(seed + 9).normal(0, 0.2, len(layer))
    near, far = (fit(layer.assign(x1=layer["x1"] + at), "y ~ x1 + x1^2") for at in (0, 100))
    assert near.structure()["verdict"].iloc[1] == "absent"
    assert_allclose(*(one.effects({"x1": 1})[ENDS] for one in (near, far)), atol=1e-3)


@pytest.mark.parametrize(
    ("verdict", "p_nonzero", "p_varying", "said"),
    [
        ("constant", 0.03, 0.8, "The evidence for any effect is weak."),
        ("constant", 0.001, 0.8, ""),
        ("regional", 0.001, 0.03, "The evidence that it differs from place to place is weak."),
        ("varying", 0.03, 0.03, "The evidence for any effect is weak."),
        ("absent", 0.3, 0.8, ""),
    ],
)
def test_a_doubt_names_the_claim_that_is_weak(verdict, p_nonzero, p_varying, said):
    assert doubt({"verdict": verdict, "p_nonzero": p_nonzero, "p_varying": p_varying}) == said
