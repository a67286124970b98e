"""A surface read at the layer's own rows, with standard errors and local goodness of fit."""

from dataclasses import replace

import numpy as np

from geogwen.engine import status
from geogwen.engine.families import Family
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.surfaces.absent_levels import withhold_absent_levels
from geogwen.engine.surfaces.base import Surface
from geogwen.errors import InputError, warn
from geogwen.fitting.outcome import Tables
from geogwen.fitting.reading import (
    as_needed,
    at_all_rows,
    blank_far_places,
    blank_far_times,
    expand,
)
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options

OVERDISPERSED = 2.0


def tabulate(
    data: Observations, options: Options, surface: Surface, runner: Runner
) -> tuple[Surface, Tables, float]:
    """Return the surface with its total balanced, the tables, and the trace of the hat matrix."""
    rows, at, family, chosen = data.rows, data.positions, surface.model.family, surface.description
    spots, unused = as_needed(data.spots, surface), data.status != status.OK
    is_grouped = chosen.span == np.inf and not unused.any()
    places, x = rows.places._replace(order=at) if is_grouped else spots.places(), spots.only(data.x)
    found, known_leverage, final = surface.assess(places, x, runner)
    withhold_absent_levels(found, surface, rows, places, x, runner)
    found = at_all_rows(found, spots, data.x)
    if np.isnan(found.eta[at]).all():
        raise InputError(
            "The bandwidth is too small: no place has enough rows around it for an estimate. "
            "Give a wider one (a plain distance is in metres if there is a CRS), or leave it out."
        )
    if unused.any():
        blank_far_places(found, spots, unused, surface, found.radius[at], runner)
        blank_far_times(found, data.spots, surface)
    if family.fitted and not family.is_gaussian:
        shift = family.shift_to_total(found.eta[at], rows.y, rows.mass)
        found.eta[:] += shift
        found.coefficients[:, 0] += shift
        surface = surface.with_family(replace(family, balance=family.balance + shift))
    mean = family.mean(found.eta)
    variance = family.variance(mean[at])  # Without whitening the link is canonical, so it is dμ/dη.
    leverage = np.full(len(mean), np.nan)
    weight = surface.rows.mass if chosen.whitened else rows.mass * variance
    leverage[at] = chosen.noise.leverage(found.unit_leverage[at], weight, rows.places)
    if known_leverage is not None:
        leverage[at] = known_leverage
    trace = float(np.nansum(leverage)) + chosen.uncounted
    dispersion = found.dispersion
    if not chosen.whitened and (family.is_gaussian or final or options.dispersion):
        pearson = rows.mass * (rows.y - mean[at]) ** 2 / variance
        freedom = np.isfinite(pearson).sum() - trace
        pooled = float(np.nansum(pearson) / freedom) if freedom > 1e-6 else np.nan
        if options.dispersion and not (family.is_gaussian or final):
            _warn_of_overdispersion(rows, family, pooled / options.dispersion)
            pooled = options.dispersion
        dispersion = np.full(len(mean), pooled)
    errors = np.sqrt(found.variances * (1 if final else dispersion[:, None]))
    errors[np.isnan(found.coefficients) | (found.coefficients == 0)] = np.nan
    r2 = _local_r2(data, surface, places, spots.only(found.radius), mean, runner)
    r2 = expand(r2, spots.located)
    r2[np.isnan(found.coefficients[:, 0])] = np.nan
    found.flag(status.BEYOND_COVARIATES, data.is_beyond(data.x).any(axis=1))
    codes = status.gravest(found.status, data.status)
    tables = Tables(found.coefficients, errors, mean, leverage, dispersion, r2, found.radius, codes)
    return surface, tables, trace


def _warn_of_overdispersion(rows: Rows, family: Family, times: float) -> None:
    if family.can_be_overdispersed(rows.size) and times > OVERDISPERSED:
        warn(
            f"The counts are overdispersed: they vary {times:.3g} times as much as the "
            f"{family.name} model expects, so too many terms are selected and the standard errors "
            'are too small. Add dispersion="local".'
        )


def _local_r2(
    data: Observations,
    surface: Surface,
    places: Places,
    radii: np.ndarray,
    mean: np.ndarray,
    runner: Runner,
) -> np.ndarray:
    """Return the share of the deviance about the local mean that the rows' own fits explain."""
    rows, family, mu = data.rows, surface.model.family, mean[data.positions]
    mass, overall = rows.mass * np.isfinite(mu), np.average(rows.y, weights=rows.mass)
    values = [
        np.ones(rows.n),
        np.nan_to_num(family.deviance(rows.y, mu)),
        family.deviance(rows.y, np.full(rows.n, overall)),
        rows.y - overall,
    ]
    weighted = np.column_stack(values) * mass[:, None]
    means = surface.local_means(weighted, places, radii[places.first_rows], runner)
    left, around_overall, shift = means.T
    # Deviance about the overall mean is that about the local mean, plus that between the two.
    total = around_overall - family.deviance(overall + shift, np.full(len(shift), overall))
    return (1 - left / np.where(total > 1e-12 * around_overall, total, np.nan))[places.of_rows()]
