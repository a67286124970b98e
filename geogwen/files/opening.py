"""From a path to a table, by whichever reader its format needs."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from geogwen.errors import InputError, suggest
from geogwen.files import zips
from geogwen.files.delimited import COMPRESSIONS, TEXT_ENDINGS, read_delimited, unpack
from geogwen.files.geojson import JSON_ENDINGS, read_geojson
from geogwen.files.hints import Hints
from geogwen.files.safely import FileError, as_path
from geogwen.files.scratch import scratch_folder
from geogwen.files.shapefile_reading import read_shapefile
from geogwen.files.vector import read_parquet, read_with_gdal
from geogwen.files.workbook import EXCEL_ENDINGS, read_workbook, sheet_names
from geogwen.prepare.columns import match_column

_DEEPEST = 3  # archives within archives


def open_source(source: Any, hints: Hints) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        hints.check_rows(len(source), "The layer")
        return source.copy()
    if not isinstance(source, str | PathLike):
        raise InputError(f"The data must be a GeoDataFrame or a path, not {type(source).__name__}.")
    path = as_path(source)
    try:
        path, hints = _find(path, hints)
        return _read(path, hints, _DEEPEST)
    except InputError:
        raise
    except OSError as error:
        raise FileError(
            f"{str(path)!r} cannot be read: {error.strerror or error}. Check its name and its "
            "permissions, and close it in any other program."
        ) from error


def has_sheet(source: Any, name: str | None) -> bool:
    if name is None or not isinstance(source, str | PathLike):
        return False
    path = as_path(source)
    is_workbook = path.suffix.lower() in EXCEL_ENDINGS and path.is_file()
    return is_workbook and bool(match_column(name, sheet_names(path)))


def _find(path: Path, hints: Hints) -> tuple[Path, Hints]:
    """Return the file. A path may go on to name a layer in it, as in book.xlsx/Sheet2."""
    if path.exists():
        return path, hints
    for file in path.parents:
        if file.suffix.lower() in zips.WITH_LAYERS and (file.is_file() or _is_geodatabase(file)):
            layer = path.relative_to(file).as_posix()
            joined = hints.joined and str(file)
            return file, replace(hints, layer=layer, spare_layer=False, joined=joined)
    beside = [str(item) for item in path.parent.glob("*") if item.suffix == path.suffix]
    hint = suggest(path, beside) if beside else "Check the folder and the name."
    raise InputError(f"There is no file {str(path)!r}. {hint}")


def _read(path: Path, hints: Hints, depth: int) -> pd.DataFrame:
    ending = path.suffix.lower()
    if path.is_dir() and ending not in (".parquet", ".geoparquet"):
        return read_with_gdal(path, hints)
    if ending == ".zip" or ending in COMPRESSIONS:
        return _read_packed(path, hints, depth)
    if ending in TEXT_ENDINGS and not _is_mapinfo(path):
        return read_delimited(path, hints)
    if ending in EXCEL_ENDINGS:
        return read_workbook(path, hints)
    if ending == ".xls":
        raise InputError(f"{path.name} is in the old Excel format. Save it as .xlsx or CSV.")
    if ending in (".parquet", ".geoparquet"):
        return read_parquet(path, hints)
    if ending in (".shp", ".dbf"):
        return read_shapefile(path, hints)
    if ending in JSON_ENDINGS:
        return read_geojson(path, hints)
    return read_with_gdal(path, hints)


def _read_packed(path: Path, hints: Hints, depth: int) -> pd.DataFrame:
    if not depth:
        raise InputError(f"{path.name} is packed inside other archives. Unpack them first.")
    with scratch_folder() as folder:
        if path.suffix.lower() == ".zip":
            inner, hints = zips.extract(path, hints, folder)
        else:
            inner = folder / (path.stem if Path(path.stem).suffix else f"{path.stem}.csv")
            with inner.open("wb") as target:
                unpack(path, target)
        return _read(inner, hints, depth - 1)


def _is_geodatabase(path: Path) -> bool:
    return (path / zips.GDB_CATALOG).exists()


def _is_mapinfo(path: Path) -> bool:
    """The ending .tab is both MapInfo's and that of text with tabs."""
    with path.open("rb") as file:
        return path.suffix.lower() == ".tab" and file.read(100).lstrip().lower()[:6] == b"!table"
