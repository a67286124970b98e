"""Data that would mislead: each kind gives the right value, a status or a warning."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from helpers import fit, panel, points, quietly
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning
from geogwen.engine import status

MODELS = [
    {},
    {"bandwidth": 70, "local_linear": True},
    {"bandwidth": 70, "local_linear": False, "method": "gwal"},
    {"bandwidth": 90, "local_linear": True, "method": "gwr"},
    {"bandwidth": 90, "errors": "spatial", "method": "gwr"},
    {"multiscale": True},
]


def wavy(n=600):
    """x1 changes fast, which calls for a narrow bandwidth."""
    layer = points(n)
    wave = np.sin(layer.geometry.x / 140) * np.cos(layer.geometry.y / 140)
    return layer.assign(y=layer["y"] - layer["eta"] + 2 * wave * layer["x1"])


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_a_term_seen_at_the_rim_is_right_or_flagged(options):
    layer = wavy().assign(d=lambda t: 1 * ((t.geometry.x < 500) & (t["x3"] > 0.3)))
    result = quietly(fit, layer.eval("y = y + 2 * d"), "y ~ x1 + d", **options)
    clean = result.coefficients["d"][result.status == 0]
    assert len(clean) > 250
    assert (clean - 2).abs().max() < 4


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize("formula", ["y ~ x1 + kind", "y ~ x1 + kind_b + kind_c"])
def test_no_level_takes_the_place_of_an_absent_baseline(formula, options):
    layer = wavy()
    layer["kind"] = np.where(
        (layer["x2"] > 0) & (layer.geometry.x < 500), "a", np.where(layer["x3"] > 0, "b", "c")
    )

    def with_kinds(layer):
        return layer.assign(kind_b=1 * (layer["kind"] == "b"), kind_c=1 * (layer["kind"] == "c"))

    layer = with_kinds(layer).eval("y = y + 5 * kind_b + 8 * kind_c")
    result = quietly(fit, layer, formula, **options)
    beta = result.coefficients
    trusted = beta["kind_b"][result.status != status.EXTRAPOLATED].dropna()
    assert len(trusted) > 250  # The baseline is seen in the western half.
    assert (trusted >= 1).all()
    terms = (beta.iloc[:, 1:] * layer[beta.columns[1:]]).sum(axis=1)
    assert_allclose(result.fitted, beta["const"] + terms, atol=1e-9)
    east = with_kinds(layer[layer.geometry.x > 900].assign(kind="a", x1=0))
    predicted = quietly(result.predict, east)
    assert not (predicted["fitted"].abs() > 2.5).any()
    assert (predicted["status"][predicted["fitted"].isna()] == status.NOT_ESTIMABLE).all()
    assert options or predicted["fitted"].notna().all()


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 678, "local_linear": True},
        {"bandwidth": 900, "errors": "spatial", "local_linear": 0.9},
    ],
    ids=str,
)
def test_alaska_from_the_other_states_is_sane_or_flagged(options, shared):
    counties = gpd.read_file(shared / "real" / "us_counties.gpkg")
    formula = json.loads((shared / "real" / "models.json").read_text())["us_counties"]["formula"]
    alaska = counties["state"] == "Alaska"
    result = quietly(geogwen.fit, counties[~alaska], formula, **options)
    predicted = quietly(result.predict, counties[alaska])
    assert (predicted["status"] > 0).mean() > 0.8
    assert not (
        (predicted["fitted"] - predicted["uninsured"]).abs()[predicted["status"] == 0] > 25
    ).any()
    assert (result.status == 0).mean() > 0.9


@pytest.mark.parametrize(
    ("column", "family"), [("y", "gaussian"), ("x2", "gaussian"), ("y", "poisson")]
)
@pytest.mark.parametrize("options", [{}, {"method": "gwr", "bandwidth": 100}], ids=str)
def test_an_outlier_is_named(column, family, options):
    layer = points(300, family=family).set_axis([f"r{i}" for i in range(300)])
    layer.loc["r7", column] = 5000
    with pytest.warns(GeogwenWarning) as caught:
        fit(layer, family=family, **options)
    assert any(
        f"'{column}' is an extreme outlier" in str(w.message) and "r7" in str(w.message)
        for w in caught
    )


@pytest.mark.parametrize(("total", "digits"), [(100, 0), (100, 1), (1, 3)])
def test_shares_that_add_up_but_for_rounding_are_named(total, digits):
    layer = points()
    layer[["a", "b", "c"]] = (np.random.default_rng(0).dirichlet([4, 3, 2], 200) * total).round(
        digits
    )
    with pytest.warns(GeogwenWarning) as caught:
        fit(layer, "y ~ x1 + a + b + c", bandwidth=100, tuning="bic")
    assert "'c' is collinear with 'a', 'b' but for rounding" in str(caught[0].message)
    fit(points(correlation=0.99), bandwidth=100)  # Strong correlation alone passes in silence.


def test_the_aicc_on_a_panel_is_pointed_out_and_the_advice_works():
    layer = panel(60, 15)
    with pytest.warns(GeogwenWarning) as caught:
        naive = fit(layer, method="gwr")
    assert any("places, because it counts the 15 rows" in str(w.message) for w in caught)
    for advice in ({"errors": "spatial"}, {"criterion": "cv"}):
        assert fit(layer, method="gwr", **advice).cv_score < 0.5 * naive.cv_score


def test_a_row_with_no_exposure_and_no_cases_is_left_out():
    layer = points(family="poisson")
    layer.loc[:2, ["size", "y"]] = 0
    result = fit(layer, family="poisson", bandwidth=90)
    assert result.status[:4].tolist() == [1, 1, 1, 0]
    assert result.fitted[:3].tolist() == [0, 0, 0]
    pd.testing.assert_frame_equal(
        result.coefficients[3:], fit(layer[3:], family="poisson", bandwidth=90).coefficients
    )


def test_separation_over_the_whole_map_has_its_status_with_the_defaults():
    layer = points().eval("y = x1 > 0")
    result = quietly(geogwen.fit, layer, "y ~ x1 + x2", family="binomial")
    assert (result.status == status.SEPARATION).all()
    assert ((result.fitted > 0.5) == layer["y"]).mean() > 0.9
