"""The web map and the report, in a real browser that reaches no network."""

import pickle
import re
import shutil

import folium
import pytest
from helpers import fit, points, quietly
from pandas.testing import assert_frame_equal

import geogwen
from geogwen.prepare.formula import quote
from geogwen.show import methods, web

HOSTILE = '</script><img src=x onerror="window.ran=1"> {{7*7}} ${1} `\'"'


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser):
    """Open a file. Any request to a network is a fault."""
    page, faults = browser.new_page(viewport={"width": 1000, "height": 700}), []

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    def open_file(path):
        page.goto(path.as_uri())
        return page

    page.route(re.compile("^http"), refuse)
    page.on("pageerror", lambda error: faults.append(error))
    yield open_file
    assert not faults
    assert page.evaluate("window.ran") is None
    page.close()


@pytest.fixture(scope="module")
def hostile():
    layer = geogwen.datasets.load_midwest().rename(columns={"population": HOSTILE})
    layer["state"] = layer["state"].replace("IL", HOSTILE)
    return geogwen.fit(layer, f"logit(child_pov) ~ college + log({quote(HOSTILE)}) + metro")


def test_switch_a_layer_and_read_a_tooltip(hostile, visit, tmp_path):
    chart = hostile.explore(labels={"college": f"degree {HOSTILE[::-1]}"})
    chart.save(tmp_path / "map.html")
    page = visit(tmp_path / "map.html")
    pixels = "document.querySelector('canvas').toDataURL()"
    before = page.evaluate(pixels)
    assert "about zero" not in page.inner_text(".geogwen-panel")
    page.get_by_text(HOSTILE).click()
    page.wait_for_function(f"before => {pixels} !== before", arg=before)
    assert "about zero" in page.inner_text(".geogwen-panel")
    at = page.evaluate(f"{chart.get_name()}.latLngToContainerPoint([39.99, -91.19])")
    page.mouse.move(at["x"], at["y"])
    tooltip = page.inner_text(".leaflet-tooltip")
    assert "county: Adams" in tooltip
    assert f"state: {HOSTILE}" in tooltip
    assert f"degree {HOSTILE[::-1]}: {hostile.coefficients['college'][0]:.4g}" in tooltip


def test_a_label_names_each_place_and_the_residuals_are_a_layer(hostile, visit, tmp_path):
    for label, name in [("county", "Adams"), ("state", HOSTILE)]:
        chart = hostile.explore(label=label)
        chart.save(tmp_path / "map.html")
        page = visit(tmp_path / "map.html")
        page.get_by_text("residual").click()
        at = page.evaluate(f"{chart.get_name()}.latLngToContainerPoint([39.99, -91.19])")
        page.mouse.move(at["x"], at["y"])
        lines = page.inner_text(".leaflet-tooltip").splitlines()
        assert (lines[0], lines[-1]) == (name, f"residual: {hostile.residuals[0]:.4g}")
    with pytest.raises(geogwen.InputError, match="Did you mean 'county'"):
        hostile.explore(label="count")


def test_the_map_can_be_pickled_added_to_and_put_in_another_figure(hostile, visit, tmp_path):
    chart = pickle.loads(pickle.dumps(hostile.explore()))
    chart.fit_bounds([[10, 20], [12, 22]])  # It runs after the map has framed its own shapes.
    folium.Figure().add_child(chart).save(tmp_path / "map.html")
    page = visit(tmp_path / "map.html")
    assert page.locator(".geogwen-panel").count() == 1
    assert HOSTILE in page.inner_text(".geogwen-panel")
    page.wait_for_function(f"{chart.get_name()}.getBounds().contains([11, 21])")


def test_a_local_crs_is_drawn_flat(visit, tmp_path):
    result = fit(points().set_crs('LOCAL_CS["Site",UNIT["metre",1]]'), bandwidth=60)
    with pytest.warns(geogwen.GeogwenWarning, match="no background"):
        chart = result.explore(["status", "n_selected", "x3"], tiles="OpenStreetMap")
    chart.save(tmp_path / "map.html")
    assert "status 0: a clean fit" in visit(tmp_path / "map.html").inner_text(".geogwen-panel")
    assert result.plot("x1").axes[0].texts[0].get_text() == "200 m"
    with pytest.raises(geogwen.InputError, match="local CRS"):
        result.to_file(tmp_path / "a.geojson")


def test_backgrounds(midwest):
    """The pages are built, and never opened."""
    address = "https://tiles.example/{z}/{x}/{y}.png"
    for tiles, expected in [("OpenStreetMap", "openstreetmap"), (address, address)]:
        assert expected in midwest.explore("metro", tiles=tiles).get_root().render()
    for tiles in ("Stamen Terrain", address + "{{7*7}}", 3):
        with pytest.raises(geogwen.InputError, match="not a known background"):
            midwest.explore("metro", tiles=tiles)


def test_points_without_a_crs_and_too_many_places(visit, tmp_path, monkeypatch):
    result = fit(points(), bandwidth=60)
    result.explore("x1").save(tmp_path / "map.html")
    assert visit(tmp_path / "map.html").locator("input").count() == 1
    monkeypatch.setattr(web, "MAX_PLACES", 100)
    with pytest.raises(geogwen.InputError, match="desktop GIS"):
        result.explore()


def test_the_report_stands_alone(hostile, visit, tmp_path):
    labels = {name: f"{name} {HOSTILE}" for name in ("child_pov", "metro", "state")}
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
