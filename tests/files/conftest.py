import geopandas as gpd
import openpyxl
import pytest


@pytest.fixture
def table(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


@pytest.fixture
def places():
    def make(**columns):
        steps = range(len(next(iter(columns.values()))))
        return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(steps, steps), crs=4326)

    return make
