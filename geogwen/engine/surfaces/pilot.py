"""The noise of a layer, found about a global model and then about a rough local one.

That pilot model is the same whatever is fitted afterwards. So the noise does not depend on the
bandwidth, and a fit that is given its own settings comes out the same.
"""

from dataclasses import replace

import numpy as np

from geogwen.engine.local.plan import Targets
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.choosing import choose_whitened
from geogwen.engine.surfaces.likelihood import Likelihood
from geogwen.engine.surfaces.noise import Noise, Whitening, global_fit
from geogwen.engine.surfaces.search import Choices
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.surfaces.working import can_be_overdispersed, working_rows

_ROUGHLY = Choices((0.5,), steps=(2.5, 10.0))
_SCORED_PLACES = 1_000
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
        pilot = _Pilot(rows, source, layout, model, True, runner)
        if errors == "spatial" or pilot.is_called_for():
            return pilot.whitening
    if source and model.family == "gaussian":
        return Whitening.of(source, layout, Noise(), runner)
    return _Pilot(rows, source, layout, model, False, runner).whitening


class _Pilot:
    def __init__(
        self,
        rows: Rows,
        source: Rows | None,
        layout: Layout,
        model: Model,
        spatial: bool,
        runner: Runner,
    ) -> None:
        self.rows, self.layout, self.runner, self.spatial = rows, layout, runner, spatial
        self.family, self.dispersion = model.family, model.dispersion or 1.0
        self.extra = can_be_overdispersed(rows, model.family)
        self.likelihood = Likelihood(rows, layout, model.family != "gaussian", runner.threads)
        if source:
            self._estimate(source, None, None)
            models = self._rough_models(float(model.family != "gaussian"))
            self._estimate(source, self._slopes(models), self.whitening.noise)
            return
        eta = fit_global(rows, model.family).predictions[0, :, 0]
        self._estimate(
            working_rows(rows, self.family, self.dispersion, eta, np.ones(rows.n)), None, None
        )
        for _ in range(_ROUNDS):
            self._estimate(*self._relinearised(None), self.whitening.noise)
        models = self._rough_models(1.0)
        for _ in range(_ROUNDS):
            self._estimate(*self._relinearised(models), self.whitening.noise)

    def is_called_for(self) -> bool:
        """Say whether the BIC prefers this noise to independent noise."""
        independent = self.likelihood.maximise(spatial=False, extra=self.extra)
        price = (2 + self.likelihood.repeated) * np.log(len(self.likelihood.chosen))
        return bool(independent.deviance - self.deviance > price)

    def _estimate(self, source: Rows, slopes: np.ndarray | None, start: Noise | None) -> None:
        self.likelihood.use(source, slopes)
        found = self.likelihood.maximise(spatial=self.spatial, extra=self.extra, start=start)
        self.deviance = found.deviance
        self.whitening = Whitening.of(source, self.layout, found.noise, self.runner)

    def _rough_models(self, dispersion: float) -> SingleSurface:
        model = Model("gwal", self.family, tuning="refit_bic", dispersion=dispersion)
        surface, _ = choose_whitened(
            self.rows, self.whitening, model, _ROUGHLY, self.runner, most=_SCORED_PLACES
        )
        return surface.models

    def _slopes(self, models: SingleSurface) -> np.ndarray:
        points = self.likelihood.points
        targets = Targets.of(
            points, np.arange(len(points) + 1), np.zeros((len(points), self.rows.x.shape[1]))
        )
        return np.nan_to_num(models.read(targets, self.runner).coefficients[:, 1:])

    def _relinearised(self, models: SingleSurface | None) -> tuple[Rows, np.ndarray | None]:
        """Return working rows about the left-out predictions, and any sampled places' slopes."""
        whitening, places = self.whitening, self.rows.places
        remainder = whitening.left_out(np.arange(len(places.points)), self.runner)
        targets, beta = remainder.targets, global_fit(whitening.rows).coefficients
        eta, slopes = beta[0] * targets.ones + targets.x @ beta[1:], None
        variance = np.repeat(remainder.variance, places.counts) + whitening.noise.extra
        if models:
            found = replace(models, rows=whitening.rows).read(targets, self.runner, leave_out=True)
            eta = np.where(np.isnan(found.eta), eta, found.eta)
            variance += np.nan_to_num(found.unit_leverage)
            slopes = np.nan_to_num(found.coefficients[places.starts[self.likelihood.chosen], 1:])
        eta += np.repeat(remainder.level, places.counts)
        return working_rows(self.rows, self.family, self.dispersion, eta, variance), slopes


def as_gaussian(rows: Rows, model: Model, runner: Runner) -> Rows:
    """Return Gaussian rows, with weights of mean 1, that stand for counts or proportions."""
    whitening = whiten(rows, model, "auto", runner)
    source, extra = whitening.source, whitening.noise.extra
    precision = source.mass / whitening.noise.inflation(source.mass)
    level = extra / 2 if model.family == "poisson" else 0.0  # Noise in a log rate raises the mean.
    return source.changed(y=source.y + level, prior=precision / precision.mean())
