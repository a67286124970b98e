"""A layer's places, prepared once and drawn in any number of panels."""

import io
import math
from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch
from matplotlib.path import Path

from geogwen.geo.space import Space
from geogwen.show.scale import BLANKS, NO_ESTIMATE, NOT_SELECTED, NOT_SIGNIFICANT

_PANEL_INCHES = 3.3


def shown_rows(geometry: gpd.GeoSeries, values: np.ndarray) -> np.ndarray:
    """Return the rows to draw: the first of any with the same shape and values (rows, c)."""
    shapes = geometry.array
    keys = np.column_stack([shapely.bounds(shapes), shapely.length(shapes), values])
    return np.flatnonzero(np.isfinite(keys[:, :4]).all(axis=1) & ~pd.DataFrame(keys).duplicated())


class _InlineFigure(Figure):
    """A notebook shows a cell's value, and then all open figures. This one shows only once."""

    def _ipython_display_(self) -> None:
        from IPython import display
        from matplotlib import pyplot

        picture = io.BytesIO()
        self.savefig(picture, format="png")
        pyplot.close(self)
        display.display(display.Image(picture.getvalue()))


def new_figure(width: float, height: float) -> Figure:
    """Return a figure that pyplot knows, so that ``plt.show()`` and notebooks display it."""
    from matplotlib import pyplot

    kind = _InlineFigure if "inline" in pyplot.get_backend() else Figure
    layout = ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.1)
    return pyplot.figure(figsize=(width, height), layout=layout, dpi=120, FigureClass=kind)


class Canvas:
    """Polygons, lines and points, each with the position of its row among `rows`."""

    def __init__(self, geometry: gpd.GeoSeries, space: Space, values: np.ndarray) -> None:
        self.rows = shown_rows(geometry, values)
        shapes = np.asarray(space.project(geometry.iloc[self.rows]).array)
        owners = np.arange(len(shapes))
        while (shapely.get_type_id(shapes) > 3).any():
            shapes, parents = shapely.get_parts(shapes, return_index=True)
            owners = owners[parents]
        self.bounds = shapely.total_bounds(shapes)
        kinds = np.where(shapely.is_empty(shapes), -1, shapely.get_dimensions(shapes))
        self.owners = [owners[kinds == kind] for kind in range(3)]
        self.points = shapely.get_coordinates(shapes[kinds == 0])
        self.lines = [shapely.get_coordinates(line) for line in shapes[kinds == 1]]
        self.polygons = [_path(polygon) for polygon in shapely.orient_polygons(shapes[kinds == 2])]

    def panels(self, count: int, bar: bool) -> tuple[Figure, list[Axes]]:
        width, height = self.bounds[2:] - self.bounds[:2]
        aspect = float(np.clip(height / max(width, 1e-300), 0.35, 1.5))
        most = 4 if aspect > 1 or count > 9 else 3  # Tall maps fit more to a row.
        columns = math.ceil(count / math.ceil(count / most))
        rows = math.ceil(count / columns)
        size = _PANEL_INCHES * (1.6 / max(aspect, 1) if count == 1 else 1)
        figure = new_figure(max(size * columns, 5), (size * aspect + 0.4 + 0.5 * bar) * rows + 0.8)
        return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]

    def frame(self, ax: Axes, title: str) -> None:
        west, south, east, north = self.bounds
        pad = 0.03 * max(east - west, north - south)
        ax.set(xlim=(west - pad, east + pad), ylim=(south - pad, north + pad), aspect="equal")
        ax.set_axis_off()
        ax.set_title(title, fontsize=11, parse_math=False)

    def fill(self, ax: Axes, chosen: np.ndarray, colours: np.ndarray, blank: str = "") -> None:
        """Draw the chosen places in their colours (places, 4), or in the look of a blank."""
        at_points, at_lines, at_polygons = (np.flatnonzero(chosen[o]) for o in self.owners)
        fills = [colours[o][chosen[o]] for o in self.owners]
        hatch, dense = BLANKS[blank][1] if blank else None, len(self.rows) > 20_000
        if len(at_polygons):
            many = len(self.polygons) > 3000  # Then borders would hide the colours.
            ax.add_collection(
                PathCollection(
                    [self.polygons[i] for i in at_polygons],
                    facecolors=fills[2],
                    edgecolors="#9a9a9a" if hatch else "face" if many else "#00000038",
                    linewidths=0.2,
                    hatch=hatch,
                    rasterized=dense,
                )
            )
        if len(at_lines):
            lines, style = [self.lines[i] for i in at_lines], "dotted" if hatch else "solid"
            shades = "#9a9a9a" if blank == NOT_SIGNIFICANT else fills[1]
            ax.add_collection(
                LineCollection(lines, colors=shades, linestyles=style, linewidths=1.6)
            )
        if len(at_points):
            inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
            size = float(np.clip((inches * 55) ** 2 / len(self.points), 0.3, 40))
            ax.scatter(
                self.points[at_points, 0],
                self.points[at_points, 1],
                s=size * (0.5 if blank == NOT_SELECTED else 1),
                facecolors=fills[0],
                marker="X" if blank == NO_ESTIMATE else "o",
                edgecolors="#00000070",
                linewidths=0.25 * (blank == NOT_SIGNIFICANT if blank else size > 5),
                rasterized=dense,
            )

    def legend(self, host: Figure | Axes, entries: Sequence[tuple[str, str, str | None]]) -> None:
        """Add a key of (label, fill, hatching) under a figure, or in a corner of a user's axes."""
        handles = [
            Patch(
                facecolor=fill,
                edgecolor="#9a9a9a",
                label=label,
                hatch=hatch if self.polygons else None,
            )
            for label, fill, hatch in entries
        ]
        if handles and isinstance(host, Figure):
            host.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
        elif handles:
            host.legend(handles=handles, loc="upper right", fontsize=8)


def _path(polygon: shapely.Polygon) -> Path:
    rings = (shapely.get_coordinates(ring) for ring in [polygon.exterior, *polygon.interiors])
    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
