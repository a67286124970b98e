"""The interactive map. The shapes are stored once, and each layer only recolours them."""

import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np
import shapely
from matplotlib.colors import to_hex

from geogwen.errors import InputError, require
from geogwen.fitting.outcome import Fit
from geogwen.geo import sphere
from geogwen.show.canvas import shown_rows
from geogwen.show.maps import chosen_terms, term_title
from geogwen.show.scale import BLANKS, NO_ESTIMATE, NOT_SELECTED, diverging
from geogwen.show.summary import number

MAX_PLACES = 100_000
_MAX_CORNERS = 1_000_000
_SHADES = 33


def web_map(fit: Fit, terms: str | Sequence[str] | None, tiles: str | None) -> Any:
    positions = chosen_terms(fit, terms)
    rows = shown_rows(fit.data.layer.geometry, fit.tables.coefficients)
    if len(rows) > MAX_PLACES:
        raise InputError(
            f"A browser cannot draw {len(rows):,} places: the limit is {MAX_PLACES:,}. Use plot(), "
            "or write to_file() or to_raster() and open that in a desktop GIS."
        )
    folium = require("folium", "explore", "explore()")
    shapes, flat = _shapes(fit, rows), fit.data.layer.crs is None
    labels = fit.data.layer.iloc[rows].select_dtypes(["object", "string", "category"]).iloc[:, :3]
    content = {
        "shapes": [json.loads(text) for text in shapely.to_geojson(shapes)],
        "labels": [
            [str(name), [str(value) for value in column]] for name, column in labels.items()
        ],
        "layers": [_layer(fit, j, rows) for j in positions],
        "blanks": {
            "zero": [NOT_SELECTED, BLANKS[NOT_SELECTED][0]],
            "none": [NO_ESTIMATE, BLANKS[NO_ESTIMATE][0]],
        },
    }
    page = folium.Map(
        tiles=None if flat else tiles,
        crs="Simple" if flat else "EPSG3857",
        prefer_canvas=True,
        control_scale=not flat,
        zoom_snap=0.25,
    )
    # Leaflet is all that the map needs, of the libraries that folium would load.
    page.default_js, page.default_css = page.default_js[:1], page.default_css[:1]
    script = folium.MacroElement()
    script.code = files("geogwen.show").joinpath("web.js").read_text("utf-8")
    script.content = _inert(content)
    script._template = require("jinja2", "explore", "explore()").Template(
        "{% macro script(this, kwargs) %}{{ this.code }}\n"
        "geogwenMap({{ this._parent.get_name() }}, JSON.parse({{ this.content }}));{% endmacro %}"
    )
    return page.add_child(script)


def _inert(content: dict[str, Any]) -> str:
    """Return a JavaScript string of JSON in which nothing can end the script, or be a template."""
    text = json.dumps(json.dumps(content, separators=(",", ":"), allow_nan=False))
    return text.translate({ord(sign): f"\\u{ord(sign):04x}" for sign in "<>&{}"})


def _shapes(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """Return the shapes in degrees, in one piece across the antimeridian, and light enough."""
    geometry = fit.data.layer.geometry.iloc[rows]
    shapes = shapely.force_2d(
        np.asarray((geometry.to_crs(4326) if geometry.crs else geometry).array)
    )
    corners = shapely.get_coordinates(shapes)
    if geometry.crs is None:
        corners = (corners - corners.min(axis=0)) / np.ptp(corners, axis=0).max() * 100
    else:
        centre, _, widest = sphere.middle(corners)
        if widest < 80:
            corners[:, 0] = (corners[:, 0] - centre + 180) % 360 - 180 + centre
    extent = np.ptp(corners, axis=0).max()
    shapes = shapely.set_coordinates(shapes, corners.round(int(6 - np.log10(extent))))
    for share in (1e-5, 1e-4, 1e-3):
        if shapely.get_num_coordinates(shapes).sum() > _MAX_CORNERS:
            shapes = shapely.simplify(shapes, share * extent)
    return shapes


def _layer(fit: Fit, j: int, rows: np.ndarray) -> dict[str, Any]:
    values = fit.tables.coefficients[rows, j]
    rounded = [None if np.isnan(value) else float(f"{value:.4g}") for value in values]
    layer: dict[str, Any] = {"name": term_title(fit, j), "values": rounded}
    if scale := diverging(values[np.abs(values) > 0]):
        limit = float(scale.norm.vmax or 1)
        low = "\u2264 " * (scale.extend in ("min", "both")) + number(-limit)
        high = "\u2265 " * (scale.extend in ("max", "both")) + number(limit)
        shades = list(map(to_hex, scale.rgba(np.linspace(-limit, limit, _SHADES))))
        layer |= {"limit": limit, "shades": shades, "ticks": [low, "0", high]}
    return layer
