"""The report, in a real browser that reaches no network."""

import pytest
from helpers import fit, points, quietly
from pandas.testing import assert_frame_equal

import geogwen
from geogwen.prepare.formula import quote
from geogwen.show import methods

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
