"""Maps, rasters, the report and the command line, over time."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from helpers import FORMULA, changing, fit, points
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.cli import main
from geogwen.show.panels import Colouring
from geogwen.show.periods import Periods


@pytest.fixture(scope="module")
def layer():
    layer = changing()
    return layer.set_geometry(layer.translate(5e5, 45e5)).set_crs(32616)


@pytest.fixture(scope="module")
def result(layer):
    return fit(layer, time="year")


def test_a_column_for_each_period_on_one_scale(layer, result):
    assert not [ax for ax in result.plot().axes if ax.get_title().startswith("x3")]
    figure = result.plot(["x1", "x2", "x3"])
    cells = [ax.get_subplotspec() for ax in figure.axes]
    assert [(cell.rowspan.start, cell.colspan.start) for cell in cells] == list(np.ndindex(3, 5))
    assert [ax.texts[0].get_text() for ax in figure.axes[:5]] == list(map(str, range(2000, 2005)))
    panels = Periods(result._fit).panels("b_x2", "x2", Colouring())
    assert len({id(panel.scale) for panel in panels}) == sum(panel.has_bar for panel in panels) == 1
    for panel, (_, part) in zip(panels, result.coefficients.groupby(layer["year"]), strict=True):
        assert_allclose(panel.values, part["x2"])


def test_given_times(layer, result):
    assert len(result.plot(["x2", "resid"], time=[2000, "2002.5"]).axes) == 4
    assert len(result.plot_selection(time=2001).axes) == 3
    assert len(result.plot("x1", significant=True).axes) == 5
    (panel,) = Periods(result._fit, 2002.5).panels("b_x2", "x2", Colouring())
    assert_allclose(panel.values, result.predict(layer[::5].assign(year=2002.5))["b_x2"])
    for options, words in [
        ({"time": 1980}, "too far"),
        ({"time": 2001.5, "significant": True}, "2001.5"),
    ]:
        with pytest.raises(InputError, match=words):
            result.plot(**options)
    with pytest.raises(InputError, match="has no times"):
        fit(points(), bandwidth=60).plot(time=2000)


def test_rows_without_a_place_or_a_time(layer):
    layer = layer.assign(year=layer["year"].mask(layer.index == 7))
    layer.loc[3, "geometry"] = None
    with pytest.warns(GeogwenWarning):
        result = fit(layer, time="year", time_bandwidth=2, bandwidth=90)
    assert len(result.plot(["x2", "resid"]).axes) == 10


def test_events_are_mapped_at_a_few_dates():
    layer = changing(events=True)
    layer["sold"] = pd.Timestamp("2014-01-01") + pd.to_timedelta(
        (200 * (layer["year"] - 2000)).round(), "D"
    )
    result = fit(layer, time="sold", time_bandwidth="1 year", bandwidth=100)
    assert result.time_bandwidth == 365.25
    assert [ax.texts[0].get_text()[:4] for ax in result.plot("x2").axes] == [
        "2014",
        "2014",
        "2015",
        "2016",
    ]


def test_a_raster_is_for_one_time(layer, result, tmp_path):
    with pytest.raises(InputError, match="time='2004'"):
        result.to_raster(tmp_path / "a.tif", 100)
    for year, truth in ((2000, 0.0), (2004, 1.0)):
        result.to_raster(tmp_path / "a.tif", 100, overwrite=True, time=year)
        with rasterio.open(tmp_path / "a.tif") as raster:
            assert np.nanmean(raster.read(3)) == pytest.approx(truth, abs=0.12)
    covariates = dict.fromkeys(["x1", "x2", "x3"], tmp_path / "b.tif")
    with (
        rasterio.open(tmp_path / "a.tif") as raster,
        rasterio.open(tmp_path / "b.tif", "w", **raster.profile | {"count": 1}) as one,
    ):
        one.write(np.zeros((1, *raster.shape), "float32"))
        expected = raster.read(3)
    result.to_raster(tmp_path / "c.tif", covariates=covariates, time=2004)
    with rasterio.open(tmp_path / "c.tif") as raster:
        assert_allclose(
            raster.read(4)[np.isfinite(expected)], expected[np.isfinite(expected)], rtol=1e-6
        )


def test_the_report_says_which_terms_changed(result, tmp_path):
    result.report(tmp_path / "a.html")
    top, rest = (tmp_path / "a.html").read_text("utf-8").split("<h2>Findings</h2>")
    answers, findings = (part.split("<li>")[1:4] for part in (top, rest))
    assert ["It changes over time" in text for text in answers] == [False, True, False]
    assert ["It changed over time" in text for text in findings] == [False, True, False]
    assert "around 2004" in findings[1]


def test_the_command_line(layer, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    layer.to_file("in.gpkg")
    flags = ["--time", "year", "--time-bandwidth", "2 years", "--robust", "--save", "m.gwen"]
    assert main(["fit", "in.gpkg", "-f", FORMULA, *flags, "-o", "out.shp"]) == 0
    assert "a bandwidth of 2 years, as given" in " ".join(capsys.readouterr().out.split())
    assert geogwen.read("out.shp")["robust_w"].mean() > 0.98
    assert main(["map", "m.gwen", "--time", "2000", "2004", "-o", "m.png"]) == 0
    assert main(["map", "out.shp", "-o", "n.png"]) == 0
    assert "only the last of each shows" in " ".join(capsys.readouterr().err.split())
    assert main(["predict", "m.gwen", "in.gpkg", "--time", "2000", "-o", "p.gpkg"]) != 0


def test_terms_that_do_not_change_get_one_map():
    layer = changing(growth=0, seed=1).eval("y = y + year")
    result = fit(layer, time="year")
    assert result.time_bandwidth < np.inf
    assert len(result.plot("x1").axes) == 1
    assert len(result.plot("const").axes) == 5
