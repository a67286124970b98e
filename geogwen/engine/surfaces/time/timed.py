"""Coefficients that vary over time too: a surface for each period, and straight lines between."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from geogwen.engine import status
from geogwen.engine.families import Family
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.noise.whitening import Whitening, regress_whitened, whiten
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.bandwidths import at_most_all
from geogwen.engine.passes.model import Held
from geogwen.engine.regression import row_products
from geogwen.engine.surfaces.absent_levels import withhold_absent_levels
from geogwen.engine.surfaces.base import Change, Description, Estimates, Surface
from geogwen.engine.surfaces.one_bandwidth import OneBandwidth, assemble
from geogwen.engine.surfaces.time.periods import Period, Timing, period_around


class Knot(NamedTuple):
    period: Period
    surface: OneBandwidth

    def with_bandwidth(self, bandwidth: float, gradients: float) -> "Knot":
        bandwidth = at_most_all(self.period.rows, self.surface.model, bandwidth)
        return self._replace(surface=self.surface.with_bandwidth(bandwidth, gradients))

    def estimate(self, places: Places, x: np.ndarray, runner: Runner, variances: bool) -> Estimates:
        """Read the surface, with transient noise in its intercept. x is in the places' order."""
        transient = self.period.timing.source and self.period.filtered[1]
        if not transient:
            return self.surface.estimate(places, x, runner, variances)
        kriged, missed = map(places.to_rows, transient.at(places.points, runner))
        of_x, of_y = kriged[:, :-1], kriged[:, -1]
        found = self.surface.estimate(places, x - of_x, runner, variances)
        slopes = np.nan_to_num(found.coefficients[:, 1:])
        found.coefficients[:, 0] += of_y - row_products(slopes, of_x)
        # A row's own share in its place's mean is counted already.
        rest = 1 - np.mean(self.period.gaps == 0) / self.period.weights.mean()
        found.unit_leverage[:] += rest * missed
        return found._replace(eta=found.eta + of_y)


def assemble_knot(period: Period, runner: Runner, stored: tuple[Model, Held] | None = None) -> Knot:
    """Return a period's local models, with no bandwidth yet."""
    timing, rows, whitening = period.timing, period.timing.rows, None
    if timing.source:
        whitening = whiten(period.source, timing.noise, runner, period.weights)
    else:
        rows = period.rows.changed(weight=period.rows.weight * period.weights)
        rows = replace(rows, unevenness=period.weights)
    model, held = stored or _whole_map_part(period, whitening)
    return Knot(period, assemble(rows, model, whitening, held))


def _whole_map_part(period: Period, whitening: Whitening | None) -> tuple[Model, Held]:
    """With verdicts, each term's mean is this period's own."""
    model, verdicts, held = period.timing.model, period.timing.verdicts, period.timing.held or {}
    if whitening and verdicts:
        found = regress_whitened(whitening.rows)
        terms = np.flatnonzero(verdicts.changing())[period.terms].tolist()
        errors = np.linalg.norm(found.influence[:, 1:], axis=0)
        held, priors = verdicts.split(terms, found.coefficients[1:], errors)
        return replace(model, priors=priors), held
    terms = np.flatnonzero(period.terms).tolist()
    return model, {i: held[j] for i, j in enumerate(terms) if j in held}


@dataclass(frozen=True, eq=False)
class TimedSurface(Surface):
    timing: Timing
    bandwidth: float
    gradients: float
    times: np.ndarray  # rising
    knots: tuple[Knot | None, ...]  # for each time; None where the rows are too few
    status: int = status.OK  # that holds for every estimate

    @property
    def rows(self) -> Rows:
        return self.timing.source or self.timing.rows

    @property
    def model(self) -> Model:
        return self.timing.model

    @property
    def description(self) -> Description:
        timing, whitened = self.timing, self.timing.source is not None
        found = Description(self.bandwidth, float(self.gradients), span=timing.span)
        return found._replace(noise=timing.noise, whitened=whitened, transient=timing.transient)

    def _shares(self, times: Any, runner: Runner) -> Iterator[tuple[Knot, np.ndarray]]:
        """Yield each knot that some of these times need, with its share in each."""
        if times is None:
            raise ValueError("This surface needs the time of each place.")
        for i in runner.each("Fitting each period", range(len(self.times))):
            shares = np.interp(times, self.times, np.arange(len(self.times)) == i)
            if (knot := self.knots[i]) and shares.any():
                yield knot, shares

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, variances: bool = False
    ) -> Estimates:
        blend = _Blend(x)
        for knot, shares in self._shares(places.times, runner):
            part, period = places.take(np.flatnonzero(shares)), knot.period
            own, terms = part.in_order(), x[np.ix_(part.order, period.terms)]
            found = knot.estimate(own, terms, runner, variances)
            withhold_absent_levels(found, knot.surface, period.rows, own, terms, runner)
            gaps = np.asarray(own.times) - period.time
            found.unit_leverage[:] *= own.to_rows(self.timing.weights(gaps))
            blend.add(period, part.order, own.to_rows(shares[shares > 0]), found)
        return blend.result(self.status)

    def left_out(self, runner: Runner) -> Estimates:
        blend = _Blend(self.rows.x)
        for (period, surface), shares in self._shares(self.rows.times, runner):
            found, at = surface.left_out(runner), period.rows.index
            found.eta[:] += period.taken_off
            own = np.flatnonzero(shares[at])
            blend.add(period, at[own], shares[at[own]], found.take(own))
        return blend.result(self.status)

    def local_means(
        self, values: np.ndarray, places: Places, radii: np.ndarray, runner: Runner
    ) -> np.ndarray:
        means, covered = np.zeros((len(radii), values.shape[1] - 1)), np.zeros(len(radii))
        for (period, surface), shares in self._shares(places.times, runner):
            own = values[period.rows.index] * period.weights[:, None]
            at = np.flatnonzero((shares > 0) & np.isfinite(radii))
            found = surface.local_means(own, places.take(at), radii[at], runner)
            means[at] += shares[at, None] * found
            covered[at] += shares[at]
        return np.where(covered[:, None] > 1 - 1e-9, means, np.nan)

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        counts = np.zeros((len(places.points), self.rows.p))
        for (period, surface), shares in self._shares(places.times, runner):
            at, own = np.flatnonzero(shares), draws.take(period.rows.index, axis=1)
            found = surface.reselect(own, places.take(at), runner)
            counts[np.ix_(at, period.terms)] += shares[at, None] * found
        return counts

    def white_residuals(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        found = np.zeros((2, self.rows.n))
        for (period, surface), shares in self._shares(self.rows.times, runner):
            at = period.rows.index
            found[:, at] += np.nan_to_num(surface.white_residuals(runner)) * shares[at]
        return found[0], found[1]

    def with_family(self, family: Family) -> Self:
        knots = (k and k._replace(surface=k.surface.with_family(family)) for k in self.knots)
        timing = self.timing._replace(model=replace(self.model, family=family))
        return replace(self, timing=timing, knots=tuple(knots))

    def remodelled(self, change: Change) -> Self:
        knots = (k and k._replace(surface=k.surface.remodelled(change)) for k in self.knots)
        return replace(self, knots=tuple(knots))


def assemble_periods(
    timing: Timing, bandwidth: float, gradients: float, runner: Runner
) -> TimedSurface:
    times, knots = timing.knots(), []
    for time in runner.each("Preparing each period", times.tolist()):
        period = period_around(timing, time)
        knot = assemble_knot(period, runner) if period else None
        knots.append(knot and knot.with_bandwidth(bandwidth, gradients))
    return TimedSurface(timing, bandwidth, gradients, times, tuple(knots), timing.status)


class _Blend:
    """Adds up the periods' estimates for the rows with covariates x, each by its share."""

    def __init__(self, x: np.ndarray) -> None:
        self.x, self.covered, self.unknown = x, np.zeros(len(x)), np.zeros(x.shape, bool)
        self.sums = Estimates.zeros(*x.shape)

    def add(self, period: Period, at: np.ndarray, shares: np.ndarray, found: Estimates) -> None:
        columns = np.append(True, period.terms)
        beta, variances = np.full((2, len(at), len(columns)), np.nan)
        beta[:, columns], variances[:, columns] = found.coefficients, found.variances
        self.unknown[at] |= np.isnan(beta[:, 1:]) | period.unclear
        beta[:, 1:] = np.nan_to_num(beta[:, 1:])
        # A term that one period drops has its variance from the other alone.
        variances[:, 1:][beta[:, 1:] == 0] = 0
        for name, part in found._replace(coefficients=beta, variances=variances)._asdict().items():
            if name != "status":
                getattr(self.sums, name)[at] += (shares * part.T).T
        self.sums.flag(found.status, at)
        self.covered[at] += shares

    def result(self, code: int) -> Estimates:
        found, unknown, bare = self.sums, self.unknown, self.covered < 1 - 1e-9
        beta = found.coefficients
        # What has no estimate at either end moves into the intercept, so that the sum holds.
        beta[:, 0] += np.nansum(beta[:, 1:] * self.x * unknown, axis=1)
        beta[:, 1:][unknown] = found.variances[:, 1:][unknown] = found.radius[bare] = np.nan
        found.flag(np.where(unknown.any(axis=1), status.NOT_ESTIMABLE, code))
        found.withhold(bare, status.TOO_FEW_ROWS)
        return found
