"""A table reaches the right polygons."""

import zipfile

import pandas as pd
import pytest

import geogwen
from geogwen import GeogwenWarning, InputError

CENSUS = (
    '\ufeff"GEO_ID","NAME","B19013_001E","B19013_001M",\n'
    '"Geography","Geographic Area Name","Estimate!!Median income","Margin of Error",\n'
    '"0500000US01001","Autauga","63767","*****",\n'
    '"0500000US17003","Alexander","N","(X)",\n'
    '"0500000US17005","Bond","2,500-","120",\n'
)


@pytest.mark.parametrize("keys", [["01001", "17003", "17005"], [1001, 17003, 17005], None])
def test_a_census_download_joins_as_it_is(keys, places, tmp_path):
    with zipfile.ZipFile(tmp_path / "acs.zip", "w") as archive:
        archive.writestr("ACSDT5Y2022.B19013-Data.csv", CENSUS)
        archive.writestr("ACSDT5Y2022.B19013-Column-Metadata.csv", "Column Name,Label\na,b\n")
        archive.writestr("ACSDT5Y2022.B19013-Table-Notes.txt", "Notes")
    layer = places(GEOID=keys or ["0500000US01001", "0500000US17003", "0500000US17005"])
    with pytest.warns(GeogwenWarning, match="'2,500-'.*this or less"):
        joined = geogwen.read(layer, join=tmp_path / "acs.zip", on="GEOID=GEO_ID")
    assert joined["B19013_001E"].tolist() == [63767, pd.NA, 2500]
    assert joined["B19013_001M"].tolist() == [pd.NA, pd.NA, 120]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["1.1", "1.10", "1.2"], ["1.1", "1.10", "1.2"]),
        (["0101.10", "0101.01", "0102.00"], ["101.1", "101.01", "102"]),
        ([101.1, 7.0, 1e16], ["101.10", "7", "10000000000000000"]),
        (["1E3", "1000", "1e2"], ["1E3", "1000", "1E2"]),
        (["Do\u00f1a", "O'Brien", "x"], ["Don\u0303a", "O\u2019Brien", "X"]),
    ],
)
def test_keys_match_and_stay_apart(ours, theirs, places, table):
    path = table("k,v\n{2},3\n{1},2\n{0},1\n".format(*theirs))
    assert geogwen.read(places(k=ours), join=path, on="k")["v"].tolist() == [1, 2, 3]


def test_a_joined_workbooks_sheet_is_chosen(places, workbook, tmp_path):
    notes, layer = [["About", "this"], ["Source", "ONS"]], places(code=["E1"])
    path = workbook(Notes=notes, Old=[["code", "v"], ["E1", 1]])
    assert geogwen.read(layer, join=path, on="code")["v"][0] == 1
    path = workbook(Old=[["code", "v"], ["E1", 1]], New=[["code", "v"], ["E1", 2]])
    with pytest.raises(InputError, match=r"'Old', 'New'.*join='.*book.xlsx/Old'"):
        geogwen.read(layer, join=path, on="code")
    layer.to_file(tmp_path / "a.shp")
    assert geogwen.read(tmp_path / "a.shp", join=path, on="code", layer="New")["v"][0] == 2
    for name in ("one", "two"):
        layer.assign(name=name).to_file(tmp_path / "a.gpkg", layer=name)
    joined = geogwen.read(tmp_path / "a.gpkg", layer="two", join=path / "New", on="code")
    assert joined.loc[0, ["name", "v"]].tolist() == ["two", 2]


@pytest.mark.parametrize(
    ("ours", "declared", "theirs"),
    [
        ("utf-8", True, "cp1250"),
        ("utf-8", False, "cp1250"),
        ("cp852", True, "cp1250"),
        ("cp1250", False, "utf-8"),
    ],
)
def test_an_encoding_goes_to_the_file_that_needs_it(
    ours, declared, theirs, places, table, tmp_path
):
    places(k=[1], a=["Łódź"]).to_file(tmp_path / "a.shp", encoding=ours)
    if not declared:
        (tmp_path / "a.cpg").unlink()
    path = table("k,b\n1,Győr\n".encode(theirs))
    joined = geogwen.read(tmp_path / "a.shp", join=path, on="k", encoding="cp1250")
    assert joined.loc[0, ["a", "b"]].tolist() == ["Łódź", "Győr"]
