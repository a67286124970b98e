"""The rough models about which a layer's noise is estimated."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geogwen.engine.local.plan import Targets
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.choosing import choose_whitened
from geogwen.engine.surfaces.hierarchy import Hierarchy
from geogwen.engine.surfaces.mixed import CellSums, MixedModel, fit_mixed
from geogwen.engine.surfaces.noise import Remainder, Whitening, global_fit
from geogwen.engine.surfaces.search import Choices

_MOST_LEVERAGE = 0.9  # Beyond it, leaving a row out would magnify rounding and little else.


class LeftOut(NamedTuple):
    """What a pilot expects of each row without its place."""

    kriged: Remainder
    eta: np.ndarray  # beyond the kriged level
    variance: np.ndarray | float
    slopes: np.ndarray | None  # (sampled places, p), or None if they are global


def global_left_out(whitening: Whitening, runner: Runner) -> LeftOut:
    kriged = whitening.from_others(np.arange(len(whitening.layout.ranks)), runner)
    return LeftOut(kriged, _global_eta(whitening, kriged), 0.0, None)


class MixedPilot:
    """The whole-map model, with a pattern for every term."""

    def __init__(self, sampled: np.ndarray) -> None:
        self.sampled = sampled

    def slopes(self, whitening: Whitening, runner: Runner) -> np.ndarray:
        return self._slopes(self._fit(whitening))

    def left_out(self, whitening: Whitening, runner: Runner) -> LeftOut:
        """A row is taken out of the model by its leverage."""
        model, source = self._fit(whitening), whitening.source
        remainder = whitening.from_others(np.arange(len(whitening.layout.ranks)), runner)
        sums, targets = model.sums, remainder.targets
        design = np.column_stack([targets.ones, targets.x]) @ sums.transform[:-1, :-1]
        eta, variance = np.empty((2, source.n))
        for at, beta, inverse in zip(
            sums.members, model.coefficients, model.covariances(), strict=True
        ):
            eta[at] = design[at] @ beta / sums.transform[-1, -1]
            variance[at] = np.einsum("ij,ij->i", design[at] @ inverse, design[at])
        noise = source.places.to_rows(remainder.variance) + whitening.noise.extra + 1 / source.mass
        leverage = np.minimum(variance / noise, _MOST_LEVERAGE)
        residuals = source.y - source.places.to_rows(remainder.level) - eta
        eta -= residuals * leverage / (1 - leverage)
        return LeftOut(remainder, eta, variance / (1 - leverage), self._slopes(model))

    def _fit(self, whitening: Whitening) -> MixedModel:
        flat = Hierarchy.flat(whitening.rows.x.shape[1])
        return fit_mixed(CellSums.of(whitening.rows, whitening.layout.cells, flat))

    def _slopes(self, model: MixedModel) -> np.ndarray:
        cells = model.sums.cells.of_places[self.sampled]
        return (model.coefficients @ model.sums.to_units.T)[cells, 1:]


class LegacyPilot:
    """Local models under the legacy guards, at a roughly searched bandwidth."""

    def __init__(
        self, rows: Rows, whitening: Whitening, family: str, sampled: np.ndarray, runner: Runner
    ) -> None:
        known = float(family != "gaussian")
        model = Model("gwal", family, tuning="refit_bic", dispersion=known, legacy=True)
        roughly = Choices((0.5,), steps=(2.5, 10.0))
        self.models = choose_whitened(rows, whitening, model, roughly, runner, most=1_000)[0].models
        self.sampled, self.places = sampled, rows.places

    def slopes(self, whitening: Whitening, runner: Runner) -> np.ndarray:
        points, p = self.places.points[self.sampled], whitening.rows.x.shape[1]
        targets = Targets.of(points, np.arange(len(points) + 1), np.zeros((len(points), p)))
        return np.nan_to_num(self.models.read(targets, runner).coefficients[:, 1:])

    def left_out(self, whitening: Whitening, runner: Runner) -> LeftOut:
        rows = whitening.rows
        every, supported = np.arange(len(self.places.points)), rows.whole_map.values[1:] != 0
        remainder = whitening.left_out(every, supported, runner)
        found = replace(self.models, rows=rows).read(remainder.targets, runner, leave_out=True)
        eta = np.where(np.isnan(found.eta), _global_eta(whitening, remainder), found.eta)
        slopes = np.nan_to_num(found.coefficients[self.places.starts[self.sampled], 1:])
        return LeftOut(remainder, eta, np.nan_to_num(found.unit_leverage), slopes)


def _global_eta(whitening: Whitening, remainder: Remainder) -> np.ndarray:
    targets, beta = remainder.targets, global_fit(whitening.rows).coefficients
    return beta[0] * targets.ones + targets.x @ beta[1:]
