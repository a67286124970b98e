"""Shapefiles: short field names, and a check that the values survived."""

import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio

from geogwen.errors import InputError, name_rows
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
    for field, column in table.items():
        if column.dtype.kind == "M":  # A shapefile has dates, but no times.
            table[field] = column.map(lambda time: time.isoformat(), na_action="ignore")
    several = "Point" in kinds and layer.geom_type.nunique() > 1
    written = gpd.GeoDataFrame(table, geometry=layer.geometry.rename(" "))
    pyogrio.write_dataframe(written, path, encoding="UTF-8", promote_to_multi=several)
    stored = pyogrio.read_dataframe(path, read_geometry=False)
    for name, field in zip(names, fields, strict=True):
        if (lost := _lost(table[field], stored[field])).any():
            raise InputError(
                f"A shapefile cannot hold {name!r} in {name_rows(layer.index[lost])}, "
                f"such as {str(table[field][lost].iloc[0])[:40]}. {_ADVICE}"
            )
    return pd.DataFrame({"field": fields, "name": names})


def _lost(column: pd.Series, stored: pd.Series) -> np.ndarray:
    if is_text(column):
        return (column.map(lambda value: len(str(value).encode())) > 254).to_numpy(bool)
    if column.dtype.kind in "iu":  # A field of over 18 characters is read back as a float.
        return ((column >= 10**18) | (column <= -(10**17))).to_numpy(bool, na_value=False)
    if column.dtype.kind != "f":
        return np.zeros(len(column), bool)
    values, back = column.to_numpy(float, na_value=np.nan), stored.to_numpy(float, na_value=np.nan)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    # A value near 0 may lose digits of its own, as long as they are nothing beside its column's.
    typical = np.median(sizes) if len(sizes) else 0
    return ~np.isclose(back, values, rtol=1e-6, atol=1e-6 * typical, equal_nan=True)
