"""Pilots: the rough models about which a layer's noise is estimated.

None depends on the bandwidth. So nor does the noise, and a fit that is given its own settings
comes out the same.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.families import GAUSSIAN, Family
from geogwen.engine.noise.whitening import KrigedTargets, Whitening, regress_whitened
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.regression import row_products
from geogwen.engine.whole_map.mixed import fit_mixed, sum_cells
from geogwen.engine.whole_map.variation import p_variation


class LeftOut(NamedTuple):
    """What a pilot expects of each row without its place."""

    kriged: KrigedTargets
    eta: np.ndarray  # beyond the kriged level
    variance: np.ndarray | float
    slopes: np.ndarray | None  # (sampled places, p), or None if they are global


@dataclass
class Pilot:
    """One regression. Other pilots let its slopes vary. `sampled` places are those to report."""

    has_slopes: ClassVar[bool] = False

    rows: Rows
    runner: Runner
    family: Family = GAUSSIAN

    def slopes(self, whitening: Whitening, sampled: np.ndarray) -> np.ndarray | None:
        return None

    def left_out(self, whitening: Whitening, sampled: np.ndarray) -> LeftOut:
        kriged, beta = whitening.from_others(self.runner), regress_whitened(whitening.rows)
        return LeftOut(kriged, kriged.targets.eta(beta.coefficients), 0.0, None)

    def screened(self, whitening: Whitening) -> "Pilot":
        """Return a pilot with only the variation that these rows show."""
        return replace(self)


@dataclass
class MixedPilot(Pilot):
    """The whole-map model."""

    has_slopes = True

    varying: np.ndarray | bool = True  # (p + 1,): the coefficients that have a pattern

    def slopes(self, whitening: Whitening, sampled: np.ndarray) -> np.ndarray:
        return fit_mixed(sum_cells(whitening.rows), True, self.varying).at_places(sampled)[:, 1:]

    def screened(self, whitening: Whitening) -> Pilot:
        """Working rows about a chance pattern would confirm it, and it would grow in each round."""
        sums = sum_cells(whitening.rows, cases=self.family.cases(self.rows.y))
        p_values = p_variation(fit_mixed(sums), range(self.rows.p + 1))
        # A term needs the evidence that would keep it for its pattern alone.
        p_values[1:] *= self.rows.p / (1 - defaults.MEAN_SHARE)
        varying = p_values <= defaults.LEVEL
        return replace(self, varying=varying) if varying.any() else Pilot(self.rows, self.runner)

    def left_out(self, whitening: Whitening, sampled: np.ndarray) -> LeftOut:
        """A row with the leverage h and the residual e is taken out by η - e·h/(1 - h)."""
        sums, source = sum_cells(whitening.rows), whitening.source
        model = fit_mixed(sums, True, self.varying)
        kriged, (eta, variance) = whitening.from_others(self.runner), np.empty((2, source.n))
        design = np.column_stack([kriged.targets.ones, kriged.targets.x]) @ sums.transform[:-1, :-1]
        for at, beta, inverse in zip(
            sums.members, model.coefficients, model.covariances(), strict=True
        ):
            eta[at] = design[at] @ beta / sums.transform[-1, -1]
            variance[at] = row_products(design[at] @ inverse, design[at])
        noise = kriged.variance + 1 / source.mass
        leverage = np.minimum(variance / noise, defaults.MOST_LEVERAGE)
        eta -= (source.y - kriged.level - eta) * leverage / (1 - leverage)
        return LeftOut(kriged, eta, variance / (1 - leverage), model.at_places(sampled)[:, 1:])
