"""Reading a shapefile: its parts must agree, and its text must keep its letters."""

import codecs
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio

from geogwen.errors import InputError, name_rows, warn
from geogwen.files.dbf import Table
from geogwen.files.hints import Hints, choose_layer
from geogwen.files.scratch import is_plain, linked
from geogwen.files.text import choose_encoding, declared_encoding, wrong_encoding
from geogwen.files.vector import read_layer
from geogwen.prepare.columns import is_text

_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_BYTES = "ISO-8859-1"  # Each byte is one letter, so Python can decode what GDAL hands over.
_HEADER, _INDEX_ENTRY = 100, 8  # bytes in a .shx
_REMEDY = "Copy or export all of its parts again."


def read_shapefile(path: Path, hints: Hints) -> pd.DataFrame:
    choose_layer([path.stem], hints, path.name)
    parts = _find_parts(path)
    needed = (".dbf", ".shx") if ".shp" in parts else (".dbf",)
    if lacking := [part for part in needed if part not in parts]:
        raise InputError(
            f"{path.name} lacks its {lacking[0]} file. A shapefile needs all its parts."
        )
    if ".shp" in parts:
        hints.check_rows((parts[".shx"].stat().st_size - _HEADER) // _INDEX_ENTRY, path.name)
    table = Table.read(parts[".dbf"])
    _check_rows(table, parts, path.name)
    with ExitStack() as stack:
        source = parts.get(".shp", parts[".dbf"]).absolute()
        if not is_plain(source) or any(
            part.absolute() != source.with_suffix(ending) for ending, part in parts.items()
        ):
            renamed = {f"layer{ending}": part for ending, part in parts.items()}
            source = stack.enter_context(linked(renamed)) / f"layer{source.suffix.lower()}"
        encoding = _encoding(table, parts, source, hints, path.name)
        hints = replace(hints, layer=None)
        frame = read_layer(source, path.name, hints, encoding and _BYTES)
    return _decoded(frame, encoding, path.name) if encoding else frame


def _find_parts(path: Path) -> dict[str, Path]:
    """Return the files by their ending. Names from Windows may differ in letter case."""
    beside = [item for item in path.parent.iterdir() if item.stem.lower() == path.stem.lower()]
    if path.is_symlink() and len(beside) == 1:
        return _find_parts(path.resolve())

    def likeness(item: Path) -> tuple[bool, ...]:
        return item == path, item.stem == path.stem, item.suffix.isupper() == path.suffix.isupper()

    # Another shapefile's parts are not this one's, however alike their names are.
    theirs = {item.stem for item in beside if item.suffix.lower() == ".shp"} - {path.stem}
    parts = {
        item.suffix.lower(): item
        for item in sorted(beside, key=likeness)
        if item.stem not in theirs and item.exists()
    }
    if path.suffix.lower() == ".dbf" and ".shx" not in parts:
        parts.pop(".shp", None)
    return {ending: part for ending, part in parts.items() if ending in _PARTS}


def _check_rows(table: Table, parts: dict[str, Path], file: str) -> None:
    """GDAL stops at the end of the shorter part, and skips deleted rows, without a word."""
    rows = len(table.records)
    if rows < table.promised:
        raise InputError(
            f"The .dbf of {file} is cut short: it has {rows:,} of its {table.promised:,} rows. "
            f"{_REMEDY}"
        )
    if ".shp" in parts:
        index = parts[".shx"].read_bytes()[_HEADER:]
        shapes = len(index) // _INDEX_ENTRY
        if shapes != rows:
            raise InputError(
                f"{file} has {shapes:,} shapes but {rows:,} rows in its .dbf, so they cannot be "
                f"paired. {_REMEDY}"
            )
        # An entry has a shape's start and length, in words of two bytes. Its own header has four.
        entries = np.frombuffer(index, ">u4", 2 * shapes).reshape(shapes, 2)
        if 2 * (entries.sum(axis=1, dtype=int) + 4).max(initial=0) > parts[".shp"].stat().st_size:
            raise InputError(f"{file} is cut short, and lacks its last shapes. {_REMEDY}")
    if len(table.deleted):
        warn(f"{file} marks {name_rows(table.deleted.tolist())} as deleted, which is left out.")


def _encoding(
    table: Table, parts: dict[str, Path], source: Path, hints: Hints, file: str
) -> str | None:
    """Return the encoding of the text, or None if GDAL knows it from the .dbf's code page."""
    declaration = parts[".cpg"].read_bytes() if ".cpg" in parts else b""
    text = [field.name for field in table.fields]
    for field in table.fields:
        cells = table.cells(field)
        if field.kind == b"C":
            text += [_whole_letters(cell.tobytes()) for cell in cells[(cells > 127).any(axis=1)]]
    raw = b" ".join(text)
    if raw.isascii():
        return _BYTES
    by_code_page = (
        table.names_code_page and not declaration and (hints.shared or not hints.encoding)
    )
    if by_code_page and _gdal_recodes(source):
        return None
    return choose_encoding(raw, file, hints, declared_encoding(declaration))


def _gdal_recodes(source: Path) -> bool:
    try:
        return bool(pyogrio.read_info(source)["encoding"] == "UTF-8")
    except UnicodeError:
        return False


def _whole_letters(cell: bytes) -> bytes:
    """Drop the start of a UTF-8 letter that a full field cut off, if UTF-8 letters precede it."""
    whole = re.sub(rb"[\xc2-\xf4][\x80-\xbf]{0,2}\Z", b"", cell)
    return cell if whole.isascii() else whole


def _decoded(frame: pd.DataFrame, encoding: str, file: str) -> pd.DataFrame:
    def letters(text: str) -> str:
        if not isinstance(text, str) or text.isascii():
            return text
        # Not final, so a last letter that the field's width cut in two is no error.
        return codecs.getincrementaldecoder(encoding)().decode(text.encode(_BYTES))

    if encoding == _BYTES:
        return frame
    try:
        for position, (_, column) in enumerate(frame.items()):
            if is_text(column):
                frame.isetitem(position, column.map(letters).astype(column.dtype))
        return frame.rename(columns=letters)
    except UnicodeError:
        raise wrong_encoding(file, encoding) from None
