"""The noise of Gaussian rows, and that of working rows."""

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.likelihood import Likelihood, Sample
from geogwen.engine.noise.pilot import Departures, MixedPilot, Pilot, with_shapes
from geogwen.engine.noise.whitening import Whitening, whiten
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.whole_map.nonlinear import STRAIGHT


def estimate_noise(
    rows: Rows, errors: str, runner: Runner, pilot: Pilot | None = None
) -> Whitening:
    """Return the rows' whitening, for errors that are "spatial", "independent" or "auto".

    It is found about one regression, and then about a pilot whose slopes vary. The whitening has
    that pilot's curves and products.
    """
    pilot = pilot or MixedPilot(rows, runner)
    if errors != "independent":
        sample = Sample(rows.layout, runner.threads)
        is_twice, nonlinear = pilot.has_slopes and rows.p > 0, STRAIGHT
        is_large = len(rows.places.points) > defaults.LIKELIHOOD_PLACES
        likelihood = _rough(rows, runner) if is_twice and is_large else Likelihood(sample, rows)
        noise, deviance = likelihood.maximise(sample.parameters)
        if is_twice:
            slopes, nonlinear = pilot.departures(noise, sample.chosen)
            likelihood = Likelihood(sample, nonlinear.removed_from(rows), slopes)
            noise, deviance = likelihood.maximise(sample.parameters, noise)
        if errors == "spatial" or likelihood.deviance(Noise()) - deviance > sample.price:
            return whiten(rows, noise, runner, shapes=nonlinear.shapes)
    if not any(pilot.candidates):
        return whiten(rows, Noise(), runner)
    nonlinear = with_shapes(rows, Noise(), pilot.candidates, runner)[1]
    return whiten(rows, Noise(), runner, shapes=nonlinear.shapes)


def _rough(rows: Rows, runner: Runner) -> Likelihood:
    return Likelihood(Sample(rows.layout, runner.threads, defaults.FIRST_PLACES), rows)


def rough_noise(rows: Rows, runner: Runner) -> Noise:
    """Return the spatial noise about one regression, well enough to whiten rows for a test."""
    likelihood = _rough(rows, runner)
    return likelihood.maximise(likelihood.sample.parameters)[0]


class WorkingNoise:
    """Estimates the shared noise of one set of working rows after another.

    Those rows are skewed, so their own scatter is seldom quite what their weights say. It gets a
    scale and a variance of its own, which are thrown away: only agreement between places counts.
    """

    def __init__(self, rows: Rows, runner: Runner, is_binary: bool = False) -> None:
        self.sample, self.most = Sample(rows.layout, runner.threads), defaults.FIRST_LINK_VARIANCE
        self.scales = (1.0, 1.0) if is_binary else (defaults.LEAST_WORKING_SCALE, np.inf)
        self.last: Noise | None = None

    def step(self, working: Rows, about: Departures) -> Noise:
        """Rows that were made for faint noise overstate strong noise, so it grows by steps."""
        sample, shortest = self.sample, defaults.LEAST_WORKING_RANGE
        working = about.nonlinear.removed_from(working)
        self.likelihood = Likelihood(sample, working, about.slopes, self.scales, shortest)
        found, self.deviance = self.likelihood.maximise([*sample.parameters, "extra"], self.last)
        variance = min(found.sill + found.nugget, self.most)
        self.last = found
        self.most = max(defaults.NOISE_GROWTH * variance, defaults.FIRST_LINK_VARIANCE)
        return found._replace(extra=0.0).scaled(variance / (found.sill + found.nugget))

    def gain(self) -> float:
        """Return the deviance that the last step's noise saves."""
        return self.likelihood.maximise(["extra"])[1] - self.deviance
