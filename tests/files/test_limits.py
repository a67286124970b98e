"""A size limit is named, and is checked before the rows are loaded."""

import tracemalloc

import numpy as np
import pandas as pd
import pyogrio
import pytest

import geogwen
from geogwen import InputError
from geogwen.cli import main
from geogwen.files import delimited, hints, shapefile_reading, vector, workbook
from geogwen.files.writing import write_layer


def test_a_table_of_too_many_rows_is_not_copied():
    ones = np.broadcast_to(np.float32(1), 50_000_001)
    table = pd.DataFrame(dict.fromkeys(["lon", "lat", "a", "y"], ones), copy=False)
    fit = geogwen.fit
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"50,000,001 rows\. The limit is 50,000,000"):
            fit(table, "y ~ a", location=["lon", "lat"], crs=4326)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("count", "sign"), [(201, "+"), (600, "+"), (5000, "+"), (20, "*")])
def test_too_many_terms_are_refused_with_the_limit(count, sign, places):
    names = [f"v{number}" for number in range(count)]
    layer = places(**dict.fromkeys(["y", *names], range(3)))
    with pytest.raises(InputError, match=r"200 terms, which is the limit|The limit is 200"):
        geogwen.fit(layer, "y ~ " + sign.join(names))


@pytest.mark.parametrize("ending", ["gpkg", "shp", "zip", "fgb", "gdb", "parquet", "csv"])
def test_a_file_of_too_many_rows_is_not_loaded(ending, places, tmp_path, monkeypatch, capsys):
    path = tmp_path / f"a.{ending}"
    write_layer(places(y=range(7), a=range(7)), path, False)
    monkeypatch.setattr(hints, "MAX_ROWS", 6)
    assert len(geogwen.read(path)) == 7  # The limit is the fit's.
    for module, loader in [
        (pyogrio, "read_dataframe"),
        (vector.gpd, "read_parquet"),
        (shapefile_reading.Table, "read"),
        (delimited, "_records"),
    ]:
        monkeypatch.delattr(module, loader)
    with pytest.raises(InputError, match=r"has 7 rows\. The limit is 6"):
        geogwen.fit(path, "y ~ a")
    assert main(["fit", str(path), "-f", "y ~ a"]) == 2
    assert "The limit is 6" in capsys.readouterr().err


def test_blank_lines_and_broken_cells_are_not_rows(table, monkeypatch):
    monkeypatch.setattr(hints, "MAX_ROWS", 2)
    path = table('name,v\n\n"a\nb",1\n,\nc,2\n\n')
    assert len(delimited.read_delimited(path, hints.Hints(to_fit=True))) == 2


def test_the_limit_of_a_sheet_is_named(tmp_path, monkeypatch):
    pd.DataFrame({"lon": [1, 2], "lat": [3, 4]}).to_excel(tmp_path / "a.xlsx", index=False)
    monkeypatch.setattr(workbook, "_MOST_CELLS", 5)
    with pytest.raises(InputError, match="3 rows and 2 columns, and the limit is 5 cells"):
        geogwen.read(tmp_path / "a.xlsx")
