"""From a covariate's path, or its DataArray, to one band of a raster."""

import os
import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from geogwen.errors import InputError, suggest
from geogwen.export.axes import Layout, locate
from geogwen.export.decoding import Values
from geogwen.export.grid import Grid, gdal
from geogwen.export.netcdf import Field, array_field, is_netcdf, open_field
from geogwen.export.steps import When, choose_steps
from geogwen.export.uneven import EVEN, Spacing
from geogwen.prepare.columns import fold


class Band(NamedTuple):
    name: str  # in messages
    path: Path | None
    grid: Grid
    scale: float
    offset: float
    address: str = ""  # what GDAL opens
    number: int = 1
    timed: bool = False  # it is a step in time
    spacing: Spacing = EVEN
    array: tuple[Values, Layout] | None = None  # what xarray reads, if there is no address


def find_band(column: str, given: Any, when: When, on_earth: bool, files: ExitStack) -> Band:
    """A path may go on to name a band or a variable, and its steps: air.nc/air/level=850."""
    if not isinstance(given, Path):
        field = array_field(given, column)
        source = str(given.encoding.get("source", ""))
        path = Path(source) if os.path.isfile(source) else None
        return _array_band(field, field.label, path, {}, when, on_earth)
    if spelled := re.fullmatch(r'NETCDF:"?(.+?)"?:([^:]+)', str(given), re.IGNORECASE):
        given = Path(f"{spelled[1]}/{spelled[2]}")  # as GDAL's tools write it
    path = given if os.path.exists(given) else next(filter(os.path.isfile, given.parents), None)
    if path is None:
        raise InputError(
            f"There is no file {str(given)!r}, the raster of {column!r}. Check the name."
        )
    parts = given.relative_to(path).parts
    try:
        if not is_netcdf(path):
            return _raster_band(column, path, "/".join(parts))
    except OSError as error:
        raise InputError(
            f"{path.name}, given for {column!r}, cannot be read as a raster. Export it as a "
            f"GeoTIFF. The reader says: {error}"
        ) from None
    wanted, steps = _split(parts)
    field = open_field(path, wanted, column, files)
    return _array_band(field, path.name, path, steps, when, on_earth)


def _split(parts: tuple[str, ...]) -> tuple[str, dict[str, str]]:
    """Return the variable and the steps in a path. A step may hold slashes: time=13/10/2014."""
    names: list[str] = []
    steps: list[str] = []
    for part in parts:
        if "=" in part:
            steps.append(part)
        elif steps and (names or part[0].isdigit()):
            steps[-1] += f"/{part}"
        else:
            names.append(part)
    return "/".join(names), dict(step.split("=", 1) for step in steps)


def _array_band(
    field: Field, name: str, path: Path | None, steps: dict[str, str], when: When, on_earth: bool
) -> Band:
    if field.array.dtype.kind not in "biuf":
        raise InputError(
            f"The values of {field.label} are not numbers, but {field.array.dtype}. Give numbers, "
            "and codes for categories."
        )
    layout = locate(field, on_earth)
    chosen, timed = choose_steps(field, layout.dimensions, steps, when)
    values = Values(field.array.variable.isel(chosen), field.label)
    band = Band(name, path, layout.grid, values.scale, values.offset)
    return band._replace(timed=timed, spacing=layout.spacing, array=(values, layout))


def _raster_band(column: str, path: Path, wanted: str) -> Band:
    address, unplaced = str(path.absolute()), gdal("errors").NotGeoreferencedWarning
    with (
        warnings.catch_warnings(action="ignore", category=unplaced),  # `_grid` refuses those.
        gdal().open(address) as raster,
    ):
        grid, number = _grid(raster, column, path), _band_number(raster, column, path, wanted)
        scale, offset = raster.scales[number - 1], raster.offsets[number - 1]
    return Band(path.name, path, grid, scale, offset, address, number)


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
