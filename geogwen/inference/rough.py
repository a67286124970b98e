"""A rough estimate of each coefficient, with next to no bias, for intervals and tests.

It is the default model with every local term kept, locally linear, in half the neighbourhood. A
bandwidth that predicts best blurs an effect into the places beside it, and this one hardly does.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.noise.whitening import regress_whitened
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.passes.bandwidths import bandwidth_range
from geogwen.engine.surfaces.base import Estimates, Surface
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.whole_map.verdicts import Verdicts
from geogwen.fitting.outcome import Fit
from geogwen.fitting.prediction import no_covariates
from geogwen.fitting.reading import as_needed, at_all_rows
from geogwen.inference.basis import basis
from geogwen.inference.global_model import whitened
from geogwen.prepare.spots import Spots


@dataclass(frozen=True, eq=False)
class Rough:
    fit: Fit
    surface: Surface
    verdicts: Verdicts

    @classmethod
    def of(cls, fit: Fit) -> "Rough":
        if "rough" not in fit.memo:
            surface, verdicts, _ = basis(fit)
            surface = surface.remodelled(partial(_roughened, fit.runner()))
            fit.memo["rough"] = cls(fit, surface, verdicts)
        return cast(Rough, fit.memo["rough"])

    def at(self, spots: Spots | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (rows, p + 1) and their errors at some spots, or at the layer's."""
        found = self._at_rows if spots is None else self._read(spots)
        variances = found.variances * found.dispersion[:, None] * self.unevenness
        if self.fit.options.time:  # No place shows the shocks that all of them share in a period.
            variances[:, 1:] += self.verdicts.error**2 * np.isnan(self.verdicts.p_changing)
        # However noisy a place is, the whole map still says how far a coefficient strays.
        prior = self.verdicts.spread**2 + self.verdicts.error**2
        most = np.append(np.inf, np.where(self.verdicts.local(), prior, np.inf))
        return found.coefficients.copy(), np.sqrt(np.minimum(variances, most))

    @cached_property
    def _at_rows(self) -> Estimates:
        return self._read(self.fit.data.spots)

    def _read(self, spots: Spots) -> Estimates:
        spots, x = as_needed(spots, self.surface), no_covariates(self.surface, len(spots.coords))
        found = self.surface.estimate(spots.places(), spots.only(x), self.fit.runner(), True)
        return at_all_rows(found, spots, x)

    @cached_property
    def residuals_and_leverages(self) -> tuple[np.ndarray, np.ndarray]:
        return self.surface.white_residuals(self.fit.runner())

    @cached_property
    def unevenness(self) -> np.ndarray:
        """(p + 1,): a factor on each variance, for noise that goes with a term's extremes.

        The local dispersion follows only noise that is uneven over space.
        """
        residuals, leverages = self.residuals_and_leverages
        dispersion = np.maximum(self._at_rows.dispersion[self.fit.data.positions], 1e-300)
        rows = whitened(self.surface, self.fit.runner())
        return sandwich_ratios(rows, residuals / np.sqrt(dispersion), leverages)


def sandwich_ratios(rows: Rows, residuals: np.ndarray, leverages: np.ndarray) -> np.ndarray:
    """Return each coefficient's sandwich variance (p + 1,) over the plain one, but at least 1."""
    squares = residuals**2 / (1 - np.minimum(leverages, defaults.MOST_LEVERAGE))
    known = np.isfinite(squares)
    if not squares[known].any():
        return np.ones(rows.x.shape[1] + 1)
    design, inverse, _, _ = regress_whitened(rows)
    shares = (design[known] @ inverse) ** 2
    return np.fmax(squares[known] @ shares / shares.sum(axis=0) / squares[known].mean(), 1)


def _roughened(runner: Runner, models: SingleSurface) -> SingleSurface:
    bounds = bandwidth_range(models.free, models.model, models.free.p, runner)
    narrower = models.bandwidth * defaults.INTERVAL_NEIGHBORS ** (1 / bounds.power)
    bandwidth = max(narrower, min(bounds.lower, models.bandwidth))
    bandwidth = float(round(bandwidth)) if bounds.integer else bandwidth
    model = models.model.unselected()
    return replace(models, model=model, bandwidth=bandwidth, gradients=defaults.NEARLY_LINEAR)
