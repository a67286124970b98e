"""A fit read at new places, with prediction intervals."""

import geopandas as gpd
import numpy as np

from geogwen.engine import status
from geogwen.engine.local import families
from geogwen.engine.neighbors.tree import group
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.surfaces.protocol import Estimates
from geogwen.errors import InputError, name_rows, warn
from geogwen.fitting.levels import withhold_absent_levels
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import coefficient_columns
from geogwen.fitting.reading import at_all_rows, blank_far_places, warn_of_statuses
from geogwen.prepare.columns import match_column
from geogwen.prepare.observations import read_size, read_weights
from geogwen.prepare.options import check_share

_ONLY_AT_ROWS = (
    'tuning="jackknife" (the default of method="gwl") picks the penalty by the error on the rows '
    "at each place"
)


def estimate_at(
    fit: Fit, coords: np.ndarray, x: np.ndarray, runner: Runner, variances: bool = False
) -> Estimates:
    """Redo selection and estimation at each of `coords`."""
    located = ~np.isnan(coords[:, 0])
    at = slice(None) if located.all() else located
    places = group(coords[at])
    found = fit.surface.estimate(places, x[at], runner, variances=variances)
    withhold_absent_levels(found, fit.surface, fit.data.rows, places, x[at], runner)
    found = at_all_rows(found, located, x)
    radii = fit.tables.radius[fit.data.used]
    blank_far_places(found, coords, np.ones(len(coords), bool), fit.surface, radii, runner)
    return found


def refuse_jackknife(fit: Fit, where: str) -> None:
    if fit.options.tuning == "jackknife":
        raise InputError(
            f'{_ONLY_AT_ROWS}, so it cannot predict {where}. Fit again with tuning="bic".'
        )


def predict(fit: Fit, places: gpd.GeoDataFrame, interval: float | None) -> dict[str, np.ndarray]:
    """Return the result columns for new places."""
    data, options = fit.data, fit.options
    coords = data.locate(places, options.location)
    if options.tuning == "jackknife":
        known = {tuple(point) for point in data.rows.places.points}
        new = np.array([tuple(point) not in known for point in coords]) & ~np.isnan(coords[:, 0])
        if new.any():
            refuse_jackknife(fit, f"where there are none, as at {name_rows(places.index[new])}")
    absent, needed = data.terms.absent_columns(places)
    if interval is not None:
        _check_interval(fit, interval, absent)
    elif 0 < len(absent) < len(needed):
        warn(f"The places lack the columns {absent}, so they get coefficients but no fitted value.")
    x = np.zeros((len(places), data.x.shape[1])) if absent else data.terms.matrix(places)
    found = estimate_at(fit, coords, x, fit.runner(), interval is not None)
    columns, codes = coefficient_columns(fit.names, found.coefficients), found.status
    if not absent:
        size, mean = _size(fit, places), families.mean(options.family, found.eta)
        codes = status.gravest(codes, status.MISSING_COVARIATE * np.isnan(x.sum(axis=1) + size))
        columns["fitted"] = mean * size
        if interval is not None:
            half = _quantile(fit, interval) * _deviation(fit, found, size * _prior(fit, places))
            lowest = -np.inf if options.family == "gaussian" else 0
            highest = 1 if options.family == "binomial" else np.inf
            columns["lower"] = np.maximum(mean - half, lowest) * size
            columns["upper"] = np.minimum(mean + half, highest) * size
    warn_of_statuses(codes, places.index)
    return columns | {"status": codes}


def _size(fit: Fit, places: gpd.GeoDataFrame) -> np.ndarray:
    name = fit.options.trials or fit.options.exposure
    if name is None or match_column(name, places.columns):
        return read_size(places, fit.options)
    warn(f"The places lack the column {name!r}, so their fitted values are for one unit of it.")
    return np.ones(len(places))


def _prior(fit: Fit, places: gpd.GeoDataFrame) -> np.ndarray | float:
    name = fit.options.weights
    if name is None or not match_column(name, places.columns):
        return 1.0
    return read_weights(places, fit.options) / fit.data.prior[fit.data.used].mean()


def _check_interval(fit: Fit, interval: float, absent: list[str]) -> None:
    check_share("interval", interval, 0.95)
    refuse_jackknife(fit, "with honest intervals")
    if absent:
        raise InputError(f"An interval needs the covariates, and the places lack {absent}.")


def _deviation(fit: Fit, found: Estimates, mass: np.ndarray) -> np.ndarray:
    """Return the model's standard deviation of a new response about its prediction."""
    family = fit.options.family
    variance = families.variance(family, families.mean(family, found.eta))
    total = variance / np.where(mass > 0, mass, np.nan)
    total += variance**2 * np.nan_to_num(found.eta_variance)  # A multiscale fit has none.
    if fit.surface.description.whitened:  # In the response's units, for a measurement.
        return np.sqrt(total * np.maximum(found.dispersion, 1e-300))
    local = family != "gaussian" and fit.options.dispersion is None
    return np.sqrt(total * (np.fmax(found.dispersion, 1e-3) if local else 1))


def _quantile(fit: Fit, level: float) -> float:
    """Return how many such deviations held this share of the left-out errors.

    Those errors include what selection and smoothing get wrong, which no formula here would.
    """
    rows, found = fit.data.rows, fit.left_out_estimates
    errors = np.abs(rows.y - families.mean(fit.options.family, found.eta))
    scores = errors / _deviation(fit, found, rows.mass)
    scores = np.sort(scores[np.isfinite(scores)])
    rank = int(np.ceil(level * (len(scores) + 1)))
    if rank > len(scores):
        raise InputError(
            f"{len(scores)} fitted rows are too few to calibrate interval={level}. Ask for a lower "
            "level."
        )
    return float(scores[rank - 1])
