"""The interactive map. The shapes are stored once, and each layer and time only recolours them."""

import json
import re
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from geogwen.errors import InputError, require, warn
from geogwen.fitting.outcome import Fit
from geogwen.inference.effects import Measure
from geogwen.prepare.columns import find_column
from geogwen.show import web_places
from geogwen.show.backdrop import with_outlines
from geogwen.show.labels import Labels
from geogwen.show.leaflet import embed_leaflet
from geogwen.show.panels import describe_status
from geogwen.show.periods import MOST_PERIODS, Periods
from geogwen.show.scale import UNCLEAR
from geogwen.show.web_layers import UNCLEAR_SIGN, layers, packed

MAX_PLACES = 100_000
CONFIDENCE = 0.95
_MOST_TIMES = 60  # Five years of months. More are the dates of events, of which a few suffice.
_MOST_VALUES = 100_000  # of one layer: its places at all its times
_ADDRESS = re.compile(r"https?://(?:[^{}\s]|\{-?\w+\})+")
_TEMPLATE = """
{% macro header(this, kwargs) %}
<title>{{ this.title }}</title><style>{{ this.style }}</style>
{% endmacro %}
{% macro script(this, kwargs) %}{{ this.code }}
geogwenMap({{ this.page.get_name() }}, JSON.parse({{ this.content }}));
{% endmacro %}
"""


def web_map(
    fit: Fit,
    terms: str | Sequence[str] | None,
    tiles: str | None,
    label: str | None,
    time: Any,
    labels: Labels,
) -> Any:
    folium, remark = require("folium", "explore", "explore()"), ""
    if time is None and fit.changes:
        time, remark = _default_times(fit)
    periods = Periods(fit, time, confidence=CONFIDENCE)
    if (count := len(periods.first)) > MAX_PLACES:
        raise InputError(
            f"A browser cannot draw {count:,} places: the limit is {MAX_PLACES:,}. Use "
            "plot(), or write to_file() or to_raster() and open that in a desktop GIS."
        )
    crs = fit.data.layer.crs
    flat = crs is None or not (crs.is_geographic or crs.is_projected)
    doubts = [places.doubts for places in periods.each]
    shapes = web_places.shapes(with_outlines(periods.geometry, fit.data.space), flat)
    content = {
        "title": f"What goes with {labels.expression(Measure.of(fit).subject)}, and where",
        **layers(fit, periods, terms, labels),
        "shapes": shapes[:count],
        "ways": shapes[count:],
        **web_places.names(fit, periods, label),
        "outcomes": web_places.outcomes(fit, periods, labels),
        "time": {
            "name": labels.column(fit.options.time or ""),
            "labels": periods.labels,
            "remark": remark,
        },
        "doubts": [packed(codes.tolist()) for codes in doubts],
        "reasons": {int(code): describe_status(code) for code in np.unique(doubts) if code},
        "heading": f"Local coefficients, with {CONFIDENCE:.0%} intervals",
        "unclear": {"sign": UNCLEAR_SIGN, "meaning": UNCLEAR},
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
    return page.add_child(_drawing(folium, page, content))


def _default_times(fit: Fit) -> tuple[list[Any], str]:
    """Return every fitted time as the layer spells it, or an even choice and a remark on that."""
    data = fit.data
    distinct, first = np.unique(np.asarray(data.times)[data.used], return_index=True)
    count = len(distinct) if len(distinct) <= _MOST_TIMES else MOST_PERIODS
    count = min(count, max(2, _MOST_VALUES // len(np.unique(data.coords, axis=0))))
    rows = data.used[first[np.linspace(0, len(distinct) - 1, count).round().astype(int)]]
    remark = f"The map holds {count} of the {len(distinct):,} times." * (count < len(distinct))
    return find_column(data.layer, str(fit.options.time)).iloc[rows].tolist(), remark


def _drawing(folium: Any, page: Any, content: dict[str, Any]) -> Any:
    """Return the element that draws `content`, once the page has made its map."""
    element, folder = folium.MacroElement(), files("geogwen.show")
    # MacroElement's constructor takes no template, but that of its base class does.
    folium.Element.__init__(element, template=_TEMPLATE)
    element.page, element.content = page, _inert(content)
    # folium takes what the template gives for a template again.
    element.title = escape(content["title"]).replace("{", "&#123;")
    element.code = (folder / "web.js").read_text("utf-8")
    element.style = (folder / "web.css").read_text("utf-8")
    return element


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


def _inert(content: dict[str, Any]) -> str:
    """Return a JavaScript string of JSON in which nothing can end the script, or be a template."""
    text = json.dumps(json.dumps(content, separators=(",", ":"), allow_nan=False))
    return text.translate({ord(sign): f"\\u{ord(sign):04x}" for sign in "<>&{}"})
