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
from geogwen.engine.surfaces.noise import Noise, Whitening
from geogwen.engine.surfaces.search import Choices
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.surfaces.working import working_rows

_PILOT = Choices((0.5,), steps=(2.5, 10.0))
_PILOT_PLACES = 1_000
_GLOBAL_ROUNDS, _LOCAL_ROUNDS = 3, 3  # Of relinearising counts and proportions.
PRICE = 1.0


def whiten(rows: Rows, model: Model, errors: str, dispersion: float, runner: Runner) -> Whitening:
    """Return the rows' whitening, for errors that are "spatial", "independent" or "auto"."""
    layout = Layout.of(rows.places, rows.tree.sphere)
    if errors != "independent":
        pilot = _Pilot(rows, layout, model, dispersion, True, runner)
        if errors == "spatial" or pilot.is_called_for():
            return pilot.whitening
    if model.family == "gaussian":
        return Whitening.of(rows, layout, Noise(), runner)
    return _Pilot(rows, layout, model, dispersion, False, runner).whitening


class _Pilot:
    def __init__(
        self,
        rows: Rows,
        layout: Layout,
        model: Model,
        dispersion: float,
        spatial: bool,
        runner: Runner,
    ) -> None:
        self.rows, self.layout, self.family, self.runner = rows, layout, model.family, runner
        self.dispersion, self.spatial = dispersion, spatial
        counts = model.family != "gaussian"
        # A lone 0 or 1 cannot be overdispersed.
        self.extra = counts and (model.family == "poisson" or bool(rows.size.max() > 1))
        self.likelihood = Likelihood(rows, layout, known_scale=counts)
        source = rows
        if counts:
            eta = fit_global(rows, model.family).predictions[0, :, 0]
            source = working_rows(rows, model.family, dispersion, eta, np.ones(rows.n))
        self._estimate(source, None, None)
        for _ in range(_GLOBAL_ROUNDS * counts):
            self._estimate(self._relinearised(None)[0], None, self.whitening.noise)
        rough = Model("gwal", model.family, tuning="refit_bic", least_dispersion=float(counts))
        if counts and not self.extra:
            rough = replace(rough, dispersion=1.0)
        surface = choose_whitened(rows, self.whitening, rough, _PILOT, runner, most=_PILOT_PLACES)[
            0
        ]
        for _ in range(_LOCAL_ROUNDS * counts):
            self._estimate(*self._relinearised(surface.models), self.whitening.noise)
        if not counts:
            places = rows.places.take(self.likelihood.chosen)
            targets = Targets.of(
                places.points,
                np.arange(len(places.starts)),
                rows.x[places.order[places.starts[:-1]]],
            )
            slopes = surface.models.read(targets, runner).coefficients[:, 1:]
            self._estimate(rows, np.nan_to_num(slopes), self.whitening.noise)

    def is_called_for(self) -> bool:
        """Say whether the BIC prefers this noise to independent noise."""
        independent = self.likelihood.maximise(spatial=False, extra=self.extra)
        price = PRICE * (2 + self.likelihood.repeated) * np.log(len(self.likelihood.chosen))
        return bool(independent.deviance - self.deviance > price)

    def _estimate(self, source: Rows, slopes: np.ndarray | None, start: Noise | None) -> None:
        self.likelihood.use(source, slopes)
        noise, self.deviance = self.likelihood.maximise(
            spatial=self.spatial, extra=self.extra, start=start
        )
        self.whitening = Whitening.of(source, self.layout, noise, self.runner)

    def _relinearised(self, models: SingleSurface | None) -> tuple[Rows, np.ndarray]:
        """Return working rows about the left-out predictions, and the sampled places' slopes."""
        whitening, places = self.whitening, self.rows.places
        remainder = whitening.left_out(np.arange(len(places.points)), self.runner)
        targets, beta = (
            remainder.targets,
            np.nan_to_num(fit_global(whitening.rows, "gaussian").coefficients[0, 0, 0]),
        )
        eta, slopes = beta[0] * targets.ones + targets.x @ beta[1:], None
        variance = np.repeat(remainder.variance, places.counts) + whitening.noise.extra
        if models:
            found = replace(models, rows=whitening.rows).read(targets, self.runner, leave_out=True)
            eta = np.where(np.isnan(found.eta), eta, found.eta)
            variance += np.nan_to_num(found.unit_leverage)
            slopes = np.nan_to_num(found.coefficients[places.starts[self.likelihood.chosen], 1:])
        eta += np.repeat(remainder.level, places.counts)
        return working_rows(self.rows, self.family, self.dispersion, eta, variance), slopes
