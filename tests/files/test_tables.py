"""In a table, no row vanishes, no data becomes the header, and a number stays that number."""

import gzip
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.files.hints import Hints
from geogwen.files.opening import open_source

ROWS = "17001,1.5\n17003,2.5\n17005,3.5\n"
PLACES = "name,lon,lat,people\nA,1.5,2,10\nB,2.5,3,25\nC,3.5,4,30\n"


def cells(path, **hints):
    return open_source(path, Hints(**hints))


def prefixed(*starts):
    return "".join(f"{start},{row}\n" for start, row in zip(starts, ROWS.split(), strict=True))


HEADERS = {
    "pandas' index": ",fips,rate\n" + prefixed(0, 1, 2),
    "R's row names": '"","fips","rate"\n' + prefixed('"a"', '"b"', '"c"'),
    "R's write.table": '"fips","rate"\n' + prefixed('"1"', '"2"', '"3"'),
    "two unnamed levels": ",,fips,rate\n" + prefixed("a,0", "a,1", "b,0"),
    "many unnamed": "name,,,,,,fips,rate\n" + prefixed(*["a,1,2,3,4,5"] * 3),
    "a name with #": "# of units,fips,rate\n" + prefixed(4, 1, 2),
    "comments": "# made by us, 2020\n# a, b, c, d, e\nfips,rate\n" + ROWS,
    "a title with commas": "Rates, by county\n\nname,fips,rate\n" + prefixed(*"abc"),
    "details of the export": "Source,ONS\nUpdated,2024\n\nname,fips,rate\n" + prefixed(*"abc"),
    "names of groups": "Place,,Value\nname,fips,rate\n" + prefixed(*"abc"),
    "years as names": "Table 1, births\n2010,2020,fips,rate\n" + prefixed("5,6", "7,8", "9,3"),
    "a margin": ",Title,\n,fips,rate\n" + prefixed("", "", ""),
}


@pytest.mark.parametrize("kind", HEADERS)
def test_the_header_is_found(kind, table):
    found = cells(table(HEADERS[kind]))
    assert found["fips"].tolist() == [17001, 17003, 17005]
    assert found["rate"].tolist() == [1.5, 2.5, 3.5]


def test_unnamed_columns_of_flags_and_a_missing_header(workbook, table):
    rows = [["geo", "a", None, "b", None], ["AT", 1.5, "p", 3, "u"], ["BE", 2.5], ["CZ", 3.5]]
    assert cells(workbook(data=rows))["a"].tolist() == [1.5, 2.5, 3.5]
    with pytest.warns(GeogwenWarning, match="Line 1.*looks like data"):
        cells(table(ROWS))


def test_a_header_over_text_is_the_first_line_or_is_doubted_aloud(table):
    assert cells(table("k,name,,\nA,x,p,q\nB,y,r,s\n"))["k"].tolist() == ["A", "B"]
    for content in ("# k,v\nA,secret\nB,2\nC,3\n", "k,name,,\nA,x,none yet,q\nB,y,3,4\nC,z,5,6\n"):
        with pytest.warns(GeogwenWarning, match="Line 2.*header, and line 1 as a title"):
            cells(table(content))


@pytest.mark.parametrize("row", ["# 2 Well,4,5,6", "#7,,,", "New York,,,", "x,n/a,-,:"])
@pytest.mark.parametrize("at", [1, 2, 4])
def test_odd_rows_are_rows(row, at, table):
    lines = PLACES.splitlines()
    lines.insert(at, row)
    assert cells(table("\n".join(lines)))["name"].tolist() == [
        line.split(",")[0] for line in lines[1:]
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLACES.replace("B,", "# checked\nB,"), "row 3 of the file.*a comment: '# checked'"),
        (PLACES.replace("B,", "name,lon,lat,people\nB,"), "row 3.*repeat of the header"),
        (PLACES.replace("A,", ",deg,deg,persons\nA,"), "row 2.*a row of units"),
        (PLACES + "Source: ONS, 2020\n", "row 5.*a note"),
        (PLACES + "Notes:,,,\nprovisional,,,\n", r"2 rows \(5, 6\).*a note"),
    ],
)
def test_what_is_left_out_is_named(content, message, table):
    with pytest.warns(GeogwenWarning, match=message):
        assert cells(table(content))["people"].tolist() == [10, 25, 30]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLACES + "Grand total,,,99\n", "row 3 of the table may be a total"),
        (PLACES.replace("A,", "Ohio,7.5,9,65\nA,"), "row 0 of the table may be a total"),
        (PLACES.replace("A,", ",-,-,-\nA,"), "Line 2.*units or labels"),
        (PLACES.replace("A,", "Z,secret,withheld,9x\nA,"), "Line 2.*'secret'"),
    ],
)
def test_a_doubtful_row_is_kept_and_pointed_out(content, message, table):
    with pytest.warns(GeogwenWarning, match=message):
        assert len(cells(table(content))) == 4


def test_quotes_swallow_no_rows(table):
    for broken in (PLACES.replace("C", '"C"').replace("A", '"A'), PLACES.replace("25", '"25')):
        with pytest.raises(InputError, match=r"quotation mark.*line [23]"):
            cells(table(broken))
    with pytest.warns(GeogwenWarning, match="look like rows of their own, from row 2"):
        cells(table(PLACES.replace("A", '"A').replace("B", 'B"')))
    sound = PLACES.replace("A", '"Main St,\nTown" ').replace("B", '5" pipe')
    assert cells(table(sound))["name"].tolist() == ["Main St,\nTown", '5" pipe', "C"]


@pytest.mark.parametrize(("text", "decimal"), [("2,5", None), ("2,5", ","), ("2.5", None)])
def test_a_numeric_cell_is_that_number(text, decimal, workbook):
    rows = [["lon", "lat", "v"], [1, 2, 1.234], [2, 3, text], [3, 3, "-"], [4, 3, 12.345]]
    layer = geogwen.read(workbook(data=rows), decimal=decimal)
    assert_allclose(layer["v"], [1.234, 2.5, np.nan, 12.345])


def test_merged_cells_formulas_and_far_formatting(workbook):
    path = workbook(data=[["state", "v"], ["IL", 1], [None, "=B2*2"], ["WI", 3]])
    book = openpyxl.load_workbook(path)
    book["data"].merge_cells("A2:A3")
    book["data"]["XFD1048576"].number_format = "0.0"
    book.save(path)
    with pytest.warns(GeogwenWarning, match="B3 hold a formula"):
        assert cells(path)["state"].tolist() == ["IL", "IL", "WI"]


def test_the_space_before_a_far_cell_takes_no_memory(workbook):
    path = workbook(data=[["lon", "lat"], [1, 2], [3, 4]])
    book = openpyxl.load_workbook(path)
    book["data"].cell(1000, 300).number_format = "0.0"
    book.save(path)
    geogwen.read(path)  # What it imports is not to be counted.
    tracemalloc.start()
    try:
        assert geogwen.read(path)["lon"].tolist() == [1, 3]
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_rows_that_are_stored_out_of_order_are_all_read(workbook, tmp_path):
    path = workbook(data=[["lon", "lat"], [1, 2], [3, 4], [5, 6]])
    two_rows = re.compile(rb'(<row r="2".*?</row>)(<row r="3".*?</row>)')
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as target:
        assert two_rows.search(source.read("xl/worksheets/sheet1.xml"))
        for name in source.namelist():
            target.writestr(name, two_rows.sub(rb"\2\1", source.read(name)))
    assert geogwen.read(tmp_path / "a.xlsx")["lon"].tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    ("texts", "numbers", "message"),
    [
        (["1939-", "1975"], [1939, 1975], "this or less"),
        (['"250,000+"', "63767"], [250000, 63767], "this or more"),
        (["12.50-", "20"], [-12.5, 20], "negative"),
        (["7-", "3"], [-7, 3], "negative"),
    ],
)
def test_a_sign_after_a_number_is_read_aloud(texts, numbers, message, table):
    with pytest.warns(GeogwenWarning, match=f"'v'.*row 0.*{message}"):
        assert cells(table("k,v\na,{}\nb,{}\n".format(*texts)))["v"].tolist() == numbers


def test_thousands_are_not_assumed_in_silence(table):
    for content in ("k\tv\na\t1,234\n", 'ids,v\n"1,5",1.234\n'):
        with pytest.warns(GeogwenWarning, match="read as thousands"):
            assert cells(table(content))["v"].tolist() == [1234]


@pytest.mark.parametrize("mark", [":", ": c", "..", "(X)", "***", "#DIV/0!", "\\N", "<Null>"])
def test_marks_are_missing_among_numbers_only(mark, table):
    found = cells(table(f"name,v\nA,1.5\n{mark},{mark}\n"))
    assert_allclose(found["v"], [1.5, np.nan])
    assert found["name"][1] == mark


def test_codes_and_classes_stay_text(table):
    columns = {
        "tract": ["101.10", "102.01"],
        "a": ["1.1", "1.10"],
        "b": ["0101.5", "7"],
        "site id": ["12E3", "15"],
        "rooms": ["5+", "2"],
        "flagged": ["3.3 p", "4"],
    }
    assert cells(table(pd.DataFrame(columns).to_csv(index=False))).to_dict("list") == columns


@pytest.mark.parametrize("kind", [np.float32, "Float32", lambda v: np.float32(v).astype(float)])
@pytest.mark.parametrize("code", [-999999999, -666666666, -999.9, -3.4e38])
def test_declared_codes_match_in_32_bits(code, kind, places):
    values = pd.array([code, 1.5], kind) if isinstance(kind, str) else kind([code, 1.5])
    assert geogwen.read(places(v=values), na=code)["v"].isna().tolist() == [True, False]


def test_declared_codes_match_in_text_and_spare_their_neighbors(places):
    layer = places(text=["-9999.0", "5"], kind=pd.Categorical(["?", "a"]), v=[1e8, 0.1])
    missing = geogwen.read(layer, na=[-9999, "?", 99999999]).isna()
    assert missing.to_numpy().tolist() == [[True, True, False, False], [False] * 4]


POINT = shapely.Point(1, 2)
WITH_SRID = shapely.to_wkb(shapely.set_srid(POINT, 5070), hex=True, include_srid=True)


@pytest.mark.parametrize(
    ("cell", "crs"),
    [
        (POINT.wkb_hex, None),
        ("\\x" + POINT.wkb_hex, None),
        (WITH_SRID, 5070),
        ("SRID=5070;POINT(1 2)", 5070),
    ],
)
def test_shapes_from_a_database(cell, crs, table):
    layer = geogwen.read(table(gzip.compress(f"v,geom\n1,{cell}\n2,\n".encode()), "a.csv.gz"))
    assert layer.geometry.tolist() == [POINT, None]
    assert layer.crs == crs


def test_binary_shapes_and_curves(tmp_path, table):
    pd.DataFrame({"v": [1], "shape": [POINT.wkb]}).to_parquet(tmp_path / "a.parquet")
    assert geogwen.read(tmp_path / "a.parquet").geometry[0] == POINT
    layer = geogwen.read(table('v,WKT\n1,"CURVEPOLYGON (CIRCULARSTRING (0 0,2 0,0 0))"\n'))
    assert layer.area[0] == pytest.approx(np.pi, rel=0.01)


def test_a_stray_byte_spoils_no_other_letter(table):
    with pytest.warns(GeogwenWarning, match="UTF-8, but for 1 letter.*line 3"):
        found = cells(table("v,name\n1,Москва\n2,K".encode() + b"\xf6ln\n"))
    assert found["name"].tolist() == ["Москва", "Köln"]
