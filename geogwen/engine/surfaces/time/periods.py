"""The rows around one time, weighted by their distance from it.

Each such period is fitted as any layer is. So every method, family and kind of noise serves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults, status
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.transient import Transient, remove_transient
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.model import Held
from geogwen.engine.regression import independent_terms
from geogwen.engine.surfaces.time.drift import Drift, find_drift
from geogwen.engine.whole_map.verdicts import Verdicts


class Timing(NamedTuple):
    """All that a period is made from, but for its time."""

    rows: Rows  # all of them, with their times
    source: Rows | None  # the same as Gaussian rows, if periods are whitened
    model: Model
    span: float = np.inf
    noise: Noise = Noise()
    transient: Noise = Noise()  # what places share at one time only
    verdicts: Verdicts | None = None  # of all terms. If so, `rows` has only those that change.
    held: Held | None = None  # without verdicts, the terms that the user holds
    status: int = status.OK  # of the working rows

    @property
    def times(self) -> np.ndarray:
        return np.asarray(self.rows.times)

    @property
    def has_few_times(self) -> bool:
        return len(np.unique(self.times)) <= defaults.EVERY_TIME

    def weights(self, gaps: np.ndarray) -> np.ndarray:
        """Return the weight of rows at these distances in time."""
        if self.span == 0:
            return 1.0 * (gaps == 0)
        weights = self.model.kernel.weights(np.abs(gaps) / self.span)
        return weights * (weights > (defaults.LEAST_TIME_WEIGHT if self.source else 1e-12))

    def knots(self) -> np.ndarray:
        """Return the times that get a period: all, or some at most half a span apart."""
        distinct = np.unique(self.times)
        steps = np.ceil(2 * np.ptp(distinct) / self.span) if self.span else np.inf
        if self.has_few_times or steps == np.inf:
            return distinct
        cells = np.unique(np.floor((distinct - distinct[0]) / np.ptp(distinct) * steps))
        ends = np.union1d(cells, cells + 1)
        grid = np.interp(ends[ends <= steps], [0, steps], distinct[[0, -1]])
        return grid if len(grid) < len(distinct) else distinct


@dataclass(frozen=True, eq=False)
class Period:
    timing: Timing
    time: float
    rows: Rows  # with their own weights. `index` counts among all rows.
    weights: np.ndarray  # (rows,): in time
    terms: np.ndarray  # (p,): the covariates that these rows have
    unclear: np.ndarray  # (p,): those that are constant here, or that follow each other
    drift: Drift | None = None

    @property
    def gaps(self) -> np.ndarray:
        """Each row's distance in time, as a share of the range of all times."""
        return (np.asarray(self.rows.times) - self.time) / np.ptp(self.timing.times)

    @property
    def gaussian(self) -> Rows:
        every, at = self.timing.source or self.timing.rows, self.rows.index
        return self.rows.changed(y=every.y[at], weight=every.weight[at], size=every.size[at])

    @property
    def precision(self) -> np.ndarray:
        mass = (self.timing.source or self.timing.rows).mass[self.rows.index]
        return self.weights * self.timing.noise.precision(mass)

    @cached_property
    def filtered(self) -> tuple[Rows, Transient | None]:
        """The Gaussian rows less drift and transient noise; and that noise at this time."""
        rows = self.gaussian
        if self.drift is not None:
            self.drift.remove(rows, self.gaps, self.precision)
        if not np.ptp(self.gaps):
            return rows, None
        rows, found = remove_transient(rows, self.timing.transient, Runner.local(), self.precision)
        return rows, found.get(self.time)

    @property
    def source(self) -> Rows:
        return self.filtered[0]

    @property
    def taken_off(self) -> np.ndarray:
        """What a prediction of `source` lacks of each row's response."""
        return self.gaussian.y - self.source.y if self.timing.source else np.zeros(self.rows.n)


def period_around(timing: Timing, time: float, least: float = 0.0) -> Period | None:
    """Return the period of the rows that weigh over `least`, unless they are too few."""
    weights, selector = timing.weights(timing.times - time), timing.model.selector
    if (weights > least).sum() <= (3 if selector.grouped else 1) * len(timing.rows.table):
        return None
    rows = timing.rows.take(weights > least)
    if len(rows.places.points) < 3:
        return None
    terms, unclear = independent_terms(rows.x)
    period = Period(timing, time, rows.only(terms), weights[rows.index], terms, unclear)
    if not (selector.guarded and timing.span < np.inf and np.ptp(period.gaps)):
        return period
    count, few = period.weights.sum(), timing.has_few_times
    drift = find_drift(period.gaussian, period.gaps, period.precision, count, few)
    return replace(period, drift=drift)


def without_dependent_terms(rows: Rows) -> Rows:
    return rows.only(independent_terms(rows.x)[0])
