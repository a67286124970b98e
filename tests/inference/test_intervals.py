"""Intervals hold the truth and the mapped value, and agree with the tests and the verdicts."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, TERMS, changing, clustered, fit, points, quietly
from numpy.testing import assert_allclose, assert_array_equal

import geogwen
from geogwen import InputError
from geogwen.cli import main

KINDS = [
    {},
    {"family": "poisson"},
    {"family": "binomial"},
    {"robust": True},
    {"method": "lagr"},
    {"multiscale": True},
    {"constant": "x1"},
    {"bandwidth": 90},
    {"bandwidth": 90, "constant": "x2"},
    {"method": "gwr"},
    {"method": "gwr", "family": "poisson", "weights": "w"},
    {"method": "gwr", "multiscale": True},
    {"method": "gwr", "errors": "spatial"},
    {"time": "year"},
    {"time": "year", "method": "gwr"},
]


def ends(table, names=TERMS):
    return (table[[f"{end}_{name}" for name in names]].to_numpy() for end in ("lo", "hi"))


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_every_kind_of_fit_tells_one_story(options):
    family = options.get("family", "gaussian")
    layer = changing(80, 4) if "time" in options else clustered(250, 3, family)
    layer = layer.eval("w = 1 + x2**2")
    layer.loc[4, "y"] = np.nan
    result = quietly(fit, layer, **options)
    beta, names = result.coefficients.to_numpy(), list(result.coefficients)
    inner = beta, beta
    for level in (0.8, 0.95, 0.99):
        low, high = ends(result.intervals(level), names)
        assert np.isfinite(high - low).all()
        assert ((low <= inner[0]) & (inner[1] <= high) & (low < high)).all()
        tests = result.significance(1 - level, correction="none")
        assert_array_equal(tests.filter(like="sig_"), (low > 0) | (high < 0))
        inner = low, high
    table, verdicts = result.intervals(), result.structure()
    for term in TERMS:
        if result.coefficients[term].nunique() == 1 and options.get("method") != "gwr":
            own = table[[f"lo_{term}", f"hi_{term}"]].drop_duplicates()
            assert_allclose(own, [verdicts.loc[term, ["lower", "upper"]].astype(float)])
    again = quietly(result.predict, layer, confidence=0.95)
    assert_allclose(again[table.columns], table, atol=1e-6)
    pd.testing.assert_frame_equal(result.to_geodataframe(confidence=0.95)[table.columns], table)


@pytest.mark.parametrize(
    "options", [{}, {"multiscale": True}, {"family": "poisson"}, {"bandwidth": 200}], ids=str
)
def test_they_hold_a_step_at_new_places(options):
    covered, naive = [], []
    for seed in range(6):
        result = quietly(fit, clustered(500, seed, options.get("family", "gaussian")), **options)
        new, own = quietly(result.predict, points(seed=99), confidence=0.95), points(500, seed)
        covered.append(new["true_x1"].between(new["lo_x1"], new["hi_x1"]).mean())
        gaps = (result.coefficients["x1"] - own["true_x1"]).abs()
        naive.append((gaps <= 1.96 * result.std_errors["x1"].fillna(0)).mean())
        assert (new["hi_x1"] - new["lo_x1"]).mean() < 1
    assert np.mean(covered) > max(0.9, np.mean(naive))


def test_noise_that_goes_with_a_term_widens_its_interval():
    covered = []
    for seed in range(6):
        layer = points(600, seed)
        noise = (layer["y"] - layer["eta"]) * layer["x1"].abs()
        table = quietly(fit, layer.assign(y=layer["eta"] + noise)).intervals()
        covered.append(layer["true_x1"].between(table["lo_x1"], table["hi_x1"]).mean())
    assert np.mean(covered) > 0.88


@pytest.fixture(scope="module")
def thin():
    """x1 has no effect in the west. In the north it hardly varies, so its effect cannot be seen."""
    layer = points(1500, 2)
    noise = layer["y"] - layer["eta"]
    layer["x1"] *= np.where(layer.geometry.y > 700, 0.02, 1)
    return layer, quietly(fit, layer.assign(y=layer["true_x1"] * layer["x1"] + noise))


def test_about_zero_looks_different_from_too_little_data(thin):
    _, result = thin
    figure = result.plot("x1", confidence=0.95)
    assert [ax.texts[0].get_text() for ax in figure.axes] == [
        "lower end, 95%",
        "estimate",
        "upper end, 95%",
    ]
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["about zero", "too little data to tell"]


def test_places_with_no_estimate_have_no_interval(thin):
    layer, result = thin
    far = layer[:2].set_geometry(layer[:2].translate(1e5, 0))
    low, high = ends(quietly(result.predict, far, confidence=0.9), ["const", *TERMS])
    assert np.isnan([low, high]).all()


def test_bad_levels_are_refused(thin):
    with pytest.raises(InputError, match="level"):
        thin[1].intervals(95)
    with pytest.raises(InputError, match="confidence"):
        thin[1].to_geodataframe(confidence=True)
    with pytest.raises(InputError, match="resid is none"):
        thin[1].plot("resid", confidence=0.9)


def test_the_command_line_writes_them(tmp_path, capsys):
    points().set_crs(32616).to_parquet(tmp_path / "a.parquet")
    outputs = ["-o", tmp_path / "b.shp", "--map", tmp_path / "b.png", "--save", tmp_path / "b.gwen"]
    command = ["fit", tmp_path / "a.parquet", "-f", FORMULA, "--confidence", 0.9, "--compare"]
    assert main(list(map(str, command + outputs))) == 0
    assert "global, spatial errors" in capsys.readouterr().out
    expected = geogwen.load(tmp_path / "b.gwen").intervals(0.9)
    assert_allclose(geogwen.read(tmp_path / "b.shp")[expected.columns], expected, atol=1e-9)
