"""The interactive map. The shapes are stored once, and each layer only recolours them."""

import json
import re
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from matplotlib.colors import to_hex

from geogwen.errors import InputError, require, warn
from geogwen.fitting.outcome import Fit
from geogwen.geo import sphere
from geogwen.inference.table import number
from geogwen.prepare.columns import find_column
from geogwen.show.labels import Labels
from geogwen.show.leaflet import embed_leaflet
from geogwen.show.panels import Colouring, Panel, chosen_columns, describe_status
from geogwen.show.periods import Periods
from geogwen.show.scale import BLANKS, DOUBTFUL, NO_ESTIMATE, UNCLEAR

MAX_PLACES = 100_000
CONFIDENCE = 0.95
_MAX_CORNERS = 1_000_000
_SHADES = 100
_BAR_INCHES = 1.8
_ADDRESS = re.compile(r"https?://(?:[^{}\s]|\{-?\w+\})+")
_SCRIPT = (
    "{% macro script(this, kwargs) %}{{ this.code }}\n"
    "geogwenMap({{ this.page.get_name() }}, JSON.parse({{ this.content }}));{% endmacro %}"
)


def web_map(
    fit: Fit,
    terms: str | Sequence[str] | None,
    tiles: str | None,
    label: str | None,
    time: Any,
    labels: Labels,
) -> Any:
    chosen, periods = (
        chosen_columns(fit, terms, labels),
        Periods(fit, time, latest=True, confidence=CONFIDENCE),
    )
    if len(periods.times) > 1:
        raise InputError("A web map shows one time. Give just one, or use plot() for several.")
    places, when = periods.each[0], "".join(f", {label}" for label in periods.labels if label)
    if terms is None:
        chosen.append(("resid", labels.column("resid", "residual")))
    if len(places.rows) > MAX_PLACES:
        raise InputError(
            f"A browser cannot draw {len(places.rows):,} places: the limit is {MAX_PLACES:,}. Use "
            "plot(), or write to_file() or to_raster() and open that in a desktop GIS."
        )
    folium = require("folium", "explore", "explore()")
    crs = fit.data.layer.crs
    flat = crs is None or not (crs.is_geographic or crs.is_projected)
    content = {
        "shapes": [json.loads(text) for text in shapely.to_geojson(_shapes(places.geometry, flat))],
        **_names(fit.data.layer.iloc[periods.first], label),
        "heading": f"Local results for {labels.response}{when}",
        "layers": [_layer(periods.row(*pair, Colouring(), labels)[0]) for pair in chosen],
        "doubts": places.doubts.tolist(),
        "reasons": {int(code): describe_status(code) for code in np.unique(places.doubts) if code},
        "words": {"doubtful": DOUBTFUL, "none": NO_ESTIMATE, "unclear": UNCLEAR},
    }
    page = folium.Map(
        tiles=None,
        crs="Simple" if flat else "EPSG3857",
        prefer_canvas=True,
        control_scale=not flat,
        zoom_snap=0.25,
    )
    if tiles and flat:
        warn("The layer has no CRS that places it on the globe, so the map has no background.")
    elif tiles:
        _background(folium, tiles).add_to(page)
    embed_leaflet(page)
    return page.add_child(_script(folium, page, content))


def _script(folium: Any, page: Any, content: dict[str, Any]) -> Any:
    """Return the element that draws `content`, once the page has made its map."""
    script = folium.MacroElement()
    # MacroElement's constructor takes no template, but that of its base class does.
    folium.Element.__init__(script, template=_SCRIPT)
    script.page, script.content = page, _inert(content)
    script.code = files("geogwen.show").joinpath("web.js").read_text("utf-8")
    return script


def _background(folium: Any, tiles: Any) -> Any:
    if isinstance(tiles, folium.TileLayer):
        return tiles
    try:
        if isinstance(tiles, str) and _ADDRESS.fullmatch(tiles) and "{z}" in tiles:
            # folium wants a credit for an address, and its host is all that is known.
            return folium.TileLayer(tiles, attr=escape(urlsplit(tiles).hostname or "tiles"))
        return folium.TileLayer(tiles)
    except (ValueError, AttributeError, TypeError):
        raise InputError(
            f"tiles={tiles!r} is not a known background, or it needs a key. Try "
            '"OpenStreetMap" or "CartoDB Positron", or give an address with {z}, {x} and {y} in it.'
        ) from None


def _names(layer: gpd.GeoDataFrame, label: str | None) -> dict[str, Any]:
    """Return each place's name, or without `label` the first few columns of text."""

    def texts(column: pd.Series) -> list[str]:
        return column.convert_dtypes().astype(object).where(column.notna(), "").map(str).tolist()

    if label is None:
        columns = layer.select_dtypes(["object", "string", "category"]).iloc[:, :3]
        return {"labels": [[str(name), texts(column)] for name, column in columns.items()]}
    if label in layer.index.names and label not in layer.columns:
        return {"labels": [], "names": texts(layer.index.get_level_values(label).to_series())}
    return {"labels": [], "names": texts(find_column(layer, label, "the layer, for label="))}


def _inert(content: dict[str, Any]) -> str:
    """Return a JavaScript string of JSON in which nothing can end the script, or be a template."""
    text = json.dumps(json.dumps(content, separators=(",", ":"), allow_nan=False))
    return text.translate({ord(sign): f"\\u{ord(sign):04x}" for sign in "<>&{}"})


def _shapes(geometry: gpd.GeoSeries, flat: bool) -> np.ndarray:
    """Return the shapes in degrees, in one piece across the antimeridian, and light enough."""
    shapes = shapely.force_2d(np.asarray((geometry if flat else geometry.to_crs(4326)).array))
    corners = shapely.get_coordinates(shapes)
    if flat:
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


def _layer(panel: Panel) -> dict[str, Any]:
    """Return each place's value, and its fill as a position in a list of the distinct ones."""
    distinct, fills = np.unique(np.rint(panel.colours() * 255), axis=0, return_inverse=True)
    values: list[float | str] = [float(f"{value:.4g}") for value in panel.values]
    looks = {label: (BLANKS[label], chosen) for label, chosen in panel.blanks.items()}
    key = []
    for label, (look, chosen) in (panel.classes | looks).items():
        key += [[label, look.fill]] if chosen.any() else []
        for at in np.flatnonzero(chosen):
            values[at] = f"{values[at]}, {label}" if label == UNCLEAR and values[at] else label
    layer: dict[str, Any] = {
        "name": panel.title,
        "values": values,
        "palette": [to_hex(colour / 255) for colour in distinct],
        "fills": fills.ravel().tolist(),
        "key": key,
        "doubtful": bool(panel.doubtful.any()),
        "remark": panel.remark(),
    }
    if panel.ends:
        layer["unclear"] = panel.blanks[UNCLEAR].astype(int).tolist()
        layer["intervals"] = [
            "" if np.isnan(low) else f" ({CONFIDENCE:.0%}: {number(low)} to {number(high)})"
            for low, high in zip(*panel.ends, strict=True)
        ]
    if (scale := panel.scale) is not None and not layer["remark"]:
        low, high = scale.ends
        ticks, texts = scale.ticks(_BAR_INCHES, panel.whole_numbers)
        marks = np.array(ticks)
        shares = (marks - low) / (high - low) if panel.whole_numbers else scale.norm(marks)
        shades = scale.colours((np.arange(_SHADES) + 0.5) / _SHADES)
        layer["shades"] = list(map(to_hex, shades))
        layer["ticks"] = list(zip(np.asarray(shares).tolist(), texts, strict=True))
    return layer
