"""Local models on whitened rows, with the kriged noise in their intercept."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from geogwen.engine import status
from geogwen.engine.families import GAUSSIAN, Family
from geogwen.engine.local.plan import Targets
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.noise.whitening import KrigedTargets, Whitening, regress_whitened
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.regression import row_products, scaled_inverse
from geogwen.engine.surfaces.base import Change, Description, Estimates, Surface
from geogwen.engine.surfaces.multiscale.blocks import BlockSurface
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.whole_map.nonlinear import STRAIGHT, Nonlinear


class ConstantTerms(NamedTuple):
    """What the h terms that the whole map estimates add to each local prediction's uncertainty."""

    present: np.ndarray  # (p,): the terms whose whole-map values the local models rest on
    terms: np.ndarray  # (h,)
    clear: np.ndarray  # (p + 1, h): from the intercept and covariates to what local fits leave
    covariance: np.ndarray  # (h, h), over σ²

    def variance(self, ones: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return what they add to the variance (rows,) of predictions, over σ²."""
        left = self._left(ones, x)
        return row_products(left @ self.covariance, left)

    def shift(self, targets: Targets) -> np.ndarray:
        """Return how each prediction (rows,) moves once they are estimated without its place."""
        shifts = targets.shifts[:, self.terms][targets.of_rows]
        return row_products(self._left(targets.ones, targets.x), shifts)

    def _left(self, ones: np.ndarray, x: np.ndarray) -> np.ndarray:
        return ones[:, None] * self.clear[0] + x @ self.clear[1:]


@dataclass(frozen=True, eq=False)
class WhitenedSurface(Surface):
    whitening: Whitening
    models: SingleSurface | BlockSurface  # Gaussian, on the whitened rows
    family: Family
    status: int = status.OK  # that holds for every estimate
    nonlinear: Nonlinear = STRAIGHT  # which the whitening's response lacks

    @cached_property
    def rows(self) -> Rows:
        return self.nonlinear.added_to(self.whitening.source)

    @property
    def model(self) -> Model:
        return replace(self.models.model, family=self.family)

    @property
    def description(self) -> Description:
        found = self.models.description
        return found._replace(noise=self.whitening.noise, whitened=True, nonlinear=self.nonlinear)

    @cached_property
    def constants(self) -> ConstantTerms:
        """From one regression on all terms that are present."""
        rows, held, p = self.whitening.rows, self.models.held, self.rows.p
        if not self.model.settles:  # Terms that only the user holds are taken as known.
            present, nothing = rows.summary.values[1:] != 0, np.empty((p + 1, 0))
            return ConstantTerms(present, np.empty(0, int), nothing, np.eye(0))
        present = np.array([j not in held or any(held[j]) for j in range(p)], bool)
        terms, kept = np.array([j for j in held if present[j]], int), np.append(True, present)
        inverse = np.zeros((p + 1, p + 1))
        inverse[np.ix_(kept, kept)] = regress_whitened(rows, present).inverse
        covariance = inverse[np.ix_(terms + 1, terms + 1)]
        clear = inverse[:, terms + 1] @ scaled_inverse(covariance)
        return ConstantTerms(present, terms, clear, covariance)

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, variances: bool = False
    ) -> Estimates:
        found = self._read(self.whitening.at(places, x, runner), runner, variances=variances)
        found = found.take(np.argsort(places.order))
        return found.with_nonlinear(self.nonlinear, x, variances).as_mean(self.family)

    def left_out(self, runner: Runner) -> Estimates:
        kriged = self.whitening.left_out(self.constants.present, runner)
        found = self._read(kriged, runner, leave_out=True, variances=True)
        found.eta[:] += self.constants.shift(kriged.targets)
        return found.with_nonlinear_left_out(self.nonlinear, self.rows).as_mean(self.family)

    def _read(self, kriged: KrigedTargets, runner: Runner, **options: bool) -> Estimates:
        """Add the local models' part to what kriging found, for the rows in the targets' order."""
        targets, constants, model = kriged.targets, self.constants, self.model
        found = self.models.read(targets, runner, **options)
        level, extra = kriged.level, self.whitening.noise.extra
        of_intercept = constants.variance(targets.zeros[:, 0], targets.zeros[:, 1:])
        found.coefficients[:, 0] += level
        found.variances[:, 0] += kriged.variance + of_intercept[targets.of_rows]
        missed = kriged.variance + constants.variance(targets.ones, targets.x)
        if not self.family.is_gaussian:
            local = np.maximum(found.dispersion, model.least_dispersion)
            found.dispersion[:] = model.dispersion or local
        # A constant's error is the whole map's, whatever the noise nearby.
        found.variances[:, constants.terms + 1] /= np.maximum(found.dispersion, 1e-150)[:, None]
        found.flag(self.status)
        found.eta_variance[:] += missed + extra
        found.unit_leverage[:] += missed
        return found._replace(eta=found.eta + level, unseen=kriged.variance + extra)

    def local_means(
        self, values: np.ndarray, places: Places, radii: np.ndarray, runner: Runner
    ) -> np.ndarray:
        return self.models.local_means(values, places, radii, runner)

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        return self.models.reselect(draws, places, runner)

    def white_residuals(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        found = self.models.read(self.models.rows.targets(), runner)
        return self.models.rows.y - found.eta, found.unit_leverage

    def local_models(self) -> Any:
        return self.models if isinstance(self.models, SingleSurface) else None

    def with_family(self, family: Family) -> Self:
        return replace(self, family=family)

    def remodelled(self, change: Change) -> Self:
        return replace(self, models=self.models.remodelled(change))


def for_whitened(rows: Rows, model: Model) -> Model:
    """Return the Gaussian model that takes this one's place once the rows are whitened."""
    if model.family.is_gaussian:
        return replace(model, family=GAUSSIAN)
    # Working rows have a dispersion of 1. A local one may be higher, except for a 0 or 1.
    known, least = not model.family.can_be_overdispersed(rows.size), model.dispersion > 0
    return replace(model, family=GAUSSIAN, dispersion=float(known), least_dispersion=float(least))
