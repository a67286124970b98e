"""A layer's places, arranged once with their insets and drawn in any number of panels."""

import io
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Rectangle
from pyproj import CRS

from geogwen.errors import InputError, warn
from geogwen.geo.locations import single_parts
from geogwen.geo.space import Space, choose_space
from geogwen.show.backdrop import Backdrop
from geogwen.show.context import outlines, read_context, read_extent
from geogwen.show.insets import Room, overlap, padded, sides, split_remote
from geogwen.show.scale_bar import ScaleBar
from geogwen.show.view import View

_INSET_SIDES = 0.12, 0.26  # The least and the most, beside the main body's longer side.
_OVERLAY_INK = "#262626"


class _InlineFigure(Figure):
    """A notebook shows a cell's value, and then all open figures. This one shows only once."""

    def _ipython_display_(self) -> None:
        from IPython import display
        from matplotlib import pyplot

        picture = io.BytesIO()
        self.savefig(picture, format="png")
        pyplot.close(self)
        display.display(display.Image(picture.getvalue()))


def new_figure(width: float, height: float, laid_out: bool = False) -> Figure:
    """Return a figure that pyplot knows, so that ``plt.show()`` and notebooks display it."""
    from matplotlib import pyplot

    kind = _InlineFigure if "inline" in pyplot.get_backend() else Figure
    # With any layout engine, even one that was turned off, a figure is drawn twice to save it.
    layout: Any = "none" if laid_out else ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.1)
    return pyplot.figure(figsize=(width, height), layout=layout, dpi=120, FigureClass=kind)


def without_ticks(ax: Axes) -> Axes:
    """Hide both axes' ticks. An empty list of them would still take time to make and to draw."""
    ax.xaxis.set_visible(False)
    ax.yaxis.set_visible(False)
    return ax


def cell_inches(ax: Axes) -> np.ndarray:
    """Return the width and height of the room that axes have."""
    return np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi


class Canvas:
    """The main view and the insets of a layer that has a row for each place."""

    def __init__(
        self, geometry: gpd.GeoSeries, space: Space, extent: Any = None, overlay: Any = None
    ) -> None:
        parts, self._owners = single_parts(np.asarray(geometry.array))
        self._parts, self._space = gpd.GeoSeries(parts, crs=geometry.crs), space
        self._cropped = extent is not None
        if self._cropped:
            self.views = [self._within(read_extent(extent, geometry.crs))]
        else:
            self.views = self._main_and_insets()
        self.visible = np.zeros(len(geometry), bool)
        self.visible[np.concatenate([view.places for view in self.views])] = True
        self._arrange()
        self._overlays = [] if overlay is None else self._outlines(overlay, geometry.crs)
        chart = space.chart
        self._ways = [Backdrop(chart, view.crs, view.box) for view in self.views] if chart else []

    def _projected(self, shapes: gpd.GeoSeries, crs: CRS | None) -> np.ndarray:
        return np.asarray((shapes.to_crs(crs) if crs and shapes.crs else shapes).array)

    def _plane_for(self, shapes: gpd.GeoSeries, inset: bool) -> CRS | None:
        """Return a projection that keeps north up in a part of the map. The layer's own stays."""
        crs = self._space.crs
        if crs is None or not crs.is_projected or shapes.crs is None:
            return crs
        if self._space.kind == "own" and not inset:
            return crs
        degrees = shapes.to_crs(4326)
        known = np.isfinite(degrees.bounds).all(axis=1)
        return choose_space(degrees[known], "auto").crs if known.any() else crs

    def _main_and_insets(self) -> list[View]:
        shapes = self._projected(self._parts, self._space.crs)
        boxes = shapely.bounds(shapes)
        drawable = np.flatnonzero(np.isfinite(boxes).all(axis=1))
        groups = [drawable[at] for at in split_remote(boxes[drawable], self._owners[drawable])]
        views: list[View] = []
        for group in groups:
            crs, parts, inset = self._space.crs, shapes[group], bool(views)
            if len(groups) > 1:
                crs = self._plane_for(self._parts.iloc[group], inset)
                parts = self._projected(self._parts.iloc[group], crs)
            box = shapely.total_bounds(parts)
            length = sides(box).max() or (sides(views[0].box).max() if inset else 1)
            box = padded(
                box,
                np.maximum(
                    length * (0.05 if inset else 0.025), (0.5 * length * inset - sides(box)) / 2
                ),
            )
            views.append(View(parts, self._owners[group], crs, box, inset))
        return views

    def _within(self, extent: gpd.GeoSeries) -> View:
        crs = self._plane_for(extent, inset=False)
        box, parts = (
            shapely.total_bounds(self._projected(extent, crs)),
            self._projected(self._parts, crs),
        )
        if not sides(box).max() > 0:
            raise InputError("extent= is a single point. Give a box, or a layer that has an area.")
        box = padded(box, 0.02 * sides(box).max())
        boxes = shapely.bounds(parts)
        inside = np.isfinite(boxes).all(axis=1) & overlap(boxes, box)
        if not inside.any():
            own = ", ".join(f"{value:.7g}" for value in self._parts.total_bounds)
            raise InputError(
                "No place lies within extent=. A box is west, south, east, north in the layer's "
                f"own CRS, in which the whole layer spans ({own})."
            )
        return View(parts[inside], self._owners[inside], crs, box, inset=False)

    def _arrange(self) -> None:
        """Find room for each inset, and for the scale bars."""
        main, *insets = self.views
        (width, height), length = sides(main.box), sides(main.box).max()
        sizes = [self._inset_size(view) for view in insets]
        self._bars = [ScaleBar.choose(view.crs, view.box, 0.5) for view in insets]
        self._bar = ScaleBar.choose(main.crs, main.box, min(0.25 * length / width, 0.6))
        room = Room(main.box, main.box[None] if self._cropped else main.boxes)
        for _ in range(2):  # The second time, all line up along the frame that the first has made.
            room.clear()
            self._slots = [room.take(size, beside=height > 1.1 * width) for size in sizes]
            if self._bar is not None:
                self._bar_slot = room.take(np.array([self._bar.length, 0.055 * length]), right=True)
        self.frame = padded(room.frame, 0.004 * length)

    def _inset_size(self, view: View) -> np.ndarray:
        """Return an inset's sides on the main map. Its box gains a strip for a scale bar."""
        main = self.views[0]
        length, own = sides(main.box).max(), sides(view.box).max()
        least, most = np.multiply(_INSET_SIDES, length)
        if len(view.boxes) == 1:
            return np.asarray(sides(view.box) * 0.7 * least / own)
        zoom = np.clip(own * _metres(view.crs) / _metres(main.crs), least, most) / own
        view.box[1] -= 0.035 * length / zoom
        return np.asarray(sides(view.box) * zoom)

    def _outlines(self, overlay: Any, own: CRS | None) -> list[tuple[np.ndarray, np.ndarray]]:
        shapes = read_context(overlay, "overlay", own)
        found = [outlines(shapes, view.crs) for view in self.views]
        corners = (np.tile(np.vstack(pair), 2) for pair in found)
        if not any(
            overlap(at, view.box).any() for at, view in zip(corners, self.views, strict=True)
        ):
            warn("No line or point of overlay= falls within the map. Check its CRS.")
        return found

    def draw(
        self,
        ax: Axes,
        colours: np.ndarray,
        blanks: dict[str, np.ndarray],
        doubtful: np.ndarray,
        scale_bar: bool,
    ) -> None:
        """Draw a map of the places, each in its colour (places, 4) or in the look of a blank."""
        cell = cell_inches(ax)
        inches = float((cell / sides(self.frame)).min() * sides(self.frame).max())
        dot_area, axes = self.views[0].dot_area(inches), [ax]
        for slot in self._slots:
            inset = ax.inset_axes((*slot[:2], *sides(slot)), transform=ax.transData)
            without_ticks(inset)
            inset.spines[:].set(linewidth=0.5, color="#8c8c8c")
            axes.append(inset)
        for i, (host, view) in enumerate(zip(axes, self.views, strict=True)):
            earlier = set(host.get_children())
            view.draw(host, colours, blanks, doubtful, min(dot_area, 12) if i else dot_area)
            if self._ways:
                self._ways[i].draw(host, inches, view.has_areas)
            if self._overlays:
                lines, points = self._overlays[i]
                host.plot(*lines.T, color=_OVERLAY_INK, linewidth=0.25 + 0.05 * inches)
                host.plot(*points.T, "^", color=_OVERLAY_INK, markersize=4, mec="white", mew=0.4)
            edge = Rectangle(tuple(view.box[:2]), *sides(view.box), transform=host.transData)
            for artist in set(host.get_children()) - earlier:
                if self._cropped or artist in host.lines:
                    artist.set_clip_path(edge)
            west, south, east, north = view.box if i else self.frame
            host.set(xlim=(west, east), ylim=(south, north), aspect="equal")
        ax.set_axis_off()
        if scale_bar:
            self._draw_scale_bars(axes, inches)

    def _draw_scale_bars(self, axes: list[Axes], inches: float) -> None:
        size = float(np.clip(3.5 + 0.8 * inches, 6, 8.5))
        if self._bar is not None:
            west, south, _, north = self._bar_slot
            self._bar.draw(axes[0], west, south + 0.15 * (north - south), size)
        for inset, view, bar in zip(axes[1:], self.views[1:], self._bars, strict=True):
            if bar is not None and len(view.boxes) > 1:
                middle = (view.box[0] + view.box[2] - bar.length) / 2
                bar.draw(inset, middle, view.box[1] + 0.05 * sides(view.box)[1], size - 1.5)


def _metres(crs: CRS | None) -> float:
    return 1.0 if crs is None else float(crs.axis_info[0].unit_conversion_factor)
