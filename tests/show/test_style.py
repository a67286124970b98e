"""QGIS styles: as XML, and in QGIS itself where that is installed."""

import json
import os
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyogrio
import pytest
from helpers import fit, points, quietly
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.cli import main

NAME = 'metro" = 1 OR <b>&[% 7 %]'
QGIS_PYTHON = os.environ.get("QGIS_PYTHON", "/usr/bin/python3")


@pytest.fixture(scope="module")
def result():
    layer = geogwen.datasets.load_midwest().rename(columns={"metro": NAME})
    return quietly(geogwen.fit, layer, y="poverty", x=[NAME, "hs_grad"], bandwidth=40)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_qgis(*addresses):
    environment = {"QT_QPA_PLATFORM": "offscreen", "HOME": str(Path.cwd())}
    options = {"env": environment, "capture_output": True, "text": True}
    probe = [QGIS_PYTHON, "-c", "import qgis"]
    if not Path(QGIS_PYTHON).exists() or subprocess.run(probe, **options).returncode:
        pytest.skip("QGIS is not installed: apt-get install python3-qgis, or set QGIS_PYTHON")
    pairs = [(Path.cwd() / address, f"{i}.png") for i, address in enumerate(addresses)]
    script = Path(__file__).with_name("in_qgis.py")
    run = subprocess.run([QGIS_PYTHON, script, *np.ravel(pairs)], check=True, **options)
    return json.loads(run.stdout)


def holds(label, value):
    """Say whether a legend's label is true of a value."""
    match label.replace("\u2212", "-").split():
        case ["not", "selected"]:
            return value == 0
        case ["no", "estimate"]:
            return np.isnan(value)
        case ["up", "to", high] | ["below", high]:
            return value <= float(high) and value != 0
        case ["above", low]:
            return value > float(low)
        case [low, "to", high]:
            return float(low) < value <= float(high) and value != 0


def test_qgis_opens_each_place_in_its_class_and_colour(result):
    result.to_file("a.shp", style=True)
    result.to_file("b.gpkg", style=True)
    result.to_geodataframe()[["geometry"]].to_file("c.gpkg", layer="other")
    with pytest.warns(GeogwenWarning, match="has other layers"):
        result.to_file("c.gpkg", overwrite=True, style=True)
    *ours, other = in_qgis("a.shp", "b.gpkg|layername=b", "c.gpkg|layername=other")
    values = result.coefficients[NAME].to_numpy()
    assert all(kind.any() for kind in (values < 0, values > 0, values == 0, np.isnan(values)))
    for number, seen in enumerate(ours):
        names = [NAME.replace("[%", "[ %"), "hs_grad", "const", "resid"]
        assert seen["groups"] == [[name, name == names[0]] for name in names]
        picture, painted = imread(f"{number}.png"), []
        for value, ((label, colour), *marks), (x, y) in zip(
            values, seen["rules"], seen["pixels"], strict=True
        ):
            assert holds(label, value)
            red, _, blue = to_rgb(colour)
            assert np.sign(red - blue) == np.sign(np.nan_to_num(value))
            if not marks and np.isfinite(value):
                painted.append(np.allclose(picture[y, x, :3], to_rgb(colour), atol=0.02))
        assert np.mean(painted) > 0.98
    assert {rules[0][0] for rules in other["rules"]} == {"other layers"}


@pytest.mark.parametrize("ending", [".shp", ".zip", ".gpkg", ".geojson", ".fgb"])
def test_a_style_names_the_fields_as_they_were_stored(ending):
    layer = points().set_crs(32616).rename(columns={"x1": "a_very_long_name"})
    result = fit(layer.assign(b_a_very_long_name=7.0), "y ~ a_very_long_name", bandwidth=60)
    quietly(result.to_file, f"a{ending}", style=True)
    stored, group = pyogrio.read_dataframe(f"a{ending}"), ElementTree.parse("a.qml").find(".//rule")
    (field,) = {rule.get("filter").split('"')[1] for rule in group}
    assert stored[field].to_numpy() == pytest.approx(result.coefficients["a_very_long_name"])


PATHS = {
    "rain.shp.zip": "rain.qml",
    "snow.v2.zip": "snow.qml",
    "HAIL.SHP": "HAIL.qml",
    "2020 fit.gdb": "2020 fit.qml",
    "wow!.v2.gpkg": "wow!.v2.qml",
    "a;b.geojson": "a;b.qml",
    "_Łódź.GPKG": "_Łódź.qml",
}


def test_each_path_gets_the_style_that_qgis_looks_for(result):
    for name, style in PATHS.items():
        quietly(result.to_file, name, style=True)
        assert ElementTree.parse(style).find(".//rule") is not None
    with pytest.warns(GeogwenWarning, match="rain.qml, which was made for other results"):
        result.to_file("rain.shp.zip", True)
    for seen in in_qgis(*PATHS):
        assert seen["renderer"] == "RuleRenderer"
        assert all(seen["rules"])


@pytest.mark.parametrize("default", [True, False])
def test_a_stored_style_is_kept_and_does_not_hide_the_new_one(default, result):
    result.to_file("a.gpkg")
    saved = {"f_table_schema": "", "f_table_name": "a", "f_geometry_column": "geom"}
    saved |= {"styleName": "mine", "styleQML": "<qgis/>", "useAsDefault": default}
    saved["update_time"] = pd.Timestamp("2020-01-02 03:04", tz="UTC")
    rows = pd.DataFrame([saved, saved | {"f_table_name": "other", "useAsDefault": True}])
    pyogrio.write_dataframe(rows, "a.gpkg", layer="layer_styles")
    result.to_file("a.gpkg", True)
    for _ in range(2):
        result.to_file("a.gpkg", True, style=True)
    stored = pyogrio.read_dataframe("a.gpkg", layer="layer_styles")
    assert stored["styleQML"].tolist() == ["<qgis/>", "<qgis/>", Path("a.qml").read_text("utf-8")]
    assert stored["useAsDefault"].tolist() == [False, True, True]
    Path("a.qml").unlink()
    with pytest.warns(GeogwenWarning, match="the style stored in a.gpkg, which was made for"):
        result.to_file("a.gpkg", True)
    assert in_qgis("a.gpkg|layername=a")[0]["renderer"] == "RuleRenderer"


def test_refusals_and_a_style_that_is_out_of_date(result):
    with pytest.raises(InputError, match="table of text"):
        result.to_file("a.csv", style=True)
    Path("a.qml").write_text("mine")
    with pytest.raises(InputError, match=r"a\.qml' exists"):
        result.to_file("a.gpkg", style=True)
    assert os.listdir() == ["a.qml"]
    result.to_file("a.gpkg")
    result.to_file("a.gpkg", True, style=True)
    with pytest.warns(GeogwenWarning, match="made for other results"):
        result.to_file("a.gpkg", True)


def test_the_flag(counties, capsys):
    counties.to_file("counties.gpkg")
    fitting = "fit counties.gpkg --y poverty --x college --bandwidth 90 --style"
    assert main(fitting.split()) == 2
    assert "--style goes with a layer" in capsys.readouterr().err
    assert main(f"{fitting} -o a.shp --save a.gwen".split()) == 0
    assert main(["predict", "a.gwen", "counties.gpkg", "-o", "b.gpkg", "--style"]) == 0
    for name in ("a.qml", "b.qml"):
        assert ElementTree.parse(name).find(".//rule").get("label") == "college"
