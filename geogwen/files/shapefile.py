"""Writing a shapefile: short field names, and values that keep their digits."""

import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio

from geogwen.errors import InputError, name_rows
from geogwen.files.dbf import NewField, replace_fields
from geogwen.files.fields import is_dates
from geogwen.prepare.columns import fold, is_text

MAX_FIELDS = 255
NAMES_FILE = ".fields.csv"
_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj", ".fbn", ".fbx")
_MORE_PARTS = (".ain", ".aih", ".ixs", ".mxs", ".idm", ".ind", ".shp.xml", NAMES_FILE)
_ADVICE = "Write a GeoPackage (.gpkg) instead, which has no such limit."


def existing_parts(path: Path) -> list[Path]:
    return [
        other
        for other in path.parent.iterdir()
        if other.name.startswith(path.stem)
        and other.name[len(path.stem) :].lower() in _PARTS + _MORE_PARTS
    ]


def check_field_count(count: int) -> None:
    if count > MAX_FIELDS:
        raise InputError(
            f"The output would have {count} fields, and a shapefile holds {MAX_FIELDS}. {_ADVICE}"
        )


def field_names(names: list[str]) -> list[str]:
    """Return names of at most 10 bytes. A term gets one stem under all of its prefixes."""
    plain = [re.sub(r"\W", "_", name) or "field" for name in names]
    stems = {
        i: match[2]
        for i, name in enumerate(names)
        if (match := re.fullmatch(r"(b_|se_|sel_)(.+)", name, re.DOTALL))
    }
    prefixes = {i: names[i][: -len(stem)] for i, stem in stems.items()}
    short: dict[int, str] = {}
    taken: set[str] = set()
    # Names that fit go first, so that a cut name can never displace one.
    for i, name in enumerate(plain):
        if name == names[i] and len(name.encode()) <= 10 and fold(name) not in taken:
            short[i] = name
            taken.add(fold(name))
    for i in range(len(names)):
        if i in short:
            continue
        family = [j for j in stems if stems[j] == stems.get(i) and j not in short] or [i]
        room = 10 - max(len(prefixes.get(j, "")) for j in family)
        stem = plain[i][len(prefixes.get(i, "")) :]
        for number in range(1, len(names) + 2):
            suffix = "" if number == 1 else str(number)
            cut = stem.encode()[: room - len(suffix)].decode(errors="ignore") + suffix
            chosen = {j: prefixes.get(j, "") + cut for j in family}
            if not taken & set(map(fold, chosen.values())):
                break
        short |= chosen
        taken |= set(map(fold, chosen.values()))
    return [short[i] for i in range(len(names))]


def write_shapefile(layer: gpd.GeoDataFrame, path: Path) -> pd.DataFrame:
    """Write the layer, and return the table of short and full field names."""
    names = [name for name in layer.columns if name != layer.active_geometry_name]
    check_field_count(len(names))
    kinds = set(layer.geom_type.dropna().str.removeprefix("Multi"))
    if len(kinds) > 1 or "GeometryCollection" in kinds:
        raise InputError(f"A shapefile holds one kind of shape, not {sorted(kinds)}. {_ADVICE}")
    fields = field_names(names)
    table = pd.DataFrame(layer[names]).set_axis(fields, axis=1)
    changes = {}
    for position, (field, column) in enumerate(table.items()):
        if is_dates(column):
            changes[position], table[field] = _as_dates(column), 0
        elif column.dtype.kind == "M":  # A shapefile has dates, but no times.
            times = [None if pd.isna(time) else time.isoformat() for time in column]
            table[field] = pd.Series(times, column.index, object)
        elif column.dtype.kind == "f" and _needs_exponents(column):
            changes[position], table[field] = _with_exponents(column), 0
        elif (lost := _is_too_long(column)).any():
            raise InputError(
                f"A shapefile cannot hold {names[position]!r} in {name_rows(layer.index[lost])}, "
                f"such as {str(column[lost].iloc[0])[:40]}. {_ADVICE}"
            )
    several = "Point" in kinds and layer.geom_type.nunique() > 1
    written = gpd.GeoDataFrame(table, geometry=layer.geometry.rename(" "))
    pyogrio.write_dataframe(written, path, encoding="UTF-8", promote_to_multi=several)
    if changes:
        replace_fields(path.with_suffix(".dbf"), changes)
    return pd.DataFrame({"field": fields, "name": names})


def _as_dates(column: pd.Series) -> NewField:
    """pyogrio has no way to ask for a date field."""
    days = [" " * 8 if pd.isna(d) else f"{d.year:04}{d.month:02}{d.day:02}" for d in column]
    return NewField(b"D", 0, np.array(days, "S8"))


def _needs_exponents(column: pd.Series) -> bool:
    """GDAL writes 15 decimals in 24 characters, which cuts very small and very large numbers."""
    sizes = np.abs(column.to_numpy(float, na_value=np.nan))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    # A value near 0 may lose digits of its own, as long as they are nothing beside its column's.
    return bool(len(sizes) and (np.median(sizes) < 1e-6 or sizes.max() >= 1e22))


def _with_exponents(column: pd.Series) -> NewField:
    """Return the numbers in scientific notation, as ArcGIS writes its own."""
    values = column.to_numpy(float, na_value=np.nan)
    texts = ["*" * 24 if np.isnan(value) else f"{value:24.16e}" for value in values]
    return NewField(b"F", 15, np.array(texts, "S24"))


def _is_too_long(column: pd.Series) -> np.ndarray:
    if is_text(column):
        return (column.map(lambda value: len(str(value).encode())) > 254).to_numpy(bool)
    if column.dtype.kind in "iu":  # A field of over 18 characters is read back as a float.
        return ((column >= 10**18) | (column <= -(10**17))).to_numpy(bool, na_value=False)
    return np.zeros(len(column), bool)
