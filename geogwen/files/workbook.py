"""Excel workbooks: from a sheet to lines of cells."""

import io
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from geogwen.errors import InputError, require, warn
from geogwen.files.cells import typed
from geogwen.files.hints import Hints, choose_layer
from geogwen.files.layout import find_table
from geogwen.prepare.columns import fold

EXCEL_ENDINGS = (".xlsx", ".xlsm")
_MOST_CELLS = 50_000_000


def sheet_names(path: Path) -> list[str]:
    return list(_load(path, read_only=True).sheetnames)


def read_workbook(path: Path, hints: Hints) -> pd.DataFrame:
    book = _load(path, data_only=True)
    sheets = {sheet.title: _filled(sheet) for sheet in book.worksheets}
    names = [name for name, cells in sheets.items() if len({row for row, _ in cells}) > 1]
    if hints.layer is None or hints.spare_layer:
        # Sheets of notes, hidden ones, and those that lack the join's key are not what is meant.
        for wanted in (
            lambda name: len({column for _, column in sheets[name]}) > 1,
            lambda name: hints.key and fold(hints.key) in map(fold, sheets[name].values()),
            lambda name: book[name].sheet_state == "visible",
        ):
            names = [name for name in names if wanted(name)] or names
    name = choose_layer(names, hints, path.name, "sheet")
    _warn_of_formulas(path, book[name])
    rows = _rows(_with_merged(book[name], sheets[name]), path.name)
    return typed(find_table(rows, path.name, hints), path.name, hints, None)


def _load(path: Path, **options: bool) -> Any:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    content = io.BytesIO(path.read_bytes())
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            return openpyxl.load_workbook(content, **options)
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(
            f"{path.name} is not an Excel workbook, or is damaged or has a password. Save it "
            "again as .xlsx."
        ) from error


def _stored(sheet: Any) -> dict[tuple[int, int], Any]:
    """Return the cells that the file holds, by row and column."""
    # openpyxl has no public way to these. iter_rows() makes a cell at every position up to the last
    # formatted one, which can be billions. Read-only mode knows no merged cells, and drops rows
    # that are stored out of order.
    return sheet._cells


def _filled(sheet: Any) -> dict[tuple[int, int], Any]:
    return {at: cell.value for at, cell in _stored(sheet).items() if cell.value not in (None, "")}


def _with_merged(sheet: Any, cells: dict[tuple[int, int], Any]) -> dict[tuple[int, int], Any]:
    """Give the value of a cell that is merged down a column to each of its rows."""
    for area in sheet.merged_cells.ranges:
        if area.min_col == area.max_col and (area.min_row, area.min_col) in cells:
            value = cells[area.min_row, area.min_col]
            cells |= dict.fromkeys(area.cells, value)
    return cells


def _rows(cells: dict[tuple[int, int], Any], file: str) -> dict[int, list[Any]]:
    numbers, width = sorted({row for row, _ in cells}), max(column for _, column in cells)
    if len(numbers) * width > _MOST_CELLS:
        raise InputError(
            f"The sheet in {file} spans {len(numbers):,} rows and {width:,} columns, and the limit "
            f"is {_MOST_CELLS:,} cells. Delete any stray cells beside the table, or save it as CSV."
        )
    rows: dict[int, list[Any]] = {number: [""] * width for number in numbers}
    for (row, column), value in cells.items():
        rows[row][column - 1] = value
    return rows


def _warn_of_formulas(path: Path, sheet: Any) -> None:
    """A program that writes formulas leaves their values for Excel to work out."""
    empty = {
        at for at, cell in _stored(sheet).items() if cell.value is None and cell.data_type == "n"
    }
    if not empty:
        return
    written = _load(path)[sheet.title]
    if found := [written.cell(*at) for at in sorted(empty) if written.cell(*at).data_type == "f"]:
        warn(
            f"In {path.name}, {len(found):,} cell(s) such as {found[0].coordinate} hold a formula "
            "with no stored value, and count as missing. Open the file in Excel and save it."
        )
