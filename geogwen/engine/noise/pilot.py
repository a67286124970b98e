"""Pilots: the rough models about which a layer's noise is estimated.

None depends on the bandwidth. So nor does the noise, and a fit that is given its own settings
comes out the same.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.families import GAUSSIAN, Family
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.whitening import KrigedTargets, Whitening, regress_whitened, whiten
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.whole_map.mixed import MixedModel, fit_mixed
from geogwen.engine.whole_map.nonlinear import STRAIGHT, Nonlinear
from geogwen.engine.whole_map.shape_search import select_shapes
from geogwen.engine.whole_map.shapes import (
    NO_CANDIDATES,
    Candidates,
    Shape,
    learn_shapes,
    with_bases,
)
from geogwen.engine.whole_map.sums import CellSums, sum_cells
from geogwen.engine.whole_map.variation import p_variation


class Departures(NamedTuple):
    """How a pilot differs from one regression."""

    slopes: np.ndarray | None = None  # (sampled places, p), or None if they are global
    nonlinear: Nonlinear = STRAIGHT


class LeftOut(NamedTuple):
    """What a pilot expects of each row without its place."""

    kriged: KrigedTargets
    eta: np.ndarray  # beyond the kriged level
    variance: np.ndarray | float
    departures: Departures = Departures()


@dataclass
class Pilot:
    """One regression. Other pilots let its slopes vary. `sampled` places are those to report."""

    has_slopes: ClassVar[bool] = False

    rows: Rows
    runner: Runner
    family: Family = GAUSSIAN
    candidates: Candidates = NO_CANDIDATES  # of curves and products, for a pilot that can have any
    shapes: Sequence[Shape] = ()  # those that it has found

    def departures(self, noise: Noise, sampled: np.ndarray) -> Departures:
        """Return those of its own rows, which are Gaussian."""
        return Departures()

    def left_out(self, whitening: Whitening, sampled: np.ndarray) -> LeftOut:
        kriged, beta = whitening.from_others(self.runner), regress_whitened(whitening.rows)
        return LeftOut(kriged, kriged.targets.eta(beta.coefficients), 0.0)

    def screened(self, working: Rows, noise: Noise) -> "Pilot":
        """Return a pilot with only the variation and the shapes that these rows show."""
        return self


@dataclass
class MixedPilot(Pilot):
    """The whole-map model."""

    has_slopes = True

    varying: np.ndarray | bool = True  # (p + 1,): the coefficients that have a pattern

    def departures(self, noise: Noise, sampled: np.ndarray) -> Departures:
        model, nonlinear = with_shapes(self.rows, noise, self.candidates, self.runner)
        return Departures(model.at_places(sampled)[:, 1:], nonlinear)

    def screened(self, working: Rows, noise: Noise) -> Pilot:
        """Working rows about a chance pattern would confirm it, and it would grow in each round."""
        cases = self.family.cases(self.rows.y)
        model, nonlinear = with_shapes(working, noise, self.candidates, self.runner, cases)
        p_values = p_variation(model, range(self.rows.p + 1))
        # A term needs the evidence that would keep it for its pattern alone.
        p_values[1:] *= self.rows.p / (1 - defaults.MEAN_SHARE)
        if not ((varying := p_values <= defaults.LEVEL).any() or nonlinear):
            return Pilot(self.rows, self.runner)
        return replace(self, varying=varying, shapes=nonlinear.shapes)

    def left_out(self, whitening: Whitening, sampled: np.ndarray) -> LeftOut:
        """A row with the leverage h and the residual e is taken out by η - e·h/(1 - h)."""
        sums, source = sum_cells(whitening.rows, widths=whitening.widths), whitening.source
        model, kriged = fit_mixed(sums, True, self.varying), whitening.from_others(self.runner)
        x, bases = np.hsplit(kriged.targets.x, [self.rows.p])
        table = np.column_stack([kriged.targets.ones, x]) @ sums.transform[:-1, :-1]
        eta, variance = model.predict(table, bases * sums.scales)
        eta /= sums.transform[-1, -1]
        noise = kriged.variance + 1 / source.mass
        leverage = np.minimum(variance / noise, defaults.MOST_LEVERAGE)
        eta -= (source.y - kriged.level - eta) * leverage / (1 - leverage)
        found = model.at_places(sampled)[:, 1:], Nonlinear.of(model, whitening.shapes, source)
        return LeftOut(kriged, eta, variance / (1 - leverage), Departures(*found))


def with_shapes(
    source: Rows,
    noise: Noise,
    candidates: Candidates,
    runner: Runner,
    cases: int | None = None,
    prepared: Callable[[Rows], Rows] = lambda rows: rows,
) -> tuple[MixedModel, Nonlinear]:
    """Return the whole-map model with every pattern, and the curves and products that it finds.

    Rows are `prepared` for whitening once they have the bases among their covariates.
    """

    def sums_of(rows: Rows, shapes: Sequence[Shape]) -> CellSums:
        white = whiten(prepared(with_bases(rows, shapes)), noise, runner).rows
        return sum_cells(white, None, cases, [shape.width for shape in shapes])

    sample, places = source, source.places
    if any(candidates) and source.n > defaults.SHAPE_ROWS:
        most = max(defaults.SHAPE_ROWS * len(places.points) // source.n, defaults.CELLS)
        chosen = np.isin(np.arange(len(places.points)), source.layout.sample(most))
        sample = source.take(places.to_rows(chosen))
    shapes = learn_shapes(sample, candidates)
    model = select_shapes(sums_of(sample, shapes), shapes, candidates.given)
    if sample is not source:
        shapes = Nonlinear.of(model, shapes, sample).shapes
        model = fit_mixed(sums_of(source, shapes))
    return model, Nonlinear.of(model, shapes, source)
