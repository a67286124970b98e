"""Covariates read from rasters, a window at a time, on the grid of the first."""

from collections.abc import Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from geogwen.errors import InputError, suggest, warn
from geogwen.export.bands import Band, find_band
from geogwen.export.copying import copied
from geogwen.export.decoding import is_array
from geogwen.export.grid import Grid, Window
from geogwen.export.raster import MAX_CELLS
from geogwen.export.resampling import footprint, resampled
from geogwen.export.steps import When
from geogwen.export.uneven import EVEN
from geogwen.files.safely import as_path
from geogwen.fitting.outcome import Fit
from geogwen.prepare.columns import find_column, fold, match_column, to_numbers

if TYPE_CHECKING:
    from xarray import DataArray

Sources = Mapping[str, "str | PathLike[str] | DataArray"]

_RASTER_ENDINGS = (".tif", ".tiff", ".vrt", ".img", ".asc", ".jp2", ".bil", ".nc", ".nc4")


def refuse_raster(places: object) -> None:
    if isinstance(places, str | PathLike) and Path(places).suffix.lower() in _RASTER_ENDINGS:
        name = Path(places).name
        raise InputError(
            f"{name} is a raster, and places are points or polygons. To predict on its cells, use "
            f'to_raster("out.tif", covariates={{"column": "{name}"}}), or geogwen predict with '
            f"--covariates column={name}."
        )


class Covariates:
    """The open rasters. `files` closes them."""

    def __init__(self, fit: Fit, sources: Sources, time: Any, files: ExitStack) -> None:
        on_earth, when = fit.data.space.crs is not None, When(time, fit.data.clock)
        self.bands = {
            name: find_band(name, source, when, on_earth, files)
            for name, source in _match_columns(fit, sources).items()
        }
        for band in self.bands.values():
            _check_crs(fit, band)
        self.grid = _output_grid(next(iter(self.bands.values())))
        self._values, self._footprints = {}, {}
        for name, band in self.bands.items():
            stored = copied(band, self.grid, files)
            self._values[name] = resampled(stored, self.grid, _resampling(fit, name), files)
            self._footprints[name] = footprint(stored, self.grid, files)

    def read(self, window: Window) -> dict[str, np.ndarray]:
        """Return each covariate, with NaN for no-data."""
        return {name: self._read(name, window) for name in self.bands}

    def count_beyond(self, values: dict[str, np.ndarray], window: Window) -> dict[str, int]:
        """Return how many of the first raster's values are lost beyond the edge of each other."""
        wanted = np.isfinite(next(iter(values.values())))
        lost = {name: wanted & np.isnan(band) for name, band in values.items()}
        return {
            name: int((cells & (self._footprints[name](window) != 1)).sum())
            for name, cells in lost.items()
            if cells.any()
        }

    def _read(self, name: str, window: Window) -> np.ndarray:
        try:
            return self._values[name](window)
        except OSError as error:
            raise InputError(
                f"{self.bands[name].name}, the raster of {name!r}, is damaged. Export it "
                f"again. GDAL says: {error.__cause__ or error}"
            ) from None


def complete_cells(values: dict[str, np.ndarray], window: Window) -> pd.DataFrame:
    """Return the cells that have every covariate, indexed by their row and column."""
    complete = np.all([np.isfinite(band) for band in values.values()], axis=0)
    row, column = np.nonzero(complete)
    (top, bottom), (left, right) = window
    index = pd.MultiIndex([range(top, bottom), range(left, right)], [row, column])
    return pd.DataFrame({name: band[complete] for name, band in values.items()}, index)


def category_levels(fit: Fit, name: str) -> list[str]:
    """Return the levels of a column that the formula takes as a category, or none."""
    spellings = (fold(name), fold(f"C({name})"))
    levels = fit.data.terms.levels
    return next((levels[text] for text in levels if fold(text) in spellings), [])


def _output_grid(first: Band) -> Grid:
    grid = first.grid.upright()
    if grid.width * grid.height > MAX_CELLS:
        raise InputError(
            f"The first raster has {grid.width * grid.height:,} cells, and the limit is "
            f"{MAX_CELLS:,}. Clip it to the study area, or put a coarser one first."
        )
    if first.spacing is not EVEN:
        warn(
            f"The cells of {first.name} are not evenly spaced, and a GeoTIFF's must be. It is "
            "resampled to as many even cells over the same area. To choose the cells, put another "
            "raster first."
        )
    return grid


def _resampling(fit: Fit, name: str) -> str:
    """Counts keep their total. No value lies between categories, or between 0 and 1."""
    if fold(name) == fold(fit.options.trials or fit.options.exposure or ""):
        return "sum"
    classes = category_levels(fit, name) or np.isin(fitted_values(fit, name), (0, 1)).all()
    return "nearest" if classes else "bilinear"


def fitted_values(fit: Fit, name: str) -> np.ndarray:
    return to_numbers(find_column(fit.data.layer, name))[fit.data.used]


def _match_columns(fit: Fit, sources: Mapping[str, Any]) -> dict[str, Any]:
    """Return each path or DataArray under the name that the model has for its column."""
    pairs = sources.items() if isinstance(sources, Mapping) else ()
    if not pairs or not all(isinstance(one, str | PathLike) or is_array(one) for _, one in pairs):
        raise InputError(
            'covariates= takes a raster file for each column, or an xarray DataArray: {"height": '
            '"dem.tif", "heat": dataset["t2m"]}.'
        )
    options, (_, needed) = fit.options, fit.data.terms.absent_columns(pd.DataFrame())
    known = [*needed, *filter(None, [options.trials, options.exposure, options.weights])]
    found: dict[str, Any] = {}
    for given, source in pairs:
        if not (matches := match_column(given, known)):
            raise InputError(
                f"covariates= names {given!r}, which is not a column that the model needs. "
                f"{suggest(given, known)}"
            )
        if (name := str(matches[0])) in found:
            raise InputError(f"covariates= names {name!r} twice. Give it one raster.")
        found[name] = source if is_array(source) else as_path(source)
    if lacking := [name for name in needed if not match_column(name, found)]:
        raise InputError(
            f"covariates= has no raster for {lacking}. Give one for each, or fit a model without "
            "those columns."
        )
    return found


def _check_crs(fit: Fit, band: Band) -> None:
    own, raster = fit.data.space.crs, band.grid
    if own is None and raster.crs:
        raise InputError(
            f"{band.name} has a CRS, but the model was fitted without one, so they cannot be lined "
            "up. Fit it again with crs=."
        )
    if own is not None and not raster.crs:
        raise InputError(
            f"{band.name} has no CRS, but the model has one. Assign the raster its CRS in your GIS."
        )
    if own is not None and (theirs := CRS(raster.crs.to_wkt())) != own:
        try:
            Transformer.from_crs(theirs, own)
        except ProjError:
            raise InputError(
                f"{band.name} is in {theirs.name}, which cannot be turned into the model's "
                f"{own.name}. Give all layers in one CRS."
            ) from None
