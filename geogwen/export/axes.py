"""Where the cells of a NetCDF variable lie, by its own coordinates."""

import re
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS

from geogwen.errors import InputError, warn
from geogwen.export.decoding import numbers
from geogwen.export.grid import Grid, gdal
from geogwen.export.grid_mapping import attribute, find_mapping, read_crs, unit_size
from geogwen.export.netcdf import Field
from geogwen.export.steps import is_time
from geogwen.export.uneven import EVEN, Spacing
from geogwen.prepare.columns import fold
from geogwen.prepare.coordinates import EAST_NAMES, NORTH_NAMES

_NEARLY_EVEN = 0.02  # of a cell. The Gaussian latitudes of climate models are off by up to 0.016.
_GAP = 3  # A step so many times the next is a hole in the axis, with nothing to interpolate from.


class _Direction(NamedTuple):
    """The marks by which a coordinate is known to run east, or north."""

    letter: str
    unit: str
    degree_names: tuple[str, ...]
    other_names: tuple[str, ...]

    def in_degrees(self, axis: Any) -> bool:
        """Say whether it is a true longitude, or latitude."""
        unit, standard = (fold(attribute(axis, key)) for key in ("units", "standard_name"))
        named = fold(axis.name) in self.degree_names and not standard.startswith(("grid", "proj"))
        return bool(re.fullmatch(self.unit, unit)) or standard == self.degree_names[0] or named

    def marks(self, axis: Any) -> bool:
        standard = fold(attribute(axis, "standard_name"))
        return (
            self.in_degrees(axis)
            or standard.startswith((f"projection_{self.letter}_", f"grid_{self.degree_names[0]}"))
            or fold(attribute(axis, "axis")) == self.letter
        )


_NORTH = _Direction("y", r"degrees?[_ ]?n(?:orth)?", NORTH_NAMES, ("y", "rlat", "northing"))
_EAST = _Direction("x", r"degrees?[_ ]?e(?:ast)?", EAST_NAMES, ("x", "rlon", "easting"))


class Layout(NamedTuple):
    """A variable's grid. Each pair is for its rows and its columns."""

    grid: Grid
    dimensions: tuple[str, ...]
    order: tuple[np.ndarray, ...]  # the index in the variable of each row, and of each column
    spacing: Spacing = EVEN


class _Line(NamedTuple):
    """The cells along one axis, in rising order."""

    order: np.ndarray
    centres: np.ndarray
    edges: np.ndarray
    is_even: bool


def locate(field: Field, on_earth: bool) -> Layout:
    """Return the layout. Longitude and latitude with no CRS are WGS 84, for a model on Earth."""
    mapping = find_mapping(field.array)
    is_plain = mapping.get("grid_mapping_name", "") == "latitude_longitude" or not mapping
    if not (axes := _find_axes(field.array, is_plain)):
        return _from_geotransform(field, mapping)
    if len(stated := _geotransform(mapping)) == 6 and stated[[2, 4]].all():
        raise InputError(
            f"The GeoTransform of {field.label} is tilted, but its axes are not, so it is not "
            "known where its cells lie. Export the original as a GeoTIFF. If the axes are right, "
            "remove that attribute."
        )
    north, east = axes
    crs = _axes_crs(field, mapping, north, east, on_earth)
    in_degrees = Grid(_for_gdal(crs), None, 0, 0).in_degrees
    rows, columns = (
        _line(field, axis, unit_size(field, axis, crs, mapping), in_degrees and axis is east, step)
        for axis, step in zip(axes, _stated_steps(mapping), strict=True)
    )
    height, width = len(rows.order), len(columns.order)
    (south, top), (west, right) = rows.edges[[0, -1]], columns.edges[[0, -1]]
    across, down = (right - west) / width, (south - top) / height
    grid = Grid(_for_gdal(crs), gdal().Affine(across, 0, west, 0, down, top), width, height)
    layout = Layout(grid, (*north.dims, *east.dims), (rows.order[::-1], columns.order))
    if rows.is_even and columns.is_even:
        return layout
    centres = (rows.centres[::-1] - top) / down, (columns.centres - west) / across
    edges = (rows.edges[::-1] - top) / down, (columns.edges - west) / across
    return layout._replace(spacing=Spacing(centres, edges))


def _find_axes(array: Any, prefer_degrees: bool) -> tuple[Any, Any] | None:
    """Return the coordinates that run north and east, which each have a dimension of their own."""
    lines = [c for c in array.coords.values() if c.ndim == 1 and c.dtype.kind in "iuf"]
    lines.sort(key=lambda axis: axis.name not in array.dims)
    found = []
    for way in (_NORTH, _EAST):
        degrees = [axis for axis in lines if prefer_degrees and way.in_degrees(axis)]
        marked = [axis for axis in lines if way.marks(axis)]
        named = [axis for axis in lines if fold(axis.name) in way.other_names]
        # The dimension's own coordinate comes before one that is only attached to it.
        others = sorted([*marked, *named], key=lambda axis: axis.name not in array.dims)
        found.append(next(iter([*degrees, *others]), None))
    # Axes that nothing marks are the last dimensions, in the order that CF recommends.
    taken = [axis.dims[0] for axis in found if axis is not None]
    spare = [name for name in array.dims if name not in taken]
    for side in (1, 0):
        if found[side] is None and spare:
            own = [axis for axis in lines if axis.name == spare[-1] and not is_time(axis)]
            found[side], spare = next(iter(own), None), spare[:-1]
    north, east = found
    return None if north is None or east is None or north.dims == east.dims else (north, east)


def _axes_crs(
    field: Field, mapping: dict[str, Any], north: Any, east: Any, on_earth: bool
) -> CRS | None:
    # Some programs call any axes longitude and latitude, so the values must agree.
    if not (_NORTH.in_degrees(north) and _EAST.in_degrees(east) and abs(north).max() <= 90.001):
        crs = read_crs(field, mapping, attribute(east, "units"))
        if crs is None and on_earth:
            raise _no_crs(field, north, east)
        return crs
    try:
        crs = read_crs(field, mapping, "")
    except InputError as error:
        if "rotated" in str(mapping.get("grid_mapping_name")):
            raise
        warn(f"The longitudes and latitudes of {field.label} are taken as WGS 84. {error}")
        crs = None
    if crs is None:
        return CRS(4326) if on_earth else None
    return crs.geodetic_crs if crs.is_projected else crs


def _no_crs(field: Field, north: Any, east: Any) -> InputError:
    named = attribute(field.array, "grid_mapping")
    remedy = "Assign it one, as with .rio.write_crs() of rioxarray."
    if named and not field.in_file:
        remedy = f'To keep its grid mapping {named!r}, open the file with decode_coords="all".'
    return InputError(
        f"There is no CRS in {field.label}, and {east.name!r} and {north.name!r} are not marked as "
        f"longitude and latitude, but the model has a CRS. {remedy}"
    )


def _line(field: Field, axis: Any, unit: float, is_longitude: bool, stated_step: float) -> _Line:
    given, name = axis.to_numpy().astype(float), f"In {field.label}, {axis.name!r}"
    if not len(given) or not np.isfinite(given).all() or len(np.unique(given)) < len(given):
        raise InputError(
            f"{name} is empty, or has missing or repeated values. Give each row and column one "
            "coordinate of its own."
        )
    moved = _joined(given * unit) if is_longitude else given * unit
    order = np.argsort(moved)
    centres, count = moved[order], len(order)
    edges = None
    if axis.name in field.bounds:
        sides = (field.bounds[axis.name].to_numpy() - given[:, None]) * unit + moved[:, None]
        edges = _stated_edges(sides[order], centres)
    if count == 1:
        if edges is None and not stated_step:
            raise InputError(
                f"{name} has one value, so the size of its cells is not known. Cut a wider area."
            )
        around = centres + np.array([-0.5, 0.5]) * stated_step
        return _Line(order, centres, around if edges is None else edges, True)
    step, steps = np.ptp(centres) / (count - 1), np.diff(centres)
    even = centres[0] + step * (np.arange(count + 1) - 0.5)
    is_single = (given.astype("float32") == given).all()
    largest = max(np.abs(given).max(), 360 * is_longitude)  # It may once have run to 360.
    rounding = is_single * unit * float(np.spacing(np.float32(largest)))
    if np.abs(centres - step / 2 - even[:-1]).max() <= _NEARLY_EVEN * step + rounding:
        return _Line(order, centres, even, True)
    if edges is None:
        jumps = np.abs(np.diff(np.log(steps)))
        if jumps.max() >= np.log(_GAP) - 1e-6:
            raise InputError(
                f"{name} is not evenly spaced, and has a gap beside "
                f"{given[order][jumps.argmax() + 1]:g}. Cut the grid to one side of it, or fill "
                "the gap with no-data, as with .reindex() in xarray."
            )
        edges = np.append(centres - np.r_[steps[0], steps] / 2, centres[-1] + steps[-1] / 2)
    return _Line(order, centres, edges, False)


def _joined(longitudes: np.ndarray) -> np.ndarray:
    """Return the longitudes as one run, also if the cells lie on both sides of the axis's seam."""
    rising = np.sort(longitudes)
    steps, outside = np.diff(rising), 360 - np.ptp(rising)
    if steps.max(initial=0) > _GAP * outside > 0:
        longitudes = longitudes + 360 * (longitudes <= rising[steps.argmax()])
    return longitudes - 360 * (longitudes.min() > 180)


def _stated_edges(bounds: np.ndarray, centres: np.ndarray) -> np.ndarray | None:
    """Return the cells' edges, if their bounds hold their centres and meet each other."""
    low, high = np.sort(bounds).T
    meet = np.abs(low[1:] - high[:-1]) <= _NEARLY_EVEN * (high - low)[1:]
    holds = (low <= centres) & (centres <= high) & (low < high)
    return np.append(low, high[-1]) if meet.all() and holds.all() else None


def _stated_steps(mapping: dict[str, Any]) -> np.ndarray:
    """Return the height and width of a cell in the GeoTransform, or zeros."""
    stated = _geotransform(mapping)
    return np.abs(stated[[5, 1]]) if len(stated) == 6 else np.zeros(2)


def _geotransform(mapping: dict[str, Any]) -> np.ndarray:
    stated = mapping.get("GeoTransform")
    return numbers(stated.split() if isinstance(stated, str) else stated)


def _from_geotransform(field: Field, mapping: dict[str, Any]) -> Layout:
    """Return the layout of a grid with no axes, as GDAL and rioxarray store a tilted one."""
    array, stated = field.array, _geotransform(mapping)
    if len(stated) != 6 or array.ndim < 2:
        curved = any(axis.ndim > 1 for axis in array.coords.values())
        fault = "is a curved grid" if curved else "does not say where its cells lie"
        raise InputError(
            f"{field.label} {fault}: of its dimensions {list(array.dims)}, one must have "
            "coordinates that run east, and one north. Name them x and y, or lon and lat. Resample "
            "a curved grid first, as with gdalwarp."
        )
    height, width = array.shape[-2:]
    crs = _for_gdal(read_crs(field, mapping, ""))
    grid = Grid(crs, gdal().Affine.from_gdal(*stated), width, height)
    rows = np.arange(height)[:: -1 if field.by_gdal else 1]  # GDAL stores the last row first.
    return Layout(grid, array.dims[-2:], (rows, np.arange(width)))


def _for_gdal(crs: CRS | None) -> Any:
    return crs and gdal("crs").CRS.from_wkt(crs.to_wkt())
