"""The rows around one time, weighted by their distance from it.

Each such period is fitted as any layer is. So every method, family and kind of noise serves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.drift import Drift, dependent_columns, find_drift
from geogwen.engine.surfaces.noise import Noise, Whitening
from geogwen.engine.surfaces.passing import Passing, take_off
from geogwen.engine.surfaces.verdicts import Verdicts

EVERY_TIME = 24  # Up to this many distinct times, each has a period of its own.
_KERNELS = {
    "bisquare": lambda u: np.maximum(1 - u**2, 0) ** 2,
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "tricube": lambda u: np.maximum(1 - u**3, 0) ** 3,
    "boxcar": lambda u: 1.0 * (u < 1),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "exponential": lambda u: np.exp(-u),
}


class Timing(NamedTuple):
    """All that a period is made from, but for its time."""

    rows: Rows  # all of them, with their times
    source: Rows | None  # the same as Gaussian rows, if periods are whitened
    model: Model
    span: float
    noise: Noise = Noise()
    passing: Noise = Noise()  # what places share at one time only
    verdicts: Verdicts | None = (
        None  # of all the formula's terms. If so, `rows` has those that change.
    )
    held: tuple[tuple[int, float, float], ...] = ()  # without verdicts: position, value, variance

    @property
    def times(self) -> np.ndarray:
        return np.asarray(self.rows.times)

    def weights(self, gaps: np.ndarray) -> np.ndarray:
        """Return the weight of rows at these distances in time."""
        if self.span == 0:
            return 1.0 * (gaps == 0)
        weights = _KERNELS[self.model.kernel](np.abs(gaps) / self.span)
        return np.where(weights > (1e-3 if self.source else 1e-12), weights, 0.0)

    def knots(self) -> np.ndarray:
        """Return the times that get a period. Estimates at other times are interpolated."""
        distinct = np.unique(self.times)
        steps = np.ceil(2 * np.ptp(distinct) / self.span) if self.span else np.inf
        if len(distinct) <= EVERY_TIME or steps == np.inf:
            return distinct
        cells = np.unique(np.floor((distinct - distinct[0]) / np.ptp(distinct) * steps))
        ends = np.union1d(cells, cells + 1)
        grid = np.interp(ends[ends <= steps], [0, steps], distinct[[0, -1]])
        return grid if len(grid) < len(distinct) else distinct


@dataclass(frozen=True, eq=False)
class Period:
    timing: Timing
    time: float
    rows: Rows  # with their own weights. `source` counts among all rows.
    weights: np.ndarray  # (rows,): in time
    terms: np.ndarray  # (p,): the covariates that these rows have
    unclear: np.ndarray  # (p,): those that are constant here, or that follow each other
    drift: Drift | None = None

    @classmethod
    def around(cls, timing: Timing, time: float, least: float = 0.0) -> "Period | None":
        """Return the period of the rows that weigh over `least`, unless they are too few."""
        weights = timing.weights(timing.times - time)
        chosen = weights > least
        if chosen.sum() < (3 if timing.model.method == "lagr" else 1) * len(timing.rows.table) + 1:
            return None
        rows = timing.rows.take(chosen)
        if len(rows.places.points) < 3:
            return None
        terms, unclear = independent_terms(rows)
        rows = rows if terms.all() else rows.without(np.flatnonzero(~terms).tolist())
        period = cls(timing, time, rows, weights[rows.source], terms, unclear)
        if not (timing.model.guarded and timing.span < np.inf and np.ptp(period.gaps)):
            return period
        few = len(np.unique(timing.times)) <= EVERY_TIME
        drift = find_drift(
            period.gaussian, period.gaps, period.precision, period.weights.sum(), few
        )
        return replace(period, drift=drift)

    @property
    def held(self) -> dict[int, tuple[float, float]]:
        """The terms that the user holds, by their positions among this period's."""
        position = np.cumsum(self.terms) - 1
        return {int(position[j]): (a, b) for j, a, b in self.timing.held if self.terms[j]}

    @property
    def gaps(self) -> np.ndarray:
        """Each row's distance in time, as a share of the range of all times."""
        return (np.asarray(self.rows.times) - self.time) / np.ptp(self.timing.times)

    @property
    def gaussian(self) -> Rows:
        whole, at = self.timing.source or self.timing.rows, self.rows.source
        return self.rows.changed(y=whole.y[at], prior=whole.prior[at], size=whole.size[at])

    @property
    def precision(self) -> np.ndarray:
        mass = (self.timing.source or self.timing.rows).mass[self.rows.source]
        return self.weights * mass / self.timing.noise.inflation(mass)

    @cached_property
    def weighted(self) -> Rows:
        """The rows for local models that are not whitened."""
        rows = self.rows.changed(prior=self.rows.prior * self.weights)
        return replace(rows, unevenness=self.weights)

    @cached_property
    def filtered(self) -> tuple[Rows, Passing | None]:
        """The rows as Gaussian ones, less drift and passing noise; and that noise at this time."""
        rows, noise = self.gaussian, self.timing.passing
        if self.drift is not None:
            rows.table[: self.terms.sum() + 1] = self.drift.removed(rows, self.gaps, self.precision)
        if not (noise.is_spatial and np.ptp(self.gaps)):
            return rows, None
        return rows, take_off(rows, self.precision, noise, Runner.serial()).get(self.time)

    @property
    def source(self) -> Rows:
        return self.filtered[0]

    @property
    def taken_off(self) -> np.ndarray:
        """What a prediction of `source` lacks of each row's response."""
        return self.gaussian.y - self.source.y if self.timing.source else np.zeros(self.rows.n)

    def whiten(self, runner: Runner) -> Whitening:
        layout = Layout.of(self.rows.places, self.rows.tree.sphere)
        return Whitening.of(self.source, layout, self.timing.noise, runner, self.weights)


def without_dependent_terms(rows: Rows) -> Rows:
    return rows.without(np.flatnonzero(~independent_terms(rows)[0]).tolist())


def independent_terms(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariates to fit, and those whose coefficients would then mean something else."""
    varies = np.ptp(rows.x, axis=0) > 1e-14 * np.abs(rows.x[0])
    centred = (rows.x - rows.x.mean(axis=0)) * varies
    gram = centred.T @ centred
    terms = ~dependent_columns(gram, 1e-10)
    lengths, unclear = np.sqrt(np.diag(gram)), ~terms
    parts = np.linalg.solve(gram[np.ix_(terms, terms)], gram[np.ix_(terms, ~terms)])
    unclear[terms] = (np.abs(parts) * lengths[terms, None] > 1e-6 * lengths[~terms]).any(axis=1)
    return terms, unclear
