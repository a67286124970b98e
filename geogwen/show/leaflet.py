"""Leaflet inside the page, so that a web map needs no network."""

import json
import re
from base64 import b64encode
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any

from geogwen.errors import warn

_PACKAGE = "xstatic.pkg.leaflet"
_MARKER = {"iconUrl": "icon", "iconRetinaUrl": "icon-2x", "shadowUrl": "shadow"}


def embed_leaflet(page: Any) -> None:
    """Make a folium map carry Leaflet, which is all that it needs of folium's libraries."""
    (script_name, script), (style_name, style) = page.default_js[0], page.default_css[0]
    try:
        script, style = _addresses(files(_PACKAGE) / "data")
    except ImportError:  # folium often comes with GeoPandas, and so without our extra.
        warn(
            "This map is blank without the internet. For one that needs no network, run: "
            "pip install XStatic-Leaflet"
        )
    page.default_js, page.default_css = [(script_name, script)], [(style_name, style)]


def _addresses(folder: Traversable) -> tuple[str, str]:
    """Return the script and the style sheet as addresses that hold their own content."""

    def image(name: str) -> str:
        return _address("image/png", (folder / "images" / name).read_bytes())

    # The images serve the markers and the layer control that a user may add.
    style = (folder / "leaflet.css").read_text("utf-8")
    style = re.sub(r"images/([\w-]+\.png)", lambda found: image(found[1]), style)
    marker = json.dumps({key: image(f"marker-{name}.png") for key, name in _MARKER.items()})
    script = (folder / "leaflet.js").read_text("utf-8")
    script += f'\nL.Icon.Default.imagePath = ""; L.Icon.Default.mergeOptions({marker});'
    return _address("text/javascript", script.encode()), _address("text/css", style.encode())


def _address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{b64encode(content).decode()}"
