"""A fit read at new places, with prediction intervals."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geogwen.engine import status
from geogwen.engine.passes import Runner
from geogwen.engine.surfaces.absent_levels import withhold_absent_levels
from geogwen.engine.surfaces.base import Estimates, Surface
from geogwen.errors import InputError, name_rows, warn
from geogwen.fitting.new_rows import prediction_ends
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import coefficient_columns, nonlinear_column
from geogwen.fitting.reading import (
    as_needed,
    at_all_rows,
    blank_far_places,
    blank_far_times,
    terms_beyond,
    warn_of_statuses,
)
from geogwen.prepare.columns import find_column, match_column
from geogwen.prepare.observations import read_size, read_weights
from geogwen.prepare.options import check_share
from geogwen.prepare.spots import Spots

_ONLY_AT_ROWS = (
    'tuning="jackknife" (the default of method="gwl") picks the penalty by the error on the rows '
    "at each place"
)


def estimate_at(
    fit: Fit, spots: Spots, x: np.ndarray, runner: Runner, variances: bool = False
) -> Estimates:
    """Redo selection and estimation at each spot."""
    needed = as_needed(spots, fit.surface)
    places, known = needed.places(), needed.only(x)
    found = fit.surface.estimate(places, known, runner, variances)
    withhold_absent_levels(found, fit.surface, fit.data.rows, places, known, runner)
    found, radii = at_all_rows(found, needed, x), fit.tables.radius[fit.data.used]
    blank_far_places(found, needed, np.ones(len(x), bool), fit.surface, radii, runner)
    blank_far_times(found, spots, fit.surface)
    return found


def no_covariates(surface: Surface, count: int) -> np.ndarray:
    """Return what stands for the covariates where only the coefficients are wanted."""
    return np.full((count, surface.rows.p), np.nan if surface.model.family.fitted else 0.0)


def warn_of_bare_intercept(fit: Fit) -> None:
    if fit.nonlinear:
        warn(
            "Without the covariates, b_const lacks the model's curves and products. So b_const "
            "plus each coefficient times its term is no prediction: give the covariates for that."
        )
    elif fit.family.fitted and fit.family.link.name == "logit" and fit.errors == "spatial":
        warn(
            "Without the covariates, b_const lacks the small shift that turns a typical chance "
            "into the mean chance. The other coefficients are as they should be."
        )


def given_times(fit: Fit, time: Any) -> np.ndarray:
    """Return the times of a `time=` argument. None gives none."""
    if time is None:
        return np.empty(0)
    if fit.data.clock is None:
        raise InputError("This model has no times. Leave out the time, or fit with time=.")
    return fit.data.clock.values(time)


def one_time(fit: Fit, time: Any) -> np.ndarray:
    """Return the one time that a raster is for, or none if the model needs none."""
    times = given_times(fit, time)
    if len(times) > 1 or (fit.changes and not len(times)):
        last = fit.data.clock and fit.data.clock.describe(np.max(np.asarray(fit.data.rows.times)))
        raise InputError(f"A raster is for one time. Give it, such as time={last!r}.")
    check_near(fit, times)
    return times


def check_near(fit: Fit, times: np.ndarray) -> None:
    """Refuse a map for a time that is too far from the fitted ones, and warn of a doubtful one."""
    if fit.data.clock is None:
        return
    found, describe = Estimates.zeros(len(times), 0), fit.data.clock.describe
    blank_far_times(found, Spots(np.zeros((len(times), 3)), times), fit.surface)
    fitted = np.asarray(fit.data.rows.times)
    known = f"the fitted times, which run from {describe(fitted.min())} to {describe(fitted.max())}"
    for time, code in zip(times, found.status, strict=True):
        if code == status.FAR_FROM_DATA:
            raise InputError(f"{describe(time)} is too far from {known}. Give a nearer time.")
        if code:
            warn(f"{describe(time)} lies well away from {known}, so the estimates may be far off.")


def refuse_jackknife(fit: Fit, where: str) -> None:
    if fit.options.selector.jackknife:
        raise InputError(
            f'{_ONLY_AT_ROWS}, so it cannot predict {where}. Fit again with tuning="bic".'
        )


def locate(fit: Fit, places: gpd.GeoDataFrame) -> Spots:
    """Return the coordinates of new places, with their times if they have any."""
    data, options = fit.data, fit.options
    coords = data.locate(places, options.location)
    if options.selector.jackknife:
        known = {tuple(point) for point in data.rows.places.points}
        new = np.array([tuple(point) not in known for point in coords]) & ~np.isnan(coords[:, 0])
        if new.any():
            refuse_jackknife(fit, f"where there are none, as at {name_rows(places.index[new])}")
    if data.clock and (fit.changes or match_column(options.time, places.columns)):
        return Spots(coords, data.clock.read(_time_column(fit, places)))
    return Spots(coords)


def predict(
    fit: Fit, places: gpd.GeoDataFrame, spots: Spots, interval: float | None
) -> dict[str, np.ndarray]:
    """Return the result columns for new places, which `locate` has put at these spots."""
    data = fit.data
    absent, needed = data.terms.absent_columns(places)
    if interval is not None:
        _check_interval(fit, interval, absent)
    elif 0 < len(absent) < len(needed):
        warn(f"The places lack the columns {absent}, so they get coefficients but no fitted value.")
    x = no_covariates(fit.surface, len(places)) if absent else data.terms.matrix(places)
    if absent:
        warn_of_bare_intercept(fit)
    found = estimate_at(fit, spots, x, fit.runner(), interval is not None)
    columns, codes = coefficient_columns(fit.names, found.coefficients), found.status
    if not absent:
        size, mean = _size(fit, places), fit.family.mean(found.eta)
        codes = status.gravest(codes, status.MISSING_COVARIATE * np.isnan(x.sum(axis=1) + size))
        codes = status.gravest(
            codes, np.where(data.is_beyond(x).any(axis=1), status.BEYOND_COVARIATES, 0)
        )
        columns |= nonlinear_column(fit, x) | {"fitted": mean * size}
        if interval is not None:
            ends = prediction_ends(fit, found, size, _weight(fit, places), interval)
            columns["lower"], columns["upper"] = ends
    warn_of_statuses(codes, places.index, None if absent else terms_beyond(data, x))
    return columns | {"status": codes}


def _time_column(fit: Fit, places: gpd.GeoDataFrame) -> pd.Series:
    if not match_column(fit.options.time, places.columns):
        raise InputError(
            f"The coefficients change over time, and the places lack the column "
            f"{fit.options.time!r}. Add it, with the time to predict for."
        )
    return find_column(places, fit.options.time, "the places")


def _size(fit: Fit, places: gpd.GeoDataFrame) -> np.ndarray:
    name = fit.options.trials or fit.options.exposure
    if name is None or match_column(name, places.columns):
        return read_size(places, fit.options)
    warn(f"The places lack the column {name!r}, so their fitted values are for one unit of it.")
    return np.ones(len(places))


def _weight(fit: Fit, places: gpd.GeoDataFrame) -> np.ndarray | float:
    """A row with no weight, or one of 0, is taken to be as precise as the mean fitted row."""
    name = fit.options.weights
    if name is None or not match_column(name, places.columns):
        return 1.0
    weight = read_weights(places, fit.options) / fit.data.weight[fit.data.used].mean()
    return np.where(weight > 0, weight, 1.0)


def _check_interval(fit: Fit, interval: float, absent: list[str]) -> None:
    check_share("interval", interval, 0.95)
    refuse_jackknife(fit, "with honest intervals")
    if absent:
        raise InputError(f"An interval needs the covariates, and the places lack {absent}.")
