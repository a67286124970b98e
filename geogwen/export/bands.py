"""From a covariate's path to one band of a raster."""

import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from geogwen.errors import InputError, suggest
from geogwen.export import netcdf
from geogwen.export.grid import Grid, gdal
from geogwen.prepare.columns import fold


class Band(NamedTuple):
    path: Path
    address: str  # what GDAL opens
    number: int
    grid: Grid
    scale: float
    offset: float
    timed: bool = False  # it is a step in time
    missing: str | None = None  # a code for no-data that GDAL does not know


def find_band(column: str, given: Path, time: Any, on_earth: bool) -> Band:
    """The path may go on to name a band or a variable, and its steps: air.nc/air/level=850."""
    if spelled := re.fullmatch(r'NETCDF:"?(.+?)"?:([^:]+)', str(given), re.IGNORECASE):
        given = Path(f"{spelled[1]}/{spelled[2]}")  # as GDAL's tools write it
    path = given if os.path.exists(given) else next(filter(os.path.isfile, given.parents), None)
    if path is None:
        raise InputError(
            f"There is no file {str(given)!r}, the raster of {column!r}. Check the name."
        )
    parts = given.relative_to(path).parts
    try:
        # A NetCDF file as a whole has no position, so each band's is checked instead.
        with warnings.catch_warnings(
            action="ignore", category=gdal("errors").NotGeoreferencedWarning
        ):
            return _band(column, path, parts, time, on_earth)
    except OSError as error:
        raise InputError(
            f"{path.name}, given for {column!r}, cannot be read as a raster. Export it as a "
            f"GeoTIFF. GDAL says: {error}"
        ) from None


def _band(column: str, path: Path, parts: tuple[str, ...], time: Any, on_earth: bool) -> Band:
    address = str(path.absolute())
    with gdal().open(address) as raster:
        if raster.driver != "netCDF":
            grid = _grid(raster, column, path)
            number = _band_number(raster, column, path, "/".join(parts))
            return Band(path, address, number, grid, *_packing(raster, number))
        wanted = "/".join(part for part in parts if "=" not in part)
        address = netcdf.variable_address(raster, path, wanted, column)
    with gdal().open(address) as raster:
        grid = netcdf.locate(raster, path, on_earth)
        steps = dict(part.split("=", 1) for part in parts if "=" in part)
        label = f"{path.name}/{address.rpartition(':')[2].lstrip('/')}"
        number = netcdf.choose_band(raster, label, steps, time)
        timed = netcdf.time_dimension(raster) is not None
        missing = netcdf.missing_value(raster)
        return Band(path, address, number, grid, *_packing(raster, number), timed, missing)


def _packing(raster: Any, number: int) -> tuple[float, float]:
    return raster.scales[number - 1], raster.offsets[number - 1]


def _grid(raster: Any, column: str, path: Path) -> Grid:
    if raster.transform.is_identity:
        raise InputError(
            f"{path.name}, the raster of {column!r}, does not say where its cells lie. Export it "
            "from your GIS as a GeoTIFF with one band."
        )
    return Grid(raster.crs, raster.transform, raster.width, raster.height)


def _band_number(raster: Any, column: str, path: Path, wanted: str) -> int:
    """Return the wanted band, or the one that is named like the column, or the only one."""
    names = [text or str(number) for number, text in enumerate(raster.descriptions, 1)]
    named = [i for i, text in enumerate(names, 1) if fold(text) == fold(wanted or column)]
    if len(named) == 1:
        return named[0]
    if not wanted and [kind.name for kind in raster.colorinterp][1:] in ([], ["alpha"]):
        return 1
    raise InputError(
        f"{path.name} has {raster.count} bands, and none is named {wanted or column!r} alone. "
        f"{suggest(wanted or column, names)} Name the band after the file, as in "
        f"{path.name}/{names[0]}."
    )
