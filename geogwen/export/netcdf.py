"""One variable with its coordinates, from a NetCDF file that xarray opens or from a DataArray."""

import mmap
import os
import posixpath
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from geogwen.errors import InputError, suggest
from geogwen.export.decoding import decoded, netcdf4, xarray
from geogwen.prepare.columns import fold, match_column
from geogwen.prepare.coordinates import EAST_NAMES, NORTH_NAMES

_HDF5 = b"\x89HDF"  # how a NetCDF-4 file starts
_OTHER_HDF5 = (".bag", ".h5", ".he5", ".kea")  # GDAL has drivers for these.


class Field(NamedTuple):
    """A variable of a file, or a user's own DataArray."""

    array: Any
    label: str  # its name in messages
    bounds: dict[str, Any]  # by the name of their coordinate. A DataArray cannot hold them.
    in_file: bool = False
    by_gdal: bool = False  # GDAL wrote the file.


def is_netcdf(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        start = file.read(4)
    is_classic = start in (b"CDF\x01", b"CDF\x02", b"CDF\x05")
    return is_classic or (start == _HDF5 and path.suffix.lower() not in _OTHER_HDF5)


def array_field(array: Any, column: str) -> Field:
    """Return a user's DataArray, which may have been opened with or without decoding."""
    axes = {name: decoded(axis.variable) for name, axis in array.coords.items() if axis.ndim == 1}
    packed = {name: axis for name, axis in axes.items() if "scale_factor" in axis.encoding}
    label = f"the DataArray {column if array.name is None else array.name!r}"
    return Field(array.assign_coords(packed), label, {})


def open_field(path: Path, wanted: str, column: str, files: ExitStack) -> Field:
    """Return the wanted variable, or the one named like the column, or the only one."""
    try:
        root = files.enter_context(_open(path))
        variables = _variables(root, root)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path.name}, given for {column!r}, cannot be read as NetCDF. Download or export it "
            f"again. The reader says: {error}"
        ) from None
    stored = sum(variable.nbytes for variable in variables.values() if variable.dtype.kind != "O")
    if root.disk_format == "NETCDF3" and stored > path.stat().st_size:  # It would give zeros.
        raise InputError(
            f"{path.name}, given for {column!r}, is cut short. Download or export it again."
        )
    name = _choose(variables, path, wanted, column)
    coordinates, bounds = _coordinates(variables, f"/{name}")
    array = xarray().DataArray(variables[f"/{name}"], coordinates)
    array.encoding = variables[f"/{name}"].encoding
    return Field(array, f"{path.name}/{name}", bounds, True, "GDAL" in root.ncattrs())


def _open(path: Path) -> Any:
    """Open the file apart from any other handle that this process has on it.

    HDF5 shares state between handles of one path, and if the file holds text, closing one can
    crash Python. A mapping of the file is a file of its own to HDF5, and is still read on demand.
    """
    with path.open("rb") as file:
        if file.read(4) != _HDF5:
            return netcdf4().Dataset(path.absolute())
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return netcdf4().Dataset("mapped", memory=mapped)


def _variables(root: Any, group: Any) -> dict[str, Any]:
    """Return the variables in and below a group, by their full names."""
    # Only what is used gets decoded, so that a fault in another variable does no harm.
    raw = ["mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "cache"]
    store = xarray().backends.NetCDF4DataStore(root, group.path)
    dataset = xarray().open_dataset(store, engine="store", **dict.fromkeys(raw, False))
    found = {posixpath.join(group.path, name): one for name, one in dataset.variables.items()}
    for inner in group.groups.values():
        found |= _variables(root, inner)
    return found


def _choose(variables: dict[str, Any], path: Path, wanted: str, column: str) -> str:
    grids = [
        name.lstrip("/")
        for name, variable in variables.items()
        if variable.ndim > 1 and variable.dtype.kind in "biuf"
    ]
    if not grids:
        raise InputError(
            f"{path.name}, given for {column!r}, has no variable with two dimensions, so it holds "
            "no map. Give a file with a grid."
        )
    sought, names = wanted or column, _of_data(variables, grids) or grids
    stems = [name for name in grids if match_column(sought, [posixpath.basename(name)])]
    found = match_column(sought, grids) or stems or ([] if wanted else names)
    if len(found) != 1:
        raise InputError(
            f"{path.name} has no grid named {sought!r}. {suggest(sought, names)} Name the "
            f"variable after the file, as in {path.name}/{names[0]}."
        )
    return str(found[0])


def _of_data(variables: dict[str, Any], grids: list[str]) -> list[str]:
    """Return the grids that are neither the bounds nor the coordinates of cells."""
    attached = {
        _resolve(variables, name, reference)
        for name, variable in variables.items()
        for key in ("bounds", "climatology", "coordinates")
        for reference in str(variable.attrs.get(key, "")).split()
    }
    return [
        name
        for name in grids
        if f"/{name}" not in attached
        and not (name.endswith(("bnds", "bounds")) or _is_lon_or_lat(name))
    ]


def _is_lon_or_lat(name: str) -> bool:
    return fold(posixpath.basename(name)) in EAST_NAMES + NORTH_NAMES


def _resolve(variables: dict[str, Any], owner: str, reference: object) -> str | None:
    """Return the variable that another refers to: in its group, or in the nearest one above."""
    for group in Path(owner).parents:
        name = posixpath.normpath(posixpath.join(group.as_posix(), str(reference)))
        if name in variables:
            return name
    return None


def _coordinates(variables: dict[str, Any], owner: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a variable's coordinates and grid mapping, and the bounds of those that have any."""
    variable = variables[owner]
    listed = " ".join(str(variable.attrs.get(key, "")) for key in ("coordinates", "grid_mapping"))
    unlisted = map(posixpath.basename, filter(_is_lon_or_lat, variables))
    coordinates, bounds = {}, {}
    for reference in [*unlisted, *listed.replace(":", " ").split(), *variable.dims]:
        if (name := _resolve(variables, owner, reference)) in (None, owner):
            continue
        found, short = variables[str(name)], posixpath.basename(reference)
        if found.sizes.items() <= variable.sizes.items():
            coordinates[short] = decoded(found)
        elif found.size == 1 and short not in variable.dims:  # as some programs store a mapping
            coordinates[short] = found.squeeze()
        sides = _resolve(variables, str(name), found.attrs.get("bounds", ""))
        if sides and variables[sides].shape == (*found.shape, 2):
            bounds[short] = decoded(variables[sides])
    return coordinates, bounds
