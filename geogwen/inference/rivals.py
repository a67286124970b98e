"""The simpler models that a fit is set beside. With times, each gets a level for each period."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from geogwen.engine.families import Family
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.neighbors.tree import group
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.estimation import estimate_noise
from geogwen.engine.noise.pilot import Pilot
from geogwen.engine.noise.rounds import linearise
from geogwen.engine.noise.transient import Transient, remove_transient
from geogwen.engine.noise.whitening import KrigedTargets, Whitening, regress_whitened, whiten
from geogwen.engine.passes import Model, Rows
from geogwen.engine.passes.glm import fit_global
from geogwen.engine.regression import row_products
from geogwen.engine.surfaces.base import Surface
from geogwen.engine.surfaces.one_bandwidth import choose_bandwidth
from geogwen.engine.surfaces.overall import global_left_out
from geogwen.engine.surfaces.scoring import Choices
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.surfaces.time.noise_in_time import transient_noise
from geogwen.engine.surfaces.time.periods import Timing
from geogwen.engine.whole_map.nonlinear import STRAIGHT, Nonlinear
from geogwen.engine.whole_map.period_levels import PeriodLevels
from geogwen.fitting.outcome import Fit
from geogwen.prepare.spots import Spots


class Rivals:
    """Linear predictors: at new rows, with their `spots` and covariates, or at rows left out."""

    def __init__(self, rows: Rows, fit: Fit) -> None:
        self.options, self.family, self.runner = fit.options, fit.family.plain(), fit.runner()
        self.levels = None if rows.times is None else PeriodLevels.of(rows)
        self.rows = self._with_levels(rows)
        self.terms = int((~self.levels.time_only).sum()) if self.levels else rows.x.shape[1]

    def _with_levels(self, rows: Rows) -> Rows:
        return self.levels.with_levels(rows) if self.levels else rows

    def _columns(self, spots: Spots, x: np.ndarray) -> np.ndarray:
        return self.levels.columns(x, np.asarray(spots.times)) if self.levels else x

    @cached_property
    def _beta(self) -> np.ndarray:
        return np.nan_to_num(fit_global(self.rows, self.family).coefficients)

    def one_regression(self, spots: Spots, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._beta[0] + self._columns(spots, x) @ self._beta[1:])

    def one_regression_left_out(self) -> np.ndarray:
        return global_left_out(self.rows, self.family)

    def kriged(self, spots: Spots, x: np.ndarray) -> np.ndarray:
        """One regression, with spatial errors of its own."""
        model = Model(self.family, dispersion=self.options.dispersion or 0.0)
        rows, runner, pilot = self.rows, self.runner, Pilot(self.rows, self.runner)
        whitening, family, _ = linearise(rows, model, "spatial", runner, pilot)
        if not family.is_gaussian:  # Its total is balanced, as the default's is.
            fitted = _with_kriging(whitening, whitening.at(rows.places, rows.x, runner), family)
            family = replace(family, balance=family.shift_to_total(fitted, rows.y, rows.mass))
        columns, eta = self._columns(spots, x).copy(), np.zeros(len(x))
        if self.levels:
            noise = transient_noise(Timing(rows, whitening.source, model), runner)
            source, by_time = self._filtered(whitening.source, noise)
            for time, transient in by_time.items():
                at = spots.times == time
                shared = transient.at(spots.coords[at], self.runner)[0]
                columns[at], eta[at] = columns[at] - shared[:, :-1], shared[:, -1]
            whitening = estimate_noise(source, "spatial", runner, pilot) if by_time else whitening
        places = group(spots.coords)
        kriged = whitening.at(places, columns, self.runner)
        eta[places.order] = _with_kriging(whitening, kriged, family, eta[places.order])
        return eta

    def kriged_left_out(self, surface: Surface, nonlinear: Nonlinear = STRAIGHT) -> np.ndarray:
        """One regression, with the spatial errors of this surface and any curves and products."""
        source, chosen = (
            self._with_levels(nonlinear.removed_from(surface.rows)),
            surface.description,
        )
        rows = self._filtered(source, chosen.transient)[0]
        whitening = whiten(rows, chosen.noise, self.runner)
        kriged = whitening.left_out(np.ones(rows.p, bool), self.runner)
        shifts = row_products(rows.places.to_rows(kriged.targets.shifts), kriged.targets.x)
        family = surface.model.family
        eta = _with_kriging(whitening, kriged, family, shifts + surface.rows.y - rows.y)
        eta += nonlinear.left_out(surface.rows)(eta)
        if family.balance:  # That one is the surface's, and this model needs its own.
            eta += family.shift_to_total(eta, self.rows.y, self.rows.mass)
        return eta

    def _filtered(self, rows: Rows, noise: Noise) -> tuple[Rows, dict[float, Transient]]:
        weighted = rows.weighted(noise.precision(rows.mass))
        found, by_time = remove_transient(weighted, noise._replace(extra=0.0), self.runner)
        return rows.with_columns(found.columns), by_time

    @cached_property
    def gwr(self) -> SingleSurface:
        """Plain GWR, about the periods' levels in the one regression. Amounts are quasi-Poisson."""
        rows, options = self.rows, self.options
        if self.levels:
            terms = rows.only(np.arange(rows.p) < self.terms)
            rows = terms.with_offset(self._offset(rows.x), self.family)
        # Overdispersed counts, or a place's several rows, would mislead the AICc.
        choices = Choices((False,), "aicc" if self.family.is_gaussian and not self.levels else "cv")
        model = Model(
            self.family, kernel=KERNELS[options.kernel], bandwidth_type=options.bandwidth_type
        )
        return choose_bandwidth(SingleSurface(rows, model), rows, choices, self.runner)[0]

    def _offset(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(columns[:, self.terms :] @ self._beta[self.terms + 1 :])

    def plain_gwr(self, spots: Spots, x: np.ndarray) -> np.ndarray:
        columns = self._columns(spots, x)
        found = self.gwr.estimate(group(spots.coords), columns[:, : self.terms], self.runner)
        return np.asarray(found.eta + self._offset(columns))

    def plain_gwr_left_out(self) -> np.ndarray:
        return self.gwr.left_out(self.runner).eta + self._offset(self.rows.x)


def _with_kriging(
    whitening: Whitening, kriged: KrigedTargets, family: Family, rest: Any = 0.0
) -> np.ndarray:
    """Return the link of the mean, from one regression, the kriged noise and any `rest`."""
    eta = rest + kriged.level + kriged.targets.eta(regress_whitened(whitening.rows).coefficients)
    return np.asarray(eta + family.mean_shift(eta, kriged.variance + whitening.noise.extra))
