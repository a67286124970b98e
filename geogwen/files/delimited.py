"""CSV and its relatives: from bytes to lines of cells."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from geogwen.errors import InputError, name_rows, warn
from geogwen.files.cells import typed
from geogwen.files.hints import Hints
from geogwen.files.layout import find_table
from geogwen.files.text import decode

TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".tab")
COMPRESSIONS: dict[str, Callable[[Path], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_SAMPLE = 200_000  # characters from which the delimiter is chosen


def unpack(path: Path, target: IO[bytes]) -> None:
    """Write out what a compressed file holds."""
    try:
        with COMPRESSIONS[path.suffix.lower()](path) as source:
            while block := source.read(2**20):
                target.write(block)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"{path.name} could not be unpacked. Download or copy it again. The cause: {error}"
        ) from None


def read_delimited(path: Path, hints: Hints) -> pd.DataFrame:
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))  # WKT cells are long.
    raw = path.read_bytes()
    if raw.startswith(_NOT_TEXT):
        raise InputError(
            f"{path.name} is not text, but a workbook or an archive. Give it its right ending, "
            "such as .xlsx, .zip or .csv.gz."
        )
    # Fixed-width exports pad with NULs, and DOS ended a file with Ctrl-Z.
    text = decode(raw, path.name, hints).replace("\0", "").rstrip("\x1a")
    if declared := re.match(r'"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = max("\t;|,", key=lambda mark: _evenness(text[:_SAMPLE], mark))
    if hints.is_too_many(max(text.count("\n"), text.count("\r"))):  # Not each line is a row.
        filled = (line[0] for line in re.finditer(r"[^\r\n]+", text))
        hints.check_rows(sum(map(any, _reader(filled, delimiter))) - 1, path.name)
    lines = io.StringIO(text, newline=None).readlines()
    rows = dict(_records(lines, delimiter, path.name))
    _name_row_names(rows, lines)
    table = find_table(rows, path.name, hints)
    return typed(table, path.name, hints, delimiter)


def _reader(lines: Any, delimiter: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _evenness(sample: str, delimiter: str) -> int:
    """Return how many lines have the same number of cells under this delimiter."""
    rows = _reader(io.StringIO(sample, newline=None), delimiter)
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def _records(lines: list[str], delimiter: str, file: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its first line. No quote may swallow other rows."""
    reader, start, doubtful = _reader(lines, delimiter), 0, []
    for cells in reader:
        if reader.line_num - start > 1 or (cells and cells[-1].endswith("\n")):
            spanned = lines[start : reader.line_num]
            if not _is_well_quoted(spanned, delimiter):
                raise InputError(
                    f'In {file}, a quotation mark (") opens on line {start + 1} and does not close '
                    "at the end of its cell, so it would swallow the rows below. Correct that line."
                )
            counts = [line.count(delimiter) + 1 for line in spanned if line.strip()]
            if len(counts) > 1 and min(counts) >= max(len(cells), 2):
                doubtful.append(start + 1)
        yield start + 1, cells
        start = reader.line_num
    if doubtful:
        warn(
            f'In {file}, a cell in quotation marks (") runs over lines that look like rows of '
            f"their own, from {name_rows(doubtful)} of the file. If they are, remove the marks."
        )


def _is_well_quoted(lines: list[str], delimiter: str) -> bool:
    tight = (re.sub(r'" +', '"', line) for line in lines)  # A space after a quote is harmless.
    try:
        list(_reader(tight, delimiter, strict=True))
    except csv.Error:
        return False
    return True


def _name_row_names(rows: dict[int, list[str]], lines: list[str]) -> None:
    """R's write.table starts each row with a quoted name, for which the header has no cell."""
    header, *body = [cells for cells in rows.values() if cells] or [[]]
    quoted = all(lines[number - 1][0] == '"' for number, cells in rows.items() if cells)
    if quoted and len(header) > 1 and body and all(len(row) == len(header) + 1 for row in body):
        names = {row[0] for row in body}
        if len(names) == len(body) and any(row[-1] for row in body):
            header.insert(0, "")
