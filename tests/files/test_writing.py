"""What is written is read back and compared."""

import csv
import os
import shutil
import subprocess

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
from helpers import DEMO, fit, points, quietly
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.export import raster
from geogwen.files.shapefile import field_names
from geogwen.files.writing import write_layer

FORMATS = ["a.shp", "a.zip", "a.gpkg", "a.geojson", "a.fgb", "a.gdb", "a.parquet", "a.csv"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def awkward():
    layer = geogwen.datasets.load_midwest().assign(
        fid=1, big=2**53 + 1, flag=True, note="Łódź", when=pd.Timestamp("1990-04-01 12:30")
    )
    layer["state"] = layer["state"].astype("category")
    layer.loc[3, "geometry"] = None
    return quietly(geogwen.fit, layer.iloc[::-1].set_index("fips"), DEMO, bandwidth=120)


@pytest.mark.parametrize("name", FORMATS)
def test_round_trip(name, awkward, tmp_path):
    awkward.to_file(tmp_path / name)
    expected = awkward.to_geodataframe().reset_index()
    back = geogwen.read(tmp_path / name, crs=4269)
    if name.endswith("parquet"):
        back = back.reset_index()
    if name in ("a.shp", "a.zip"):
        names = [str(column) for column in expected.columns.drop("geometry")]
        back = back.rename(columns=dict(zip(field_names(names), names, strict=True)))
    if name == "a.gdb":
        assert back.pop("OBJECTID").tolist() == list(range(1, len(back) + 1))
    assert set(back.columns) == set(expected.columns)
    for column in ("fips", "state", "note", "big", "flag", "fid", "status", "sel_metro"):
        assert back[column].astype(str).tolist() == expected[column].astype(str).tolist() or (
            back[column].tolist() == expected[column].tolist()
        )
    floats = expected.select_dtypes("float").columns
    assert_allclose(back[floats], expected[floats], rtol=1e-9, atol=1e-14)
    assert "12:30" in str(back["when"][0])
    assert back.geometry.isna().equals(expected.geometry.isna())
    assert np.nanmax(shapely.hausdorff_distance(back.geometry, expected.geometry)) < 1e-7


@pytest.mark.skipif(not shutil.which("ogrinfo"), reason="GDAL's tools (gdal-bin) are not installed")
@pytest.mark.filterwarnings("ignore:Without the covariates")
@pytest.mark.parametrize("name", [*(name for name in FORMATS if name != "a.parquet"), "a.tif"])
def test_gdals_own_tools_read_the_output_without_a_warning(name, midwest, tmp_path):
    if name == "a.tif":
        midwest.to_raster(tmp_path / name, "25 km")
    else:
        midwest.to_file(tmp_path / name.replace(".zip", ".shp.zip"))
    tool = ["gdalinfo", "-stats"] if name == "a.tif" else ["ogrinfo", "-al"]
    run = subprocess.run(
        [*tool, tmp_path / name.replace(".zip", ".shp.zip")], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    assert "b_metro" in run.stdout


def test_shapefile_names(midwest, tmp_path):
    midwest.to_file(tmp_path / "a.shp")
    names = pd.read_csv(tmp_path / "a.fields.csv").set_index("name")["field"]
    assert names[["b_log_density", "se_log_density", "sel_log_density"]].tolist() == [
        "b_log_de",
        "se_log_de",
        "sel_log_de",
    ]
    assert names.tolist() == list(pyogrio.read_info(tmp_path / "a.shp")["fields"])
    assert (tmp_path / "a.cpg").read_text() == "UTF-8"


def test_short_names_fit_differ_and_keep_their_prefix():
    random = np.random.default_rng(0)
    for _ in range(50):
        stems = {"".join(random.choice(list("aAé人 _"), random.integers(1, 14))) for _ in range(30)}
        names = [prefix + stem for prefix in ("", "b_", "se_", "sel_") for stem in sorted(stems)]
        fields = field_names(names)
        assert len({field.casefold() for field in fields}) == len(names)
        assert max(len(field.encode()) for field in fields) <= 10
        for name, field in list(zip(names, fields, strict=True))[len(stems) :]:
            assert field.split("_")[0] == name.split("_")[0]
    assert field_names(["population_1990", "population"]) == ["populatio2", "population"]


@pytest.mark.parametrize("values", [2**62 + 1, "long " * 60])
def test_values_that_a_shapefile_would_change_are_refused(values, counties, tmp_path):
    with pytest.raises(InputError, match=r"cannot hold 'v'.*GeoPackage"):
        write_layer(counties.assign(v=values), tmp_path / "a.shp", False)
    assert not list(tmp_path.iterdir())
    write_layer(counties.assign(v=values), tmp_path / "a.gpkg", False)
    assert (geogwen.read(tmp_path / "a.gpkg")["v"] == values).all()


def test_a_result_never_replaces_a_users_column(tmp_path):
    result = fit(points().assign(fitted="mine", STATUS="also"), bandwidth=60)
    with pytest.warns(GeogwenWarning, match="'fitted' is 'fitted_2'"):
        result.to_file(tmp_path / "a.gpkg")
    back = geogwen.read(tmp_path / "a.gpkg")
    assert (back["fitted"][0], back["STATUS"][0], back["status_2"][0]) == ("mine", "also", 0)
    assert_allclose(back["fitted_2"], result.fitted)


def test_text_stays_text_in_a_spreadsheet(counties, tmp_path):
    texts = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "\t=1", " =1", "a;=1"]
    layer = counties[:7][["geometry"]].assign(
        **{"=head": texts, "kind": pd.Categorical(texts), "n": -1.5}
    )
    write_layer(layer, tmp_path / "a.csv", False)
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[1] == "'=head"
    assert [row[1:] for row in rows] == [
        [t, t, "-1.5"] for t in [*("'" + t for t in texts[:6]), "a;=1"]
    ]


@pytest.mark.parametrize("name", [name for name in FORMATS if name != "a.gpkg"])
def test_an_interrupted_write_leaves_the_old_file_whole(name, counties, tmp_path, monkeypatch):
    path, replace = tmp_path / name, os.replace
    write_layer(counties[:5], path, False)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="overwrite=True"):
        write_layer(counties, path, False)
    for failing in range(1, 90):
        calls = iter(range(1, 99))

        def interrupted(source, target, failing=failing, calls=calls):
            if next(calls) == failing:
                raise KeyboardInterrupt
            replace(source, target)

        monkeypatch.setattr(os, "replace", interrupted)
        try:
            write_layer(counties[:9], path, True)
            break
        except KeyboardInterrupt:
            assert contents(tmp_path) == before
    assert failing > 1
    assert len(geogwen.read(path)) == 9
    assert not list(tmp_path.glob(".*"))


def test_stale_side_files_go_and_other_layers_stay(counties, tmp_path):
    write_layer(counties, tmp_path / "a.shp", False)
    for name in ("a.sbn", "a.qix", "a.shp.xml", "a.png", "a.b.shp"):
        (tmp_path / name).touch()
    write_layer(counties.set_crs(None, allow_override=True), tmp_path / "a.shp", True)
    assert {path.name[2:] for path in tmp_path.iterdir()} == {
        "shp",
        "shx",
        "dbf",
        "cpg",
        "fields.csv",
        "png",
        "b.shp",
    }
    counties[:3].to_file(tmp_path / "both.gpkg", layer="other")
    for rows in (5, 7):
        write_layer(counties[:rows], tmp_path / "both.gpkg", True)
    assert [
        len(geogwen.read(tmp_path / "both.gpkg", layer=name)) for name in ("other", "both")
    ] == [3, 7]


def test_bad_paths(midwest, tmp_path):
    for path, message in [
        (tmp_path / "a.doc", "must end in"),
        (tmp_path / "no" / "a.shp", "does not exist"),
    ]:
        with pytest.raises(InputError, match=message):
            midwest.to_file(path)


@pytest.mark.parametrize("distance", ["auto", "great_circle"])
def test_raster_cells_hold_the_predictions_inside_the_area(
    distance, counties, tmp_path, monkeypatch
):
    monkeypatch.setattr(raster, "_BLOCK", 32)
    result = quietly(geogwen.fit, counties, DEMO, bandwidth=150, distance=distance)
    result.to_raster(tmp_path / "a.tif", "20 km")
    with rasterio.open(tmp_path / "a.tif") as source:
        bands, names = source.read().reshape(source.count, -1).T, list(source.descriptions)
        row, column = np.indices(source.shape).reshape(2, -1) + 0.5
        x, y = source.bounds.left + 20_000 * column, source.bounds.top - 20_000 * row
        centres = gpd.GeoSeries.from_xy(x, y, crs=source.crs.to_wkt())
        assert source.res == (20_000, 20_000)
    inside = centres.within(counties.to_crs(centres.crs).union_all()).to_numpy()
    assert names == [f"b_{name}" for name in result.coefficients]
    assert (np.isfinite(bands[:, 0]) == inside).all()
    predicted = quietly(result.predict, centres[inside])
    assert_allclose(bands[inside], predicted[names], rtol=1e-5, atol=1e-6)


def test_raster_of_points_and_refusals(midwest, tmp_path):
    fit(points(), bandwidth=60).to_raster(tmp_path / "points.tif", 20)
    with rasterio.open(tmp_path / "points.tif") as source:
        assert 0.85 < np.isfinite(source.read(1)).mean() < 1
    for size, message in [(0.01, "the limit is"), (-1, "above 0"), ("9000 km", "no cell")]:
        with pytest.raises(InputError, match=message):
            midwest.to_raster(tmp_path / "a.tif", size)
    assert not (tmp_path / "a.tif").exists()
