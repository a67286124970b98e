"""The noise of a layer, found about a global model and then about one whose slopes vary.

That pilot model does not depend on the bandwidth. So nor does the noise, and a fit that is given
its own settings comes out the same.
"""

import numpy as np

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.likelihood import Likelihood
from geogwen.engine.surfaces.noise import Noise, Whitening
from geogwen.engine.surfaces.pilot import LeftOut, LegacyPilot, MixedPilot, global_left_out
from geogwen.engine.surfaces.working import can_be_overdispersed, working_rows

_ROUNDS = 3  # Of relinearising counts and proportions, about each of the two models.


def whiten(
    rows: Rows, model: Model, errors: str, runner: Runner, source: Rows | None = None
) -> Whitening:
    """Return the rows' whitening, for errors that are "spatial", "independent" or "auto".

    `source` has Gaussian rows that stand for these, if they are known already.
    """
    layout = Layout.of(rows.places, rows.tree.sphere)
    source = source or (rows if model.family == "gaussian" else None)
    if errors != "independent":
        estimator = _Estimator(rows, layout, model, True, runner)
        whitening = estimator.run(source)
        if errors == "spatial" or estimator.is_called_for():
            return whitening
    if source and model.family == "gaussian":
        return Whitening.of(source, layout, Noise(), runner)
    return _Estimator(rows, layout, model, False, runner).run(source)


def whiten_about_one_regression(
    rows: Rows, model: Model, runner: Runner, source: Rows | None = None
) -> Whitening:
    """Return the whitening for spatial errors, in a model whose slopes do not vary."""
    layout = Layout.of(rows.places, rows.tree.sphere)
    source = source or (rows if model.family == "gaussian" else None)
    return _Estimator(rows, layout, model, True, runner).start(source)


class _Estimator:
    """Maximises the noise's likelihood about one pilot after another."""

    def __init__(
        self, rows: Rows, layout: Layout, model: Model, spatial: bool, runner: Runner
    ) -> None:
        self.rows, self.layout, self.model, self.runner = rows, layout, model, runner
        self.spatial, self.extra = spatial, can_be_overdispersed(rows, model.family)
        self.likelihood = Likelihood(rows, layout, model.family != "gaussian", runner.threads)
        self.deviance = np.inf

    def start(self, source: Rows | None) -> Whitening:
        """Without a Gaussian `source`, counts or proportions are made into one along the way."""
        if source:
            return self._estimate(source, None, None)
        eta = fit_global(self.rows, self.model.family).predictions[0, :, 0]
        whitening = self._estimate(self._working(eta, np.ones(self.rows.n)), None, None)
        for _ in range(_ROUNDS):
            whitening = self._relinearised(whitening, global_left_out(whitening, self.runner))
        return whitening

    def run(self, source: Rows | None) -> Whitening:
        whitening = self.start(source)
        pilot = self._pilot(whitening)
        if source:
            return self._estimate(source, pilot.slopes(whitening, self.runner), whitening.noise)
        for _ in range(_ROUNDS):
            whitening = self._relinearised(whitening, pilot.left_out(whitening, self.runner))
        return whitening

    def is_called_for(self) -> bool:
        """Say whether the BIC prefers the last estimate to independent noise."""
        independent = self.likelihood.maximise(spatial=False, extra=self.extra)
        price = (2 + self.likelihood.repeated) * np.log(len(self.likelihood.chosen))
        return bool(independent.deviance - self.deviance > price)

    def _pilot(self, whitening: Whitening) -> MixedPilot | LegacyPilot:
        sampled = self.likelihood.chosen
        if self.model.settles:
            return MixedPilot(sampled)
        return LegacyPilot(self.rows, whitening, self.model.family, sampled, self.runner)

    def _estimate(self, source: Rows, slopes: np.ndarray | None, start: Noise | None) -> Whitening:
        self.likelihood.use(source, slopes)
        found = self.likelihood.maximise(spatial=self.spatial, extra=self.extra, start=start)
        self.deviance = found.deviance
        return Whitening.of(source, self.layout, found.noise, self.runner)

    def _working(self, eta: np.ndarray, variance: np.ndarray) -> Rows:
        return working_rows(
            self.rows, self.model.family, self.model.dispersion or 1.0, eta, variance
        )

    def _relinearised(self, whitening: Whitening, found: LeftOut) -> Whitening:
        to_rows, kriged = self.rows.places.to_rows, found.kriged
        variance = to_rows(kriged.variance) + whitening.noise.extra + found.variance
        working = self._working(found.eta + to_rows(kriged.level), variance)
        return self._estimate(working, found.slopes, whitening.noise)


def as_gaussian(rows: Rows, model: Model, runner: Runner) -> Rows:
    """Return Gaussian rows, with weights of mean 1, that stand for counts or proportions."""
    whitening = whiten(rows, model, "auto", runner)
    source, extra = whitening.source, whitening.noise.extra
    precision = source.mass / whitening.noise.inflation(source.mass)
    level = extra / 2 if model.family == "poisson" else 0.0  # Noise in a log rate raises the mean.
    return source.changed(y=source.y + level, prior=precision / precision.mean())
