"""Local models on whitened rows, with the kriged noise in their intercept."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from geogwen.engine import status
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.blocks import BlockSurface
from geogwen.engine.surfaces.constants import Constants
from geogwen.engine.surfaces.noise import Remainder, Whitening
from geogwen.engine.surfaces.protocol import Assessment, Change, Description, Estimates
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.surfaces.working import saved_rows


@dataclass(frozen=True, eq=False)
class WhitenedSurface:
    whitening: Whitening
    models: SingleSurface | BlockSurface  # Gaussian, on the whitened rows
    family: str
    doubt: int = status.OK  # a status that holds for every estimate

    @property
    def rows(self) -> Rows:
        return self.whitening.source

    @property
    def model(self) -> Model:
        return replace(self.models.model, family=self.family)

    @property
    def description(self) -> Description:
        return self.models.description._replace(noise=self.whitening.noise, whitened=True)

    @cached_property
    def constants(self) -> Constants:
        return Constants.of(self.whitening.rows, self.models.model, self.models.held)

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, *, variances: bool = False
    ) -> Estimates:
        remainder = self.whitening.at(places, x.take(places.order, axis=0), runner)
        found = self.read(remainder, runner, variances=variances)
        del remainder  # With a million rows, it matters that this goes before the copy.
        return found.take(np.argsort(places.order))

    def assess(self, places: Places, x: np.ndarray, runner: Runner) -> Assessment:
        uncounted = 0 if self.model.settles else len(self.models.held)
        return Assessment(self.estimate(places, x, runner, variances=True), uncounted)

    def left_out(self, rows: Rows, runner: Runner) -> Estimates:
        every = np.arange(len(rows.places.points))
        remainder = self.whitening.left_out(every, self.constants.present, runner)
        return self.read(remainder, runner, leave_out=True, variances=True)

    def read(
        self,
        remainder: Remainder,
        runner: Runner,
        *,
        leave_out: bool = False,
        variances: bool = False,
    ) -> Estimates:
        """Add the local models' part to what kriging found, for the rows in the targets' order."""
        targets = remainder.targets
        found = self.models.read(targets, runner, leave_out=leave_out, variances=variances)
        place = np.repeat(np.arange(len(targets.points)), np.diff(targets.starts))
        level = mean_level(self.family, self.whitening, remainder)[place]
        missed = remainder.variance[place]
        found.coefficients[:, 0] += level
        found.variances[:, 0] += missed
        constants = self.constants
        if len(constants.terms):
            zeros = targets.zeros
            found.variances[:, 0] += constants.variance(zeros[:, 0], zeros[:, 1:])[place]
            missed += constants.variance(targets.ones, targets.x)
            level += constants.shift(targets) if leave_out else 0
        extra, model = self.whitening.noise.extra, self.models.model
        if self.family != "gaussian":
            found.dispersion[:] = model.dispersion or np.maximum(
                found.dispersion, model.least_dispersion
            )
        # A constant's error is the whole map's, whatever the noise nearby.
        found.variances[:, constants.terms + 1] /= np.maximum(found.dispersion, 1e-150)[:, None]
        return found._replace(
            eta=found.eta + level,
            eta_variance=found.eta_variance + missed + extra,
            unit_leverage=found.unit_leverage + missed,
            status=status.gravest(found.status, np.full(len(place), self.doubt)),
        )

    def local_means(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        places: Places,
        radii: np.ndarray,
        runner: Runner,
    ) -> np.ndarray:
        return self.models.local_means(mass, values, places, radii, runner)

    def local_models(self) -> SingleSurface | None:
        return self.models.local_models()

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        return self.models.reselect(draws, places, runner)

    def remodelled(self, change: Change) -> "WhitenedSurface":
        return replace(self, models=self.models.remodelled(change))

    def at_whitened_rows(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        return self.models.at_whitened_rows(runner)

    def state(self) -> dict[str, Any]:
        return self.models.state() | {
            "kind": "whitened",
            "noise": self.whitening.noise.state(),
            "working": saved_rows(self.rows, self.family),
            "status": self.doubt,
        }


def mean_level(family: str, whitening: Whitening, remainder: Remainder) -> np.ndarray:
    """Return the kriged response. Noise in a log rate raises the mean count, so that is added."""
    unseen = remainder.variance + whitening.noise.extra
    return remainder.level + (unseen / 2 if family == "poisson" else 0)
