"""Reading GIS files: through GDAL, or pyarrow for Parquet."""

import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from geogwen.errors import InputError, require, warn
from geogwen.files.spreadsheets import Hints, choose_layer
from geogwen.files.text import guess_encoding, wrong_encoding


def read_parquet(path: Path) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        has_geometry = b"geo" in (parquet.read_schema(path).metadata or {})
        return gpd.read_parquet(path) if has_geometry else pd.read_parquet(path)
    except (ValueError, OSError) as error:
        raise InputError(f"{path.name} cannot be read as Parquet: {error}") from None


def read_with_gdal(path: Path, hints: Hints) -> pd.DataFrame:
    try:
        source, encoding = _shapefile_source(path, hints)
        if source == str(path):
            listed = pyogrio.list_layers(path)
            names = [name for name, kind in listed if kind or hints.layer] or list(listed[:, 0])
            hints = replace(hints, layer=choose_layer(names, hints.layer, path, "layer"))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)  # GDAL's own.
            frame = pyogrio.read_dataframe(
                source, layer=hints.layer, encoding=encoding, on_invalid="fix"
            )
    except UnicodeError:
        raise wrong_encoding(path, hints.encoding) from None
    except (DataSourceError, DataLayerError, zipfile.BadZipFile) as error:
        cause = str(error).split(";")[0]
        raise InputError(
            f"{path.name} cannot be read. Export it again. GDAL says: {cause}"
        ) from None
    for message in list(dict.fromkeys(str(item.message) for item in caught))[:3]:
        warn(f"While reading {path.name}: {message}")
    _restore_large_integers(frame, source, hints.layer)
    return frame


def _restore_large_integers(frame: pd.DataFrame, source: str, layer: str | None) -> None:
    """pyogrio reads whole numbers with gaps as floats, which would round large IDs."""
    floats = frame.select_dtypes("float")
    suspects = floats.columns[floats.isna().any() & (floats.abs() >= 2**53).any()]
    if suspects.empty:
        return
    info = pyogrio.read_info(source, layer=layer)
    for name, kind in zip(info["fields"], info["dtypes"], strict=True):
        if name in suspects and kind == "int64":
            present = '"{}" IS NOT NULL'.format(name.replace('"', '""'))
            exact = pyogrio.read_dataframe(
                source, layer=layer, columns=[name], where=present, read_geometry=False
            )
            values = pd.array([None] * len(frame), dtype="Int64")
            values[frame[name].notna().to_numpy()] = exact[name].to_numpy()
            frame[name] = values


def _shapefile_source(path: Path, hints: Hints) -> tuple[str, str | None]:
    """Return what GDAL should open, and the encoding of a shapefile that declares none."""
    source, ending = str(path), path.suffix.lower()
    if ending == ".zip":
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if "__MACOSX" not in name]
            shapes = {Path(name).stem: name for name in members if name.lower().endswith(".shp")}
            if not shapes:
                return source, hints.encoding
            main = shapes[choose_layer(list(shapes), hints.layer, path, "layer")]
            parts = {name[-4:].lower(): name for name in members if name[:-4] == main[:-4]}
            table = archive.read(parts[".dbf"]) if ".dbf" in parts else b""
        source = f"/vsizip/{path.resolve().as_posix()}/{main}"
    elif ending in (".shp", ".dbf"):
        parts = {p.suffix.lower(): str(p) for p in path.parent.iterdir() if p.stem == path.stem}
        table = Path(parts[".dbf"]).read_bytes() if ".dbf" in parts else b""
    else:
        return source, None
    if lacking := [part for part in (".dbf", ".shx") if part not in parts and ending != ".dbf"]:
        raise InputError(
            f"{path.name} lacks its {lacking[0]} file. A shapefile needs all its parts."
        )
    # Byte 29 names a code page, but 0 is none and 87 is "whatever that computer used".
    if hints.encoding or ".cpg" in parts or table[29:30] not in (b"\x00", b"\x57"):
        return source, hints.encoding
    start = int.from_bytes(table[8:10], "little")
    names = [table[at : at + 11].split(b"\0")[0] for at in range(32, start - 31, 32)]
    return source, guess_encoding(b" ".join([*names, table[start:]]), path)
