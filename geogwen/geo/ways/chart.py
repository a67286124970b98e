"""What a fit keeps of its barriers or its network: enough to embed any place as its rows were."""

from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import shapely

from geogwen.engine.status import STRANDED_AT
from geogwen.geo.ways.frame import Frame

_BATCH = 50_000
# Of the corners' spread. Where they lie along one line, the map's own direction serves across it.
_RIDGE = 1e-3


class Pieces:
    """The pieces of a mesh, indexed to find the one that a point is in, or near."""

    def __init__(self, shapes: np.ndarray) -> None:
        self._tree = shapely.STRtree(shapes)

    def find(self, points: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's piece, or -1, and the point as it lies on that piece."""
        shapes, none = shapely.points(points), len(self._tree.geometries)
        piece, points = np.full(len(points), none), points.copy()
        np.minimum.at(piece, *self._tree.query(shapes, "intersects"))
        outside = np.flatnonzero(piece == none)
        if within > 0:
            at, nearest = self._tree.query_nearest(shapes[outside], within)
            np.minimum.at(piece, outside[at], nearest)
            moved = outside[piece[outside] < none]
            steps = shapely.shortest_line(self._tree.geometries[piece[moved]], shapes[moved])
            points[moved] = shapely.get_coordinates(steps)[::2]
        return np.where(piece < none, piece, -1), points


@dataclass(frozen=True, eq=False)
class Chart:
    """Lengths are in the engine's units, and shapes and corners in the frame's."""

    option: str  # "barriers" or "network"
    layer: gpd.GeoSeries  # as it was given
    frame: Frame
    pieces: np.ndarray
    corners: np.ndarray  # (corners, 2)
    coords: np.ndarray  # (corners, 3): where they are embedded, or NaN if no way leads to a row
    members: np.ndarray  # piece i has the corners members[starts[i]:starts[i + 1]]
    starts: np.ndarray
    tolerance: float  # how far a place may be moved
    horizon: float
    # What the summary tells.
    moved: int
    longest_move: float
    gaps: int
    parts: list[int]
    errors: list[float]

    @cached_property
    def _index(self) -> Pieces:
        return Pieces(self.pieces)

    def place(self, points: np.ndarray, strict: bool = False) -> np.ndarray:
        """Embed points (n, 2) of the map. If `strict`, none is moved out of a barrier."""
        found, known = np.full((len(points), 3), np.nan), np.flatnonzero(~np.isnan(points[:, 0]))
        within = 0.0 if strict and self.option == "barriers" else self.tolerance
        for first in range(0, len(known), _BATCH):
            at = known[first : first + _BATCH]
            piece, on = self._index.find(self.frame.inward(points[at]), within / self.frame.side)
            found[at] = self.place_on(piece, on)
        return found

    def place_on(self, piece: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Embed points of the frame whose pieces are known."""
        found = np.full((len(points), 3), np.nan)
        found[piece >= 0] = self._interpolate(piece[piece >= 0], points[piece >= 0])
        found[np.isnan(found[:, 0])] = STRANDED_AT
        return found

    def _interpolate(self, piece: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Interpolate how far the piece's corners have moved, by moving least squares."""
        counts = np.diff(self.starts)[piece]
        firsts, owner = np.cumsum(counts) - counts, np.repeat(np.arange(len(piece)), counts)
        corner = self.members[np.arange(len(owner)) + (self.starts[piece] - firsts)[owner]]

        def total(values: np.ndarray) -> np.ndarray:
            return np.asarray(np.add.reduceat(values, firsts))

        offsets = self.corners[corner] - points[owner]
        weights = 1 / ((offsets**2).sum(axis=1, keepdims=True) + 1e-20)
        weights /= total(weights)[owner]
        centres = total(weights * offsets)
        about = offsets - centres[owner]
        spread = total((weights * about)[:, :, None] * about[:, None])
        ridge = _RIDGE * np.trace(spread, axis1=1, axis2=2) + 1e-30
        tilt = np.linalg.solve(spread + ridge[:, None, None] * np.eye(2), centres[:, :, None])
        weights *= 1 - (about * tilt[owner, :, 0]).sum(axis=1, keepdims=True)
        moved_here = self.coords[corner]
        moved_here[:, :2] -= offsets * self.frame.side
        return total(weights * moved_here)
