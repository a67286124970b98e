"""Where QGIS looks for a layer's style: in a GeoPackage's own table, and then beside the file."""

import sqlite3
from contextlib import closing
from pathlib import Path

from geogwen.errors import warn
from geogwen.files import geopackage
from geogwen.files.drivers import Written
from geogwen.files.safely import followed, staged

SIGNATURE = "<!DOCTYPE qgis>\n<!-- Written by geogwen. -->\n"


def style_path(layer: Path) -> Path:
    """QGIS drops .zip, and then one more ending."""
    inner = layer.with_suffix("") if layer.suffix.lower() == ".zip" else layer
    return inner.with_name(inner.name.rsplit(".", 1)[0] + ".qml")


def write_style(target: Path, written: Written, style: str) -> None:
    beside = style_path(target)
    with staged(beside) as draft:
        draft.write_bytes(style.encode())
    if _stored(target, written.name):
        _store(followed(target), written.name, style)
    if written.shared:
        warn(
            f"{target.name} has other layers, and QGIS gives {beside.name} to them too, in which "
            "they are plain grey. To avoid that, write the results to a file of their own."
        )


def warn_of_old_style(target: Path, written: Written) -> None:
    """Point out a style of ours that was made for the results that have just been replaced."""
    beside = style_path(target)
    if stored := _stored(target, written.name):
        style, name = stored[0], f"the style stored in {target.name}"
    elif beside.is_file():
        style, name = beside.read_text("utf-8", errors="replace"), beside.name
    else:
        return
    if style.startswith(SIGNATURE):
        warn(
            f"QGIS will draw this layer with {name}, which was made for other results. Delete it, "
            "or write it again with style=True or --style."
        )


def _stored(path: Path, layer: str) -> list[str]:
    """Return the styles that QGIS has saved in the file for a layer. It opens the first."""
    if path.suffix.lower() != ".gpkg":
        return []
    with closing(sqlite3.connect(path.absolute())) as database:
        try:
            found = database.execute(
                "SELECT styleQML FROM layer_styles WHERE f_table_name = ? "
                "ORDER BY useAsDefault DESC, rowid DESC",
                [layer],
            )
            return [str(text) for (text,) in found]
        except sqlite3.OperationalError:  # There is no such table.
            return []


def _store(path: Path, layer: str, style: str) -> None:
    """Make this the layer's default style. Those of other authors stay, under their names."""
    query = "SELECT column_name FROM gpkg_geometry_columns WHERE table_name = ?"
    with geopackage.transaction(path) as database:
        (geometry,) = database.execute(query, [layer]).fetchone()
        row = {"f_table_catalog": "", "f_table_schema": "", "f_table_name": layer}
        row |= {"f_geometry_column": geometry, "styleName": "geogwen", "styleQML": style}
        known = {name for _, name, *_ in database.execute("PRAGMA table_info(layer_styles)")}
        row = {name: value for name, value in row.items() if name in known}
        own = "WHERE f_table_name = ?"
        ours = "instr(styleQML, ?) = 1"  # QGIS drops the signature from a style that it saves.
        database.execute(f"DELETE FROM layer_styles {own} AND {ours}", [layer, SIGNATURE])
        database.execute(f"UPDATE layer_styles SET useAsDefault = 0 {own}", [layer])
        database.execute(
            f"INSERT INTO layer_styles ({', '.join(row)}, useAsDefault) "
            f"VALUES ({'?, ' * len(row)}1)",
            list(row.values()),
        )
