"""Columns in the types and under the names that a format can hold."""

import datetime
import json
from collections import Counter
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geogwen.errors import InputError, warn
from geogwen.prepare.columns import fold, unique_name

_WITH_FLAGS = (".gpkg", ".geojson", ".json", ".fgb")
_WITH_TIMES = (".gpkg", ".geojson", ".json", ".fgb", ".gdb")
_WITH_DAYS = (".gpkg", ".shp")
_PLAIN_OBJECTS = ("string", "empty")


def plain_layer(layer: gpd.GeoDataFrame, ending: str, file: str) -> gpd.GeoDataFrame:
    """Return the layer with a meaningful index as columns, and say which types had to change."""
    active = str(layer.active_geometry_name)
    table = _with_index(pd.DataFrame(layer).rename(columns=str))
    refuse_repeated_names(table)
    changes = []
    for name, column in table.items():
        if name != active:
            table[name], change = _plain_column(column, ending)
            changes += [f"{name!r} is written {change}"] if change else []
    if changes:
        warn(f"{file} cannot hold every type of column. {'; '.join(changes)}. Parquet holds more.")
    if ending in (".gpkg", ".gdb"):
        table = _with_distinct_names(table, active, file)
    return gpd.GeoDataFrame(table, geometry=active)


def refuse_repeated_names(table: pd.DataFrame) -> None:
    if repeated := [name for name, count in Counter(table.columns).items() if count > 1]:
        raise InputError(f"Several columns are named {repeated[0]!r}. Rename all but one of them.")


def _with_index(table: pd.DataFrame) -> pd.DataFrame:
    index = table.index
    if not any(index.names) and index.dtype.kind in "iu":
        return table
    taken = set(map(fold, table.columns))
    names = [unique_name(str(name or "index"), taken) for name in index.names]
    return table.rename_axis(names).reset_index().set_axis(index)


def _with_distinct_names(table: pd.DataFrame, active: str, file: str) -> pd.DataFrame:
    """A database ignores letter case in names."""
    taken, seen, renamed = set(map(fold, table.columns)), set(), {}
    for name in table.columns.drop(active):
        if name.lower() in seen:
            renamed[name] = unique_name(name, taken)
        seen.add(name.lower())
    if renamed:
        listed = ", ".join(f"{old!r} is {new!r}" for old, new in renamed.items())
        warn(f"In {file}, column names must differ in more than letter case, so {listed}.")
    return table.rename(columns=renamed)


def _plain_column(column: pd.Series, ending: str) -> tuple[pd.Series, str | None]:
    """Return the column to write, and how it differs, if it does."""
    is_wrapped = isinstance(column.dtype, pd.CategoricalDtype | pd.SparseDtype)
    if is_wrapped or column.dtype.type in (np.object_, datetime.date):
        column = column.astype(object).convert_dtypes()
    kind = column.dtype.kind
    if column.dtype == "geometry":
        return gpd.GeoSeries(column).to_wkt(rounding_precision=-1), None
    if kind == "b" and ending in _WITH_FLAGS:
        return column, None
    if kind in "biu":
        return _plain_integers(column, ending)
    if kind == "f":
        return (column.astype(np.float32) if column.dtype == np.float16 else column), None
    if kind == "M":
        return _plain_times(column, ending)
    held = pd.api.types.infer_dtype(column.astype(object))
    if held in _PLAIN_OBJECTS or column.isna().all():
        cut = ending != ".csv" and any("\0" in text for text in column.dropna())
        return column.astype(object).where(column.notna(), None), "up to a NUL" if cut else None
    if ending in _WITH_DAYS and set(map(type, column.dropna())) == {datetime.date}:
        days = np.array(column.where(column.notna(), None), "M8[D]")
        return pd.Series(days, column.index), None
    texts = column.astype(object).map(_as_text, na_action="ignore").astype(object)
    change = "as hexadecimal text" if held == "bytes" else "as text"
    # In CSV everything is text, and nobody would be surprised that a date or a list is.
    quiet = ending == ".csv" and held != "bytes"
    return texts.where(column.notna(), None), None if quiet else change


def _plain_integers(column: pd.Series, ending: str) -> tuple[pd.Series, str | None]:
    if not (column.astype(float).abs() >= 2**31).any():
        return column.astype("Int32" if column.hasnans else np.int32), None
    if ending == ".csv":
        return column, None
    if column.max() < 2**63:
        return column.astype("Int64" if column.hasnans else np.int64), None
    return column.astype("string"), "as text"


def _plain_times(column: pd.Series, ending: str) -> tuple[pd.Series, str | None]:
    if ending not in _WITH_TIMES:
        return column, None
    step, unit = ("s", "second") if ending == ".gdb" else ("ms", "millisecond")
    instants = pd.to_datetime(column, utc=True)  # A time with no zone keeps its reading.
    changes = [f"to the {unit}"] * bool((instants.dt.floor(step) != instants)[column.notna()].any())
    if ending in (".gpkg", ".gdb") and str(column.dt.tz) not in ("None", "UTC"):
        changes.append("in UTC")
    # The GeoPackage standard has days, and instants in UTC, and nothing else.
    standard = ending == ".gpkg" and not is_dates(column)
    return instants if standard else column, " and ".join(changes) or None


def is_dates(column: pd.Series) -> bool:
    """Say whether a column holds days, with no time of day."""
    if column.dtype.kind != "M":
        return False
    times = column.dropna()
    return times.dt.tz is None and bool((times == times.dt.normalize()).all())


def _as_text(value: Any) -> str:
    if isinstance(value, bytes | bytearray):
        return value.hex()
    if isinstance(value, list | dict | np.ndarray):
        plain = value.tolist() if isinstance(value, np.ndarray) else value
        return json.dumps(plain, default=str, ensure_ascii=False)
    return str(value)
