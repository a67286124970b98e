"""The web map, in a real browser that reaches no network."""

import json
import pickle
import re

import folium
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import changing, clustered, fit, points, quietly
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

import geogwen
from geogwen.inference.table import number
from geogwen.prepare.formula import quote
from geogwen.show import leaflet, web

MARKUP = '</title></script><img src=x onerror="window.ran=1"> {{7*7}} {% x ${1} \'" é'
WAYNE = "26163"  # Detroit's county, where more people clearly go with more poverty


class Viewer:
    """An open map."""

    def __init__(self, chart, page):
        self.name, self.page = chart.get_name(), page

    def pixel(self, point):
        """Return where a point, in degrees, is on the screen."""
        at = self.page.evaluate(f"{self.name}.latLngToContainerPoint([{point.y}, {point.x}])")
        return at["x"], at["y"]

    def colour(self, point):
        """Return what the canvas holds at a point: red, green, blue and opacity, from 0 to 255."""
        return self.page.evaluate(
            """async ([x, y]) => {
                await new Promise(requestAnimationFrame);
                const canvas = document.querySelector(".leaflet-overlay-pane canvas");
                const {left, top} = canvas.getBoundingClientRect();
                return [...canvas.getContext("2d").getImageData(x - left, y - top, 1, 1).data];
            }""",
            self.pixel(point),
        )

    def choose(self, name):
        names = self.page.locator("option").all_inner_texts()
        self.page.select_option("select", index=[text.startswith(name) for text in names].index(1))

    def pin(self, point):
        self.page.mouse.click(*self.pixel(point))
        return self.card()

    def card(self):
        rows = self.page.locator(".geogwen-card tr").all_inner_texts()
        return dict(row.split("\t") for row in rows if "\t" in row)

    def text(self, part):
        return self.page.inner_text(f".geogwen-{part}")


@pytest.fixture
def view(visit, tmp_path):
    def open_map(chart, phone=False):
        chart.save(tmp_path / "map.html")
        return Viewer(chart, visit(tmp_path / "map.html", phone))

    return open_map


def content(chart):
    """Return the data in a page, without opening it."""
    page = chart.get_root().render()
    return json.loads(json.loads(re.search(r"JSON\.parse\((\".*\")\)", page)[1]))


def on_the_globe(layer):
    return layer.set_geometry(layer.translate(5e5, 45e5)).set_crs(32616)


def centre(layer, row):
    return layer.geometry.to_crs(4326).representative_point().iloc[row]


@pytest.fixture(scope="module")
def poverty_fit():
    formula = "logit(child_pov) ~ college + log(population) + metro"
    return geogwen.fit(geogwen.datasets.load_midwest(), formula, nonlinear=False)


@pytest.fixture
def wayne(counties):
    row = counties["fips"].tolist().index(WAYNE)
    return row, centre(counties, row)


@pytest.fixture(scope="module")
def years():
    """x2's effect grows from 0 to 1. Five rows in turn are one place's years."""
    layer = on_the_globe(changing())
    return layer, fit(layer, time="year")


def test_offline_it_opens_on_a_layer_that_varies_and_explains_it(poverty_fit, wayne, view):
    chart = poverty_fit.explore(labels={"child_pov": "child poverty", "log(population)": "people"})
    viewer = view(chart)
    assert type(chart) is folium.Map
    assert poverty_fit.coefficients["college"].nunique() == 1
    assert viewer.page.title() == "What goes with child poverty, and where"
    assert viewer.page.inner_text("h1") == viewer.page.title()
    title, unit, *rest = viewer.text("legend").splitlines()
    assert title == "people: " + poverty_fit.structure()["verdict"]["log_population"]
    assert unit == "Change in logit(child poverty) for one more unit of people"
    assert rest[-1].startswith("Red: more of it goes with higher child poverty")
    red, _, blue, opacity = viewer.colour(wayne[1])
    assert poverty_fit.coefficients["log_population"][wayne[0]] > 0
    assert red > blue + 50
    assert opacity > 200
    assert not viewer.page.locator("input").count()


def test_a_tooltip_has_the_outcome_and_each_layer(poverty_fit, counties, wayne, view):
    (row, point), viewer = wayne, view(poverty_fit.explore(label="county"))
    viewer.page.mouse.move(*viewer.pixel(point))
    table = poverty_fit.to_geodataframe(confidence=0.95).iloc[row]
    value, low, high = (number(table[f"{part}_college"]) for part in ("b", "lo", "hi"))
    card = viewer.card()
    assert viewer.text("card").splitlines()[0] == "Wayne"
    assert card["child_pov"] == number(counties["child_pov"][row])
    assert card["college"] == f"{value} ({low} to {high})"
    assert card["residual"] == number(table["resid"])
    viewer.page.mouse.move(5, 350)
    viewer.page.wait_for_selector(".geogwen-card", state="hidden")
    with pytest.raises(geogwen.InputError, match="Did you mean 'county'"):
        poverty_fit.explore(label="count")


def test_at_390_px_nothing_is_cut_off_or_covered(poverty_fit, counties, view):
    labels = {
        "college": "Adults with a degree, as a share of all who are over 25",
        "metro": "m" * 70,
    }
    viewer = view(poverty_fit.explore(label="county", labels=labels), phone=True)
    page = viewer.page
    assert page.evaluate("document.documentElement.scrollWidth") == 390

    def box(selector):
        found = page.locator(selector).bounding_box()
        assert page.eval_on_selector(selector, "node => node.scrollWidth <= node.clientWidth")
        return shapely.box(
            found["x"], found["y"], found["x"] + found["width"], found["y"] + found["height"]
        )

    screen = shapely.box(0, 0, 390, 700)
    assert screen.covers(box(".geogwen-panel"))
    free = screen - box(".geogwen-panel")
    assert free.area > screen.area / 2
    assert free.covers(box(".leaflet-control-zoom"))
    edges = counties.bounds
    page.clock.install()
    for row in [*edges[["minx", "miny"]].idxmin(), *edges[["maxx", "maxy"]].idxmax()]:
        page.touchscreen.tap(*viewer.pixel(centre(counties, row)))
        assert viewer.text("card").splitlines()[0] == counties["county"][row]
        assert free.covers(box(".geogwen-card"))
        page.tap(".geogwen-card")
        assert page.is_hidden(".geogwen-card")
        page.clock.fast_forward(1000)  # Or Leaflet would take the next tap for a double one.


def test_a_tap_beside_a_dot_finds_it(years, view):
    layer, result = years
    viewer, row = view(result.explore(), phone=True), layer.geometry.y.argmin()
    x, y = viewer.pixel(centre(layer, row))
    viewer.page.touchscreen.tap(x, y + 12)
    assert viewer.card()["y"] == number(layer["y"][row + 4])


def test_the_slider_shows_each_year_on_one_scale(years, view):
    layer, result = years
    viewer, point = view(result.explore("x2")), centre(layer, 0)
    assert viewer.page.inner_text("output") == "2004"
    viewer.pin(point)
    bars, colours = set(), []
    for row in range(5):
        viewer.page.press("input", "ArrowRight" if row else "Home")
        card = viewer.card()
        assert viewer.page.inner_text("output") == card["year"] == str(2000 + row)
        assert card["y"] == number(layer["y"][row])
        bars.add(viewer.page.inner_html(".geogwen-bar"))
        colours.append(viewer.colour(point)[:3])
    assert card["x2"].startswith(number(result.coefficients["x2"][4]))
    assert len(bars) == 1
    # Each year's colour is the one that this bar gives for its value.
    (drawn,) = content(result.explore("x2"))["layers"]
    shares, texts = zip(*drawn["bar"]["ticks"], strict=True)
    ticks = [float(text.split()[-1].replace("\u2212", "-")) for text in texts]
    for row in (1, 2, 3, 4):
        share = np.interp(result.coefficients["x2"][row], ticks, shares)
        shade = drawn["bar"]["shades"][min(int(100 * share), 99)]
        assert_allclose(colours[row], 255 * np.array(to_rgb(shade)), atol=6)
    assert sum(colours[1]) > sum(colours[4]) + 100


def test_back_returns_to_the_layer_and_the_time(years, view, tmp_path):
    viewer = view(years[1].explore())
    page, point = viewer.page, centre(years[0], 0)

    def seen():
        controls = [page.input_value(tag) for tag in ("select", "input")]
        return *controls, viewer.text("panel"), viewer.colour(point)

    opening = seen()
    viewer.choose("residual")
    page.press("input", "ArrowLeft")
    chosen = seen()
    assert all(now != before for now, before in zip(chosen, opening, strict=True))
    (tmp_path / "other.html").write_text("<p>Another page")
    page.goto((tmp_path / "other.html").as_uri())
    page.go_back()
    assert seen() == chosen


def test_given_times(years, view):
    _, result = years
    assert content(result.explore(time=[2001, 2002.5]))["time"]["labels"] == ["2001", "2002.5"]
    viewer = view(result.explore(time=2001))
    assert "year: 2001" in viewer.text("panel")
    assert not viewer.page.locator("input").count()


def test_a_page_that_holds_only_some_times_says_so(years, monkeypatch):
    assert content(years[1].explore("x2"))["time"]["remark"] == ""
    monkeypatch.setattr(web, "_MOST_VALUES", 3 * 120)
    time = content(years[1].explore("x2"))["time"]
    assert time["labels"] == ["2000", "2002", "2004"]
    assert time["remark"] == "The map holds 3 of the 5 times."


def test_an_event_keeps_its_own_date():
    layer = changing(events=True)
    dates = pd.Timestamp("2014-01-01") + pd.to_timedelta((200 * (layer["year"] - 2000)) // 1, "D")
    layer["sold"] = dates.dt.strftime("%d/%m/%Y")
    data = content(fit(layer, time="sold", time_bandwidth="1 year", bandwidth=100).explore("x2"))
    times = data["time"]["labels"]
    assert [len(times), times[0], times[-1]] == [8, f"{dates.min():%F}", f"{dates.max():%F}"]
    assert data["outcomes"][0][1][0][0] == f"{number(layer['y'][0])} (at {dates[0]:%F})"
    assert data["labels"] == []


def test_the_outcome_of_shared_places_gaps_and_counts():
    layer = points(family="poisson").astype({"y": float})
    layer.loc[1, "geometry"], layer.loc[2, "y"] = layer.geometry[0], np.nan
    layer.loc[3, "geometry"] = None
    result = quietly(fit, layer, family="poisson", bandwidth=60)
    (_, (counts,)), (name, (sizes,)) = content(result.explore("x1"))["outcomes"]
    mean = number(layer["y"][:2].mean())
    assert counts[:3] == [f"{mean} (mean of 2 rows)", "missing", number(layer["y"][4])]
    assert (name, sizes[2]) == (result.settings["exposure"], number(layer[name][4]))


def test_what_it_opens_on_when_no_slope_tells_anything_alone():
    def opening(layer, formula, *terms, **options):
        data = content(quietly(fit, layer, formula, **options).explore(*terms))
        return data["layers"][data["opening"]]["name"]

    layer = clustered().eval("y = y - true_x1 * x1")
    assert opening(layer, "y ~ x2") == "local intercept"
    assert opening(layer, "y ~ x2", ["x2", "resid"]) == "x2"
    assert opening(points(400).eval("y = y - true_x1 * x1"), "y ~ x2") == "residual"
    hump = points(400).eval("y = y - x1 ** 2")
    assert opening(hump, "y ~ x1 + x1^2") == "x1 at the curve's peak"


def test_about_zero_is_told_from_too_little_data():
    layer = points(1500, 2)
    noise, (east, north) = layer["y"] - layer["eta"], layer.get_coordinates().to_numpy().T
    layer["x1"] *= np.where(north > 700, 0.02, 1)
    result = quietly(fit, layer.assign(y=layer["true_x1"] * layer["x1"] + noise))
    (drawn,) = content(result.explore("x1"))["layers"]
    (frame,) = drawn["frames"]
    texts, marks = pd.Series(frame["texts"]), np.array(drawn["looks"])[frame["looks"], 1]
    assert texts[(east < 300) & (north < 550)].str.startswith("about zero").mean() > 0.8
    assert (marks[(east < 300) & (north > 880)] == "unclear").mean() > 0.8
    assert (texts.str.endswith("?") == (marks == "unclear")).all()
    assert [label for label, _ in drawn["key"]] == ["about zero", "too little data to tell"]


def test_a_layer_that_is_mostly_unclear_says_so():
    (drawn,) = content(quietly(fit, points(), method="gwr", bandwidth=12).explore("x3"))["layers"]
    (frame,) = drawn["frames"]
    share = pd.Series(frame["texts"]).str.endswith("?").mean()
    assert frame["remark"] == f"too little data to tell in {share:.0%} of places"


def test_users_text_stays_text(view):
    y, time, note = (f"{start} {MARKUP}" for start in "abc")
    layer = on_the_globe(changing()).rename(columns={"y": y, "year": time})
    layer[note] = MARKUP
    result = fit(layer, f"{quote(y)} ~ x1 + x2", time=time, time_bandwidth=2, bandwidth=90)
    labels = {y: f"e {MARKUP}", "x1": f"f {MARKUP}"}
    for options, heading in [({}, f"{note}: {MARKUP}"), ({"label": note}, MARKUP)]:
        viewer = view(result.explore("x1", labels=labels, **options))
        assert viewer.page.title() == f"What goes with e {MARKUP}, and where"
        assert viewer.text("panel").count(MARKUP) == 7
        assert list(viewer.pin(centre(layer, 0))) == [time, *labels.values()]
        assert viewer.text("card").splitlines()[0] == heading
        assert not viewer.page.locator("img").count()


def test_it_can_be_pickled_added_to_and_put_in_another_figure(poverty_fit, visit, tmp_path):
    chart = pickle.loads(pickle.dumps(poverty_fit.explore()))
    chart.fit_bounds([[10, 20], [12, 22]])  # It runs after the map has framed its own shapes.
    folium.FeatureGroup("Offices").add_child(folium.Marker([11, 21])).add_to(chart)
    folium.LayerControl().add_to(chart)
    folium.Figure().add_child(chart).save(tmp_path / "map.html")
    page = visit(tmp_path / "map.html")
    assert page.locator(".geogwen-panel").count() == 1
    page.wait_for_function(f"{chart.get_name()}.getBounds().contains([11, 21])")
    assert page.eval_on_selector(".leaflet-marker-icon", "image => image.naturalWidth") > 0
    icon = "node => getComputedStyle(node).backgroundImage"
    assert "data:image/png" in page.eval_on_selector(".leaflet-control-layers-toggle", icon)


def test_in_a_notebook_cell_that_starts_hidden(poverty_fit, visit, tmp_path):
    chart = poverty_fit.explore()
    (tmp_path / "cell.html").write_text(f"<main hidden>{chart._repr_html_()}</main>", "utf-8")
    page = visit(tmp_path / "cell.html")
    page.evaluate("document.querySelector('main').hidden = false")
    cell = page.frames[1]
    cell.wait_for_function(f"{chart.get_name()}.getZoom() > 4")
    assert cell.evaluate(f"{chart.get_name()}.getBounds().contains([[37, -92], [48, -81]])")
    cell.select_option("select", label="residual")
    assert cell.inner_text(".geogwen-legend h2") == "residual"


def test_without_the_package_leaflet_comes_from_the_internet(poverty_fit, monkeypatch):
    """The page is built, and never opened."""
    monkeypatch.setattr(leaflet, "_PACKAGE", "not_installed")
    with pytest.warns(geogwen.GeogwenWarning, match="pip install XStatic-Leaflet"):
        page = poverty_fit.explore("metro").get_root().render()
    assert re.findall('<script src="(.*?)"', page) == [folium.Map.default_js[0][1]]


def test_backgrounds(poverty_fit):
    """The pages are built, and never opened."""
    address = "https://tiles.example/{z}/{x}/{y}.png"
    for tiles, expected in [("OpenStreetMap", "openstreetmap"), (address, address)]:
        assert expected in poverty_fit.explore("metro", tiles=tiles).get_root().render()
    for tiles in ("Stamen Terrain", address + "{{7*7}}", 3):
        with pytest.raises(geogwen.InputError, match="not a known background"):
            poverty_fit.explore("metro", tiles=tiles)


def test_a_local_crs_is_drawn_flat(view, tmp_path):
    result = fit(points().set_crs('LOCAL_CS["Site",UNIT["metre",1]]'), bandwidth=60)
    with pytest.warns(geogwen.GeogwenWarning, match="no background"):
        viewer = view(result.explore(["status", "n_selected", "x3"], tiles="OpenStreetMap"))
    assert "status 0: a clean fit" in viewer.text("legend")
    assert result.plot("x1").axes[0].texts[0].get_text() == "200 m"
    with pytest.raises(geogwen.InputError, match="local CRS"):
        result.to_file(tmp_path / "a.geojson")


def test_lines_and_collections_are_drawn_and_can_be_asked(view):
    layer = on_the_globe(points(60))
    dots = layer.geometry
    lines = dots.shortest_line(dots.translate(20, 0))
    layer.geometry = [
        *lines[:30],
        *map(shapely.GeometryCollection, np.c_[dots, lines][30:].tolist()),
    ]
    viewer = view(quietly(fit, layer, method="gwr", bandwidth=40).explore("fitted"))
    for row in (0, 59):
        point = centre(lines.interpolate(15).to_frame("geometry"), row)
        assert viewer.colour(point)[3] > 0
        assert viewer.pin(point)["y"] == number(layer["y"][row])
        viewer.page.click(".geogwen-card")


def test_too_many_places(poverty_fit, monkeypatch):
    monkeypatch.setattr(web, "MAX_PLACES", 100)
    with pytest.raises(geogwen.InputError, match="desktop GIS"):
        poverty_fit.explore()
