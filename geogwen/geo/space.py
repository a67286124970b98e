"""The space in which distances are measured, chosen to suit the data."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import CRSError, ProjError

from geogwen.errors import InputError, name_rows, warn
from geogwen.geo import sphere
from geogwen.geo.locations import planar_points, spherical_points
from geogwen.geo.ways.chart import Chart

# Selection is a yes or no, and a distortion of even 1% flips it in some places.
MAX_SCALE_ERROR = 0.005
# An azimuthal equidistant projection keeps its scale error within 2% to this angle from its centre.
_WIDEST_PROJECTED = 19.0
_DEGREES = CRS.from_epsg(4326)
WORLD = CRS.from_epsg(8857)  # Equal Earth
_from_wkt = lru_cache(maxsize=16)(CRS.from_wkt)


@dataclass(frozen=True)
class Space:
    """Coordinates for the engine: on a plane, on a sphere, or in an embedding of shortest ways."""

    kind: str  # "layer" (no CRS), "own" (the layer's projection), "projected" or "great_circle"
    plane: str | None  # the CRS, as WKT, of the coordinates; on the sphere, that of maps only
    description: str
    chart: Chart | None = None  # of the barriers or the network

    @cached_property
    def crs(self) -> CRS | None:
        return None if self.plane is None else _from_wkt(self.plane)

    @property
    def in_metres(self) -> bool:
        return self.kind != "layer"

    @property
    def sphere(self) -> float:
        return sphere.EARTH_RADIUS if self.kind == "great_circle" and not self.chart else 0.0

    @property
    def horizon(self) -> float:
        """Rows further apart than this lie in parts that no way joins."""
        return self.chart.horizon if self.chart else np.inf

    @property
    def straight(self) -> "Space":
        """The same space with no barriers and no network."""
        return replace(self, chart=None)

    @property
    def settings(self) -> dict[str, gpd.GeoSeries]:
        """The argument of `fit` that gave the barriers or the network."""
        return {self.chart.option: self.chart.layer.copy()} if self.chart else {}

    @property
    def unit(self) -> float:
        """The metres in one unit of the plane."""
        return 1.0 if self.crs is None else self.crs.axis_info[0].unit_conversion_factor

    def locate(self, geometry: gpd.GeoSeries, location: str, strict: bool = False) -> np.ndarray:
        """Return the engine's coordinates (n, 3) of each geometry, or NaN where it has none.

        A place just inside a barrier is moved to its edge, unless `strict`.
        """
        if self.chart:
            return self.chart.place(self.on_plane(self.straight.locate(geometry, location)), strict)
        if geometry.crs is None and self.crs is not None:
            raise InputError(
                "The places have no CRS, but the model has one. Name theirs with "
                "places.set_crs(...), or with --crs. Longitude and latitude are EPSG:4326."
            )
        if geometry.crs is not None and self.crs is None:
            raise InputError(
                "The places have a CRS, but the model was fitted without one, so they cannot be "
                "lined up. Fit it again with crs=, or give places with no CRS in the same units."
            )
        if self.kind == "layer" or (self.kind == "own" and geometry.crs == self.crs):
            xy = planar_points(np.asarray(geometry.array), location)
        elif self.kind == "own":
            xy = planar_points(_shapes_in(geometry, self.crs), location)
        else:
            lonlat = spherical_points(_shapes_in(geometry, _DEGREES), location)
            if self.kind == "great_circle":
                return sphere.to_vectors(lonlat) * self.sphere
            xy = _move(lonlat, _DEGREES, self.crs)
            xy[~np.isfinite(xy).all(axis=1)] = np.nan
        return np.column_stack([xy * self.unit, xy[:, 0] * 0])

    def on_plane(self, coords: np.ndarray) -> np.ndarray:
        """Return where on the map (n, 2) the coordinates of the `straight` space lie."""
        if self.kind != "great_circle":
            return coords[:, :2]
        xy = _move(sphere.to_lonlat(coords), _DEGREES, self.crs)
        return np.where(np.isfinite(xy).all(axis=1, keepdims=True), xy, np.nan)

    def project(self, geometry: gpd.GeoSeries) -> gpd.GeoSeries:
        """Return the geometry as maps and rasters show it."""
        if self.crs is None or geometry.crs is None:
            return geometry
        return geometry.to_crs(self.crs)


def as_crs(value: object) -> CRS:
    try:
        return CRS.from_user_input(value)
    except CRSError:
        raise InputError(
            f'crs={value!r} is not a known CRS. Give a code such as "EPSG:4326" (longitude and '
            "latitude), or the text of a .prj file."
        ) from None


def choose_space(geometry: gpd.GeoSeries, distance: str) -> Space:
    """Choose how to measure distances between these geometries."""
    crs = geometry.crs
    corners = shapely.get_coordinates(np.asarray(geometry.array))
    corners = corners[np.isfinite(corners[:, 0] + corners[:, 1])]
    if not len(corners):
        raise InputError("No row has a location: every geometry is missing or empty.")
    if crs is None:
        return _without_crs(corners, distance)
    if crs.is_geographic and distance == "planar":
        raise InputError(
            f'distance="planar" would treat the degrees of {crs.name} as lengths. Leave distance '
            "out, and a suitable projection is chosen."
        )
    own = Space("own", crs.to_wkt(), f"the layer's own projection, {crs.name}")
    if distance == "planar" or not (crs.is_geographic or crs.is_projected):
        return own
    check_degrees(geometry)
    if crs.is_projected and distance == "auto":
        error = _scale_error(corners, own)
        if error <= MAX_SCALE_ERROR:
            return Space("own", own.plane, f"{own.description} (scale error {error:.2%})")
    lonlat = _move(corners, crs, _DEGREES)
    lonlat = lonlat[np.isfinite(lonlat).all(axis=1)]
    if not len(lonlat):
        raise InputError(f"The coordinates lie outside {crs.name}. Check the layer's CRS.")
    lon, lat, widest = sphere.middle(lonlat)
    centred = f"+lon_0={lon} +lat_0={lat} +datum=WGS84 +units=m"
    if distance == "auto" and widest <= _WIDEST_PROJECTED:
        where = f"{abs(lat)}°{'NS'[lat < 0]} {abs(lon)}°{'EW'[lon < 0]}"
        plane = CRS(f"+proj=aeqd {centred}")
        return Space("projected", plane.to_wkt(), f"azimuthal equidistant, centred on {where}")
    plane = CRS(f"+proj=laea {centred}") if widest < 80 else WORLD
    return Space("great_circle", plane.to_wkt(), "none: distances are great-circle")


def _without_crs(corners: np.ndarray, distance: str) -> Space:
    if distance == "great_circle":
        raise InputError(
            'distance="great_circle" needs a CRS, and the layer has none. For longitude and '
            'latitude, add crs="EPSG:4326".'
        )
    if distance == "auto" and (np.abs(corners).max(axis=0) <= (360, 90)).all():
        warn(
            "The layer has no CRS, and its coordinates could be degrees, which would distort "
            'distances. If they are longitude and latitude, add crs="EPSG:4326". If they are '
            'flat coordinates, add distance="planar".'
        )
    return Space("layer", None, "none: the layer has no CRS, so distances are in layer units")


def check_degrees(geometry: gpd.GeoSeries) -> None:
    if geometry.crs and geometry.crs.is_geographic:
        degrees = np.degrees(geometry.crs.axis_info[0].unit_conversion_factor)
        bounds = np.abs(shapely.bounds(np.asarray(geometry.array))) * degrees
        outside = ((bounds > (540, 90.001, 540, 90.001)) & np.isfinite(bounds)).any(axis=1)
        if outside.any():
            raise InputError(
                f"The CRS, {geometry.crs.name}, is in degrees, but the coordinates of "
                f"{name_rows(geometry.index[outside])} cannot be. Check that longitude comes "
                "before latitude, or give the layer its real CRS."
            )


def _scale_error(corners: np.ndarray, own: Space) -> float:
    """Compare map and ground distances, in short steps and between the data's far corners."""
    angles = np.arange(8) * np.pi / 4
    compass = np.column_stack([np.cos(angles), np.sin(angles)])
    rim = np.array([corners[np.argmax(corners @ direction)] for direction in compass])
    points = np.vstack([rim, rim.mean(axis=0)])
    steps = points[:, None] + compass[:4] * 100 / own.unit
    starts = np.repeat(points, len(points) + 4, axis=0)
    others = np.broadcast_to(points, (len(points), *points.shape))
    ends = np.concatenate([steps, others], axis=1).reshape(-1, 2)
    on_map = np.hypot(*(ends - starts).T) * own.unit
    first, second = np.split(_move(np.vstack([starts, ends]), own.crs, _DEGREES), 2)
    ground = Geod(ellps="WGS84").inv(*first.T, *second.T)[2]
    apart = on_map > 1
    ratios = ground[apart] / on_map[apart]
    return float(np.nan_to_num(np.abs(ratios - 1), nan=np.inf).max())


def _shapes_in(geometry: gpd.GeoSeries, crs: CRS | None) -> np.ndarray:
    check_degrees(geometry)
    shapes = np.asarray(geometry.array)
    return shapely.transform(shapes, lambda xy: _move(xy, geometry.crs, crs))


def _move(xy: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    return np.column_stack(_transformer(source, target).transform(xy[:, 0], xy[:, 1]))


@lru_cache(maxsize=16)
def _transformer(source: CRS, target: CRS) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"Coordinates in {source.name} cannot be turned into {target.name}. If they are flat, "
            'use distance="planar", and give all layers in that one CRS.'
        ) from None
