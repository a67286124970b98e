"""Files as people save them give the same layer as a clean one."""

import shutil
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from geopandas.testing import assert_geodataframe_equal
from helpers import DEMO, quietly
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError

CLEAN = "name,lon,lat,people,share\nDoña Ana,-106.8,32.3,219561,0.25\nNA,17.1,-22.5,1200,0.5\n"
EUROPEAN = "name;lon;lat;people;share\nDoña Ana;-106,8;32,3;219.561;0,25\nNA;17,1;-22,5;1.200;0,5\n"
TABLES = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "bare CR": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": EUROPEAN.encode(),
    "declared delimiter": ("sep=;\r\n" + EUROPEAN).encode(),
    "thousands": CLEAN.replace("219561", '"219,561"').replace("1200", '"1,200"').encode(),
    "percent": CLEAN.replace("0.25", "25%").replace("0.5", "50 %").encode(),
    "title": ("Table 1, by county\n\n,,,,\n" + CLEAN).encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "stray spaces": CLEAN.replace(",", " , ").encode(),
    "letter case": CLEAN.replace("name,lon,lat", "NAME,Lon,LAT").encode(),
    "empty last column": CLEAN.replace("\n", ",\n").encode(),
}


def check_table(layer):
    assert layer.shape == (2, 6)
    assert layer.iloc[:, 0].tolist() == ["Doña Ana", "NA"]
    assert layer["people"].tolist() == [219561, 1200]
    assert layer["share"].tolist() == [0.25, 0.5]
    assert layer.get_coordinates().to_numpy().tolist() == [[-106.8, 32.3], [17.1, -22.5]]


@pytest.mark.parametrize("kind", TABLES)
def test_tables(kind, table):
    check_table(geogwen.read(table(TABLES[kind])))


def test_a_code_page_is_guessed_aloud_or_named(table):
    with pytest.warns(GeogwenWarning, match="Western European.*Doña"):
        check_table(geogwen.read(table(CLEAN.encode("cp1252"))))
    check_table(geogwen.read(table(CLEAN.encode("cp850")), encoding="cp850"))


def test_a_note_under_the_table_is_left_out_aloud(table):
    with pytest.warns(GeogwenWarning, match="Source: the census"):
        check_table(geogwen.read(table(CLEAN + "\nSource: the census\n")))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("lon;lat;v\n1;2;1,234\n3;4;5,678\n", {}, "'1,234' could be a decimal or be thousands"),
        (CLEAN.replace("219561", "219,561"), {}, "Line 2.*6 cells"),
        (CLEAN.replace("Doña", '"Doña'), {}, "quotation mark"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "not valid utf-8"),
        (CLEAN, {"encoding": "klingon"}, "not known"),
        (CLEAN, {"location": ("lat", "lon")}, "east-west column first"),
        ("", {}, "holds no table"),
        ("v,wkt\n1,POINT (1 2)\n2,POINT (1\n", {}, "not valid WKT in row 1"),
    ],
)
def test_ambiguous_or_broken_tables(content, options, message, table):
    with pytest.raises(InputError, match=message):
        geogwen.read(table(content), **options)


def test_declared_decimal_marks_and_missing_codes(table):
    path = table("lon;lat;v;w;id\n1;2;1,234;-9999;007\n3;4;none given;5;12\n5;6;n/a;7;3\n")
    layer = geogwen.read(path, decimal=",", na=[-9999, "none given"])
    assert_allclose(layer[["v", "w"]].astype(float), [[1.234, np.nan], [np.nan, 5], [np.nan, 7]])
    assert layer["id"].tolist() == ["007", "12", "3"]


def test_excel_and_wkt(tmp_path, table, counties):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        clean = pd.read_csv(table(CLEAN), keep_default_na=False)
        clean.to_excel(book, sheet_name="data", startrow=2, index=False)
        book.sheets["data"]["A1"] = "A title"
        pd.DataFrame(counties[:9].to_wkt(rounding_precision=-1)).to_excel(
            book, sheet_name="shapes", index=False
        )
    with pytest.raises(InputError, match="several sheets: 'data', 'shapes'"):
        geogwen.read(path)
    check_table(geogwen.read(path, layer="data"))
    assert geogwen.read(path, layer="shapes", crs=4269).geometry.equals(counties[:9].geometry)


def test_a_real_table_joins_its_polygons(shared, poverty):
    path = shared / "poverty" / "source_table.csv"
    table = geogwen.read(path, location=("x", "y"), crs=4269)
    assert table["09pop"].dtype.kind in "if"
    assert (table["09pop"] == 45852).any()
    key = next(name for name in poverty.columns if name.lower() == "fips")
    joined = quietly(geogwen.read, poverty[[key, "pag", "geometry"]], join=path, on=key)
    assert len(joined) == 533
    assert np.isclose(joined["pag70"], joined["pag"]).mean() > 0.99


@pytest.mark.parametrize(
    "name", ["a.shp", "a.shp.zip", "a.gpkg", "a.geojson", "a.fgb", "a.gdb", "a.parquet"]
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_format_gives_the_same_fit(name, counties, midwest, tmp_path):
    counties.loc[0, "college"] = -1.7976931348623157e308 if "shp" not in name else np.nan
    counties["graduate"] = counties["graduate"].map(repr)
    path = tmp_path / name
    if name.endswith("parquet"):
        counties.to_parquet(path)
    elif name.endswith("zip"):
        counties.to_file(tmp_path / "parts")
        shutil.make_archive(path.with_suffix(""), "zip", tmp_path / "parts")
    else:
        driver = "OpenFileGDB" if name.endswith("gdb") else None
        counties.to_file(path, driver=driver, promote_to_multi=True)
    table = geogwen.fit(path, DEMO).to_geodataframe().sort_values("fips")
    assert_allclose(table["fitted"], midwest.fitted, atol=1e-5)
    assert table["college"].isna().sum() == 1


def test_layers_are_chosen_by_name(counties, tmp_path):
    path = tmp_path / "two.gpkg"
    counties[:3].to_file(path, layer="few")
    counties.to_file(path, layer="all")
    assert len(geogwen.read(path, layer="few")) == 3
    for options, message in [({}, "several layers"), ({"layer": "al"}, "Did you mean 'all'")]:
        with pytest.raises(InputError, match=message):
            geogwen.read(path, **options)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize(
    ("encoding", "text"), [("cp1252", "Doña \u2019€"), ("utf-8", "Łódź"), ("cp1251", "Москва")]
)
def test_shapefile_encodings(encoding, text, declared, zipped, counties, tmp_path):
    path = tmp_path / "a.shp"
    layer = counties[:2][["geometry"]].assign(name=text)
    layer.to_file(path, encoding=encoding)
    if not declared:
        path.with_suffix(".cpg").unlink()
    if zipped:
        parts, path = list(tmp_path.iterdir()), tmp_path / "a.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, f"folder/{part.name}")
    if not declared and encoding != "utf-8":
        with pytest.warns(GeogwenWarning, match="encoding="):
            assert (geogwen.read(path)["name"][0] == text) == (encoding == "cp1252")
    options = {} if declared or encoding == "utf-8" else {"encoding": encoding}
    assert geogwen.read(path, **options)["name"].tolist() == [text, text]


def test_broken_files(counties, tmp_path, table):
    for name in ("a.gpkg", "a.zip", "a.parquet", "a.xlsx"):
        with pytest.raises(InputError, match=name):
            geogwen.read(table("nonsense", name))
    counties.to_file(tmp_path / "b.shp")
    (tmp_path / "b.dbf").unlink()
    with pytest.raises(InputError, match=r"lacks its \.dbf"):
        geogwen.read(tmp_path / "b.shp")


def test_large_ids_with_gaps_are_not_rounded(counties, tmp_path):
    layer = counties[:3][["geometry"]].assign(id=pd.array([2**53 + 1, None, 5], dtype="Int64"))
    layer.to_file(tmp_path / "a.gpkg")
    assert geogwen.read(tmp_path / "a.gpkg")["id"].equals(layer["id"])


@pytest.fixture
def shapes():
    return gpd.GeoDataFrame(
        {"FIPS": ["01001", "01003", "17001"]}, geometry=gpd.points_from_xy([1, 2, 3], [0] * 3)
    )


def test_keys_match_without_their_leading_zeros(shapes, table):
    joined = geogwen.read(
        shapes, join=table("code,v\n17001.0,3\n1001,1\n 1003 ,2\n"), on="fips=code"
    )
    assert_geodataframe_equal(joined, shapes.assign(v=[1, 2, 3]))


def test_unmatched_and_repeated_keys_are_reported(shapes, table):
    with pytest.warns(GeogwenWarning) as caught:
        joined = geogwen.read(
            shapes, join=table("fips,v\n1001,1\n99,9\n1001,2\n17001,3\n"), on="fips"
        )
    reports = " ".join(str(item.message) for item in caught)
    assert all(
        part in reports for part in ("no values: '01003'", "left out: '99'", "repeated: '1001'")
    )
    assert joined["v"].fillna(0).tolist() == [1, 2, 0, 3]
    with pytest.raises(InputError, match="No key matches"):
        geogwen.read(shapes, join=table("fips,v\n5,1\n"), on="fips")
    with pytest.raises(InputError, match="repeat in both"):
        geogwen.read(pd.concat([shapes, shapes]), join=table("fips,v\n1001,1\n1001,2\n"), on="fips")
