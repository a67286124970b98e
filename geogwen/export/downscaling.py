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
from geogwen.errors import GeogwenWarning, InputError, warn
from geogwen.export import raster
from geogwen.export.covariates import Covariates, Sources, complete_cells
from geogwen.export.expected import Expected, count_cells
from geogwen.export.grid import Window, gdal
from geogwen.files.safely import check_path
from geogwen.fitting.original_units import OriginalUnits
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import nonlinear_column
from geogwen.fitting.prediction import estimate_at, one_time, refuse_jackknife
from geogwen.prepare.columns import match_column
from geogwen.prepare.observations import read_size
from geogwen.prepare.spots import Spots

_CACHE_BYTES = 128 * 2**20  # Left alone, GDAL keeps blocks in up to 5% of the computer's memory.


def write_downscaled(
    fit: Fit,
    path: str | PathLike[str],
    sources: Sources,
    overwrite: bool,
    original_units: bool,
    time: Any,
) -> None:
    target = check_path(path, overwrite, raster.ENDINGS)
    refuse_jackknife(fit, "between them")
    with gdal().Env(GDAL_CACHEMAX=_CACHE_BYTES), ExitStack() as files:
        covariates = Covariates(fit, sources, time, files)
        grid, bands = covariates.grid, covariates.bands.values()
        only_for_rasters = fit.data.clock is None and any(band.timed for band in bands)
        times = one_time(fit, None if only_for_rasters else time)
        if target.exists() and any(band.path and target.samefile(band.path) for band in bands):
            raise InputError(f"{target.name} is one of the covariates. Write to another name.")
        units = OriginalUnits(fit) if original_units else None
        runner, codes, filled = fit.runner(), Counter[int](), 0
        windows = _survey(fit, covariates, raster.windows(grid, len(fit.names)))
        names = ["fitted", *(f"b_{name}" for name in fit.names)]
        names += ["nonlinear"] * bool(fit.nonlinear)
        with raster.create(target, grid, names) as output:
            for window in raster.with_progress(runner, windows):
                cells = complete_cells(covariates.read(window), window)
                x, size = _terms(fit, cells)
                row, column = (cells.index.get_level_values(i).to_numpy() for i in (0, 1))
                spots = Spots.at_time(raster.locate(fit, grid, row, column), times)
                found = estimate_at(fit, spots, x, runner)
                fitted = fit.family.mean(found.eta) * size
                fitted = fitted if units is None else units.mean(fitted, cells)
                values = np.column_stack(
                    [fitted, found.coefficients, *nonlinear_column(fit, x).values()]
                )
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
            warn(f"In {count_cells(count)}, {status.MEANINGS[code]} (status {code}).")


def _terms(fit: Fit, cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' terms, and their trials or exposure."""
    size = fit.options.trials or fit.options.exposure
    try:
        # `_survey` warns once for the whole raster, and not for each window.
        with warnings.catch_warnings(action="ignore", category=GeogwenWarning):
            x = fit.data.terms.matrix(cells)
        given = size and match_column(size, cells.columns)
        return x, read_size(cells, fit.options) if given else np.ones(len(cells))
    except InputError as error:
        raise InputError(
            f"{error} Each of those is a cell, as its (row, column) in the first raster. To leave "
            "cells out, make them no-data."
        ) from None


def _survey(fit: Fit, covariates: Covariates, windows: list[Window]) -> list[Window]:
    """Check every cell before the slow work, and return the windows that have any to estimate."""
    expected = [Expected(fit, name, band) for name, band in covariates.bands.items()]
    useful, beyond, quiet = [], Counter[str](), not fit.runner().progress
    for window in tqdm(windows, "Checking the rasters", delay=1.5, leave=False, disable=quiet):
        values = covariates.read(window)
        beyond.update(covariates.count_beyond(values, window))
        if len(cells := complete_cells(values, window)):
            _terms(fit, cells)
            useful.append(window)
            for column in expected:
                column.compare(cells[column.name].to_numpy())
    first = expected[0].band.name
    losses = [
        f"{covariates.bands[name].name}, the raster of {name!r}, does not reach "
        f"{count_cells(count)} of {first}."
        for name, count in (+beyond).items()
    ]
    if not useful:
        advice = "Check that they overlap, and that the CRS of each is right."
        raise InputError(" ".join(["No cell has a value in all of the rasters.", *losses, advice]))
    for loss in losses:
        warn(f"{loss} Those are no-data in the output. Check that the two cover the same area.")
    for column in expected:
        column.report()
    size = fit.options.trials or fit.options.exposure
    if size and not match_column(size, covariates.bands):
        warn(f"covariates= has no raster for {size!r}, so fitted is for one unit of it.")
    return useful
