"""Coefficients that vary over time too: a surface for each period, and straight lines between."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import status
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model, Prior
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces import legacy
from geogwen.engine.surfaces.choosing import gaussian_model
from geogwen.engine.surfaces.levels import withhold_absent_levels
from geogwen.engine.surfaces.noise import Whitening, global_fit
from geogwen.engine.surfaces.periods import Period, Timing
from geogwen.engine.surfaces.protocol import Assessment, Change, Description, Estimates
from geogwen.engine.surfaces.single import Held, SingleSurface, without
from geogwen.engine.surfaces.whitened import WhitenedSurface
from geogwen.engine.surfaces.working import saved_rows


class PeriodTerms(NamedTuple):
    """What the whole map tells one period's local models."""

    held: Held
    priors: tuple[Prior, ...] = ()
    borrowed: tuple[float, ...] = ()  # under the legacy guards
    fewest: int = 0  # likewise: neighbours worth trying

    def model(self, rows: Rows, model: Model) -> Model:
        return replace(gaussian_model(rows, model), priors=self.priors, borrowed=self.borrowed)


def period_terms(period: Period, whitening: Whitening, runner: Runner) -> PeriodTerms:
    """With verdicts, each term's mean is this period's own."""
    verdicts = period.timing.verdicts
    if period.timing.model.legacy:
        return PeriodTerms({}, (), *legacy.borrowing(whitening, runner))
    if verdicts is None:
        return PeriodTerms(period.held)
    terms, found = np.flatnonzero(verdicts.changing())[period.terms], global_fit(whitening.rows)
    errors = np.linalg.norm(found.influence, axis=0)
    return PeriodTerms(*verdicts.split(terms, found.coefficients[1:], errors))


class Knot(NamedTuple):
    period: Period
    surface: SingleSurface | WhitenedSurface

    @classmethod
    def of(
        cls,
        period: Period,
        bandwidth: float,
        linear: float,
        runner: Runner,
        terms: PeriodTerms | None = None,
    ) -> "Knot":
        """`terms` are found from the period's rows, unless they were stored."""
        model = period.timing.model
        if model.bandwidth_type == "neighbors":
            bandwidth = min(bandwidth, period.rows.n)
        if period.timing.source is None:
            held = terms.held if terms else period.held
            free = without(period.weighted, held, model.family)
            return cls(period, SingleSurface(free, model, bandwidth, linear, held))
        whitening = period.whiten(runner)
        terms = terms or period_terms(period, whitening, runner)
        gaussian = terms.model(period.timing.rows, model)
        free = without(whitening.rows, terms.held, "gaussian")
        models = SingleSurface(free, gaussian, bandwidth, linear, terms.held)
        return cls(period, WhitenedSurface(whitening, models, model.family))

    def estimate(self, places: Places, x: np.ndarray, runner: Runner, variances: bool) -> Estimates:
        """Read the surface, with any passing noise in its intercept. x is in the places' order."""
        passing = self.period.timing.source and self.period.filtered[1]
        if not passing:
            return self.surface.estimate(places, x, runner, variances=variances)
        kriged, missed = map(places.to_rows, passing.at(places.points, runner))
        found = self.surface.estimate(places, x - kriged[:, :-1], runner, variances=variances)
        slopes = np.nan_to_num(found.coefficients[:, 1:])
        found.coefficients[:, 0] += kriged[:, -1] - np.einsum("ij,ij->i", slopes, kriged[:, :-1])
        # A row's own share in its place's mean is counted already.
        rest = 1 - np.mean(self.period.gaps == 0) / self.period.weights.mean()
        return found._replace(
            eta=found.eta + kriged[:, -1], unit_leverage=found.unit_leverage + rest * missed
        )


@dataclass(frozen=True, eq=False)
class TimedSurface:
    timing: Timing
    bandwidth: float
    linear: float
    times: np.ndarray  # rising
    knots: tuple[Knot | None, ...]  # for each time; None where the rows are too few
    doubt: int = status.OK  # a status that holds for every estimate

    @classmethod
    def of(cls, timing: Timing, bandwidth: float, linear: float, runner: Runner) -> "TimedSurface":
        times, knots = timing.knots(), []
        for time in runner.each("Preparing each period", times.tolist()):
            period = Period.around(timing, time)
            knots.append(Knot.of(period, bandwidth, linear, runner) if period else None)
        return cls(timing, bandwidth, linear, times, tuple(knots))

    @property
    def rows(self) -> Rows:
        return self.timing.source or self.timing.rows

    @property
    def model(self) -> Model:
        return self.timing.model

    @property
    def description(self) -> Description:
        timing, whitened = self.timing, self.timing.source is not None
        return Description(
            self.bandwidth,
            (),
            float(self.linear),
            timing.noise,
            whitened,
            timing.span,
            timing.passing,
        )

    def _shares(
        self, times: np.ndarray | None, runner: Runner
    ) -> Iterator[tuple[Knot, np.ndarray]]:
        """Yield each knot that some of these times need, with its share in each."""
        if times is None:
            raise ValueError("This surface needs the time of each place.")
        for i in runner.each("Fitting each period", range(len(self.times))):
            shares = np.interp(times, self.times, np.arange(len(self.times)) == i)
            if (knot := self.knots[i]) and shares.any():
                yield knot, shares

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, *, variances: bool = False
    ) -> Estimates:
        blend = _Blend(x)
        for knot, shares in self._shares(places.times, runner):
            part, period = places.take(np.flatnonzero(shares)), knot.period
            own, at = part._replace(order=np.arange(len(part.order))), part.order
            terms = x[np.ix_(at, period.terms)]
            found = knot.estimate(own, terms, runner, variances)
            withhold_absent_levels(found, knot.surface, period.rows, own, terms, runner)
            found.unit_leverage[:] *= own.to_rows(
                self.timing.weights(np.asarray(own.times) - period.time)
            )
            blend.add(period, at, own.to_rows(shares[shares > 0]), found)
        return blend.result(self.doubt)

    def assess(self, places: Places, x: np.ndarray, runner: Runner) -> Assessment:
        return Assessment(self.estimate(places, x, runner, variances=True), 0)

    def left_out(self, rows: Rows, runner: Runner) -> Estimates:
        """A location is left out at all of its times."""
        blend = _Blend(rows.x)
        for (period, surface), shares in self._shares(rows.times, runner):
            found, at = surface.left_out(period.rows, runner), period.rows.source
            found.eta[:] += period.taken_off
            own = np.flatnonzero(shares[at])
            blend.add(period, at[own], shares[at[own]], found.take(own))
        return blend.result(self.doubt)

    def local_means(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        places: Places,
        radii: np.ndarray,
        runner: Runner,
    ) -> np.ndarray:
        means, covered = np.zeros((len(radii), values.shape[1])), np.zeros(len(radii))
        for (period, surface), shares in self._shares(places.times, runner):
            at, weights = period.rows.source, period.weights
            chosen = np.flatnonzero((shares > 0) & np.isfinite(radii))
            given = (
                mass[at] * weights,
                values[at] * weights[:, None],
                places.take(chosen),
                radii[chosen],
            )
            means[chosen] += shares[chosen, None] * surface.local_means(*given, runner)
            covered[chosen] += shares[chosen]
        return np.where(covered[:, None] > 1 - 1e-9, means, np.nan)

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        counts = np.zeros((len(places.points), self.rows.x.shape[1]))
        for (period, surface), shares in self._shares(places.times, runner):
            chosen, own = np.flatnonzero(shares), draws.take(period.rows.source, axis=1)
            found = surface.reselect(own, places.take(chosen), runner)
            counts[np.ix_(chosen, period.terms)] += shares[chosen, None] * found
        return counts

    def at_whitened_rows(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        found = np.zeros((2, self.rows.n))
        for (period, surface), shares in self._shares(self.rows.times, runner):
            at = period.rows.source
            found[:, at] += np.nan_to_num(surface.at_whitened_rows(runner)) * shares[at]
        return found[0], found[1]

    def local_models(self) -> None:
        return None

    def remodelled(self, change: Change) -> "TimedSurface":
        knots = (k and k._replace(surface=k.surface.remodelled(change)) for k in self.knots)
        return replace(self, knots=tuple(knots))

    def state(self) -> dict[str, Any]:
        source = self.timing.source
        periods = [
            knot
            and {
                "drift": knot.period.drift and [part.tolist() for part in knot.period.drift],
                "held": knot.surface.state()["held"],
                "priors": [list(prior) for prior in knot.surface.model.priors],
                "borrowed": knot.surface.model.borrowed,
            }
            for knot in self.knots
        ]
        return {
            "kind": "timed",
            "bandwidth": self.bandwidth,
            "gradients": float(self.linear),
            "span": self.timing.span,
            "times": self.times.tolist(),
            "periods": periods,
            "noise": source and self.timing.noise.state(),
            "passing": source and self.timing.passing.state(),
            "working": source and saved_rows(source, self.model.family),
            "status": self.doubt,
        }


class _Blend:
    """Adds up the periods' estimates for the rows with covariates x, each by its share."""

    def __init__(self, x: np.ndarray) -> None:
        self.x, self.covered = x, np.zeros(len(x))
        self.sums = Estimates(*map(np.zeros_like, Estimates.blank(*x.shape)))
        self.codes, self.unknown = np.zeros(len(x), int), np.zeros(x.shape, bool)

    def add(self, period: Period, at: np.ndarray, shares: np.ndarray, found: Estimates) -> None:
        columns = np.append(True, period.terms)
        both = np.full((2, len(at), len(columns)), np.nan)
        both[:, :, columns] = found.coefficients, found.variances
        self.unknown[at] |= np.isnan(both[0, :, 1:]) | period.unclear
        both[0, :, 1:] = np.nan_to_num(both[0, :, 1:])
        # A term that one period drops has its variance from the other alone.
        both[1, :, 1:][both[0, :, 1:] == 0] = 0
        for total, part in zip(self.sums[:-1], (*both, *found[2:-1]), strict=True):
            total[at] += (shares * part.T).T
        self.covered[at] += shares
        self.codes[at] = status.gravest(self.codes[at], found.status)

    def result(self, doubt: int) -> Estimates:
        found, unknown, bare = self.sums, self.unknown, self.covered < 1 - 1e-9
        beta = found.coefficients
        # What has no estimate at either end moves into the intercept, so that the sum holds.
        beta[:, 0] += np.nansum(beta[:, 1:] * self.x * unknown, axis=1)
        beta[:, 1:][unknown] = found.variances[:, 1:][unknown] = np.nan
        codes = status.gravest(
            self.codes, np.where(unknown.any(axis=1), status.NOT_ESTIMABLE, doubt)
        )
        for part in found[:-1]:
            part[bare] = np.nan
        return found._replace(status=np.where(bare, status.TOO_FEW_ROWS, codes))
