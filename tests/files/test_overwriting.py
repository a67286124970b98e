"""A write damages nothing, and changes no column in silence."""

import datetime
import errno
import io
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
from helpers import FORMULA, points
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.cli import main
from geogwen.files.writing import write_layer

FORMATS = ["a.shp", "a.gpkg", "a.geojson", "a.fgb", "a.gdb", "a.csv"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")


@pytest.fixture
def package(places, tmp_path):
    places(v=[1.0, 2]).to_file(tmp_path / "a.gpkg", layer="survey", SPATIAL_INDEX="NO")
    return tmp_path / "a.gpkg"


@pytest.mark.parametrize("holding", ["PRAGMA journal_mode = WAL", "BEGIN"])
def test_a_geopackage_in_use_is_refused(holding, package, places):
    with closing(sqlite3.connect(package, isolation_level=None)) as other:
        other.execute(holding)
        other.execute("SELECT * FROM survey").fetchall()
        with pytest.raises(InputError, match="open in another program"):
            write_layer(places(w=[3]), package, True)
        other.execute("UPDATE survey SET v = 9")
        other.commit()
    write_layer(places(w=[3]), package, True)
    assert geogwen.read(package, layer="survey")["v"].tolist() == [9, 9]
    assert geogwen.read(package, layer="a")["w"].tolist() == [3]


def test_an_idle_program_sees_the_new_layer_and_keeps_its_own_changes(package, places):
    with closing(sqlite3.connect(package, isolation_level=None)) as other:
        other.execute("SELECT * FROM survey").fetchall()
        write_layer(places(w=[3]), package, True)
        other.execute("UPDATE survey SET v = 9")
        assert other.execute("SELECT w FROM a").fetchall() == [(3,)]
        assert other.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    assert geogwen.read(package, layer="survey")["v"].tolist() == [9, 9]


def test_an_interrupted_write_leaves_a_geopackage_whole(package, places, monkeypatch):
    before, write = package.read_bytes(), pyogrio.write_dataframe

    def interrupted(*arguments, **options):
        write(*arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(pyogrio, "write_dataframe", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_layer(places(w=[3]), package, True)
    assert package.read_bytes() == before
    assert list(package.parent.iterdir()) == [package]


def test_a_layer_goes_beside_a_raster_of_its_name(places, tmp_path):
    path, grid = tmp_path / "dem.gpkg", rasterio.Affine(0.1, 0, 0, 0, -0.1, 1)
    shape = {"width": 9, "height": 9, "count": 1, "dtype": "uint8"}
    with rasterio.open(
        path, "w", driver="GPKG", crs="EPSG:4326", transform=grid, **shape
    ) as raster:
        raster.write(np.full((1, 9, 9), 7, "uint8"))
    for value in (1, 2):
        with pytest.warns(GeogwenWarning, match="the layer is 'dem_2'"):
            write_layer(places(v=[value]), path, True)
    assert geogwen.read(path)["v"].tolist() == [2]
    with rasterio.open(path) as raster:
        assert (raster.read(1) == 7).all()


@pytest.mark.parametrize(
    ("name", "first"),
    [
        *(("roads.gpkg", "Roads"), ("roads.gdb", "Roads"), ("gpkg_out.gpkg", None)),
        *(("my-results.gdb", None), ("2020 fit.gdb", None), ("select.gdb", None)),
    ],
)
def test_an_overwrite_replaces_the_layer_however_it_is_spelled(name, first, places, tmp_path):
    if first:
        driver = "OpenFileGDB" if name.endswith("gdb") else "GPKG"
        places(v=[0.0]).to_file(tmp_path / name, layer=first, driver=driver)
    for value in (1, 2):
        write_layer(places(v=[value]), tmp_path / name, True)
    assert geogwen.read(tmp_path / name)["v"].tolist() == [2]


@posix_only
@pytest.mark.parametrize("name", FORMATS)
def test_an_overwrite_keeps_permissions_and_follows_a_link(name, places, tmp_path):
    (tmp_path / "store").mkdir()
    real, link = tmp_path / "store" / name, tmp_path / name.replace("a.", "latest.")
    write_layer(places(v=[1]), real, False)
    modes = {path: 0o750 if path.is_dir() else 0o640 for path in real.parent.iterdir()}
    for path, mode in modes.items():
        path.chmod(mode)
    link.symlink_to(real)
    write_layer(places(v=[2]), link, True)
    assert link.is_symlink()
    assert [geogwen.read(path)["v"].tolist() for path in (real, link)] == [[2], [2]]
    assert {path: path.stat().st_mode & 0o777 for path in real.parent.iterdir()} == modes


def test_a_denied_folder_is_tried_once_and_nothing_is_private(places, tmp_path, monkeypatch):
    modes = []

    def denied(path, mode=0o777):
        modes.append(mode)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(os, "mkdir", denied)
    with pytest.raises(InputError, match="read-only"):
        write_layer(places(v=[1]), tmp_path / "a.gpkg", False)
    assert modes == [0o777]


@pytest.mark.parametrize("name", ["a" * 300 + ".gpkg", "a\0.gpkg"], ids=["long", "NUL"])
def test_impossible_names(name, places, tmp_path):
    with pytest.raises(InputError):
        write_layer(places(v=[1]), tmp_path / name, False)
    with pytest.raises(InputError):
        geogwen.read(tmp_path / name)


@pytest.mark.parametrize("name", ["a.gpkg", "a.gdb"])
def test_names_that_differ_in_case_only(name, places, tmp_path):
    with pytest.warns(GeogwenWarning, match="'NAME' is 'NAME_2'"):
        write_layer(places(name=["a"], NAME=["b"]), tmp_path / name, False)
    assert geogwen.read(tmp_path / name).loc[0, ["name", "NAME_2"]].tolist() == ["a", "b"]


@pytest.mark.parametrize("size", [5e-10, 1e-300, 1e40])
def test_a_shapefile_keeps_the_digits_of_any_number(size, places, tmp_path):
    values = size * np.array([np.pi, -1 / 3, np.nan])
    write_layer(places(a=["x"] * 3, v=values, z=[1, 2, 3]), tmp_path / "a.shp", False)
    back = pyogrio.read_dataframe(tmp_path / "a.shp")
    assert_allclose(back["v"], values, rtol=1e-15)
    assert (back["a"].tolist(), back["z"].tolist()) == (["x"] * 3, [1, 2, 3])


@pytest.mark.parametrize("name", FORMATS)
def test_null_dates_stay_null(name, places, tmp_path):
    times = {"day": "2020-01-02", "time": "2020-01-02 03:04:05"}
    layer = places(**{key: pd.to_datetime([time, None]) for key, time in times.items()})
    write_layer(layer, tmp_path / name, False)
    back = geogwen.read(tmp_path / name)
    for key in times:
        assert pd.Timestamp(back[key][0]).tz_localize(None) == layer[key][0]
        assert pd.isna(back[key][1])
    assert name == "a.csv" or back["day"].dtype.kind == "M"


@pytest.mark.parametrize("name", FORMATS)
def test_types_that_a_format_lacks_become_text_aloud(name, places, tmp_path):
    layer = places(
        blob=[b"\xff\0a", None],
        span=pd.to_timedelta(["36h", None]),
        year=pd.PeriodIndex(["1990Q1", None], freq="Q"),
        huge=pd.array([2**63 + 1, None], "UInt64"),
        mixed=[datetime.date(2020, 1, 2), None],
    )
    with pytest.warns(GeogwenWarning, match="'blob' is written as hexadecimal") as caught:
        write_layer(layer, tmp_path / name, False)
    assert name == "a.csv" or "'span' is written as text" in str(caught[0].message)
    back = geogwen.read(tmp_path / name)[["blob", "span", "year", "huge"]]
    assert back.iloc[0].tolist() == ["ff0061", "1 days 12:00:00", "1990Q1", str(2**63 + 1)]
    assert back.iloc[1].isna().all()


def test_flags_stay_flags_and_lost_fractions_of_a_second_are_named(places, tmp_path):
    layer = places(flag=[True], time=pd.to_datetime(["2020-01-02 03:04:05.123456"]))
    with pytest.warns(GeogwenWarning, match="'time' is written to the millisecond"):
        write_layer(layer, tmp_path / "a.gpkg", False)
    assert geogwen.read(tmp_path / "a.gpkg")["flag"].dtype == bool


@pytest.fixture
def timed(places, tmp_path):
    """Times of each kind, in a new GeoPackage and in one that had another layer."""
    noon = pd.to_datetime(["2014-10-13 12:00", None, "2014-12-13 12:00"])
    layer = places(zoned=noon.tz_localize("Europe/Paris"), plain=noon, day=noon.normalize())
    layer = layer.assign(flag=[True, False, True], count=pd.array([2**60 + 1, None, 0]))
    paths = [tmp_path / name for name in ("new.gpkg", "old.gpkg", "old.gpkg")]
    places(v=[1]).to_file(paths[1], layer="survey", dataset_options={"VERSION": "1.2"})
    for path in paths:
        with pytest.warns(GeogwenWarning, match="'zoned' is written in UTC"):
            write_layer(layer, path, True)
    return paths[:2]


def test_a_geopackages_times_follow_the_standard(timed):
    for path in timed:
        with closing(sqlite3.connect(path)) as database:
            rows = database.execute(f"SELECT fid, zoned, plain, day, count FROM {path.stem}")
            assert rows.fetchall() == [
                (
                    1,
                    "2014-10-13T10:00:00.000Z",
                    "2014-10-13T12:00:00.000Z",
                    "2014-10-13",
                    2**60 + 1,
                ),
                (2, None, None, None, None),
                (3, "2014-12-13T11:00:00.000Z", "2014-12-13T12:00:00.000Z", "2014-12-13", 0),
            ]
        back = pyogrio.read_dataframe(path, layer=path.stem, bbox=(1.5, 1.5, 3, 3))
        assert (back["day"].tolist(), back["flag"].dtype) == ([pd.Timestamp("2014-12-13")], bool)
        assert (back.crs, back.geom_type[0]) == (4326, "Point")


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp"])
@pytest.mark.parametrize("kind", [object, "date32[pyarrow]"])
def test_days_of_any_type_are_dates_and_a_time_among_them_is_kept(name, kind, places, tmp_path):
    day, noon = datetime.date(2014, 10, 13), datetime.datetime(2014, 10, 13, 12)
    layer = places(day=pd.array([day, None], kind), mixed=[day, noon])
    with pytest.warns(GeogwenWarning, match=r"column\. 'mixed' is written as text\."):
        write_layer(layer, tmp_path / name, False)
    assert pyogrio.read_info(tmp_path / name)["dtypes"][0] == "datetime64[D]"
    back = geogwen.read(tmp_path / name)
    assert (back["day"].dropna().tolist(), back["mixed"][1]) == ([pd.Timestamp(day)], str(noon))


def test_a_column_of_days_changes_nothing_else(counties, tmp_path):
    layer = counties[:30].to_crs("+proj=laea +lat_0=42 +lon_0=-88").force_3d(2).to_frame("geometry")
    layer.loc[3, "geometry"] = None
    for kind in ("Int64", "Float64", "float32", "boolean", "string"):
        layer[kind] = pd.Series([1, None, 0] * 10, dtype="Int64").astype(kind)
    write_layer(layer, tmp_path / "a.gpkg", False)
    write_layer(layer.assign(day=pd.Timestamp("1960-02-29")), tmp_path / "b.gpkg", False)
    plain, dated = (geogwen.read(tmp_path / name) for name in ("a.gpkg", "b.gpkg"))
    assert (dated.pop("day") == "1960-02-29").all()
    assert dated.crs == plain.crs
    pd.testing.assert_frame_equal(dated.to_wkb(), plain.to_wkb())


def test_a_geopackage_passes_gdals_validator(timed):
    python = shutil.which("python3", path=os.defpath)
    if not python or subprocess.run([python, "-c", "import osgeo_utils"], check=False).returncode:
        pytest.skip("GDAL's validator (python3-gdal) is not installed")
    for path in timed:
        validator = [python, "-m", "osgeo_utils.samples.validate_gpkg", "--extra"]
        run = subprocess.run([*validator, "--warning-as-error", path], capture_output=True)
        assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")


class ClosedPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError(errno.EPIPE, "Broken pipe")

    def flush(self):
        self.write("")

    def close(self):
        pass


def test_a_closed_pipe_costs_no_output(tmp_path, monkeypatch):
    layer = points(60).set_crs(3857)
    layer.loc[0, "y"] = np.nan  # So that there is a warning to print as well.
    layer.to_file(tmp_path / "in.gpkg")
    monkeypatch.chdir(tmp_path)
    arguments = [
        "in.gpkg",
        "-f",
        FORMULA,
        "--bandwidth",
        "40",
        "-o",
        "out.gpkg",
        "--save",
        "a.gwen",
    ]
    with monkeypatch.context() as patch:
        for stream in ("stdout", "stderr"):
            patch.setattr(sys, stream, ClosedPipe())
        assert main(["fit", *arguments]) == 0
    assert_allclose(geogwen.read("out.gpkg")["fitted"], geogwen.load("a.gwen").fitted)
