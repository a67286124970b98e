"""The result of a fit. Each method checks its input and hands over to the module for the job."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geogwen.errors import InputError
from geogwen.files.layers import as_places
from geogwen.files.safely import as_path
from geogwen.files.styles import warn_of_old_style
from geogwen.files.writing import write_layer
from geogwen.fitting import output, prediction
from geogwen.fitting.outcome import Fit
from geogwen.fitting.settings import settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure
    from xarray import DataArray

    from geogwen.show.labels import Labels
    from geogwen.show.text import Summary


class Result:
    """A fitted model, from `geogwen.fit` or `geogwen.load`. It never changes.

    Its tables are copies, with the input's index and row order. A coefficient of exactly 0 means
    "not selected here". NaN means "no estimate", and `status` says why.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def __getstate__(self) -> dict[str, Any]:
        from geogwen.export.pickles import to_state

        return to_state(self._fit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from geogwen.export.pickles import from_state

        self._fit = from_state(state)

    def _table(self, values: np.ndarray, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(values, self._fit.data.layer.index.copy(), columns, copy=True)

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._fit.data.layer.index.copy(), name=name, copy=True)

    def _labels(self, labels: Mapping[str, str] | None) -> Labels:
        from geogwen.show.labels import Labels

        return Labels.of(self._fit, labels)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The local coefficients: ``const``, then the terms."""
        return self._table(self._fit.tables.coefficients, self._fit.names)

    @property
    def std_errors(self) -> pd.DataFrame:
        """Their standard errors, where selected. They ignore smoothing: see `intervals`."""
        return self._table(self._fit.tables.std_errors, self._fit.names)

    @property
    def selected(self) -> pd.DataFrame:
        """Whether each term is selected at each place."""
        return self._table(output.is_selected(self._fit.tables.coefficients), self._fit.names[1:])

    @property
    def fitted(self) -> pd.Series:
        """Fitted or imputed values of the formula's left side: counts, with trials or exposure."""
        return self._series(self._fit.tables.mean * self._fit.data.size, "fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response less the fitted value."""
        return (self._fit.data.y - self.fitted).rename("resid")

    @property
    def status(self) -> pd.Series:
        """0 for a clean fit. `summary` explains the other codes that occur."""
        return self._series(self._fit.tables.status, "status")

    @property
    def bandwidth(self) -> float | None:
        """Neighbours, metres (layer units without a CRS) or a share. None if multiscale."""
        value = self._fit.surface.description.bandwidth
        whole = value is not None and self._fit.options.bandwidth_type == "neighbors"
        return int(value or 0) if whole else value

    @property
    def bandwidths(self) -> pd.Series | None:
        """Multiscale only: each term's bandwidth, infinite if constant and NaN if absent."""
        values = self._fit.surface.description.bandwidths
        return pd.Series(values, self._fit.names, name="bandwidth") if values else None

    @property
    def time_bandwidth(self) -> float | None:
        """In the time's unit, or days. Infinite for no change over time, 0 for periods alone."""
        return self._fit.span

    @property
    def local_linear(self) -> bool:
        """Whether the fit is locally linear: if multiscale, for any term."""
        return self._fit.surface.description.gradients > 0

    @property
    def errors(self) -> str:
        """``"spatial"`` if nearby places share noise in this model, or else ``"independent"``."""
        return self._fit.errors

    @property
    def settings(self) -> dict[str, Any]:
        """The formula and every choice: ``fit(data, **result.settings)`` repeats the fit."""
        return settings(self._fit)

    @property
    def search(self) -> pd.DataFrame:
        """Each candidate's ``bandwidth``, ``local_linear``, ``score``, and any other key."""
        return self._fit.search.copy()

    @property
    def aicc(self) -> float:
        """The AICc. It does not count selection, so compare models by `cv_score` instead."""
        return float(self._fit.aicc)

    @property
    def effective_parameters(self) -> float:
        """The trace of the hat matrix."""
        return self._fit.trace

    @property
    def r2(self) -> float:
        """The share of the variation, or deviance, that `fitted` explains in the fitted rows."""
        return self._fit.r2

    @property
    def cv_score(self) -> float:
        """The mean squared error, or deviance, with each location left out. `compare` is fairer."""
        return float(pd.Series(self._fit.left_out_deviances).mean())

    def summary(self) -> Summary:
        """Describe the fit, and compare it with a global model and plain GWR.

        Returns
        -------
        str
            Text to print, which shows as tables in a notebook. Its ``tables`` is a dict of them as
            DataFrames: ``settings``, ``terms``, ``global``, ``errors`` and ``checks``.
        """
        return self._summary

    @cached_property
    def _summary(self) -> Summary:
        from geogwen.show.summary import summarise

        return summarise(self._fit)

    def _overview(self) -> Summary:
        from geogwen.show.summary import overview
        from geogwen.show.text import Summary

        return Summary.of(overview(self._fit))

    def __repr__(self) -> str:
        return str(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()

    def to_geodataframe(self, *, confidence: float | None = None) -> gpd.GeoDataFrame:
        """Return the input with the results joined on.

        Parameters
        ----------
        confidence : float, optional
            A level, such as 0.95, to add the ``lo_`` and ``hi_`` columns of `intervals`.

        Returns
        -------
        geopandas.GeoDataFrame
            The input's columns, then ``b_<term>``, ``se_<term>``, ``sel_<term>``, ``n_selected``,
            any curves and products as ``nonlinear`` (which ``b_const`` includes),
            ``fitted``, ``resid``, ``local_r2``, ``radius``, with ``robust=True`` each row's
            weight as ``robust_w``, and ``status``.
        """
        from geogwen.inference.intervals import with_intervals

        columns = with_intervals(self._fit, output.result_columns(self._fit), confidence)
        return output.attach(self._fit.data.layer, columns)

    def predict(
        self,
        places: pd.DataFrame | gpd.GeoSeries | str | PathLike[str],
        interval: float | None = None,
        *,
        original_units: bool = False,
        confidence: float | None = None,
    ) -> gpd.GeoDataFrame:
        """Select and estimate again at new places.

        Parameters
        ----------
        places : GeoDataFrame, GeoSeries or path
            Points or polygons in any CRS, with or without the covariates. If the coefficients
            change over time, they need the column of times.
        interval : float, optional
            The coverage of a prediction interval, such as 0.95.
        original_units : bool
            Undo a ``log``, ``logit`` or ``sqrt`` on the formula's left side: prices from a model
            of ``log(price)``. ``fitted`` is then the mean. The coefficients stay as they are.
        confidence : float, optional
            A level, such as 0.95, to add the ``lo_`` and ``hi_`` columns of `intervals`.

        Returns
        -------
        geopandas.GeoDataFrame
            `places` with ``b_``, ``sel_``, ``n_selected`` and ``status`` columns, ``fitted`` if it
            has the covariates, and ``lower`` and ``upper`` with an interval.
        """
        from geogwen.export.covariates import refuse_raster
        from geogwen.fitting.original_units import OriginalUnits
        from geogwen.inference.intervals import with_intervals

        refuse_raster(places)
        units = OriginalUnits(self._fit) if original_units else None
        layer = as_places(places, self._fit.options.location, self._fit.data.column_crs)
        spots = prediction.locate(self._fit, layer)
        columns = prediction.predict(self._fit, layer, spots, interval)
        columns = with_intervals(self._fit, columns, confidence, spots)
        return output.attach(layer, columns if units is None else units.convert(columns, layer))

    def to_file(
        self,
        path: str | PathLike[str],
        overwrite: bool = False,
        *,
        style: bool = False,
        confidence: float | None = None,
    ) -> None:
        """Write `to_geodataframe` in the format of the path's ending.

        Parameters
        ----------
        path : path
            Ending in .gpkg, .shp, .zip, .geojson, .fgb, .gdb, .parquet or .csv.
        overwrite : bool
            Replace an existing file. A GeoPackage or geodatabase keeps its other layers.
        style : bool
            Also write ``<name>.qml``, with which QGIS opens the layer as a map of the first term.
        confidence : float, optional
            A level, such as 0.95, to add the ``lo_`` and ``hi_`` columns of `intervals`.
        """
        write_results(self.to_geodataframe(confidence=confidence), path, overwrite, style)

    def to_raster(
        self,
        path: str | PathLike[str],
        cell_size: float | str | None = None,
        overwrite: bool = False,
        *,
        covariates: Mapping[str, str | PathLike[str] | DataArray] | None = None,
        original_units: bool = False,
        time: Any = None,
    ) -> None:
        """Write a GeoTIFF with a band for each coefficient and, given covariates, ``fitted``.

        Parameters
        ----------
        path : path
            Ending in .tif.
        cell_size : float or str, optional
            For coefficients alone, masked to the study area: a length such as ``"5 km"``, or a
            number of metres (layer units without a CRS).
        overwrite : bool
            Replace an existing file.
        covariates : dict, optional
            In place of `cell_size`: a raster file or an `xarray.DataArray` for each column that
            the terms need. The output has the grid of the first, and the others are resampled to
            it. A path may go on to name a band or a NetCDF variable, and its steps:
            ``"era5.nc/t2m/time=2020-07"``.
        original_units : bool
            Write ``fitted`` as `predict` gives it with this option.
        time : number, str or date, optional
            The time to estimate for, if the coefficients change over time, and the one to read
            from NetCDF files and DataArrays that have several.
        """
        from geogwen.export.downscaling import write_downscaled
        from geogwen.export.raster import write_raster

        if isinstance(cell_size, Mapping) or isinstance(overwrite, Mapping):
            raise InputError("Give the rasters by name: to_raster(path, covariates={...}).")
        if covariates is not None and cell_size is None:
            write_downscaled(self._fit, path, covariates, overwrite, original_units, time)
        elif covariates is not None or cell_size is None:
            raise InputError(
                'Give either a cell_size, such as "5 km", or covariates=, whose first raster sets '
                "the cells."
            )
        elif original_units:
            raise InputError("original_units is for fitted values, and they need covariates=.")
        else:
            write_raster(self._fit, path, cell_size, overwrite, time)

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Save the model, with its input layer, for `geogwen.load`.

        Parameters
        ----------
        path : path
            By custom, ending in .gwen.
        overwrite : bool
            Replace an existing file.
        """
        from geogwen.export.model_file import write_model

        write_model(self._fit, path, overwrite)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        ax: Axes | Sequence[Axes] | None = None,
        cmap: str | Colormap | None = None,
        scheme: str | None = None,
        k: int = 5,
        significant: bool = False,
        extent: Any = None,
        overlay: Any = None,
        time: Any = None,
        confidence: float | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Map each coefficient under its verdict, or other results. Remote parts go into insets.

        Parameters
        ----------
        terms : str or list of str, optional
            What to map. By default that is every term that varies, and the others are told in
            words. Name any term, ``"const"`` for the intercept, ``"dominant"`` for the term with
            the largest effect for one standard deviation, or ``"resid"``, ``"fitted"``,
            ``"local_r2"``, ``"n_selected"`` or ``"status"``. ``"calibration"`` is no map: it
            sets what was observed against what is predicted for places that are left out. Nor is
            ``"curves"``, which draws the outcome against each variable that bends.
        ax : Axes or list of Axes, optional
            One for each term, to draw in. Every term is then drawn.
        cmap : str or Colormap, optional
            A colour map. For coefficients and residuals, choose a diverging one.
        scheme : str, optional
            A mapclassify scheme, such as ``"quantiles"``, for classes instead of a smooth scale.
        k : int
            The number of classes.
        significant : bool
            Mask the places that `significance` does not pass.
        extent : box, GeoDataFrame or path, optional
            What to show: (west, south, east, north) in the layer's CRS, or a layer in any CRS.
        overlay : GeoDataFrame or path, optional
            Boundaries, lines or points to draw on top, in any CRS.
        time : number, str, date or a list of those, optional
            The times that get a column of maps each: by default, the periods.
        confidence : float, optional
            A level, such as 0.95, to draw the two ends of `intervals` beside each term, and to
            tell "about zero" from "too little data to tell".
        labels : dict, optional
            Readable names for columns, terms or the response: ``{"inc": "Income ($)"}``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from geogwen.show.maps import coefficient_figure

        return coefficient_figure(
            self._fit,
            self._labels(labels),
            terms,
            ax,
            cmap,
            scheme,
            k,
            significant,
            extent=extent,
            overlay=overlay,
            time=time,
            confidence=confidence,
        )

    def plot_selection(
        self,
        *,
        extent: Any = None,
        overlay: Any = None,
        time: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Figure:
        """Map where each term is selected, and with which sign.

        Parameters
        ----------
        extent, overlay, time, labels : optional
            As in `plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from geogwen.show.maps import selection_figure

        return selection_figure(self._fit, self._labels(labels), extent, overlay, time)

    def plot_search(self) -> Figure:
        """Plot the score of each candidate bandwidth.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from geogwen.show.search import search_figure

        return search_figure(self._fit, self._labels(None))

    def explore(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        tiles: str | None = None,
        label: str | None = None,
        time: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Make a web map with a layer for each coefficient, and one for the residuals.

        The page needs no network, except for a background.

        Parameters
        ----------
        terms : str or list of str, optional
            What to map instead, named as in `plot`.
        tiles : str, optional
            A background that folium knows, such as ``"OpenStreetMap"``, or an address of tiles.
        label : str, optional
            The column that names each place in its tooltip.
        time : number, str, date or a list of those, optional
            The times to show. Several get a slider, and share one colour scale. By default a
            model that changes over time has all its periods, or some of them if they are many.
        labels : dict, optional
            Readable names, as in `plot`.

        Returns
        -------
        folium.Map
            It shows in a notebook, and its ``save`` method writes a page.
        """
        from geogwen.show.web import web_map

        return web_map(self._fit, terms, tiles, label, time, self._labels(labels))

    def report(
        self,
        path: str | PathLike[str],
        overwrite: bool = False,
        *,
        regions: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        """Write the findings, effects, maps and methods as one HTML file that needs no network.

        Parameters
        ----------
        path : path
            Ending in .html.
        overwrite : bool
            Replace an existing file.
        regions : str, optional
            A column of names, such as states, by which to say where and to tabulate the effects.
        labels : dict, optional
            Readable names, as in `plot`.
        """
        from geogwen.show.regions import Regions
        from geogwen.show.report import write_report

        names = self._labels(labels), Regions.of(self._fit, regions)
        write_report(self._fit, self.summary, path, overwrite, *names)

    def effects(self, steps: Mapping[str, float | str] | None = None) -> pd.DataFrame:
        """Say what a change in each variable does to the response, on average over the rows.

        All the terms that a column is in move with it, and the other columns stay as they are.

        Parameters
        ----------
        steps : dict, optional
            For some columns, an amount to add or a share: ``{"income": 10_000, "area": "10%"}``.
            The others get one standard deviation, of the logarithm if they are logged. A column
            of 0 and 1 goes from 0 to 1, and a category from its first level to each other.

        Returns
        -------
        pandas.DataFrame
            A row for each variable: its ``step``, its ``effect`` with the 95% interval ``lower``
            to ``upper``, their ``unit``, and the ``verdict``. The unit is ``"percent"`` for a
            count or a logged response, ``"odds ratio"`` for a proportion, or else the response's.
            With a curve, also its ``turning_point``, and as ``turn`` a peak or a trough.
        """
        from geogwen.show.effect_tables import effects

        return effects(self._fit, steps)

    def structure(
        self, level: float = 0.05, *, n_boot: int = 999, seed: int | None = 0
    ) -> pd.DataFrame:
        """Report the whole-map test: each term is absent, constant, varying or regional.

        The default model's maps obey these verdicts, at the level 0.05.

        Parameters
        ----------
        level : float
            The level of the tests, which allow for the number of terms.
        n_boot : int
            With times, the number of bootstrap draws in the test of change.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        pandas.DataFrame
            A row for each term: ``verdict``, ``p_nonzero``, ``p_varying``, ``share_selected``,
            and the mean over the map as ``effect``, with its 95% interval ``lower`` to ``upper``.
            With times, also whether it is ``changing``, and ``p_changing``. ``depends_on`` has
            the term's own name if it has a curve, and the other's for each of its products.
        """
        from geogwen.inference.structure import structure

        return structure(self._fit, level, n_boot, seed)

    def stability(self, n_boot: int = 100, *, seed: int | None = 0) -> pd.DataFrame:
        """Find how often each term is selected at each place when the locations are resampled.

        Parameters
        ----------
        n_boot : int
            The number of refits, all at this bandwidth and with the same verdicts.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        pandas.DataFrame
            Shares from 0 to 1, with a column for each term.
        """
        from geogwen.inference.stability import stability

        return stability(self._fit, n_boot, seed)

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Say how sure each coefficient is, at every row, also where it is 0.

        They allow for the bias of smoothing, for selection and for uneven noise. Each holds the
        mapped value, and a constant term's is the one in `structure`.

        Parameters
        ----------
        level : float
            The share of places at which an interval should hold the truth.

        Returns
        -------
        pandas.DataFrame
            ``lo_`` and ``hi_`` columns for each coefficient.
        """
        from geogwen.inference.intervals import intervals

        return intervals(self._fit, level)

    def compare(self, *others: Result) -> pd.DataFrame:
        """Score this model and its rivals on places held out, with every choice made again.

        Each model is fitted five times, without a fifth of the places.

        Parameters
        ----------
        *others : Result
            Other fits of the same layer and response, such as one of ``log(y)`` beside one of
            ``y``. Each gets a row, and all are then scored in the response's original units.

        Returns
        -------
        pandas.DataFrame
            A row for each model: its held-out ``error`` (the mean squared error, or mean
            deviance) with its ``std_error``, and its ``gap``: the share by which that error exceeds
            this model's, with the 95% interval ``gap_lower`` to ``gap_upper``.
        """
        from geogwen.inference.compare import compare

        if not all(isinstance(other, Result) for other in others):
            raise InputError("compare() takes other results of fit(): result.compare(other).")
        return compare(self._fit, [other._fit for other in others])

    def significance(self, level: float = 0.05, *, correction: str = "effective") -> pd.DataFrame:
        """Test each coefficient at each place.

        ``p_`` is under 0.05 just where the 95% interval of `intervals` excludes 0.

        Parameters
        ----------
        level : float
            The level before correction.
        correction : {"effective", "fdr", "none"}
            For the effective number of tests, or for each term's false discovery rate.

        Returns
        -------
        pandas.DataFrame
            ``t_``, ``p_``, ``p_adj_`` (corrected) and ``sig_`` columns for each coefficient.
            ``attrs["corrected_level"]`` is the level that ``p_`` must meet, but for "fdr".
        """
        from geogwen.inference.significance import significance

        return significance(self._fit, level, correction)

    def global_model(self) -> pd.DataFrame:
        """Fit one regression to the whole map, with this model's family, weights and errors.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_error``, ``t`` and ``p`` for ``const`` and each term.
        """
        from geogwen.inference.global_model import global_model
        from geogwen.inference.table import Table

        return Table(global_model(self._fit))

    def collinearity(self) -> pd.DataFrame:
        """Measure how closely the terms follow each other around each place.

        Returns
        -------
        pandas.DataFrame
            ``condition_number`` and ``vif_<term>``. A VIF over 10 is strong collinearity.
        """
        from geogwen.inference.diagnostics import collinearity

        return collinearity(self._fit)

    def influence(self) -> pd.DataFrame:
        """Find the rows that are unusual, or that sway their own fit.

        Returns
        -------
        pandas.DataFrame
            ``std_resid`` (standardised residuals), ``leverage`` and ``cooks_d`` (Cook's distance).
        """
        from geogwen.inference.diagnostics import influence

        return influence(self._fit)


def write_results(
    layer: gpd.GeoDataFrame, path: str | PathLike[str], overwrite: bool, style: bool
) -> None:
    """Write a layer of results. Styles need matplotlib, so it is loaded only for them."""
    if style:
        from geogwen.show.style import write_styled

        write_styled(layer, path, overwrite)
        return
    written = write_layer(layer, path, overwrite)
    warn_of_old_style(as_path(path), written)


def load(path: str | PathLike[str]) -> Result:
    """Open a model that `Result.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : path
        The model file.

    Returns
    -------
    Result
    """
    from geogwen.export.model_file import read_model

    return Result(read_model(path))
