"""The main body of a map, or an inset: its shapes, prepared once, and their drawing."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from pyproj import CRS
from scipy.spatial import KDTree

from geogwen.show.insets import sides
from geogwen.show.scale import (
    ABOUT_ZERO,
    BLANKS,
    DOUBT_LOOK,
    NO_ESTIMATE,
    NOT_SELECTED,
    NOT_SIGNIFICANT,
    UNCLEAR,
    luminance,
)

DENSE_POINTS = 2500  # More dots than this would hide each other, so they are drawn as a surface.
MANY_POLYGONS = 1500  # The borders of more would hide their colours.
HATCH_INK, DOUBT_INK = "#a3a3a3", "#1a1a1a"
_HEAVY = 20_000  # More polygons would swell a vector file, so they go in as a picture.
_MERGED = 200
_PIXELS = 900


class View:
    """Points, lines and polygons, each with the number of its place."""

    def __init__(
        self, parts: np.ndarray, owners: np.ndarray, crs: CRS | None, box: np.ndarray, inset: bool
    ) -> None:
        self.crs, self.box, self.places = crs, box, np.unique(owners)
        self.boxes = shapely.bounds(parts)
        if inset:
            parts = _specks_as_points(parts, owners, self.boxes, sides(box).max())
        kinds = shapely.get_dimensions(parts)
        self._owners = [owners[kinds == kind] for kind in range(3)]
        self._points = shapely.get_coordinates(parts[kinds == 0])
        self._lines = [shapely.get_coordinates(line) for line in parts[kinds == 1]]
        self._polygons = polygon_paths(parts[kinds == 2])
        self._dense = len(self._points) > DENSE_POINTS
        self._crowded = len(self._polygons) > MANY_POLYGONS / (30 if inset else 1)
        self.has_areas = self._dense or bool(len(self._polygons))
        self.has_dots = not self._dense and bool(len(self._points))

    def draw(
        self,
        ax: Axes,
        colours: np.ndarray,
        blanks: dict[str, np.ndarray],
        doubtful: np.ndarray,
        dot_area: float,
    ) -> None:
        """Draw the places in their colours (places, 4), but for those that a blank covers."""
        coloured = ~np.any([*blanks.values(), np.zeros(len(colours), bool)], axis=0)
        if self._dense:
            self._draw_surface(ax, colours, blanks, doubtful)
        if self._crowded:  # Pale fills need a coast.
            # Unlike a collection, a patch skips the corners that are too close to be seen.
            coast = PathPatch(self._coast, fill=False, edgecolor="#b5b5b5", linewidth=0.7)
            coast.set(joinstyle="round", rasterized=len(self._polygons) > _HEAVY)
            ax.add_artist(coast)
        for blank, chosen in [*blanks.items(), ("", coloured)]:
            self._draw_polygons(ax, chosen, colours, blank)
            self._draw_lines(ax, chosen, colours, blank)
            if self.has_dots:
                self._draw_dots(ax, chosen, colours, blank, dot_area)
        for chosen, ink in _doubt_inks(colours, doubtful):
            self._mark_doubts(ax, chosen, ink, dot_area)

    def dot_area(self, inches: float) -> float:
        """Return the size of a dot, in square points, in a panel with this longer side."""
        return float(np.clip((inches * 42) ** 2 / max(len(self._points), 1), 4, 10 * inches))

    def _chosen(self, kind: int, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chosen places' shapes of one dimension, and the place of each."""
        at = np.flatnonzero(chosen[self._owners[kind]])
        return at, self._owners[kind][at]

    def _draw_polygons(self, ax: Axes, chosen: np.ndarray, colours: np.ndarray, blank: str) -> None:
        at, places = self._chosen(2, chosen)
        hatch = BLANKS[blank].hatch if blank else None
        if self._crowded:  # Filled as one shape, places of one colour need no edges to hide seams.
            names = np.rint(colours[places] * 255) @ 256.0 ** np.arange(4)
            _, first, which, counts = np.unique(
                names, return_index=True, return_inverse=True, return_counts=True
            )
            for common in np.flatnonzero(counts >= _MERGED):
                whole = self._joined(at[which == common])
                fill = colours[places[first[common]]]
                self._add_paths(
                    ax, [whole], facecolors=[fill], edgecolors=HATCH_INK, hatch=hatch, linewidths=0
                )
            at, places = at[counts[which] < _MERGED], places[counts[which] < _MERGED]
        if len(at):
            many = self._crowded
            edges = HATCH_INK if hatch else "face" if many else "#00000038"
            look = {"facecolors": colours[places], "edgecolors": edges, "hatch": hatch}
            self._add_polygons(ax, at, linewidths=0 if hatch and many else 0.25, **look)

    def _joined(self, at: np.ndarray) -> Path:
        """Return some of the polygons as one path."""
        whole, sizes = self._whole
        chosen = np.zeros(len(sizes), bool)
        chosen[at] = True
        corners = chosen.repeat(sizes)
        return Path(np.compress(corners, whole.vertices, axis=0), np.asarray(whole.codes)[corners])

    def _add_polygons(self, ax: Axes, at: np.ndarray, **look: Any) -> None:
        self._add_paths(ax, [self._polygons[i] for i in at], **look)

    def _add_paths(self, ax: Axes, paths: list[Path], **look: Any) -> None:
        # matplotlib draws a lone path as a marker, which is slow for a large one.
        paths = paths + [Path(np.empty((0, 2)))] * (self._crowded and len(paths) == 1)
        heavy = len(self._polygons) > _HEAVY
        ax.add_collection(PathCollection(paths, rasterized=heavy, **look), autolim=False)

    def _draw_lines(self, ax: Axes, chosen: np.ndarray, colours: np.ndarray, blank: str) -> None:
        at, places = self._chosen(1, chosen)
        if len(at):
            dashes = line_look(blank)
            lines = LineCollection(
                [self._lines[i] for i in at],
                colors=HATCH_INK if blank else colours[places],
                linestyles=dashes,
                linewidths=0.5 if blank else 2,
            )
            ax.add_collection(lines, autolim=False)

    def _draw_dots(
        self, ax: Axes, chosen: np.ndarray, colours: np.ndarray, blank: str, area: float
    ) -> None:
        at, places = self._chosen(0, chosen)
        if len(at):
            marker, share = dot_look(blank)
            ax.scatter(
                self._points[at, 0],
                self._points[at, 1],
                s=area * share,
                marker=marker,
                facecolors=colours[places],
                edgecolors="#00000070",
                linewidths=0.3 if area > 10 or blank else 0.15,
            )

    def _mark_doubts(self, ax: Axes, doubtful: np.ndarray, ink: str, dot_area: float) -> None:
        points, lines, polygons = (self._chosen(kind, doubtful)[0] for kind in range(3))
        if len(polygons):
            look = {"facecolors": "none", "edgecolors": ink, "hatch": DOUBT_LOOK.hatch}
            self._add_polygons(ax, polygons, linewidths=0, **look)
        if len(lines):
            marked = [self._lines[i] for i in lines]
            dashes = LineCollection(marked, colors=ink, linestyles="dotted", linewidths=0.9)
            ax.add_collection(dashes, autolim=False)
        if len(points) and self.has_dots:
            x, y = self._points[points].T
            ax.scatter(x, y, s=dot_area * 1.3, marker=(2, 2, -45), color=ink, linewidths=0.7)

    @cached_property
    def _coast(self) -> Path:
        return _unshared_sides(self._whole[0])

    @cached_property
    def _whole(self) -> tuple[Path, np.ndarray]:
        """All polygons as one path, and how many of its corners each has."""
        sizes = np.array([len(polygon) for polygon in self._polygons])
        return Path.make_compound_path(*self._polygons), sizes

    @cached_property
    def _nearest(self) -> np.ndarray:
        """The place that is nearest to each pixel (up, across), or -1 where none is near."""
        width = sides(self.box).max()
        counts = np.maximum(np.rint(sides(self.box) / width * _PIXELS).astype(int), 2)
        axes = [np.linspace(self.box[i], self.box[i + 2], 2 * counts[i] + 1)[1::2] for i in (0, 1)]
        tree = KDTree(self._points)
        # The reach closes the gaps between neighbours, and leaves lakes and empty land empty.
        spacing = tree.query(self._points[:: len(self._points) // 2000 + 1], [5])[0]
        reach = np.clip(np.median(spacing), width / 220, width / 60)
        found = tree.query(np.dstack(np.meshgrid(*axes)), distance_upper_bound=reach)[1]
        return np.append(self._owners[0], -1)[found]

    def _draw_surface(
        self, ax: Axes, colours: np.ndarray, blanks: dict[str, np.ndarray], doubtful: np.ndarray
    ) -> None:
        west, south, east, north = self.box
        placing: dict[str, Any] = {"extent": (west, east, south, north), "origin": "lower"}
        pixels = np.vstack([np.rint(colours * 255), [255, 255, 255, 0]]).astype(np.uint8)
        ax.imshow(pixels[self._nearest], **placing)
        hatched = [(chosen, BLANKS[blank].hatch, HATCH_INK) for blank, chosen in blanks.items()]
        hatched += [
            (chosen, DOUBT_LOOK.hatch, ink) for chosen, ink in _doubt_inks(colours, doubtful)
        ]
        for chosen, hatch, ink in hatched:
            if hatch and (mask := np.append(chosen, False)[self._nearest]).any():
                area = ax.contourf(mask, [0.5, 1.5], colors="none", hatches=[hatch], **placing)
                area.set(edgecolor=ink, linewidth=0.15, antialiased=True)


def _doubt_inks(colours: np.ndarray, doubtful: np.ndarray) -> list[tuple[np.ndarray, str]]:
    """Return the doubtful places that black marks show on, and those too dark for that."""
    dark = luminance(colours) < 0.12
    return [(doubtful & ~dark, DOUBT_INK), (doubtful & dark, "#ffffff")]


def line_look(blank: str) -> Any:
    return {NO_ESTIMATE: "dashed", NOT_SIGNIFICANT: "dotted", UNCLEAR: "dashdot"}.get(
        blank, "solid"
    )


def dot_look(blank: str) -> tuple[str, float]:
    """Return a dot's marker, and its area beside that of a dot with a value."""
    looks = {NOT_SELECTED: ("o", 0.35), NOT_SIGNIFICANT: ("s", 0.45), NO_ESTIMATE: ("X", 0.7)}
    looks |= {ABOUT_ZERO: looks[NOT_SELECTED], UNCLEAR: ("D", 0.45)}
    return looks.get(blank, ("o", 1.0))


def _specks_as_points(
    parts: np.ndarray, owners: np.ndarray, boxes: np.ndarray, width: float
) -> np.ndarray:
    """Return the parts, with dots for those of a place that would otherwise not be seen."""
    visible = sides(boxes.T).max(axis=0) > width / 50
    return np.where(
        np.isin(owners, owners[visible]) | (visible.sum() > 3), parts, shapely.centroid(parts)
    )


def polygon_paths(polygons: np.ndarray) -> list[Path]:
    rings, owners = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
    vertices, ends = shapely.get_coordinates(rings), np.cumsum(shapely.get_num_coordinates(rings))
    codes = np.full(len(vertices), Path.LINETO, Path.code_type)
    codes[np.append(0, ends)[:-1]], codes[ends - 1] = Path.MOVETO, Path.CLOSEPOLY
    edges = np.append(0, ends)[np.searchsorted(owners, np.arange(len(polygons) + 1))]
    return [Path(vertices[a:b], codes[a:b]) for a, b in pairwise(edges)]


def _unshared_sides(whole: Path) -> Path:
    """Return the sides that no other polygon has too: the coast, and any slivers."""
    corners = np.ascontiguousarray(whole.vertices).view(complex)[:, 0]
    ends = np.flatnonzero(np.asarray(whole.codes) != Path.MOVETO)
    # Sorted, its two ends name a side whichever way it runs.
    names = pd.DataFrame(np.sort(np.column_stack([corners[ends - 1], corners[ends]])).view(float))
    ends = ends[~names.duplicated(keep=False).to_numpy()]
    drawn = np.union1d(ends - 1, ends)
    codes = np.where(np.isin(drawn, ends), Path.LINETO, Path.MOVETO)
    return Path(np.asarray(whole.vertices)[drawn], codes)
