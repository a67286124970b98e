"""Fitted values and coefficients on the grid of the covariates' rasters."""

import warnings
from collections import Counter
from contextlib import ExitStack
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from geogwen.engine import status
from geogwen.engine.local import families
from geogwen.errors import GeogwenWarning, InputError, require, warn
from geogwen.export import raster
from geogwen.export.covariates import Covariates, Sources, Window, category_levels, fitted_values
from geogwen.files.safely import check_path
from geogwen.fitting.original_units import OriginalUnits
from geogwen.fitting.outcome import Fit
from geogwen.fitting.prediction import at_time, estimate_at, one_time, refuse_jackknife
from geogwen.prepare.observations import read_size

_CACHE_BYTES = 128 * 2**20  # Left alone, GDAL keeps blocks in up to 5% of the computer's memory.


def write_downscaled(
    fit: Fit,
    path: str | PathLike[str],
    sources: Sources,
    overwrite: bool,
    original_units: bool,
    time: Any,
) -> None:
    target, times = check_path(path, overwrite, raster.ENDINGS), one_time(fit, time)
    refuse_jackknife(fit, "between them")
    rasterio = require("rasterio", "raster", "Writing a raster")
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), ExitStack() as files:
        covariates = Covariates(fit, sources, files)
        if any(target.exists() and target.samefile(at) for at in covariates.paths.values()):
            raise InputError(f"{target.name} is one of the covariates. Write to another name.")
        first = covariates.grid
        grid = raster.Grid(first.crs, first.transform, first.width, first.height)
        if grid.width * grid.height > raster.MAX_CELLS:
            raise InputError(
                f"The first raster has {grid.width * grid.height:,} cells, and the limit is "
                f"{raster.MAX_CELLS:,}. Clip it to the study area, or put a coarser one first."
            )
        units = OriginalUnits(fit) if original_units else None
        runner, codes, filled = fit.runner(), Counter[int](), 0
        windows = _survey(fit, covariates, grid.windows(len(fit.names)))
        names = ["fitted", *(f"b_{name}" for name in fit.names)]
        with raster.create(target, grid, names) as output:
            for window in raster.with_progress(runner, windows):
                cells = covariates.read(window)
                x, size = _terms(fit, cells)
                row, column = (cells.index.get_level_values(i).to_numpy() for i in (0, 1))
                found = estimate_at(fit, at_time(grid.locate(fit, row, column), times), x, runner)
                fitted = families.mean(fit.options.family, found.eta) * size
                fitted = fitted if units is None else units.mean(fitted, cells)
                values = np.column_stack([fitted, found.coefficients])
                raster.write_cells(output, window, row, column, values)
                codes.update(dict(enumerate(np.bincount(found.status).tolist())))
                filled += int(np.isfinite(fitted).sum())
            if not filled:
                raise InputError(
                    "No cell is near enough to the fitted rows for an estimate. Check that the "
                    "rasters cover the study area, and that their CRS is right."
                )
    for code, count in sorted(codes.items()):
        if code > status.IMPUTED and count:
            warn(f"In {_cells(count)}, {status.MEANINGS[code]} (status {code}).")


def _terms(fit: Fit, cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' terms, and their trials or exposure."""
    size = fit.options.trials or fit.options.exposure
    try:
        # `_survey` warns once for the whole raster, and not for each window.
        with warnings.catch_warnings(action="ignore", category=GeogwenWarning):
            x = fit.data.terms.matrix(cells)
        return x, read_size(cells, fit.options) if size in cells else np.ones(len(cells))
    except InputError as error:
        raise InputError(
            f"{error} Each of those is a cell, as its (row, column) in the first raster. To leave "
            "cells out, make them no-data."
        ) from None


def _survey(fit: Fit, covariates: Covariates, windows: list[Window]) -> list[Window]:
    """Check every cell before the slow work, and return the windows that have any to estimate."""
    expected = {name: _Expected(fit, name) for name in covariates.paths}
    useful, quiet = [], not fit.runner().progress
    for window in tqdm(windows, "Checking the rasters", delay=1.5, leave=False, disable=quiet):
        if len(cells := covariates.read(window)):
            _terms(fit, cells)
            useful.append(window)
            for name, values in expected.items():
                values.compare(cells[name].to_numpy())
    if not useful:
        raise InputError(
            "No cell has a value in all of the rasters. Check that they overlap, and that the CRS "
            "of each is right."
        )
    for name, values in expected.items():
        values.report(covariates.paths[name].name)
    size = fit.options.trials or fit.options.exposure
    if size and size not in covariates.paths:
        warn(f"covariates= has no raster for {size!r}, so fitted is for one unit of it.")
    return useful


class _Expected:
    """What a column held in the fit, and a count of the cells that hold something else."""

    def __init__(self, fit: Fit, name: str) -> None:
        self.name, self.levels = name, category_levels(fit, name)
        self.seen, self.strange, self.example = 0, 0, np.nan
        if self.levels:
            self.known = pd.to_numeric(pd.Series(self.levels), errors="coerce").to_numpy(float)
        elif name in (fit.options.trials, fit.options.exposure, fit.options.weights):
            self.known = np.array([-np.inf, np.inf])  # A cell is not the size of a row.
        else:
            self.known = np.quantile(fitted_values(fit, name), [0, 1])

    def compare(self, values: np.ndarray) -> None:
        if self.levels:
            strange = values[~np.isin(values, self.known)]
        else:
            low, high = self.known
            strange = values[(values < low - (high - low)) | (values > high + (high - low))]
        self.seen, self.strange = self.seen + len(values), self.strange + len(strange)
        self.example = strange[0] if len(strange) else self.example

    def report(self, file: str) -> None:
        if not self.strange:
            return
        opening = f"In {_cells(self.strange)} of {file}, {self.name!r} is"
        if not self.levels:
            warn(
                f"{opening} far outside its range in the fit, {self.known[0]:g} to "
                f"{self.known[1]:g}: for example {self.example:g}. The fitted values there are "
                "guesses. Check the raster's units, and that its no-data value is declared."
            )
            return
        fault = f"{opening} a category that no fitted row has, such as {self.example:g}."
        if self.strange == self.seen:
            raise InputError(
                f"{fault} The model's are {self.levels[:10]}. Give the layer the raster's codes, "
                f"and fit again with C({self.name})."
            )
        warn(f"{fault} Those cells get coefficients, but no fitted value.")


def _cells(count: int) -> str:
    return f"{count:,} cell{'s' * (count > 1)}"
