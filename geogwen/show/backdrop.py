"""A fit's barriers or network, as its maps draw them."""

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path
from pyproj import CRS

from geogwen.geo.space import Space
from geogwen.geo.ways.chart import Chart
from geogwen.geo.ways.frame import clip
from geogwen.geo.ways.lines import Vertices
from geogwen.show.insets import padded, sides
from geogwen.show.view import polygon_paths

_FILL = "#e9e5dc"  # Warm and pale, so that it passes for no colour of a scale, and for no blank.
_SHORE = "#6b6558"
_LINES = {"barriers": ("#262626", 2.5), "network": ("#00000066", 1.2)}  # Widths are in shores.
_MOST_INK = 0.08  # The share of the view that lines may cover. More would dull its colours.
_UNDER_DOTS, _OVER_AREAS = 0.5, 1.5  # Dots, polygons and surfaces are drawn at 0 to 1.


class Backdrop:
    """The shapes within one view."""

    def __init__(self, chart: Chart, crs: CRS | None, box: np.ndarray) -> None:
        # The cut lies outside the view, so that it is not taken for a shore.
        shapes = clip(chart.layer, crs, padded(box, 0.05 * sides(box).max()))
        is_area = shapely.get_dimensions(shapes) == 2
        self._areas = Path.make_compound_path(*polygon_paths(shapes[is_area]))
        points, line = Vertices.of(shapes[~is_area])
        codes = np.where(np.diff(line, prepend=-1) != 0, Path.MOVETO, Path.LINETO)
        self._lines, self._option, self._box = Path(points, codes), chart.option, box
        self._widest = _MOST_INK * sides(box).prod() / (shapely.length(shapes[~is_area]).sum() or 1)

    def draw(self, ax: Axes, inches: float, has_areas: bool) -> None:
        """Draw under dots, but over areas of colour, which would hide it."""
        shore, (ink, weight) = 0.2 + 0.05 * inches, _LINES[self._option]
        width = min(weight * shore, self._widest * 72 * inches / sides(self._box).max())
        edge = Rectangle(tuple(self._box[:2]), *sides(self._box), transform=ax.transData)
        for patch in (
            PathPatch(self._areas, facecolor=_FILL, edgecolor=_SHORE, linewidth=shore),
            PathPatch(self._lines, fill=False, edgecolor=ink, linewidth=width),
        ):
            patch.set(zorder=_OVER_AREAS if has_areas else _UNDER_DOTS, joinstyle="round")
            ax.add_artist(patch).set_clip_path(edge)


def with_outlines(geometry: gpd.GeoSeries, space: Space) -> gpd.GeoSeries:
    """Return the places, followed by the lines of any barriers or network around them."""
    if space.chart is None:
        return geometry
    layer = space.chart.layer
    lines = layer.boundary.where(shapely.get_dimensions(layer.array) == 2, layer.array)
    near = gpd.GeoSeries(clip(lines, space.crs, space.chart.frame.box / space.unit), crs=space.crs)
    near = near.to_crs(geometry.crs) if geometry.crs else near
    return gpd.GeoSeries(np.concatenate([geometry.array, near.array]), crs=geometry.crs)
