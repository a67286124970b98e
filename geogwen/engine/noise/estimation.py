"""The noise of a layer, found about one regression and then about a pilot whose slopes vary."""

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.likelihood import Likelihood, Sample
from geogwen.engine.noise.pilot import MixedPilot, Pilot
from geogwen.engine.noise.whitening import Whitening, whiten
from geogwen.engine.noise.working import working_rows
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.fits import fit_global


def estimate_noise(
    rows: Rows,
    model: Model,
    errors: str,
    runner: Runner,
    pilot: type[Pilot] | None = MixedPilot,
    source: Rows | None = None,
) -> Whitening:
    """Return the rows' whitening, for errors that are "spatial", "independent" or "auto".

    `source` has Gaussian rows that stand for these, if they are known already. Otherwise counts and
    proportions become working rows along the way. With no `pilot`, the slopes do not vary.
    """
    family = model.family
    if family.is_gaussian and errors == "independent":
        return whiten(source or rows, Noise(), runner)
    sample = Sample(rows.layout, runner.threads)
    source = source or (rows if family.is_gaussian else None)
    own = ["extra"] if family.can_be_overdispersed(rows.size) else []
    shared = ["range", "sill", "nugget"] if sample.is_repeated else ["range", "sill"]
    shared = [] if errors == "independent" else shared

    working = source or working_rows(rows, model, fit_global(rows, family).eta, np.ones(rows.n))
    likelihood = Likelihood(sample, working, family)
    noise, deviance = likelihood.maximise(shared + own)
    for kind in filter(None, [pilot] if source else [Pilot, pilot]):
        about = kind(rows, family, sample.chosen, runner)
        for _ in range(1 if source else defaults.WORKING_ROUNDS):
            if source:
                slopes = about.slopes(whiten(working, noise, runner))
            else:  # The pilot's belief about each row gives that row's next reading.
                kriged, eta, variance, slopes = about.left_out(whiten(working, noise, runner))
                variance = kriged.variance + noise.extra + variance
                working = working_rows(rows, model, eta + kriged.level, variance)
            likelihood = Likelihood(sample, working, family, slopes)
            noise, deviance = likelihood.maximise(shared + own, noise)

    price = len(shared) * np.log(len(sample.chosen))  # The BIC's.
    if errors == "auto" and not likelihood.maximise(own)[1] - deviance > price:
        return estimate_noise(rows, model, "independent", runner, pilot, source)
    return whiten(working, noise, runner)
