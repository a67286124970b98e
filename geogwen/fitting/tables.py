"""A surface read at the layer's own rows, with standard errors and local goodness of fit."""

import numpy as np

from geogwen.engine import status
from geogwen.engine.local import families
from geogwen.engine.neighbors.tree import Places, group
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.surfaces.levels import withhold_absent_levels
from geogwen.engine.surfaces.protocol import Estimates, Surface
from geogwen.engine.surfaces.working import can_be_overdispersed
from geogwen.errors import InputError, warn
from geogwen.fitting.outcome import Tables
from geogwen.fitting.reading import at_all_rows, blank_far_places, blank_far_times, expand
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options

OVERDISPERSED = 2.0


def tabulate(
    data: Observations, options: Options, surface: Surface, runner: Runner
) -> tuple[Tables, float]:
    """Return the tables, and the trace of the hat matrix."""
    rows, at, family = data.rows, data.positions, options.family
    timed, unused = surface.description.span < np.inf, data.status != status.OK
    spots = data.spots if timed else data.coords
    located = ~np.isnan(spots.sum(axis=1))
    places = group(spots[located]) if timed or unused.any() else rows.places._replace(order=at)
    x = data.x if located.all() else data.x[located]
    found, held, known_leverage, final = surface.assess(places, x, runner)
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
    mean = families.mean(family, found.eta)
    variance = families.variance(family, mean[at])
    leverage = np.full(len(mean), np.nan)
    chosen = surface.description
    weight = surface.rows.mass if chosen.whitened else rows.mass * variance
    leverage[at] = found.unit_leverage[at] * weight / chosen.noise.inflation(weight)
    if known_leverage is not None:
        leverage[at] = known_leverage
    trace = float(np.nansum(leverage)) + held
    pearson = rows.mass * (rows.y - mean[at]) ** 2 / variance
    freedom = np.isfinite(pearson).sum() - trace
    pooled = float(np.nansum(pearson) / freedom) if freedom > 1e-6 else np.nan
    if chosen.whitened:
        dispersion = found.dispersion
    elif family == "gaussian" or final:
        dispersion = np.full(len(mean), pooled)
    elif options.dispersion is None:
        dispersion = found.dispersion
    else:
        dispersion = np.full(len(mean), options.dispersion)
        is_counts = can_be_overdispersed(rows, family)
        if is_counts and pooled > OVERDISPERSED * options.dispersion:
            warn(
                f"The counts are overdispersed: they vary {pooled / options.dispersion:.3g} times "
                f"as much as the {family} model expects, so too many terms are selected and the "
                'standard errors are too small. Add dispersion="local".'
            )
    errors = np.sqrt(found.variances * (1 if final else dispersion[:, None]))
    errors[np.isnan(found.coefficients) | (found.coefficients == 0)] = np.nan
    r2 = expand(_local_r2(data, surface, places, located, found, mean, runner), located)
    r2[np.isnan(found.coefficients[:, 0])] = np.nan
    codes = status.gravest(found.status, data.status)
    tables = Tables(found.coefficients, errors, mean, leverage, dispersion, r2, found.radius, codes)
    return tables, trace


def _local_r2(
    data: Observations,
    surface: Surface,
    places: Places,
    located: np.ndarray,
    found: Estimates,
    mean: np.ndarray,
    runner: Runner,
) -> np.ndarray:
    """Return the share of the deviance about the local mean that the rows' own fits explain."""
    rows, family, mu = data.rows, surface.model.family, mean[data.positions]
    mass, overall = rows.mass * np.isfinite(mu), np.average(rows.y, weights=rows.mass)
    values = [
        np.nan_to_num(families.deviance(family, rows.y, mu)),
        families.deviance(family, rows.y, np.full(rows.n, overall)),
        rows.y - overall,
    ]
    radii = found.radius[located][places.order[places.starts[:-1]]]
    weighted = np.column_stack(values) * mass[:, None]
    left, around_overall, shift = surface.local_means(mass, weighted, places, radii, runner).T
    # Deviance about the overall mean is that about the local mean, plus that between the two.
    total = around_overall - families.deviance(
        family, overall + shift, np.full(len(shift), overall)
    )
    return (1 - left / np.where(total > 1e-12 * around_overall, total, np.nan))[places.of_rows()]
