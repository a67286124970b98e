"""The CRS of a NetCDF variable, and the size of its axes' units."""

import re
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertConformalConic1SPConversion
from pyproj.exceptions import CRSError

from geogwen.errors import InputError
from geogwen.export.decoding import numbers
from geogwen.export.netcdf import Field
from geogwen.prepare.columns import fold

_WHOLE = ("crs_wkt", "spatial_ref")  # attributes that hold all of a CRS
_METRES = {
    r"m|met(?:er|re)s?": 1.0,
    r"km|kilomet(?:er|re)s?": 1000.0,
    r"ft|feet|foot|international.f(?:oo|ee)t": 0.3048,
    r"us.survey.f(?:oo|ee)t|us.ft|ftus": 1200 / 3937,
}
_FARTHEST_ORIGIN = 7e7  # metres. False eastings that start with a zone's number come near it.


def attribute(variable: Any, name: str) -> str:
    """Return an attribute as text, or "". xarray moves those that it has used to the encoding."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()


def find_mapping(array: Any) -> dict[str, Any]:
    """Return the attributes of the grid mapping, or none."""
    # The long form gives each mapping its coordinates: "osgb: x y wgs84: lat lon".
    text = attribute(array, "grid_mapping")
    pairs = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))*)", text)
    named = [name for name, axes in pairs if set(axes.split()) & set(array.dims)] or [text]
    # After arithmetic, the mapping can be a coordinate that no attribute names.
    marks = {*_WHOLE, "grid_mapping_name"}
    others = [name for name, found in array.coords.items() if marks & found.attrs.keys()]
    for name in [named[0].rpartition("/")[2], *(others if len(others) == 1 else [])]:
        if name in array.coords:
            return dict(array.coords[name].attrs)
    return {}


def read_crs(field: Field, mapping: dict[str, Any], unit: str) -> CRS | None:
    """Return the CRS that a variable states. `unit` is that of its axes."""
    mapping = {key: np.asarray(value).tolist() for key, value in mapping.items()}
    whole = [mapping.get(key) for key in (*_WHOLE, "srid")]
    try:
        if text := next(filter(None, whole), None):
            return CRS(text)
        if "grid_mapping_name" in mapping:
            return _from_parameters(mapping, _metres(unit) or 1)
    except (CRSError, KeyError, TypeError, ValueError) as error:
        fault = f"It lacks {error}" if isinstance(error, KeyError) else f"pyproj says: {error}"
        raise InputError(
            f"The grid mapping of {field.label} cannot be read. Give it a crs_wkt, as "
            f".rio.write_crs() of rioxarray does. {fault}."
        ) from None
    try:
        return CRS(attribute(field.array, "crs"))
    except CRSError:  # It is no CF attribute, so it may be absent or hold anything.
        return None


def _from_parameters(mapping: dict[str, Any], metres: float) -> CRS:
    """Return the CRS, once its parameters have the form in which pyproj reads them rightly."""
    origin = {key: float(mapping.get(key, 0)) for key in ("false_easting", "false_northing")}
    # CF has the false origin in the axes' unit. Where that is impossible, it is in metres.
    factor = metres if max(map(abs, origin.values())) * metres < _FARTHEST_ORIGIN else 1
    mapping = mapping | {key: value * factor for key, value in origin.items()}
    parallels = numbers(mapping.get("standard_parallel")).tolist()
    if "conic" in mapping["grid_mapping_name"] and len(parallels) == 1:
        mapping["standard_parallel"] = 2 * parallels  # With one, it misplaces the origin or cone.
    if "semi_major_axis" in mapping and not (
        mapping.get("semi_minor_axis") or mapping.get("inverse_flattening")
    ):
        mapping["earth_radius"] = mapping.pop("semi_major_axis")  # Or it would take WGS 84.
        mapping.pop("inverse_flattening", None)
    if mapping["grid_mapping_name"] == "lambert_conformal_conic" and not parallels:
        return _scaled_cone(mapping)
    crs = CRS.from_cf(mapping)
    return CRS(4326) if crs.equals(4326, ignore_axis_order=True) else crs


def _scaled_cone(mapping: dict[str, Any]) -> CRS:
    """Return a conic CRS that has a scale in place of parallels, as GDAL writes it."""
    names = ["latitude_of_projection_origin", "longitude_of_central_meridian", "false_easting"]
    names += ["false_northing", "scale_factor_at_projection_origin"]
    cone = LambertConformalConic1SPConversion(*(mapping[name] for name in names))
    earth = CRS.from_cf(mapping | {"grid_mapping_name": "latitude_longitude"})
    return ProjectedCRS(cone, geodetic_crs=earth)


def _metres(unit: str) -> float | None:
    """Return the length of a unit such as "km" or "100 km", or None if it is not known."""
    parts = re.fullmatch(r"(\d+\.?\d*)? ?(.*)", fold(unit))
    for pattern, metres in _METRES.items():
        if parts and re.fullmatch(pattern, parts[2]):
            return float(parts[1] or 1) * metres
    return None


def unit_size(field: Field, axis: Any, crs: CRS | None, mapping: dict[str, Any]) -> float:
    """Return the unit of an axis, in the unit of the CRS."""
    unit = fold(attribute(axis, "units"))
    if crs is None or unit in ("", "1", "unknown"):
        return 1
    own, metres = crs.axis_info[0].unit_conversion_factor, _metres(unit)
    radians = {"rad": 1, "radian": 1, "microradian": 1e-6}.get(unit.removesuffix("s"))
    if radians and crs.is_geographic:
        return radians / own
    if radians and "perspective_point_height" in mapping:  # a satellite's angles of view
        return radians * float(mapping["perspective_point_height"]) / own
    if metres and not crs.is_geographic:
        # GDAL writes "m" for most other units too, so then the CRS has the last word.
        return 1 if metres == 1 or np.isclose(metres, own, 1e-5) else metres / own
    if unit.startswith(("deg", "°")) or (crs.is_geographic and not metres):
        return 1
    raise InputError(
        f"In {field.label}, {axis.name!r} is in {unit!r}, which does not suit its CRS. Correct the "
        f"CRS, or give the axis in {crs.axis_info[0].unit_name} and set its units to that."
    )
