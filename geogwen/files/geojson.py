"""GeoJSON. GDAL reads it, and what GDAL would drop or change is taken from the text itself."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows, warn
from geogwen.files.cells import spelled_numbers
from geogwen.files.hints import Hints
from geogwen.files.scratch import is_plain, scratch_folder
from geogwen.files.text import decode
from geogwen.files.vector import read_layer
from geogwen.prepare.columns import fold, is_text, match_column, unique_name
from geogwen.prepare.spelling import is_mark, is_number

JSON_ENDINGS = (".geojson", ".json", ".geojsonl", ".geojsons")
_DEGREES = 360  # No longitude or latitude is larger.
_TEXT = "text"  # stands for coordinates in quotation marks
_QUOTED_COORDINATE = re.compile(r'"coordinates"\s*:[][\s\d.,eE+-]*+"[][\s\d.+-]')
_STANDARD_TIME = re.compile(
    r"\d{4}[-/]\d\d[-/]\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[-+]\d\d(?::?\d\d)?)?)?"
)


def read_geojson(path: Path, hints: Hints) -> pd.DataFrame:
    # GeoJSON is UTF-8 by definition, so `encoding` counts only for a file that is not.
    text = decode(path.read_bytes(), path.name, replace(hints, shared=True))
    try:
        content, text = _parse(text)
    except (ValueError, RecursionError) as error:
        return _with_dates(_read_invalid(text, path.name, hints, error))
    features = _features(content, path.name)
    frame = _read_text(text, path.name, hints)
    if features is None:
        _restore_guessed_dates(frame, content, hints)
        return _with_dates(frame)
    if len(frame) != len(features):
        raise InputError(
            f"Only {len(frame):,} of the {len(features):,} features in {path.name} can be read. "
            "Export it again."
        )
    _warn_of_lost_shapes(frame, features, path.name)
    _restore_properties(frame, features, hints)
    frame = _with_dates(frame)
    _restore_ids(frame, features)
    if "crs" not in content and (np.abs(frame.total_bounds) > _DEGREES).any():
        return frame.set_crs(None, allow_override=True)
    return frame


def _read_text(text: str, file: str, hints: Hints) -> pd.DataFrame:
    with scratch_folder() as folder:
        # The layer is named after the file, unless it has a name of its own.
        source = folder / (file if is_plain(folder / file) else "layer.geojson")
        source.write_bytes(text.strip(" \t\r\n").encode(errors="replace"))
        return read_layer(source, file, hints)


def _read_invalid(text: str, file: str, hints: Hints, error: Exception) -> pd.DataFrame:
    """GDAL forgives some mistakes, such as a comma after the last item."""
    fault = f"{file} is not valid JSON ({error})"
    try:
        frame = _read_text(text, file, hints)
    except InputError:
        raise InputError(f"{fault}. Correct that, or export it again.") from None
    warn(f"{fault}. {len(frame):,} features were read, without any ids: check that none is lost.")
    return frame


def _parse(text: str) -> tuple[Any, str]:
    """Return the content without its coordinates, and the text as one document."""

    def without_coordinates(entry: dict[str, Any]) -> dict[str, Any]:
        if isinstance(given := entry.get("coordinates"), list | str) and "type" in entry:
            # They would fill the memory.
            entry["coordinates"] = _TEXT if quoted and _has_text(given) else bool(given)
        return entry

    quoted = _QUOTED_COORDINATE.search(text)  # This spares a sound file the slow look at each.
    load = json.JSONDecoder(object_hook=without_coordinates, strict=False).decode
    try:
        return load(text), text
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" and not text.startswith("\x1e"):
            raise
    # Some programs write one feature after another, with no collection around them.
    records = text.split("\x1e" if text.startswith("\x1e") else "\n")
    listed = ",".join(one for one in records if one.strip())
    text = f'{{"type": "FeatureCollection", "features": [{listed}]}}'
    return load(text), text


def _has_text(value: Any) -> bool:
    return any(map(_has_text, value)) if isinstance(value, list) else isinstance(value, str)


def _features(content: Any, file: str) -> list[dict[str, Any]] | None:
    """Return the features, or None for JSON of another kind, such as Esri's or TopoJSON."""
    if not isinstance(content, dict):
        return None
    if content.get("type") == "Feature":
        return [content]
    features = content.get("features")
    if fold(content.get("type")) != "featurecollection" or not isinstance(features, list):
        return None
    if malformed := [row for row, feature in enumerate(features) if not _is_feature(feature)]:
        raise InputError(
            f"In {file}, {name_rows(malformed)} of the features would be lost, counting from 0. "
            'Each needs "type": "Feature", and its "properties" in curly brackets.'
        )
    return features


def _is_feature(entry: Any) -> bool:
    return (
        isinstance(entry, dict)
        and entry.get("type") == "Feature"
        and isinstance(entry.get("properties") or {}, dict)
    )


def _warn_of_lost_shapes(frame: pd.DataFrame, features: list[dict[str, Any]], file: str) -> None:
    given = [_coordinates(feature.get("geometry")) for feature in features]
    quoted = np.array([value == _TEXT for value in given], bool)
    lost = np.array(list(map(bool, given)), bool) & (
        frame.geometry.isna() | frame.geometry.is_empty
    )
    if quoted.any():
        frame.loc[quoted, frame.active_geometry_name] = None  # GDAL may keep a part of the shape.
        warn(
            f"In {file}, the geometry is malformed in {name_rows(frame.index[quoted])}, which "
            "therefore has no location: its coordinates are text. Write them as numbers, without "
            "quotation marks."
        )
    if (lost := lost & ~quoted).any():
        warn(
            f"In {file}, the geometry is malformed in {name_rows(frame.index[lost])}, which "
            "therefore has no location."
        )


def _coordinates(shape: Any) -> Any:
    """Return what `_parse` left of a shape's coordinates."""
    if not isinstance(shape, dict):
        return bool(shape)
    if isinstance(parts := shape.get("geometries"), list) and _TEXT in map(_coordinates, parts):
        return _TEXT
    return shape.get("coordinates", True)


def _restore_properties(frame: pd.DataFrame, features: list[dict[str, Any]], hints: Hints) -> None:
    """GDAL gives a column one type, which turns "1.10" into 1.1 or rounds a very long ID."""
    properties = [feature.get("properties") or {} for feature in features]
    for name in frame.columns.drop(frame.active_geometry_name):
        values = [row.get(name) for row in properties]
        kinds = set(map(type, values)) - {type(None)}
        if str in kinds and (numbers := _without_marks(values, name, hints)) is not None:
            frame[name] = numbers
        elif kinds == {int} and max(abs(value or 0) for value in values) >= 2**63:
            frame[name] = [None if value is None else str(value) for value in values]
        elif str in kinds and kinds & {int, float, bool}:
            pairs = zip(values, frame[name], strict=True)
            if frame[name].dtype.kind not in "iuf" or any(
                isinstance(value, str) and value not in (repr(read), f"{read:.0f}")
                for value, read in pairs
            ):
                frame[name] = pd.Series(values, dtype=object)


def _without_marks(values: list[Any], name: str, hints: Hints) -> pd.Series | None:
    """Return a column of numbers and marks such as "n/a" with those missing, as in a table."""
    texts = {value.strip() for value in values if isinstance(value, str)}
    marks = {text for text in texts if not text or is_mark(text)}
    if not marks or any(isinstance(value, list | dict) for value in values):
        return None
    cells = [value.strip() if isinstance(value, str) else value for value in values]
    column = pd.Series(cells, dtype=object, name=name)
    spelling = spelled_numbers(column.mask(column.isin(hints.na), None), hints.key, False)
    if spelling is None or not any(map(is_number, column.dropna())):
        return None
    column = spelling.column.mask(spelling.column == "", None)
    kinds = set(map(type, column.dropna()))
    if kinds == {int}:  # As floats, long IDs would be rounded.
        return column.astype("Int64") if column.dropna().abs().max() < 2**63 else column
    return column if str in kinds else column.astype(float)


def _restore_guessed_dates(frame: pd.DataFrame, content: Any, hints: Hints) -> None:
    """In TopoJSON and Esri's JSON, GDAL cannot be told to leave text as it is."""
    match content:
        case {"objects": dict(layers)} if layers:
            name = next(iter(match_column(hints.layer, layers) or layers))
            table, rows, key = layers[name], "geometries", "properties"
        case _:
            table, rows, key = content, "features", "attributes"
    for name in frame.select_dtypes(["datetime", "datetimetz"]).columns:
        with suppress(AttributeError, LookupError, TypeError):  # It is JSON of yet another kind.
            values = [(row.get(key) or {}).get(name) for row in table[rows]]
            if len(values) == len(frame) and all(isinstance(v, str | None) for v in values):
                frame[name] = values


def _with_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a date type to each column that is all in the standard's form, and leave the others."""
    for name in [name for name, column in frame.items() if is_text(column)]:
        texts = frame[name].dropna()
        if all(isinstance(text, str) and _STANDARD_TIME.fullmatch(text) for text in texts):
            zones = {found[1] for found in map(_STANDARD_TIME.fullmatch, texts) if found}
            if len(zones) == 1 or (zones and None not in zones):
                with suppress(ValueError):  # An impossible date is named if the column is used.
                    frame[name] = pd.to_datetime(frame[name], format="ISO8601", utc=len(zones) > 1)
    return frame


def _restore_ids(frame: pd.DataFrame, features: list[dict[str, Any]]) -> None:
    """GDAL takes a numeric id for its own row number, and drops one beside a property "id"."""
    ids = [feature.get("id") for feature in features]
    if all(value is None for value in ids):
        return
    if all(isinstance(value, int) and abs(value) < 2**63 for value in ids if value is not None):
        column = pd.Series(ids, dtype="Int64" if None in ids else "int64")
    else:
        column = pd.Series([None if value is None else str(value) for value in ids])
    if "id" in frame and not any("id" in (row.get("properties") or {}) for row in features):
        frame["id"] = column
        return
    texts = column.astype(str)
    namesakes = [name for name in frame.columns if fold(name) == "id"]
    if not any(frame[name].astype(str).equals(texts) for name in namesakes):
        name = unique_name("id", set(map(fold, frame.columns)))
        frame.insert(frame.shape[1] - 1, name, column)
