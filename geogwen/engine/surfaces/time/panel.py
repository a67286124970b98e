"""The default model of rows with times: what lasts, and what changes.

    y = Σⱼ βⱼ(s) xⱼ + Σₖ βₖ(s, t) xₖ + a(s) + δ(s, t) + ε

One fit of all rows gives the steady terms j and each place's lasting level a. What it leaves is
fitted period by period, for the changing terms k and the period's level δ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from geogwen.engine import status
from geogwen.engine.families import GAUSSIAN, Family
from geogwen.engine.neighbors.tree import Places, group
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.whitening import Whitening
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.model import Held
from geogwen.engine.regression import row_products
from geogwen.engine.surfaces.base import Change, Description, Estimates, Surface
from geogwen.engine.surfaces.one_bandwidth import obeying
from geogwen.engine.surfaces.time.lasting import Lasting
from geogwen.engine.surfaces.time.periods import Timing
from geogwen.engine.surfaces.time.place_means import PlaceMeans
from geogwen.engine.surfaces.time.timed import TimedSurface
from geogwen.engine.surfaces.whitened import WhitenedSurface
from geogwen.engine.whole_map.nonlinear import STRAIGHT, Nonlinear
from geogwen.engine.whole_map.verdicts import Verdicts


@dataclass(frozen=True, eq=False)
class PanelSurface(Surface):
    rows: Rows  # Gaussian, or the working rows of another family
    family: Family
    lasting: WhitenedSurface  # Gaussian, of the p terms and then the m means
    means: PlaceMeans
    changing: np.ndarray  # (p,)
    timed: TimedSurface | None = None  # of the changing terms. None pools the times.
    status: int = status.OK  # that holds for every estimate
    extra: float = 0.0  # a stored fit's overdispersion, as in `Noise`
    nonlinear: Nonlinear = STRAIGHT

    @property
    def model(self) -> Model:
        return replace(self.lasting.model, family=self.family)

    @property
    def whitening(self) -> Whitening:
        return self.lasting.whitening

    @property
    def description(self) -> Description:
        found = self.lasting.description
        in_time = self.timed.description if self.timed else found
        noise = found.noise._replace(extra=self.extra)
        transient = in_time.transient._replace(extra=self.extra)
        within = tuple(self.means.terms.tolist())
        bandwidths = found.bandwidths[: len(self.changing) + 1]
        found = found._replace(bandwidths=bandwidths, nonlinear=self.nonlinear)
        return found._replace(noise=noise, span=in_time.span, transient=transient, within=within)

    def what_is_left(self, verdicts: Verdicts, transient: Noise, runner: Runner) -> Timing:
        """Return the changing terms, and the response less all that lasts."""
        x, places = self.rows.x, self.rows.places
        columns = self._columns(places, x)
        beta = self.lasting.estimate(places, columns, runner).coefficients
        left = self.rows.y - self.nonlinear(x) - np.nan_to_num(self._lasting_part(beta, columns))
        rows = self.lasting.rows.with_columns(x.T[self.changing], left)
        return Timing(rows, rows, in_periods(self.model), transient=transient, verdicts=verdicts)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows.places.points)

    @cached_property
    def _centre(self) -> np.ndarray:
        return self.rows.x[:, self.changing].mean(axis=0)

    def _columns(self, places: Places, x: np.ndarray, known: bool = True) -> np.ndarray:
        """Return the covariates, then the means: a fitted place's own, or else a guess."""
        own = self.lasting.rows.x[self.rows.places.first_rows, x.shape[1] :]
        place = places.of_rows()
        if not own.size:
            return x
        times = None if places.times is None else places.times[place]
        means = self.means.guess(x, times, own.mean(axis=0))
        if known:
            gaps, nearest = self._tree.query(places.points)
            fitted = (gaps <= self.lasting.whitening.field.same)[place]
            means[fitted] = own[nearest[place[fitted]]]
        return np.hstack([x, means])

    def _lasting_part(self, beta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the linear predictor with the changing terms at their means.

        At 0, it would hold their pattern times those means, which is no part of any level.
        """
        usual = columns.copy()
        usual[:, np.flatnonzero(self.changing)] = self._centre
        return beta[:, 0] + row_products(beta[:, 1:], usual)

    def _joined(self, first: Estimates, second: Estimates | None, columns: np.ndarray) -> Estimates:
        """Add the estimates of what changes to those of what lasts."""
        p = len(self.changing)
        beta, variances = first.coefficients[:, : p + 1].copy(), first.variances[:, : p + 1].copy()
        beta[:, 0] += row_products(first.coefficients[:, p + 1 :], columns[:, p:])
        unseen = first.unseen + self.extra
        found = first._replace(coefficients=beta, variances=variances, unseen=unseen)
        found.eta[:] = beta[:, 0] + row_products(beta[:, 1:], columns[:, :p])
        found.eta_variance[:] += self.extra
        found.flag(self.status)
        if second is None:
            return found
        at = np.append(0, np.flatnonzero(self.changing) + 1)
        # Every variance goes with the one dispersion that is reported.
        share = second.dispersion / np.maximum(first.dispersion, 1e-300)
        rest = np.maximum(1 - first.unit_leverage * np.median(self.lasting.rows.mass), 0)
        beta[:, 0] += beta[:, at[1:]] @ self._centre
        beta[:, at[1:]] = 0
        beta[:, at] += second.coefficients
        beta[np.isnan(beta[:, 0])] = np.nan
        variances[:, at] = np.nan_to_num(variances[:, at]) + second.variances * share[:, None]
        found.eta[:] = self._lasting_part(first.coefficients, columns) + second.eta
        found.eta_variance[:] += np.nan_to_num(second.eta_variance * share)
        found.unit_leverage[:] += second.unit_leverage * rest
        found.flag(second.status)
        return found

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, variances: bool = False
    ) -> Estimates:
        columns, once_each, second = self._columns(places, x), places, None
        if places.times is not None and len(places.points):  # One local fit serves all times.
            once_each = group(places.points[places.of_rows()])
        first = self.lasting.estimate(once_each, columns, runner, variances)
        if self.timed:
            second = self.timed.estimate(places, x[:, self.changing], runner, variances)
        found = self._joined(first, second, columns)
        return found.with_nonlinear(self.nonlinear, x, variances).as_mean(self.family)

    def left_out(self, runner: Runner) -> Estimates:
        second = self.timed.left_out(runner) if self.timed else None
        columns = self._columns(self.rows.occasions, self.rows.x, known=False)
        found = self._joined(self.lasting.left_out(runner), second, columns)
        return found.with_nonlinear_left_out(self.nonlinear, self.rows).as_mean(self.family)

    def local_means(
        self, values: np.ndarray, places: Places, radii: np.ndarray, runner: Runner
    ) -> np.ndarray:
        return self.lasting.local_means(values, places, radii, runner)

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        counts = self.lasting.reselect(draws, places, runner)[:, : len(self.changing)]
        if self.timed and self.changing.any():
            counts[:, self.changing] = self.timed.reselect(draws, places, runner)
        return counts

    def white_residuals(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        residuals, leverages = self.lasting.white_residuals(runner)
        if self.timed and self.changing.any():
            leverages = np.maximum(leverages, self.timed.white_residuals(runner)[1])
        return residuals, leverages

    def with_family(self, family: Family) -> Self:
        return replace(self, family=family)

    def remodelled(self, change: Change) -> Self:
        timed = self.timed and self.timed.remodelled(change)
        return replace(self, lasting=self.lasting.remodelled(change), timed=timed)


def in_periods(model: Model) -> Model:
    return replace(model, family=GAUSSIAN, dispersion=0.0, least_dispersion=0.0, priors=())


def lasting_model(lasting: Lasting) -> tuple[Model, Held]:
    """Return the local model of what lasts, and the terms that it holds."""
    model = lasting.pooled.model
    # The working rows' weights have the dispersion in them.
    model = replace(model, family=GAUSSIAN) if model.family.is_gaussian else in_periods(model)
    return obeying(lasting.of_columns, model)


def panel_of(lasting: Lasting, surface: WhitenedSurface) -> PanelSurface:
    """Return the panel with this surface of what lasts, and nothing that changes yet."""
    pooled, changing = lasting.pooled, lasting.verdicts.changing()
    parts = pooled.source or pooled.rows, pooled.model.family, surface, lasting.means, changing
    return PanelSurface(*parts, status=pooled.status, nonlinear=lasting.nonlinear)
