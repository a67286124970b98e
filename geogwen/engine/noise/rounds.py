"""The working rows, the overdispersion and the noise of a response that is not Gaussian.

Each of the three depends on the others, so they are found in rounds, from the plain GLM. Left to
run, the rounds would trade overdispersion for ever rougher noise, and the mean would come to hang
on that noise's normal tail. So they end once they no longer predict left-out places better.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults, status
from geogwen.engine.families import Family
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.estimation import WorkingNoise, estimate_noise
from geogwen.engine.noise.pilot import Departures, Pilot, with_shapes
from geogwen.engine.noise.whitening import Whitening, whiten
from geogwen.engine.noise.working import Beliefs, fit_dispersion, working_rows
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.glm import fit_global, overdispersion, with_finite_fit


class Linearised(NamedTuple):
    """Rows of any family as whitened Gaussian ones."""

    whitening: Whitening
    family: Family  # with its parameters
    status: int = status.OK  # that holds for every estimate


def linearise(rows: Rows, model: Model, errors: str, runner: Runner, pilot: Pilot) -> Linearised:
    """Return the rows' whitening, for errors that are "spatial", "independent" or "auto"."""
    if model.family.is_gaussian:
        return Linearised(estimate_noise(rows, errors, runner, pilot), model.family)
    rows = rows.changed(weight=rows.weight / (model.dispersion or 1))
    found = _rounds(rows, _fit_plain(rows, model.family), errors, pilot)
    if not (shapes := found.whitening.shapes):
        return found
    # Rows that were made about one regression bend where a slope varies. These last ones do not.
    source, noise = found.whitening.source, found.whitening.noise
    working = source.only(np.arange(source.p) < rows.p)
    again = pilot.candidates.among(shapes)
    shapes = with_shapes(working, noise, again, runner, model.family.cases(rows.y))[1].shapes
    return found._replace(whitening=whiten(working, noise, runner, shapes=shapes))


class _Plain(NamedTuple):
    """One GLM."""

    family: Family  # with the parameters that it has about that
    eta: np.ndarray
    status: int
    rows: Rows  # that it is a fit of. If the terms separate the outcomes, they are corrected.


def _fit_plain(rows: Rows, family: Family) -> _Plain:
    found, family, finite = fit_global(rows, family), replace(family, fitted=True), rows
    code = found.status
    if family.estimates_scale:  # It is in the response's units, so no fixed start would do.
        family = replace(family, dispersion=family.dispersion * max(found.dispersion, 1e-12))
    for _ in range(defaults.MOST_ROUNDS):
        eta, family = found.eta, fit_dispersion(family, rows, Beliefs.of(found.eta))
        if code != status.OK:
            finite = with_finite_fit(rows, family, eta)
        found = fit_global(finite, family)
        if np.abs(found.eta - eta).max() < defaults.SETTLED:
            break
    return _Plain(family, found.eta, max(code, found.status), finite)


def _rounds(rows: Rows, plain: _Plain, errors: str, full: Pilot) -> Linearised:
    """The first rounds are about one regression. Later ones have what the `full` pilot finds."""
    runner, first, search = full.runner, plain.family, None
    is_scarce = (first.cases(rows.y) or 0) < defaults.FEWEST_CASES
    if errors == "spatial" or (errors == "auto" and not is_scarce):
        search = WorkingNoise(rows, runner, not first.can_be_overdispersed(rows.size))
    mass = rows.mass / overdispersion(rows, first)
    sampled = rows.layout.sample(defaults.LIKELIHOOD_PLACES)
    family, beliefs, pilot, about = first, Beliefs.of(plain.eta), Pilot(rows, runner), Departures()
    best, least = None, np.inf
    for number in range(defaults.MOST_ROUNDS):
        working = working_rows(plain.rows, family, beliefs)
        noise = search.step(working, about) if search else Noise()
        if (
            search
            and errors == "auto"
            and number < defaults.PLAIN_ROUNDS
            and not search.gain() > defaults.WORKING_NOISE_PRICE
        ):
            return _rounds(rows, plain, "independent", full)
        if number == (defaults.PLAIN_ROUNDS if search else 0):
            pilot = full.screened(working, noise)
            best = None if pilot.shapes else best  # The earlier rounds lack them.
        whitening = whiten(working, noise, runner, shapes=pilot.shapes)
        found = Linearised(whitening, family, plain.status)
        if not (search or pilot.has_slopes):
            return found
        kriged, eta, variance, about = pilot.left_out(found.whitening, sampled)
        eta = eta + kriged.level
        of_mean = eta + family.mean_shift(eta, kriged.variance)
        error = float(mass @ first.deviance(rows.y, family.mean(of_mean)))
        if best and not error < least * (1 - defaults.LEAST_ROUND_GAIN):
            return found if error < least else best
        if number:  # The first round's rows suit the GLM alone.
            best, least = found, error
        # Stronger noise needs a lower intercept, and left to itself that would lag a round behind.
        eta += family.shift_to_total(of_mean, rows.y, mass)
        beliefs = Beliefs.of(eta, kriged.variance + variance)
        family = fit_dispersion(family, rows, beliefs)
    return found._replace(status=status.NOT_CONVERGED)
