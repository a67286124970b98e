"""Pilots: the rough models about which a layer's noise is estimated.

None depends on the bandwidth. So nor does the noise, and a fit that is given its own settings
comes out the same.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.families import Family
from geogwen.engine.noise.whitening import KrigedTargets, Whitening, regress_whitened
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.regression import row_products
from geogwen.engine.whole_map.mixed import fit_mixed, sum_cells


class LeftOut(NamedTuple):
    """What a pilot expects of each row without its place."""

    kriged: KrigedTargets
    eta: np.ndarray  # beyond the kriged level
    variance: np.ndarray | float
    slopes: np.ndarray | None  # (sampled places, p), or None if they are global


@dataclass
class Pilot:
    """One regression. Other pilots let its slopes vary."""

    rows: Rows
    family: Family
    sampled: np.ndarray  # the places whose slopes are wanted
    runner: Runner

    def slopes(self, whitening: Whitening) -> np.ndarray | None:
        return None

    def left_out(self, whitening: Whitening) -> LeftOut:
        kriged, beta = whitening.from_others(self.runner), regress_whitened(whitening.rows)
        return LeftOut(kriged, kriged.targets.eta(beta.coefficients), 0.0, None)


class MixedPilot(Pilot):
    """The whole-map model, with a pattern for every term."""

    def slopes(self, whitening: Whitening) -> np.ndarray:
        return fit_mixed(sum_cells(whitening.rows)).at_places(self.sampled)[:, 1:]

    def left_out(self, whitening: Whitening) -> LeftOut:
        """A row with the leverage h and the residual e is taken out by η - e·h/(1 - h)."""
        model, source = fit_mixed(sums := sum_cells(whitening.rows)), whitening.source
        kriged, (eta, variance) = whitening.from_others(self.runner), np.empty((2, source.n))
        design = np.column_stack([kriged.targets.ones, kriged.targets.x]) @ sums.transform[:-1, :-1]
        for at, beta, inverse in zip(
            sums.members, model.coefficients, model.covariances(), strict=True
        ):
            eta[at] = design[at] @ beta / sums.transform[-1, -1]
            variance[at] = row_products(design[at] @ inverse, design[at])
        noise = kriged.variance + whitening.noise.extra + 1 / source.mass
        leverage = np.minimum(variance / noise, defaults.MOST_LEVERAGE)
        eta -= (source.y - kriged.level - eta) * leverage / (1 - leverage)
        return LeftOut(kriged, eta, variance / (1 - leverage), model.at_places(self.sampled)[:, 1:])
