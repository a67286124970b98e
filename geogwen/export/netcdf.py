"""What GDAL leaves to its caller in a NetCDF file: the variable, the step and the axes."""

import datetime
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from geogwen.errors import InputError, require, suggest, warn
from geogwen.export.grid import Grid, gdal
from geogwen.prepare.columns import fold, match_column
from geogwen.prepare.coordinates import EAST_NAMES, NORTH_NAMES
from geogwen.prepare.times import Clock

# GDAL has a band for each step, and tags it with the value of each dimension.
_STEP = "NETCDF_DIM_"
_TIME_NAMES = ("time", "t", "date", "year", "month")
_DATE = re.compile(r"\d{4}(?:-\d\d){0,2}")


def variable_address(file: Any, path: Path, wanted: str, column: str) -> str:
    """Return GDAL's name for the wanted variable, or the one like the column, or the only one."""
    if not file.subdatasets:
        names = [file.tags(1)["NETCDF_VARNAME"]] if file.count else []
    else:
        names = [address.rpartition(":")[2].lstrip("/") for address in file.subdatasets]
    # Bounds and coordinates of cells have two dimensions too.
    names = [name for name in names if not re.search(r"(?:bnds|bounds)$", name)]
    names = [name for name in names if fold(name) not in EAST_NAMES + NORTH_NAMES] or names
    sought = wanted or column
    stems = [name for name in names if match_column(sought, [name.rpartition("/")[2]])]
    found = match_column(sought, names) or stems or ([] if wanted else names)
    if len(found) != 1:
        raise InputError(
            f"{path.name} has no grid named {sought!r}. {suggest(sought, names)} Name the "
            f"variable after the file, as in {path.name}/{next(iter(names), 'name')}."
        )
    return _address(path, f"/{found[0]}" if "/" in str(found[0]) else str(found[0]))


def _address(path: Path, variable: str) -> str:
    return f'NETCDF:"{path.absolute()}":{variable}'


def _attribute(raster: Any, variable: str, name: str) -> str:
    """Return an attribute of a variable, in whichever group that is, or "" if it has none."""
    tags = {key.rpartition("/")[2]: value for key, value in raster.tags().items()}
    return str(tags.get(f"{variable}#{name}", ""))


def missing_value(raster: Any) -> str | None:
    """Return the code that GDAL overlooks beside a _FillValue of NaN, which xarray adds."""
    is_overlooked = raster.nodata is not None and np.isnan(raster.nodata)
    return raster.tags(1).get("missing_value") if is_overlooked else None


def time_dimension(raster: Any) -> str | None:
    for name in _dimensions(raster):
        if " since " in _attribute(raster, name, "units") or fold(name) in _TIME_NAMES:
            return name
    return None


def _dimensions(raster: Any) -> list[str]:
    return [key.removeprefix(_STEP) for key in raster.tags(1) if key.startswith(_STEP)]


def choose_band(raster: Any, label: str, steps: dict[str, Any], time: Any) -> int:
    """Return the band at these steps. `time` serves if they name none. `label` is file/variable."""
    clock = time_dimension(raster)
    known = {fold(name): name for name in _dimensions(raster)} | ({"time": clock} if clock else {})
    if odd := [name for name in steps if fold(name) not in known]:
        hint = suggest(odd[0], known) if known else "It has only one step."
        raise InputError(f"{label} has no dimension {odd[0]!r}. {hint}")
    wanted = {known[fold(name)]: value for name, value in steps.items()}
    chosen = np.ones(raster.count, bool)
    for name in _dimensions(raster):
        values = _values(raster, name)
        distinct, given = list(dict.fromkeys(values)), wanted.get(name)
        if given is None and name == clock:
            given = time
        found = distinct if given is None else _matching(distinct, given)
        if not found and len(distinct) == 1 and name not in wanted:  # Heights have a date too.
            warn(f"{label} is for {distinct[0]} only, and is used for {given} as well.")
        elif len(found) == 1:
            chosen &= np.array(values) == found[0]
        else:
            raise _unsettled(label, "time" if name == clock else name, given, found or distinct)
    if chosen.sum() != 1:
        raise InputError(f"{label} has {chosen.sum()} grids for that step. Export the one to use.")
    return int(chosen.argmax()) + 1


def _unsettled(label: str, name: str, given: Any, values: list[str]) -> InputError:
    listed = ", ".join(values if len(values) < 6 else [*values[:3], "...", values[-1]])
    fault = f"{label} needs one {name} to be chosen"
    if given is not None:
        fault = f"In {label}, {str(given)!r} does not pick out one {name}"
    option = "with time= or " if name == "time" else ""
    return InputError(
        f"{fault}. It has {listed}. Name one {option}in the path, as in "
        f"'{label}/{name}={values[0]}'."
    )


def _values(raster: Any, dimension: str) -> list[str]:
    """Return each band's place on a dimension: as a date, in the file's calendar, or a number."""
    texts = [raster.tags(band)[_STEP + dimension] for band in raster.indexes]
    if " since " in (units := _attribute(raster, dimension, "units")):
        cftime = require("cftime", "raster", "Reading the times of a NetCDF file")
        calendar = _attribute(raster, dimension, "calendar") or "standard"
        # Some units, such as "months since", have no fixed length, and so no dates.
        with suppress(ValueError, OverflowError):
            dates = cftime.num2date(np.array(texts, float), units, calendar)
            half = datetime.timedelta(seconds=0.5)
            return [(date + half).strftime("%Y-%m-%d %H:%M:%S") for date in dates]
    return texts


def _matching(values: list[str], given: Any) -> list[str]:
    """Return the values that a number or a time means. A year, month or day means all within it."""
    text = str(given).strip()
    with suppress(ValueError):
        return [value for value in values if np.isclose(float(value), float(text), 1e-7, 0)]
    text = text.removesuffix(".0")
    if not _DATE.fullmatch(text) and text not in values:
        with suppress(InputError):
            seconds = round(86400 * Clock("dates").values(text)[0])
            text = str(np.datetime64(seconds, "s")).replace("T", " ")
    for start in (text, str(given), text.removesuffix(" 00:00:00")):  # Dates arrive as midnight.
        if found := [value for value in values if re.match(rf"{re.escape(start)}(?!\d)", value)]:
            return found
    return []


def locate(raster: Any, path: Path, on_earth: bool) -> Grid:
    """Return the grid. Longitude and latitude with no CRS are WGS 84, if the model is on Earth."""
    grid = Grid(raster.crs, raster.transform, raster.width, raster.height)
    east, north = (_axis(raster, path, *kind) for kind in [("e", EAST_NAMES), ("n", NORTH_NAMES)])
    if east is not None and north is not None and (not grid.crs or grid.in_degrees):
        crs = grid.crs or (gdal("crs").CRS.from_epsg(4326) if on_earth else None)
        t = grid.transform
        # GDAL takes the last dimension for longitude, and overlooks uneven steps of up to 0.1°.
        for transform in (t, type(t)(t.d, t.e, t.f, t.a, t.b, t.c)):
            if _has_centres((found := grid._replace(crs=crs, transform=transform)), east, north):
                return found
    elif not grid.transform.is_identity:
        return grid
    raise InputError(
        f"The cells of {path.name} are not evenly spaced, or its last two dimensions do not say "
        "where they lie. Put those of the map last, or resample it to a regular grid, as with "
        "gdalwarp."
    )


def _axis(raster: Any, path: Path, letter: str, names: tuple[str, ...]) -> np.ndarray | None:
    """Return the longitudes or latitudes, which are known by their unit or their name."""
    units = rf"degrees?_?{letter}(?:ast|orth)?"
    marked = [
        key.removesuffix("#units")
        for key, value in raster.tags().items()
        if key.endswith("#units") and re.fullmatch(units, fold(value))
    ]
    named = [spelled for name in names for spelled in (name, name.title(), name.upper())]
    for name in marked or ([] if raster.crs else named):
        with suppress(OSError), gdal().open(_address(path, name)) as axis:
            if 1 in axis.shape:
                return np.asarray(axis.read(1).ravel() * axis.scales[0] + axis.offsets[0], float)
    return None


def _has_centres(grid: Grid, east: np.ndarray, north: np.ndarray) -> bool:
    """Say whether the grid's cells are at these coordinates, to within a quarter of a cell."""
    grid = grid.upright()
    if (grid.width, grid.height) != (len(east), len(north)):
        return False
    x, _ = grid.position(0, np.arange(grid.width) + 0.5)
    _, y = grid.position(np.arange(grid.height) + 0.5, 0)
    across = (np.sort(np.unwrap(east, period=360)) - np.sort(x) + 180) % 360 - 180
    down = np.sort(north) - np.sort(y)
    t = grid.transform
    return bool(np.abs(across).max() < abs(t.a) / 4 and np.abs(down).max() < abs(t.e) / 4)
