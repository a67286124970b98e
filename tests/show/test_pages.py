"""The report, in a real browser that reaches no network."""

import re

import numpy as np
import pytest
from helpers import fit, points, quietly
from pandas.testing import assert_frame_equal

import geogwen
from geogwen.prepare.formula import quote
from geogwen.show import methods
from geogwen.show.regions import Regions

HOSTILE = '</script><img src=x onerror="window.ran=1"> {{7*7}} ${1} `\'"'


@pytest.fixture(scope="module")
def hostile():
    layer = geogwen.datasets.load_midwest().rename(columns={"population": HOSTILE})
    layer["state"] = layer["state"].replace("IL", HOSTILE)
    return geogwen.fit(layer, f"logit(hs_grad) ~ college + log({quote(HOSTILE)}) + metro")


def test_the_report_stands_alone(hostile, visit, tmp_path):
    labels = {name: f"{name} {HOSTILE}" for name in ("hs_grad", "metro", "state")}
    hostile.report(tmp_path / "report.html", regions="state", labels=labels)
    page = visit(tmp_path / "report.html")
    text = page.inner_text("body")
    for part in ("college has an effect", "Global OLS", f"{HOSTILE} (102)", *labels.values()):
        assert part in text
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
    with pytest.raises(geogwen.InputError, match="overwrite=True"):
        hostile.report(tmp_path / "report.html")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "gwl", "bandwidth": "300 m"},
        {"family": "poisson", "method": "gwr"},
        {"multiscale": True},
    ],
    ids=str,
)
def test_the_reports_settings_repeat_the_run(options, tmp_path):
    layer = points(family=options.get("family", "gaussian")).set_crs(3857)
    result = quietly(fit, layer, **options)
    result.report(tmp_path / "report.html")
    again = quietly(eval, methods.repeating_call(result._fit), {"geogwen": geogwen, "layer": layer})
    assert_frame_equal(again.to_geodataframe(), result.to_geodataframe())


def test_the_answer_and_its_map_come_first(hostile, visit, tmp_path):
    hostile.report(tmp_path / "report.html", regions="state")
    page = visit(tmp_path / "report.html")
    assert page.locator("img").first.bounding_box()["y"] < 350
    assert "p = " not in page.locator("ul").first.inner_text()
    text = page.inner_text("body")
    assert text.index("red means") < text.index("Effects by state") < text.index("std error")


def test_on_a_phone_wide_parts_scroll_and_the_page_does_not(hostile, visit, tmp_path):
    hostile.report(tmp_path / "report.html", regions="state", labels={"metro": "m" * 70})
    page = visit(tmp_path / "report.html", phone=True)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.locator("img").first.bounding_box()["width"] > 600


def test_an_effect_that_depends_on_a_category_is_given_by_region(tmp_path):
    layer = points(600)
    west = layer.geometry.x < layer.geometry.x.median()
    clay = west ^ (layer.index % 20 == 0)
    layer["side"], layer["soil"] = np.where(west, "West", "East"), np.where(clay, "clay", "sand")
    layer["y"] += np.where(clay, 1.5, -1) * layer["x1"] - layer["eta"]
    result = fit(layer, "y ~ x1 * soil")
    result.report(tmp_path / "report.html", regions="side")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "x1 has an effect that depends on soil." in page
    more = result.predict(layer.assign(x1=layer["x1"] + layer["x1"].std()))["fitted"]
    for side, mean in (more - result.fitted).groupby(layer["side"]).mean().items():
        shown = re.search(rf"{side} \(300\)</th>\s*<td>(.*?)<", page)[1]
        assert float(shown) == pytest.approx(mean, rel=0.01)


def test_the_region_of_the_peak_is_named():
    regions, rows = Regions(["A", "B", "C"], np.arange(300) // 100, "state"), np.arange(300) < 105
    assert regions.where(rows) == "A"
    assert regions.where(rows, peak=102) == "A and parts of B"
