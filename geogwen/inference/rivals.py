"""The simpler models that a fit is set beside. With times, each gets a level for each period."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from geogwen.engine.neighbors.tree import group
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.choosing import choose_single
from geogwen.engine.surfaces.noise import Noise, Remainder, Whitening, global_fit
from geogwen.engine.surfaces.passing import filtered
from geogwen.engine.surfaces.period_levels import PeriodLevels
from geogwen.engine.surfaces.periods import Timing
from geogwen.engine.surfaces.protocol import Surface
from geogwen.engine.surfaces.scoring import global_left_out
from geogwen.engine.surfaces.search import Choices
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.surfaces.time_search import with_passing
from geogwen.engine.surfaces.whitened import mean_level
from geogwen.engine.surfaces.whitening import whiten_about_one_regression
from geogwen.prepare.options import Options

_GUARDED = Model(tuning="refit_bic")


class Rivals:
    """Linear predictors: at new rows, with their `spots` and covariates, or at rows left out."""

    def __init__(self, rows: Rows, options: Options, runner: Runner) -> None:
        self.options, self.family, self.runner = options, options.family, runner
        self.levels = None if rows.times is None else PeriodLevels.of(rows)
        self.rows = self._with_levels(rows)
        self.terms = int((~self.levels.timely).sum()) if self.levels else rows.x.shape[1]

    def _with_levels(self, rows: Rows) -> Rows:
        return self.levels.with_levels(rows) if self.levels else rows

    def _columns(self, spots: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.levels.columns(x, spots[:, 3]) if self.levels else x

    @cached_property
    def _beta(self) -> np.ndarray:
        return np.asarray(np.nan_to_num(fit_global(self.rows, self.family).coefficients[0, 0, 0]))

    def one_regression(self, spots: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._beta[0] + self._columns(spots, x) @ self._beta[1:])

    def one_regression_left_out(self) -> np.ndarray:
        return global_left_out(self.rows, self.family)

    def kriged(self, spots: np.ndarray, x: np.ndarray) -> np.ndarray:
        """One regression, with spatial errors of its own."""
        model = Model(family=self.family, dispersion=self.options.dispersion or 0.0)
        whitening = whiten_about_one_regression(self.rows, model, self.runner)
        columns, eta = self._columns(spots, x).copy(), np.zeros(len(x))
        if self.levels:
            source, noise = whitening.source, Noise(extra=whitening.noise.extra)
            timing = with_passing(Timing(self.rows, source, _GUARDED, np.inf, noise), self.runner)
            source, by_time = filtered(source, timing.passing, self.runner)
            for time, passing in by_time.items():
                at = spots[:, 3] == time
                shared = passing.at(np.ascontiguousarray(spots[at, :3]), self.runner)[0]
                columns[at], eta[at] = columns[at] - shared[:, :-1], shared[:, -1]
            if by_time:
                whitening = whiten_about_one_regression(self.rows, model, self.runner, source)
        places = group(spots[:, :3])
        remainder = whitening.at(places, columns[places.order], self.runner)
        eta[places.order] += self._with_kriging(whitening, remainder)
        return eta

    def kriged_left_out(self, surface: Surface) -> np.ndarray:
        """One regression, with the spatial errors of this surface."""
        source, chosen = self._with_levels(surface.rows), surface.description
        rows = filtered(source, chosen.passing, self.runner)[0]
        places, every = rows.places, np.ones(rows.x.shape[1], bool)
        layout = Layout.of(places, rows.tree.sphere)
        whitening = Whitening.of(rows, layout, chosen.noise, self.runner)
        remainder = whitening.left_out(np.arange(len(places.points)), every, self.runner)
        shifts = places.to_rows(remainder.targets.shifts) * remainder.targets.x
        eta = self._with_kriging(whitening, remainder) + shifts.sum(axis=1)
        return np.asarray(eta + source.y - rows.y)

    def _with_kriging(self, whitening: Whitening, remainder: Remainder) -> np.ndarray:
        targets, beta = remainder.targets, global_fit(whitening.rows).coefficients
        level = np.repeat(mean_level(self.family, whitening, remainder), np.diff(targets.starts))
        return np.asarray(level + beta[0] * targets.ones + targets.x @ beta[1:])

    @cached_property
    def gwr(self) -> SingleSurface:
        """Plain GWR, about the periods' levels in the one regression."""
        rows, options, offset = self.rows, self.options, self._offset(self.rows.x)
        if self.levels:
            rows = rows.without(list(range(self.terms, rows.x.shape[1])))
            gaussian = self.family == "gaussian"
            rows = rows.changed(y=rows.y - offset) if gaussian else replace(rows, offset=offset)
        # Overdispersed counts, or a place's several rows, would mislead the AICc.
        criterion = "aicc" if self.family == "gaussian" and not self.levels else "cv"
        model = Model("gwr", self.family, options.kernel, options.bandwidth_type)
        return choose_single(rows, model, Choices((False,), criterion), self.runner)[0]

    def _offset(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(columns[:, self.terms :] @ self._beta[self.terms + 1 :])

    def plain_gwr(self, spots: np.ndarray, x: np.ndarray) -> np.ndarray:
        columns = self._columns(spots, x)
        found = self.gwr.estimate(group(spots[:, :3]), columns[:, : self.terms], self.runner)
        return np.asarray(found.eta + self._offset(columns))

    def plain_gwr_left_out(self) -> np.ndarray:
        return np.asarray(
            self.gwr.left_out(self.gwr.rows, self.runner).eta + self._offset(self.rows.x)
        )
