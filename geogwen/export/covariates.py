"""Covariates read from rasters, a window at a time, on the grid of the first."""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from geogwen.errors import InputError, require, suggest
from geogwen.fitting.outcome import Fit
from geogwen.prepare.columns import find_column, fold, match_column, to_numbers

Window = tuple[tuple[int, int], tuple[int, int]]  # the first and the end row; the same of columns
Sources = Mapping[str, str | PathLike[str]]

_RASTER_ENDINGS = (".tif", ".tiff", ".vrt", ".img", ".asc", ".jp2", ".bil")
_FLAT = 'LOCAL_CS["flat",UNIT["metre",1]]'  # GDAL resamples only between grids that have a CRS.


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

    def __init__(self, fit: Fit, sources: Sources, files: ExitStack) -> None:
        self.paths = _match_columns(fit, sources)
        rasters = {name: files.enter_context(_open(name, at)) for name, at in self.paths.items()}
        for name, raster in rasters.items():
            _check_crs(fit, raster, self.paths[name])
        self.grid = next(iter(rasters.values()))
        self._bands = {}
        for name, raster in rasters.items():
            band = _band(name, raster, self.paths[name])
            packing = raster.scales[band - 1], raster.offsets[band - 1]
            if not _same_grid(raster, self.grid):
                raster = files.enter_context(_warped(raster, self.grid, is_classes(fit, name)))
            self._bands[name] = raster, band, packing

    def read(self, window: Window) -> pd.DataFrame:
        """Return the cells that have every covariate, indexed by their row and column."""
        values = {name: self._read(name, window) for name in self._bands}
        complete = np.all([np.isfinite(band) for band in values.values()], axis=0)
        row, column = np.nonzero(complete)
        (top, bottom), (left, right) = window
        index = pd.MultiIndex([range(top, bottom), range(left, right)], [row, column])
        return pd.DataFrame({name: band[complete] for name, band in values.items()}, index)

    def _read(self, name: str, window: Window) -> np.ndarray:
        raster, band, (scale, offset) = self._bands[name]
        try:
            values = raster.read(band, window=window, masked=True)
        except OSError as error:
            raise InputError(
                f"{self.paths[name].name}, the raster of {name!r}, is damaged. Export it again. "
                f"GDAL says: {error.__cause__ or error}"
            ) from None
        return np.asarray(values.astype(float).filled(np.nan) * scale + offset)


def category_levels(fit: Fit, name: str) -> list[str]:
    """Return the levels of a column that the formula takes as a category, or none."""
    spellings = (fold(name), fold(f"C({name})"))
    levels = fit.data.terms.levels
    return next((levels[text] for text in levels if fold(text) in spellings), [])


def is_classes(fit: Fit, name: str) -> bool:
    """Say whether a column holds categories or 0 and 1, between which no value lies."""
    if category_levels(fit, name):
        return True
    return bool(np.isin(fitted_values(fit, name), (0, 1)).all())


def fitted_values(fit: Fit, name: str) -> np.ndarray:
    return to_numbers(find_column(fit.data.layer, name))[fit.data.used]


def _match_columns(fit: Fit, sources: Sources) -> dict[str, Path]:
    """Return each raster's path under the name that the model has for its column."""
    pairs = sources.items() if isinstance(sources, Mapping) else ()
    if not pairs or not all(isinstance(path, str | PathLike) for _, path in pairs):
        raise InputError('covariates= takes a raster file for each column: {"height": "dem.tif"}.')
    options, (_, needed) = fit.options, fit.data.terms.absent_columns(pd.DataFrame())
    known = [*needed, *filter(None, [options.trials, options.exposure, options.weights])]
    paths: dict[str, Path] = {}
    for given, path in pairs:
        if not (matches := match_column(given, known)):
            raise InputError(
                f"covariates= names {given!r}, which is not a column that the model needs. "
                f"{suggest(given, known)}"
            )
        if (name := str(matches[0])) in paths:
            raise InputError(f"covariates= names {name!r} twice. Give it one raster.")
        paths[name] = Path(path).expanduser()
    if lacking := [name for name in needed if not match_column(name, paths)]:
        raise InputError(
            f"covariates= has no raster for {lacking}. Give one for each, or fit a model without "
            "those columns."
        )
    return paths


def _open(name: str, path: Path) -> Any:
    rasterio = require("rasterio", "raster", "Reading a raster")
    if not path.exists():
        raise InputError(f"There is no file {str(path)!r}, the raster of {name!r}. Check the name.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            return rasterio.open(path)
    except rasterio.errors.NotGeoreferencedWarning:
        raise InputError(
            f"{path.name}, the raster of {name!r}, does not say where its cells lie. Export it "
            "from your GIS as a GeoTIFF with one band."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path.name}, given for {name!r}, cannot be read as a raster. Export it as a "
            f"GeoTIFF. GDAL says: {error}"
        ) from None


def _check_crs(fit: Fit, raster: Any, path: Path) -> None:
    own = fit.data.space.crs
    if own is None and raster.crs:
        raise InputError(
            f"{path.name} has a CRS, but the model was fitted without one, so they cannot be lined "
            "up. Fit it again with crs=."
        )
    if own is not None and not raster.crs:
        raise InputError(
            f"{path.name} has no CRS, but the model has one. Assign the raster its CRS in your GIS."
        )
    if own is not None and (theirs := CRS(raster.crs.to_wkt())) != own:
        try:
            Transformer.from_crs(theirs, own)
        except ProjError:
            raise InputError(
                f"{path.name} is in {theirs.name}, which cannot be turned into the model's "
                f"{own.name}. Give all layers in one CRS."
            ) from None


def _band(name: str, raster: Any, path: Path) -> int:
    """Return the only band, or the one that is named like the column."""
    named = [i for i, text in enumerate(raster.descriptions, 1) if fold(text) == fold(name)]
    colours = [kind.name for kind in raster.colorinterp]
    if len(named) == 1 or colours[1:] in ([], ["alpha"]):
        return named[0] if named else 1
    raise InputError(
        f"{path.name} has {raster.count} bands, and none is named {name!r}. Name that band, or "
        "export it as a file of its own."
    )


def _same_grid(raster: Any, grid: Any) -> bool:
    return all(getattr(raster, key) == getattr(grid, key) for key in ("crs", "transform", "shape"))


def _warped(raster: Any, grid: Any, classes: bool) -> Any:
    vrt = require("rasterio.vrt", "raster", "Reading a raster")
    resampling = require("rasterio.enums", "raster", "Reading a raster").Resampling
    return vrt.WarpedVRT(
        raster,
        src_crs=raster.crs or _FLAT,
        crs=grid.crs or _FLAT,
        transform=grid.transform,
        width=grid.width,
        height=grid.height,
        dtype="float64",
        nodata=np.nan,
        resampling=resampling.nearest if classes else resampling.bilinear,
        tolerance=1e-3,  # in cells
    )
