"""A zip file of JSON and plain arrays, which can hold tables and can run nothing."""

import contextlib
import datetime
import decimal
import io
import json
import math
import zipfile
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geogwen.errors import InputError

HEADER = "model.json"
# Values that JSON lacks are stored as {tag: text}. A datetime is a date, so it comes first.
_TAGS: dict[str, tuple[type, Any, Any]] = {
    "timestamp": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, str, pd.Timedelta),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "shape": (shapely.Geometry, lambda value: value.wkb_hex, shapely.from_wkb),
}


def write_archive(path: Path, content: dict[str, Any]) -> None:
    """Write nested dicts and lists. Each array becomes a .npy member that the JSON points to."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def store(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            name = f"arrays/{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, value, allow_pickle=False)
            return {"$array": [name]}

        archive.writestr(HEADER, json.dumps(content, default=store))


def read_header(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(HEADER))


def read_archive(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:

        def fetch(entry: dict[str, Any]) -> Any:
            if not isinstance(entry.get("$array"), list) or len(entry) > 1:
                return entry
            return _read_array(archive.read(entry["$array"][0]))  # Whole, so the CRC is checked.

        return json.loads(archive.read(HEADER), object_hook=fetch)


def _read_array(content: bytes) -> np.ndarray:
    """NumPy sets aside the memory that a header asks for, so the header is checked first."""
    stream, npy = io.BytesIO(content), np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    describe = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = describe(stream)
    if math.prod(shape) * max(dtype.itemsize, 1) != len(content) - stream.tell():
        raise ValueError("an array is not as long as its header says")
    return npy.read_array(io.BytesIO(content), allow_pickle=False)


def pack_table(table: pd.DataFrame, *, for_pickle: bool = False) -> dict[str, Any]:
    """Return a table as plain values and arrays.

    A pickle can hold any object, so there a table stays whole unless it comes back the same.
    """
    if for_pickle:
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            packed = pack_table(table)
            if _is_same(unpack_table(packed), table):
                return packed
        return {"whole": table}
    index = table.index
    return {
        "names": [_pack_value(name, name) for name in table.columns],
        "columns": [_pack_column(column, name) for name, column in table.items()],
        "index_names": [_pack_value(name, name) for name in index.names],
        "index": [_pack_column(index.get_level_values(i), "index") for i in range(index.nlevels)],
    }


def _is_same(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    # Shapes are left out: their bytes are exact, and comparing them is slow.
    plain = [pd.DataFrame(table).select_dtypes(exclude="geometry") for table in (first, second)]
    labels = first.attrs == second.attrs and first.columns.names == second.columns.names
    return labels and plain[0].equals(plain[1])


def unpack_table(packed: dict[str, Any]) -> pd.DataFrame:
    if isinstance(packed.get("whole"), pd.DataFrame):
        return packed["whole"]
    levels = [pd.Index(_unpack_column(level)) for level in packed["index"]]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    table = pd.DataFrame(dict(enumerate(map(_unpack_column, packed["columns"]))))
    table.columns = list(map(_unpack_value, packed["names"]))
    return table.set_axis(index.set_names(list(map(_unpack_value, packed["index_names"]))))


def _pack_column(column: pd.Series | pd.Index, name: Any) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"kind": "array", "values": column.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _pack_column(dtype.categories, name)
        codes = column.array.codes
        return {"kind": "category", "codes": codes, "levels": levels, "ordered": dtype.ordered}
    if dtype == "geometry":
        blobs = [blob or b"" for blob in shapely.to_wkb(np.asarray(column.array))]
        return {
            "kind": "geometry",
            "wkb": np.frombuffer(b"".join(blobs), np.uint8),
            "ends": np.cumsum([len(blob) for blob in blobs]),
            "crs": column.array.crs and column.array.crs.to_wkt(),
        }
    if isinstance(dtype, pd.IntervalDtype):
        sides = [_pack_column(side, name) for side in (column.array.left, column.array.right)]
        return {"kind": "interval", "sides": sides, "closed": dtype.closed}
    as_text = isinstance(dtype, pd.PeriodDtype)
    values = [str(value) if as_text else _pack_value(value, name) for value in column]
    return {"kind": "values", "dtype": str(dtype), "values": values}


def _unpack_column(packed: dict[str, Any]) -> pd.Series:
    kind = packed["kind"]
    if kind == "array":
        return pd.Series(packed["values"])
    if kind == "category":
        levels = pd.Index(_unpack_column(packed["levels"]))
        return pd.Series(pd.Categorical.from_codes(packed["codes"], levels, packed["ordered"]))
    if kind == "interval":
        left, right = map(_unpack_column, packed["sides"])
        return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, packed["closed"]))
    if kind == "geometry":
        blobs = [part.tobytes() or None for part in np.split(packed["wkb"], packed["ends"][:-1])]
        return gpd.GeoSeries.from_wkb(blobs, crs=packed["crs"])
    values = pd.Series(list(map(_unpack_value, packed["values"])), dtype=object)
    # Before pandas 3, "str" would turn a missing value into the text "None".
    plain = packed["dtype"] == "str" and pd.Series([""]).dtype == object
    return values if plain else values.astype(packed["dtype"])


def _pack_value(value: Any, column: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        items = [_pack_value(item, column) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": [_pack_value(list(item), column) for item in value.items()]}
    for tag, (kind, to_text, _) in _TAGS.items():
        if isinstance(value, kind):
            return {tag: to_text(value)}
    raise InputError(
        f"Column {column!r} holds {type(value).__name__} objects, which a model file cannot store. "
        "Turn them into text, or drop the column, and fit again."
    )


def _unpack_value(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_unpack_value, value))
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in ("tuple", "dict"):
        return (tuple if tag == "tuple" else dict)(_unpack_value(content))
    return _TAGS[tag][2](content)
