"""The Gaussian rows that standard multiscale GWR fits in place of counts or proportions.

Its numbers are those of earlier releases, so this must not change. Overdispersion is a normal term
on the link scale here, and the rounds are fixed in number. No other fit comes here.
"""

import numpy as np

from geogwen.engine.families.links import NODES, WEIGHTS
from geogwen.engine.noise.likelihood import Likelihood, Sample
from geogwen.engine.noise.pilot import Pilot
from geogwen.engine.noise.whitening import whiten
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.glm import fit_global
from geogwen.engine.surfaces.multiscale.standard_pilot import StandardPilot

_ROUNDS, _FAR, _KNOWN_SCALE = 3, 12.0, (1.0, 1.0)


def as_gaussian(rows: Rows, model: Model, runner: Runner, spatial: bool = True) -> Rows:
    """Return working rows with weights of mean 1, about spatial noise if the BIC prefers that."""
    family, sample = model.family, Sample(rows.layout, runner.threads)
    own = ["extra"] * family.can_be_overdispersed(rows.size)
    free = sample.parameters * spatial + own
    working = _working_rows(rows, model, fit_global(rows, family).eta, np.ones(rows.n))
    noise, deviance = Likelihood(sample, working, None, _KNOWN_SCALE).maximise(free)
    for pilot in _ROUNDS * [Pilot(rows, runner)] + _ROUNDS * [StandardPilot(rows, runner, family)]:
        whitening = whiten(working, noise, runner)
        kriged, eta, variance, (slopes, _) = pilot.left_out(whitening, sample.chosen)
        variance = kriged.variance + noise.extra + variance
        working = _working_rows(rows, model, eta + kriged.level, variance)
        likelihood = Likelihood(sample, working, slopes, _KNOWN_SCALE)
        noise, deviance = likelihood.maximise(free, noise)
    if spatial and not likelihood.maximise(own)[1] - deviance > sample.price:
        return as_gaussian(rows, model, runner, False)
    precision, shift = noise.precision(working.mass), family.mean_shift(working.y, noise.extra)
    return working.changed(y=working.y + shift, weight=precision / precision.mean())


def _working_rows(rows: Rows, model: Model, eta: np.ndarray, variance: np.ndarray) -> Rows:
    """Return the readings of expectation propagation, given the beliefs N(eta, variance)."""
    family, mass = model.family, rows.mass / (model.dispersion or 1.0)
    variance = np.clip(variance, 1e-3, _FAR**2)
    eta = np.clip(eta, np.median(eta) - _FAR, np.median(eta) + _FAR)
    mode = eta.copy()
    for _ in range(60):  # Newton's method.
        mean = family.mean(mode)
        curvature = mass * family.variance(mean) + 1 / variance
        step = (mass * (rows.y - mean) - (mode - eta) / variance) / curvature
        mode += np.clip(step, -1, 1)
        if np.abs(step).max() < 1e-9:
            break
    shifts = NODES[:, None] / np.sqrt(curvature)
    logs = mass * family.deviance(rows.y, family.mean(mode + shifts))
    logs = -(logs + (mode + shifts - eta) ** 2 / variance) / 2
    logs = np.minimum(logs - logs[len(NODES) // 2], 0) + NODES[:, None] ** 2 / 2
    weights = WEIGHTS[:, None] * np.exp(logs)
    first, second = (np.average(shifts**power, axis=0, weights=weights) for power in (1, 2))
    centre, spread = mode + first, np.maximum(second - first**2, 1e-3 / curvature)
    least = 1e-6 * mass * family.variance(mean).mean()
    precision = np.maximum(1 / spread - 1 / variance, least)
    return rows.changed(y=centre + (centre - eta) / (variance * precision)).weighted(precision)
