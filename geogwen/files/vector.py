"""Reading GIS files: through GDAL, or pyarrow for Parquet."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj.exceptions import CRSError
from shapely.errors import ShapelyError

from geogwen.errors import InputError, require, warn
from geogwen.files.hints import Hints, choose_layer
from geogwen.files.scratch import is_plain, linked
from geogwen.files.text import warn_of_guess
from geogwen.prepare.columns import fold, match_column

GDAL_ERRORS = (DataSourceError, DataLayerError)
_DAMAGE = (*GDAL_ERRORS, CRSError, ShapelyError, ValueError, OverflowError, NotImplementedError)
# The names that GDAL gives to a row number of its own, also beside a column that has the name.
_ROW_NUMBER = re.compile(r"fid|ogc_fid|(?:fid|objectid)_[2-9]")
_NOT_DATA = ("layer_styles", "qgis_projects")  # QGIS keeps these tables in a GeoPackage.


def read_parquet(path: Path, hints: Hints) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        hints.check_rows(parquet.read_metadata(path).num_rows, path.name)
        has_geometry = b"geo" in (parquet.read_schema(path).metadata or {})
        return gpd.read_parquet(path) if has_geometry else pd.read_parquet(path)
    except InputError:
        raise
    except (*_DAMAGE, OSError, LookupError, TypeError) as error:
        raise InputError(f"{path.name} cannot be read as Parquet: {error}") from None


def read_with_gdal(path: Path, hints: Hints) -> pd.DataFrame:
    with ExitStack() as stack:
        source = path.absolute()
        if not is_plain(source):
            stem = re.sub(r"\W", "_", path.stem)
            beside = [item for item in path.parent.iterdir() if item.stem == path.stem]
            folder = stack.enter_context(linked({stem + item.suffix: item for item in beside}))
            source = folder / (stem + path.suffix)
        try:
            return read_layer(source, path.name, hints)
        except _NotUnicode:
            if path.suffix.lower() not in (".tab", ".mif"):  # These may leave their encoding open.
                raise
        if not hints.encoding:
            warn_of_guess(path.name, "cp1252", "")
        return read_layer(source, path.name, hints, hints.encoding or "cp1252")


class _NotUnicode(InputError):
    pass


def read_layer(source: Path, file: str, hints: Hints, encoding: str | None = None) -> pd.DataFrame:
    """Read from a path that GDAL takes as it is. Messages call it `file`."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            layer = choose_layer(_layer_names(source, hints), hints, file)
            options = {"layer": layer, "encoding": encoding}
            info = pyogrio.read_info(source, **options)
            hints.check_rows(info["features"], file)
            if info["driver"] == "GeoJSON":  # GDAL would take 13/10/14 for a day in 2013.
                options["DATE_AS_STRING"] = "YES"
            frame = pyogrio.read_dataframe(source, **options, on_invalid="fix", fid_as_index=True)
            frame = _with_row_id(frame, info.get("fid_column"), hints)
            _restore_large_integers(frame, source, info, options)
    except InputError:
        raise
    except UnicodeError:
        raise _NotUnicode(
            f"The text in {file} is not in the encoding that it declares. Open it in QGIS with "
            "the right encoding, and export it as a GeoPackage."
        ) from None
    except _DAMAGE as error:
        cause = str(error).split(";")[0].replace(str(source), file)
        raise InputError(f"{file} cannot be read. Export it again. GDAL says: {cause}") from None
    messages = dict.fromkeys(str(item.message) for item in caught)
    # These are about repeated GeoJSON ids and columns of mixed types, which are read separately.
    heeded = [text for text in messages if not re.search("with id = |as JSON", text)]
    for message in heeded[:3]:
        warn(f"While reading {file}: {message}")
    return frame


def _layer_names(source: Path, hints: Hints) -> list[str]:
    """Return the layers that may be meant: those with shapes, or for a join, with its key."""
    listed = pyogrio.list_layers(source)
    names = [name for name, _ in listed]
    if match_column(hints.layer, names) or (hints.layer and not hints.spare_layer):
        return names
    tables = [name for name in names if name not in _NOT_DATA]
    return [name for name, kind in listed if kind] or tables


def _with_row_id(frame: pd.DataFrame, name: str | None, hints: Hints) -> pd.DataFrame:
    """Keep a primary key as a column, unless it is only GDAL's count of the rows."""
    ids, frame = frame.index.to_numpy(), frame.reset_index(drop=True)
    if not name or match_column(name, frame.columns):
        return frame
    counted = _ROW_NUMBER.fullmatch(fold(name)) and (ids == np.arange(len(ids)) + 1).all()
    if not counted or fold(name) == fold(hints.key):
        frame.insert(frame.shape[1] - isinstance(frame, gpd.GeoDataFrame), name, ids)
    return frame


def _restore_large_integers(frame: pd.DataFrame, source: Path, info: dict, options: dict) -> None:
    """pyogrio reads whole numbers with gaps as floats, which would round large IDs."""
    floats = frame.select_dtypes("float")
    suspects = floats.columns[floats.isna().any() & (floats.abs() >= 2**53).any()]
    for name, kind in zip(info["fields"], info["dtypes"], strict=True):
        if name in suspects and kind == "int64":
            present = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
            exact = pyogrio.read_dataframe(
                source, **options, columns=[name], where=present, read_geometry=False
            )
            values = pd.array([None] * len(frame), dtype="Int64")
            values[frame[name].notna().to_numpy()] = exact[name].to_numpy()
            frame[name] = values
