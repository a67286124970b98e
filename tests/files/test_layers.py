"""A GIS file gives all of its rows, keys and letters, and is the file that was named."""

import json
import shutil
import sqlite3
import zipfile
from contextlib import closing

import pandas as pd
import pytest
from helpers import quietly

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.files.writing import write_layer

POINT = {"type": "Point", "coordinates": [1, 2]}


def feature(properties=None, **members):
    return {"type": "Feature", "properties": properties or {"v": 1}, "geometry": POINT} | members


@pytest.fixture
def geojson(table):
    return lambda *features: table(
        json.dumps({"type": "FeatureCollection", "features": features}), "a.geojson"
    )


@pytest.mark.parametrize(
    ("declaration", "codec", "text"),
    [
        ("65001", "utf-8", "Köln"),
        ("\ufeffutf8\r\n", "utf-8", "Köln"),
        ("", "utf-8", "Köln"),
        ("System", "utf-8", "Köln"),
        ("ANSI 1250", "cp1250", "Łódź"),
        ("Windows-1252", "cp1252", "Cœur"),
        ("OEM 866", "cp866", "Москва"),
        ("88592", "iso8859-2", "Łódź"),
        ("ISO 885915", "iso8859-15", "Cœur"),
        ("28595", "iso8859-5", "Москва"),
        ("SJIS", "cp932", "表参道"),
        ("936", "gbk", "北京"),
    ],
)
def test_each_spelling_of_a_cpg(declaration, codec, text, places, tmp_path, table):
    places(**{text[:3]: [text, None]}).to_file(tmp_path / "a.shp", encoding=codec)
    table(declaration, "a.cpg")
    assert geogwen.read(tmp_path / "a.shp")[text[:3]].fillna("").tolist() == [text, ""]


def test_encodings_that_are_named_or_in_the_dbf(places, tmp_path, table):
    places(name=["Москва"]).to_file(tmp_path / "a.shp", encoding="cp1251")
    table("1252", "a.cpg")
    assert geogwen.read(tmp_path / "a.shp", encoding="windows_1251")["name"][0] == "Москва"
    (tmp_path / "a.cpg").unlink()
    raw = (tmp_path / "a.dbf").read_bytes()
    table(raw[:29] + b"\xc9" + raw[30:], "a.dbf")
    assert geogwen.read(tmp_path / "a.shp")["name"][0] == "Москва"
    path = table(places(name=["Köln"]).to_json(ensure_ascii=False).encode("cp850"), "a.geojson")
    assert geogwen.read(path, encoding="cp850")["name"][0] == "Köln"


def test_a_shapefiles_parts_must_agree(places, tmp_path, table):
    for name, rows in (("a", 3), ("less", 2), ("more", 4)):
        places(v=range(rows)).to_file(tmp_path / f"{name}.shp")
    whole, path = (tmp_path / "a.dbf").read_bytes(), tmp_path / "a.shp"
    for content, message in [
        ((tmp_path / "less.dbf").read_bytes(), "3 shapes but 2 rows"),
        ((tmp_path / "more.dbf").read_bytes(), "3 shapes but 4 rows"),
        (whole[:-5], "2 of its 3 rows"),
    ]:
        table(content, "a.dbf")
        with pytest.raises(InputError, match=message):
            geogwen.read(path)
    table(whole[:65] + b"*" + whole[66:], "a.dbf")
    with pytest.warns(GeogwenWarning, match="row 0 as deleted"):
        assert geogwen.read(path)["v"].tolist() == [1, 2]
    table(path.read_bytes()[:-4], "a.shp")
    with pytest.raises(InputError, match="lacks its last shapes"):
        geogwen.read(path)


@pytest.mark.parametrize("bad", [None, feature(type="feature"), {"geometry": POINT}, feature([1])])
def test_a_malformed_feature_is_named(bad, geojson):
    with pytest.raises(InputError, match="row 1 of the features"):
        geogwen.read(geojson(feature(), bad, feature()))


def test_other_faults_of_geojson(geojson, table):
    path = geojson(feature(geometry=None), feature(geometry=POINT | {"coordinates": ["1", "2"]}))
    with pytest.warns(GeogwenWarning, match="malformed in row 1"):
        assert len(geogwen.read(path)) == 2
    with pytest.warns(GeogwenWarning, match="not valid JSON.*1 features were read"):
        geogwen.read(table(geojson(feature()).read_text()[:-1] + ",}", "a.geojson"))
    assert len(geogwen.read(table(f"{json.dumps(feature())}\n" * 3, "a.geojson"))) == 3
    projected = geojson(feature(geometry=POINT | {"coordinates": [5e5, 4e6]}))
    assert geogwen.read(projected, crs=32616).crs == 32616


@pytest.mark.parametrize("ids", [[17003, 17001], [5, 5], ["07", "a"], [2**60 + 1, 0]])
def test_a_geojson_id_survives(ids, geojson):
    assert geogwen.read(geojson(*(feature(id=one) for one in ids)))["id"].tolist() == ids
    layer = geogwen.read(geojson(*(feature({"id": 9}, id=one) for one in ids)))
    assert (layer["id"].tolist(), layer["id_2"].tolist()) == ([9, 9], ids)


def test_geojson_values_of_mixed_types_stay_as_they_are(geojson):
    rows = [{"code": "1.10", "v": 1.234, "long": 2**64 + 1}, {"code": 3, "v": "2,5", "long": 1}]
    layer = quietly(geogwen.read, geojson(*map(feature, rows)))  # An older GDAL warns of "long".
    assert layer["code"].tolist() == ["1.10", 3]
    assert layer["v"].tolist() == [1.234, "2,5"]
    assert layer["long"][0] == str(2**64 + 1)


@pytest.mark.parametrize("mark", ["n/a", " NA ", "", "..", "#DIV/0!"])
def test_a_mark_among_numbers_is_missing_in_geojson(mark, geojson):
    columns = {
        "real": [1.5, mark, 2],
        "long": [2**60 + 1, mark, None],
        "text": ["1.5", mark, "2"],
        "country": ["ZA", mark, "BW"],
        "code": ["007", mark, "012"],
    }
    rows = [{name: values[row] for name, values in columns.items()} for row in range(3)]
    layer = geogwen.read(geojson(*map(feature, rows)))
    assert layer["real"].dtype == float
    for name, values in columns.items():
        missing = name in ("real", "long", "text")
        expected = [
            value for value in values if value is not None and not (missing and value == mark)
        ]
        assert layer[name].dropna().tolist() == expected


@pytest.mark.parametrize(
    "shape",
    [
        POINT | {"coordinates": [1, "-2.5"]},
        POINT | {"coordinates": "1, 2"},
        {"type": "MultiLineString", "coordinates": [[[1, 2], [3, 4]], [[1, 2], ["3", "4"]]]},
        {"type": "GeometryCollection", "geometries": [POINT, POINT | {"coordinates": ["1", "2"]}]},
    ],
)
def test_coordinates_in_quotation_marks_are_called_text(shape, geojson):
    with pytest.warns(GeogwenWarning) as said:
        layer = geogwen.read(geojson(feature(), feature(geometry=shape)))
    assert "row 1, which therefore has no location: its coordinates are text" in str(
        said[-1].message
    )
    assert layer.geometry.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("values", "is_dated"),
    [
        (["2014-10-13", None], True),
        (["2014-10-13T12:00:00+02:00", "2014-12-13T12:00:00+01:00"], True),
        (["2014-10-13T12:00:00+02:00", "2014-12-13T12:00:00"], False),
        (["2014-10-13", "2015-02-30"], False),
        (["13/10/14", "03/11/14"], False),
        (["2014-10-13 01:00:00 PM", "2014-10-13 02:00:00 PM"], False),
    ],
)
def test_only_standard_dates_in_geojson_get_a_date_type(values, is_dated, geojson):
    column = geogwen.read(geojson(*(feature({"sold": value}) for value in values)))["sold"]
    assert column.tolist() == (list(map(pd.Timestamp, values)) if is_dated else values)


def test_gdal_guesses_no_dates_in_other_json(tmp_path):
    rows = [{"sold": "13/10/14"}, {"sold": "03/11/14"}]
    shapes = {"type": "GeometryCollection", "geometries": [POINT | {"properties": r} for r in rows]}
    points = [{"attributes": row, "geometry": {"x": 1, "y": 2}} for row in rows]
    for content in [
        {"type": "Topology", "arcs": [], "objects": {"sales": shapes}},
        {"geometryType": "esriGeometryPoint", "features": points},
    ]:
        (tmp_path / "a.json").write_text(json.dumps(content))
        assert geogwen.read(tmp_path / "a.json")["sold"].tolist() == ["13/10/14", "03/11/14"]


def test_months_with_a_dot_keep_their_zeros(table):
    layer = geogwen.read(table("lon,lat,month\n1,10.2015,01.2015\n1,11.201,10.2010\n"))
    assert (layer["month"].tolist(), layer["lat"].dtype) == (["01.2015", "10.2010"], float)


def test_primary_keys_survive(places, tmp_path, table):
    for name in ("GEOID", "fid"):
        path = tmp_path / f"{name}.gpkg"
        places(**{name: [7, 17001]}).to_file(path, layer_options={"FID": name})
        assert geogwen.read(path)[name].tolist() == [7, 17001]
    places(v=[5.0, 6]).to_file(tmp_path / "a.gdb", driver="OpenFileGDB")
    assert geogwen.read(tmp_path / "a.gdb")["OBJECTID"].to_dict() == {0: 1, 1: 2}
    places(v=[5, 6]).to_file(tmp_path / "a.gpkg")
    assert list(geogwen.read(tmp_path / "a.gpkg")) == ["v", "geometry"]
    joined = geogwen.read(tmp_path / "a.gpkg", join=table("fid,w\n2,20\n1,10\n"), on="fid")
    assert joined["w"].tolist() == [10, 20]


@pytest.mark.parametrize("srs", [0, -1])
def test_an_undefined_crs_is_none(srs, places, tmp_path):
    places(v=[1]).to_file(tmp_path / "a.gpkg")
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as database, database:
        database.execute("UPDATE gpkg_geometry_columns SET srs_id = ?", [srs])
        database.execute("UPDATE gpkg_contents SET srs_id = ?", [srs])
    assert geogwen.read(tmp_path / "a.gpkg").crs is None
    assert geogwen.read(tmp_path / "a.gpkg", crs=5070).crs == 5070


@pytest.mark.parametrize("name", ["a.tab", "a.mif"])
def test_mapinfo(name, places, tmp_path):
    places(v=[1.5, 2.5]).to_file(tmp_path / name, driver="MapInfo File")
    assert geogwen.read(tmp_path / name)["v"].tolist() == [1.5, 2.5]
    places(v=["Köln"]).to_file(tmp_path / f"b{name}", driver="MapInfo File", encoding="cp1252")
    assert quietly(geogwen.read, tmp_path / f"b{name}")["v"][0] == "Köln"


@pytest.mark.parametrize(
    "ending", ["shp", "zip", "gpkg", "geojson", "fgb", "gdb", "parquet", "csv"]
)
@pytest.mark.parametrize("stem", ["!old/a", "old/a;b", "old/b!a", "old/CAPITALS"])
def test_the_named_file_is_the_one(stem, ending, places, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("old", "!old"):
        (tmp_path / folder).mkdir()
    path = f"{stem}.{ending.upper() if 'CAPITALS' in stem else ending}"
    write_layer(places(v=[1]), f"old/a.{ending}", False)
    for value in (2, 3):
        write_layer(places(v=[value]), path, True)
    assert [geogwen.read(one)["v"].tolist() for one in (f"old/a.{ending}", path)] == [[1], [3]]
    assert {item.name for item in tmp_path.iterdir()} == {"old", "!old"}


def test_parts_in_any_letter_case(places, tmp_path):
    places(v=[1]).to_file(tmp_path / "a.shp")
    (tmp_path / "a.dbf").rename(tmp_path / "A.Dbf")
    (tmp_path / "a.prj").rename(tmp_path / "a.Prj")
    layer = geogwen.read(tmp_path / "a.shp")
    assert (layer["v"][0], layer.crs) == (1, 4326)


@pytest.fixture
def zipped(tmp_path):
    def pack(members):
        with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
            archive.writestr("readme.txt", "About")
            archive.writestr("__MACOSX/._a.shp", "")
            for name, path in members.items():
                archive.write(path, name)
        return tmp_path / "download.zip"

    return pack


@pytest.mark.parametrize("folder", ["", "data/2020/", "data\\", "../"])
@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson", "a.gdb", "a.csv", "a.zip"])
def test_zips(name, folder, places, zipped, tmp_path):
    made = tmp_path / "made"
    made.mkdir()
    write_layer(places(v=[1.5, 2.5]), made / name, False)
    files = [path for path in made.rglob("*") if path.is_file()]
    path = zipped({folder + file.relative_to(made).as_posix(): file for file in files})
    assert geogwen.read(path)["v"].tolist() == [1.5, 2.5]
    if name == "a.gdb":
        assert len(geogwen.read(zipped({folder + file.name: file for file in files}))) == 2


def test_the_same_name_twice_in_a_zip(places, zipped, tmp_path):
    for year in (2010, 2020):
        (tmp_path / str(year)).mkdir()
        places(v=[year]).to_file(tmp_path / str(year) / "a.shp")
    path = zipped({f"{file.parent.name}/{file.name}": file for file in tmp_path.glob("20*/*")})
    for layer in (None, "a"):
        with pytest.raises(InputError, match=r"several layers: '20.0/a.shp', '20.0/a.shp'"):
            geogwen.read(path, layer=layer)
    assert geogwen.read(path, layer="2010/a.shp")["v"][0] == 2010
    assert geogwen.read(path / "2020" / "a")["v"][0] == 2020
    with zipfile.ZipFile(path, "a") as archive, pytest.warns(UserWarning, match="Duplicate"):
        archive.write(tmp_path / "2020" / "a.dbf", "2010/a.dbf")
    with pytest.raises(InputError, match="two different files"):
        geogwen.read(path, layer="2010/a.shp")


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.shp", "a.geojson", "a.zip", "a.csv.gz"])
def test_a_folder_or_an_empty_file_is_refused_plainly(name, tmp_path, table):
    (tmp_path / name).mkdir()
    with pytest.raises(InputError, match=name):
        geogwen.read(tmp_path / name)
    shutil.rmtree(tmp_path / name)
    with pytest.raises(InputError, match=name[:5]):
        geogwen.read(table("", name))
