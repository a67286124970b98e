"""A fit's places at each of some times, for maps that can be compared."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geogwen.engine import defaults
from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import coefficient_columns, result_columns
from geogwen.fitting.prediction import check_near, estimate_at, given_times, no_covariates
from geogwen.inference.intervals import with_intervals
from geogwen.prepare.spots import Spots
from geogwen.show.certainty import unclear_columns
from geogwen.show.dominant import dominant_panels
from geogwen.show.labels import DOMINANT, MEASURES, Labels
from geogwen.show.panels import Colouring, Panel, Places, on_one_scale

MOST_PERIODS = 8
_EVENT_TIMES = 4


def default_times(fit: Fit) -> np.ndarray:
    """Return the periods, or else a few of the times from early to late."""
    times = np.asarray(fit.data.rows.times)
    if len(distinct := np.unique(times)) <= MOST_PERIODS:
        return distinct
    shares = np.linspace(0.02, 0.98, _EVENT_TIMES)
    return np.unique(np.quantile(times, shares, method="nearest"))


class Periods:
    """The same places at each time. Without times, or change over them, there is one."""

    def __init__(
        self,
        fit: Fit,
        time: Any = None,
        confidence: float | None = None,
        slopes_only: bool = False,
    ) -> None:
        """If only slopes are to be drawn and none changes, one map serves for all times."""
        self.times, verdicts = given_times(fit, time), fit.verdicts
        check_near(fit, self.times)
        lasts = (
            slopes_only and verdicts and verdicts.local().any() and not verdicts.changing().any()
        )
        if time is None and fit.changes and not lasts:
            self.times = default_times(fit)
        self._fit, self._confidence = fit, confidence
        columns = result_columns(fit)
        if columns.pop("nonlinear", None) is not None:  # It follows the covariates, not the place.
            columns["b_const"] = columns["b_const"] - fit.nonlinear_part
        self._columns = self._with_certainty(columns, None)
        if fit.changes and not len(self.times):  # Or a place would come once for each level.
            self._columns["b_const"] = 0 * self._columns["b_const"]
        if fit.data.clock is None or not len(self.times):
            self.labels, self.each = [""], [Places(fit.data.layer.geometry, self._columns)]
            self.first, self._all = self.each[0].rows, self.each[0]
            self.rows = [self.first]
            return
        self.labels = [fit.data.clock.describe(time) for time in self.times]
        geometry = fit.data.layer.geometry
        keys = pd.DataFrame(np.column_stack([shapely.bounds(geometry.array), fit.data.coords]))
        self._place = keys.groupby(list(keys), sort=False).ngroup().fillna(-1).to_numpy(int)
        located = np.flatnonzero(self._place >= 0)
        self.first = located[np.unique(self._place[located], return_index=True)[1]]
        self.rows, parts = [], []
        for time in self.times:
            rows, columns = self._at(time)
            self.rows.append(rows)
            parts.append(columns)
        shapes = geometry.iloc[self.first]
        self.each = [Places(shapes, columns, merge=False) for columns in parts]
        stacked = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        self._all = Places(gpd.GeoSeries(pd.concat(len(parts) * [shapes])), stacked, merge=False)

    @property
    def geometry(self) -> gpd.GeoSeries:
        return self.each[0].geometry

    def _with_certainty(
        self, columns: dict[str, np.ndarray], spots: Spots | None
    ) -> dict[str, np.ndarray]:
        columns = with_intervals(self._fit, columns, self._confidence, spots)
        return columns | unclear_columns(self._fit, columns) if self._confidence else columns

    def _at(self, time: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return each place's row at a time, or -1, and the result columns by place."""
        data, count = self._fit.data, len(self.first)
        times = np.asarray(data.times)
        is_period = len(np.unique(times[~np.isnan(times)])) <= defaults.EVERY_TIME and time in times
        x, runner = no_covariates(self._fit.surface, count), self._fit.runner()
        spots = Spots.at_time(data.coords[self.first], np.array([time]))
        found = estimate_at(self._fit, spots, x, runner)
        columns = coefficient_columns(self._fit.names, found.coefficients)
        columns = self._with_certainty(columns | {"status": found.status}, spots)
        exact = (times == time) & (self._place >= 0)
        rows = np.full(count, -1)
        rows[self._place[exact]] = np.flatnonzero(exact)
        for name in columns:  # A row's own columns may have had terms moved or withheld.
            columns[name] = np.where(rows >= 0, self._columns[name][rows], columns[name])
        if is_period and (shapely.get_dimensions(data.layer.geometry.array) == 2).any():
            # Boundaries change, so an area that the period lacks could hide those that it has.
            for name in (name for name in columns if name.startswith(("b_", "lo_", "hi_"))):
                columns[name] = np.where(rows >= 0, columns[name], np.nan)
        nearest = self.times[np.abs(np.nan_to_num(times)[:, None] - self.times).argmin(axis=1)]
        near = exact if is_period else (nearest == time) & ~np.isnan(times) & (self._place >= 0)
        for name in MEASURES.keys() - columns.keys():
            means = pd.Series(self._columns[name][near]).groupby(self._place[near]).mean()
            columns[name] = means.reindex(range(count)).to_numpy()
        return rows, columns

    def panels(self, column: str, title: str, colouring: Colouring) -> list[Panel]:
        """Return a result's map at each time, all on one scale."""
        panels = [places.panel(column, title, colouring) for places in self.each]
        if len(self.times):
            for panel, label in zip(panels, self.labels, strict=True):
                panel.subtitle = label
            on_one_scale(panels, self._all.panel(column, title, colouring).scale)
        return panels

    def row(self, column: str, title: str, colouring: Colouring, labels: Labels) -> list[Panel]:
        """Return the `panels` of a result column, or those of the dominant term."""
        if column != DOMINANT:
            return self.panels(column, title, colouring)
        panels = dominant_panels(self._fit, self.each, labels)
        for panel, label in zip(panels, self.labels, strict=True):
            panel.subtitle = label
        return panels

    def tested_rows(self) -> list[np.ndarray]:
        """Return the row behind each place at each time, whose local tests then hold for it."""
        for rows, places, label in zip(self.rows, self.each, self.labels, strict=True):
            if ((rows < 0) & places.estimated).any():
                raise InputError(
                    f"significant=True tests the fitted rows, and not every place has one at "
                    f"{label}. Leave it out, and see significance() for each row's own time."
                )
        return self.rows
