"""CSV and Excel tables, as people and spreadsheets really save them."""

import csv
import io
import re
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows, require, suggest, warn
from geogwen.files.text import decode
from geogwen.prepare.columns import Spelling, fold, unique_name

TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".tab")
EXCEL_ENDINGS = (".xlsx", ".xlsm")
# These mean "missing" among numbers only: in a column of names, NA is Namibia.
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "\u2013", "\u2014"}


@dataclass(frozen=True)
class Hints:
    """What the user has said about a file."""

    layer: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na: tuple[str, ...] = ()


def read_table(path: Path, hints: Hints) -> pd.DataFrame:
    if path.suffix.lower() in EXCEL_ENDINGS:
        return _read_sheet(path, hints)
    text = decode(path.read_bytes(), path, hints.encoding).rstrip("\x1a")
    lines, delimiter = _split(text, path)
    table = _frame(lines, path)
    return _typed(table, hints, {",": ".", ";": None}.get(delimiter, "."))


def _split(text: str, path: Path) -> tuple[list[list[str]], str]:
    """Return the cells of each line, by the delimiter that gives the most even rows."""
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))  # WKT cells are long.

    def cells(part: str, delimiter: str, strict: bool = False) -> list[list[str]]:
        stream = io.StringIO(part, newline=None)
        return list(csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict))

    def evenness(delimiter: str) -> int:
        widths = Counter(len(line) for line in cells(text[:200_000], delimiter) if len(line) > 1)
        return max(widths.values(), default=0)

    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        text, delimiter = text[declared.end() - 1 :], declared[1]
    else:
        delimiter = max("\t;|,", key=evenness)
    lines = cells(text, delimiter)
    if any(
        cell.count("\n") > 1 and cell.count(delimiter) > 1 for line in lines[-1:] for cell in line
    ):
        try:
            cells(text, delimiter, strict=True)
        except csv.Error:
            raise InputError(
                f'In {path.name}, a quotation mark (") opens near line {len(lines)} and never '
                "closes. Correct that line."
            ) from None
    return lines, delimiter


def _frame(lines: list[list], path: Path) -> pd.DataFrame:
    """Find the header under any title, and return the rows below it."""
    rows = {}
    for number, line in enumerate(lines, 1):
        cells = [
            cell.strip().strip("\u200b\ufeff") if isinstance(cell, str) else cell for cell in line
        ]
        if any(cell != "" for cell in cells) and not str(cells[0]).startswith("# "):
            rows[number] = cells
    filled = {number: len(cells) - cells.count("") for number, cells in rows.items()}
    widest = max(list(filled.values())[:200], default=0)
    if widest < 2 or len(rows) < 2:
        raise InputError(
            f"{path.name} holds no table: it needs a header and rows of at least two columns, "
            "with commas, semicolons or tabs between them."
        )
    top = next(number for number, count in filled.items() if count >= max(2, 0.7 * widest))
    header = [str(cell) for cell in rows[top]]
    body = {n: cells for n, cells in rows.items() if n > top and cells != rows[top]}
    notes = []
    while len(header) > 2 and body and _is_note(body[next(reversed(body))]):
        notes.append(body.popitem()[1][0])
    if notes:
        warn(f"A note under the table in {path.name} was left out: {notes[-1]!r}.")
    for number, cells in body.items():
        if any(cell != "" for cell in cells[len(header) :]):
            raise InputError(
                f"Line {number} of {path.name} has {len(cells)} cells, but the header on line "
                f"{top} has {len(header)}. Put quotes around values that hold the delimiter."
            )
    named = max(i for i, name in enumerate(header) if name) + 1
    if short := [number for number, cells in body.items() if len(cells) < named]:
        warn(f"In {path.name}, {name_rows(short)} of the file lack cells, which count as missing.")
    padded = [(cells + [""] * len(header))[: len(header)] for cells in body.values()]
    table = pd.DataFrame(padded, columns=range(len(header)), dtype=object)
    keep = [i for i, name in enumerate(header) if name or (table[i] != "").any()]
    names = [" ".join(header[i].split()) or f"column_{i + 1}" for i in keep]
    if repeated := [name for name, count in Counter(map(fold, names)).items() if count > 1]:
        warn(f"{path.name} has several columns named {repeated[0]!r}. Later ones are numbered.")
    taken: set[str] = set()
    return table[keep].set_axis([unique_name(name, taken) for name in names], axis=1)


def _is_note(cells: list) -> bool:
    return all(cell == "" for cell in cells[1:]) and " " in str(cells[0])


def _typed(table: pd.DataFrame, hints: Hints, usual_decimal: str | None) -> pd.DataFrame:
    """Turn each column of text into numbers if all of it is numbers."""
    table = table.mask((table == "") | table.isin(hints.na), None)
    spellings = {}
    for name, column in table.items():
        texts = [value for value in column.dropna().unique() if isinstance(value, str)]
        if texts:
            missing = [text for text in texts if text.casefold() in _MISSING]
            spellings[name] = Spelling(column.mask(column.isin(missing), None))
    marks = {name: spelling.marks() for name, spelling in spellings.items()}
    # "1,234" alone is ambiguous, but other columns may show which decimal mark the file uses.
    shown = {m[0] for name, m in marks.items() if len(m) == 1 and spellings[name].contains(m[0])}
    decimal = hints.decimal or (
        usual_decimal if not shown else shown.pop() if len(shown) == 1 else None
    )
    for name, spelling in spellings.items():
        if not marks[name] or any(re.match(r"'?0\d+$", text) for text in spelling.texts):
            continue  # Names, or codes whose leading zeros must survive.
        punctuated = spelling.contains(",") or spelling.contains(".")
        if len(marks[name]) == 2 and punctuated and decimal is None:
            raise spelling.ambiguity()
        table[name] = _numbers(spelling, decimal if decimal in marks[name] else marks[name][0])
    return table.infer_objects()


def _numbers(spelling: Spelling, decimal: str) -> pd.Series:
    plain = spelling.plain(decimal)
    percent = any(text.endswith("%") for text in spelling.texts)
    if percent or not all(re.fullmatch(r"[-+]?\d+", text) for text in plain):
        try:
            return pd.Series(spelling.numbers(decimal))
        except InputError:  # It is reported if the column is used.
            return spelling.column
    whole = [int(text) for text in plain]
    if max(map(abs, whole), default=0) >= 2**63:
        return spelling.column
    values = pd.Series(pd.array([*whole, None], dtype="Int64")[spelling.codes])
    return values if values.hasnans else values.astype(np.int64)


def _read_sheet(path: Path, hints: Hints) -> pd.DataFrame:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    try:
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise InputError(f"{path.name} is not an Excel workbook. Save it again as .xlsx.") from None
    sheets = {sheet.title: sheet for sheet in book.worksheets if sheet.max_row > 1}
    sheet = sheets[choose_layer(list(sheets), hints.layer, path, "sheet")]
    lines = [["" if cell is None else cell for cell in line] for line in sheet.values]
    return _typed(_frame(lines, path), hints, ".")


def choose_layer(names: list[str], wanted: str | None, path: Path, kind: str) -> str:
    if not names:
        raise InputError(f"{path.name} holds no {kind} with data.")
    if wanted is None and len(names) > 1:
        raise InputError(
            f"{path.name} holds several {kind}s: {', '.join(map(repr, names))}. Choose one with "
            "geogwen.read(..., layer=...) or --layer."
        )
    if wanted is not None and wanted not in names:
        raise InputError(f"{path.name} has no {kind} {wanted!r}. {suggest(wanted, names)}")
    return wanted or names[0]
