"""One term of a multiscale model: its local regression, and the choice of its scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.families import GAUSSIAN
from geogwen.engine.local.smoothing import Smoothed
from geogwen.engine.neighbors.tree import Places, Tree, build, cuts
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.bandwidths import Range, window
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.windows import Window, with_radii
from geogwen.engine.surfaces.scoring import aicc
from geogwen.engine.surfaces.search import Search, minimise, usual_steps

EXACT_ROWS = 1_000  # On more rows, a wide neighbourhood is summed over small cells of rows.
_CELLS = 128  # The fewest cells in such a neighbourhood.
_PRECISION = 0.1  # Of each search. Backfitting repeats it many times.
_ZERO_FAVOUR = 4  # In units of σ², as a χ² of 4 would be.


class Scale(NamedTuple):
    """How one coefficient varies."""

    bandwidth: float  # infinite for one value everywhere, NaN for a term that is absent
    linear: bool = False
    sparse: bool = False  # 0 wherever the local BIC drops it


ABSENT, CONSTANT = Scale(np.nan), Scale(np.inf)


class ScaleOptions(NamedTuple):
    """The scales that a term may take."""

    bounds: Range | None  # None holds it constant
    forms: tuple[tuple[bool, bool], ...]  # the pairs (linear, sparse) allowed
    may_be_constant: bool = False
    may_be_absent: bool = False


@dataclass(eq=False)
class Smoother:
    """Local regressions of a partial residual on one column, without an intercept."""

    rows: Rows
    model: Model
    runner: Runner

    def __post_init__(self) -> None:
        self.sample = self.rows.places.sample(defaults.SEARCH_PLACES)
        self._cells: dict[int, tuple[Tree, np.ndarray]] = {}
        self._windows: dict[tuple[float, int], Window] = {}

    def smooth(
        self, values: np.ndarray, bandwidth: float, points: np.ndarray, linear: bool = False
    ) -> Smoothed:
        rows, tree, runner = self.rows, self.rows.tree, self.runner
        where = window(rows, self.model, bandwidth, points, runner)
        cells = 1 << int(np.ceil(np.log2(_CELLS * rows.n / where.k))) if where.k else rows.n
        if rows.n > EXACT_ROWS and 2 * cells <= len(rows.places.points) and tree.horizon == np.inf:
            tree, starts = self._cells[cells] = self._cells.get(cells) or _merged(rows, cells)
            values, k = np.add.reduceat(values, starts), round(where.k * cells / rows.n)
            where = where._replace(k=k, neighbors=where.neighbors * cells / rows.n)
        own = points is rows.places.points or points is self.sample.points
        known = self._windows.get((bandwidth, len(points))) if own else None
        where = known or with_radii(tree, where, points, runner)
        if own:
            self._windows[bandwidth, len(points)] = where
        return smooth(tree, values, points, self.model.kernel, where, runner, linear)

    def slopes(
        self, x: np.ndarray, partials: np.ndarray, scale: Scale, points: np.ndarray
    ) -> np.ndarray:
        """Return the coefficient (points, c) of each column of `partials`, before selection."""
        weighted = self.rows.weight * x
        if not np.isfinite(scale.bandwidth):
            value = weighted @ partials / (weighted @ x) * np.isinf(scale.bandwidth)
            return np.broadcast_to(value, (len(points), len(value)))
        values = np.empty((len(x), 1 + partials.shape[1]))
        values[:, 0] = weighted * x
        np.multiply(weighted[:, None], partials, out=values[:, 1:])
        return self.smooth(values, scale.bandwidth, points, scale.linear).means[:, -1]

    def local(
        self, x: np.ndarray, partial: np.ndarray, bandwidth: float, points: np.ndarray, linear: bool
    ) -> tuple[np.ndarray, np.ndarray, Smoothed]:
        """Return the slopes Σw·x·partial / Σw·x² (points, slots), Σw, and what they came from."""
        weighted = self.rows.weight * x
        values = np.column_stack([weighted * x, weighted * partial, self.rows.weight])
        near = self.smooth(values, bandwidth, points, linear)
        return near.means[:, :, 0], near.means[:, 0, 1] * near.mass, near

    def choose(
        self,
        x: np.ndarray,
        partial: np.ndarray,
        options: ScaleOptions,
        criterion: str,
        dispersion: float,
    ) -> tuple[Scale, Search | None]:
        """Return the scale that best explains a partial residual, and the search behind it."""
        rows, sample, scored = self.rows, self.sample, len(self.sample.order)
        if options.bounds is None:
            return CONSTANT, None

        on_sample = self._errors(x, partial, sample, dispersion)

        @cache
        def score(bandwidth: float) -> np.ndarray:
            without, within, trace = np.divide(on_sample(bandwidth, options.forms), scored)
            if criterion == "cv":
                return without
            totals = zip(within * rows.n, trace * rows.n, strict=True)
            return np.array([aicc(GAUSSIAN, *pair, rows.n) for pair in totals])

        def scores(tried: list[float]) -> np.ndarray:
            return np.array([score(bandwidth) for bandwidth in tried])

        steps = usual_steps(rows.n)[0], _PRECISION
        search = minimise(scores, options.bounds, rows.n, criterion == "aicc", steps)
        # Zeros are worth having unless they cost clearly more error than luck would.
        favour = [dispersion * _ZERO_FAVOUR / scored * sparse for _, sparse in options.forms]
        bandwidth, form = search._replace(scores=search.scores - favour).best(options.forms)
        varying = Scale(bandwidth, *form)
        if not options.may_be_constant:
            return varying, search

        def error(scale: Scale, places: Places) -> float:
            errors = self._errors(x, partial, places, dispersion)
            return errors(scale.bandwidth, [(scale.linear, scale.sparse)])[0].item()

        # The best of many candidates beats a simpler model by luck alone, so each step up in
        # complexity must also pay the BIC's price.
        price = dispersion * np.log(rows.n)
        gains = {CONSTANT: 0.0, varying: error(CONSTANT, sample) - error(varying, sample) - price}
        if options.may_be_absent:
            gains[ABSENT] = price - error(ABSENT, rows.places) + error(CONSTANT, rows.places)
        return max(gains, key=gains.__getitem__), search

    def _errors(
        self, x: np.ndarray, partial: np.ndarray, places: Places, dispersion: float
    ) -> Callable[[float, Any], tuple[Any, Any, Any]]:
        """Return a function of a bandwidth and some forms.

        For each form, it gives the squared errors without each place's rows, those with them, and
        the trace.
        """
        weight, term, y = self.rows.weight[places.order], x[places.order], partial[places.order]
        own_mass, own_moment = places.totals(weight * term**2), places.totals(weight * term * y)

        def errors(bandwidth: float, forms: Any) -> tuple[Any, Any, Any]:
            slots, sparse = np.transpose(forms)
            if np.isfinite(bandwidth):
                slopes, total, near = self.local(x, partial, bandwidth, places.points, slots.any())
                slope, factor = slopes.T[1 * slots], near.own.T[1 * slots]
            else:
                slope = self.slopes(x, partial[:, None], Scale(bandwidth), places.points).T
                factor = np.full(slope.shape, np.isinf(bandwidth) / (self.rows.weight @ x**2))
            rest = 1 - factor * own_mass
            beta = (slope - factor * own_moment) / np.where(rest > 1e-9, rest, np.inf)
            if sparse.any():
                others = near.mass - own_mass, total - places.totals(weight)
                beta[sparse] = by_local_bic(beta[sparse], *others, dispersion)
            found = np.array([beta, slope, 1 - rest])
            found[np.isnan(found)] = 0
            return *((y - term * places.to_rows(found[:2], -1)) ** 2 @ weight), found[2].sum(axis=1)

        return errors


def _merged(rows: Rows, cells: int) -> tuple[Tree, np.ndarray]:
    """Return the tree of the centres of so many runs of places, and each run's first row."""
    places, edges = rows.places, cuts(len(rows.places.points), cells)
    centres = np.add.reduceat(places.points, edges[:-1]) / np.diff(edges)[:, None]
    return build(Places.at(centres), rows.tree.sphere), places.starts[edges[:-1]]


def by_local_bic(
    beta: np.ndarray, mass: np.ndarray, weight: np.ndarray, dispersion: float
) -> np.ndarray:
    """Return the coefficient, or 0 unless it lowers RSS/σ² by more than log W."""
    return np.where(beta**2 * mass <= dispersion * np.log(np.maximum(weight, 1)), 0.0, beta)
