"""One term of a multiscale model: its local regression, and the choice of its scale."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from geogwen.engine.local import smoothing
from geogwen.engine.neighbors.tree import Places, Tree, build, cuts
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import Window
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.windows import window, with_radii
from geogwen.engine.surfaces.scoring import aicc
from geogwen.engine.surfaces.search import SAMPLE, Range, Search, minimise

EXACT_ROWS = 1_000  # On more rows, a wide neighbourhood is summed over small cells of rows.
_CELLS = 128  # The fewest cells in such a neighbourhood.
_ZERO_FAVOUR = 4  # In units of σ², as a χ² of 4 would be.


class Scale(NamedTuple):
    """How one coefficient varies."""

    bandwidth: float  # infinite for one value everywhere, NaN for a term that is absent
    linear: bool = False
    sparse: bool = False  # 0 wherever the local BIC drops it


ABSENT, CONSTANT = Scale(np.nan), Scale(np.inf)


class Freedom(NamedTuple):
    """The scales that a term may take."""

    span: Range | None  # None holds it constant
    forms: tuple[tuple[bool, bool], ...]  # the pairs (linear, sparse) allowed
    may_be_constant: bool
    may_be_absent: bool


@dataclass(eq=False)
class Smoother:
    """Local regressions of a partial residual on one column, without an intercept."""

    rows: Rows
    model: Model
    runner: Runner
    _trees: dict[int, tuple[Tree, np.ndarray]] = field(default_factory=dict)
    _windows: dict[tuple[float, int], Window] = field(default_factory=dict)

    @cached_property
    def sample(self) -> Places:
        return self.rows.places.sample(SAMPLE)

    def means(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        bandwidth: float,
        points: np.ndarray,
        linear: tuple[bool, ...],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Σw·values / Σw·mass around each point, with the facts of `smooth`."""
        rows, tree = self.rows, self.rows.tree
        where = window(rows, self.model, bandwidth, points, self.runner)
        cells = 1 << int(np.ceil(np.log2(_CELLS * rows.n / where.k))) if where.k else rows.n
        if rows.n > EXACT_ROWS and 2 * cells <= len(rows.places.points):
            tree, starts = self._cell_tree(cells)
            mass, values = np.add.reduceat(mass, starts), np.add.reduceat(values, starts)
            k = round(where.k * cells / rows.n)
            where = where._replace(k=k, neighbors=where.neighbors * cells / rows.n)
        if where.k and (points is rows.places.points or points is self.sample.points):
            key = bandwidth, len(points)
            if key not in self._windows:
                self._windows[key] = with_radii(tree, where, points, self.runner)
            where = self._windows[key]
        return smooth(tree, mass, values, points, self.model.kernel, where, self.runner, linear)

    def _cell_tree(self, cells: int) -> tuple[Tree, np.ndarray]:
        if cells not in self._trees:
            places = self.rows.places
            edges = cuts(len(places.points), cells)
            centres = np.add.reduceat(places.points, edges[:-1]) / np.diff(edges)[:, None]
            merged = Places(centres, np.arange(cells + 1), np.arange(cells))
            self._trees[cells] = build(merged, self.rows.tree.sphere), places.starts[edges[:-1]]
        return self._trees[cells]

    def slopes(
        self, x: np.ndarray, partials: np.ndarray, scale: Scale, points: np.ndarray
    ) -> np.ndarray:
        """Return the coefficient (points, c) of each column of `partials`, before selection."""
        weighted = self.rows.prior * x
        if not np.isfinite(scale.bandwidth):
            value = weighted @ partials / (weighted @ x) * np.isinf(scale.bandwidth)
            return np.broadcast_to(value, (len(points), len(value)))
        values = weighted[:, None] * partials
        return self.means(weighted * x, values, scale.bandwidth, points, (scale.linear,))[0][:, 0]

    def coefficient(
        self, x: np.ndarray, partial: np.ndarray, scale: Scale, points: np.ndarray, noise: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficient after selection at each point, and the radius used."""
        if not np.isfinite(scale.bandwidth):
            value = self.slopes(x, partial[:, None], scale, points)[:, 0] + 0.0
            return value, np.full(len(points), self.rows.extent)
        slopes, weight, facts = self._local(x, partial, scale.bandwidth, points, scale.linear)
        beta = slopes[:, -1]
        if scale.sparse:
            beta = _select(beta, facts[:, smoothing.MASS], weight, noise)
        return beta, facts[:, smoothing.RADIUS]

    def _local(
        self, x: np.ndarray, partial: np.ndarray, bandwidth: float, points: np.ndarray, linear: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the constant and perhaps the linear slope (points, 1 or 2), W, and the facts."""
        weighted = self.rows.prior * x
        values = np.column_stack([weighted * partial, self.rows.prior])
        means, facts = self.means(
            weighted * x, values, bandwidth, points, (False, True)[: 1 + linear]
        )
        return means[:, :, 0], means[:, 0, 1] * facts[:, smoothing.MASS], facts

    def left_out(
        self,
        x: np.ndarray,
        partial: np.ndarray,
        bandwidth: float,
        forms: tuple[tuple[bool, bool], ...],
        places: Places,
        noise: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, for each form (forms, places): the coefficient without the place's own rows and
        with selection redone, the coefficient with them, and their leverage."""
        prior, term = self.rows.prior[places.order], x[places.order]
        own_mass = places.totals(prior * term**2)
        own_value = places.totals(prior * term * partial[places.order])
        if np.isfinite(bandwidth):
            linear = any(form[0] for form in forms)
            slopes, weight, facts = self._local(x, partial, bandwidth, places.points, linear)
            mass, weight = facts[:, smoothing.MASS], weight - places.totals(prior)
            own = facts[:, [smoothing.OWN, smoothing.OWN_LINEAR]]
        else:
            slopes = self.slopes(x, partial[:, None], Scale(bandwidth), places.points)
            own = np.full(slopes.shape, np.isinf(bandwidth) / (self.rows.prior @ x**2))
        slope, factor = (part.T[[int(linear) for linear, _ in forms]] for part in (slopes, own))
        rest = 1 - factor * own_mass
        beta = (slope - factor * own_value) / np.where(rest > 1e-9, rest, np.inf)
        if sparse := [i for i, form in enumerate(forms) if form[1]]:
            beta[sparse] = _select(beta[sparse], mass - own_mass, weight, noise)
        found = np.array([beta, slope, 1 - rest])
        found[np.isnan(found)] = 0
        return found[0], found[1], found[2]

    def choose(
        self,
        x: np.ndarray,
        partial: np.ndarray,
        freedom: Freedom,
        criterion: str,
        noise: float,
    ) -> tuple[Scale, Search | None]:
        """Return the scale that best explains a partial residual, and the search behind it."""
        if freedom.span is None:
            return CONSTANT, None
        rows, sample = self.rows, self.sample

        def squares(beta: np.ndarray, places: Places) -> np.ndarray:
            at = places.order
            errors = partial[at] - x[at] * places.to_rows(beta, -1)
            return errors**2 @ rows.prior[at]

        @cache
        def score(bandwidth: float) -> np.ndarray:
            without, within, leverage = self.left_out(
                x, partial, bandwidth, freedom.forms, sample, noise
            )
            share = len(sample.order) / rows.n
            if criterion == "cv":
                return squares(without, sample) / len(sample.order)
            totals = squares(within, sample) / share, leverage.sum(axis=1) / share
            return np.vectorize(aicc)("gaussian", *totals, rows.n)

        search = minimise(
            lambda tried: np.array([score(bandwidth) for bandwidth in tried]),
            freedom.span,
            rows.n,
            logarithmic=criterion == "aicc",
            precision=0.1,
        )
        # Zeros are worth having unless they cost clearly more error than luck would.
        favour = [noise * _ZERO_FAVOUR / len(sample.order) * sparse for _, sparse in freedom.forms]
        bandwidth, slot = search._replace(scores=search.scores - favour).best()
        varying = Scale(bandwidth, *freedom.forms[slot])
        if not freedom.may_be_constant:
            return varying, search

        def error(scale: Scale, places: Places) -> float:
            beta = self.left_out(x, partial, scale.bandwidth, (scale[1:],), places, noise)[0]
            return float(squares(beta[0], places))

        # The best of many candidates beats a simpler model by luck alone, so each step up in
        # complexity must also pay the BIC's price.
        price = noise * np.log(rows.n)
        gain = error(CONSTANT, sample) - error(varying, sample) - price
        options = [(0.0, CONSTANT), (gain, varying)]
        if freedom.may_be_absent:
            loss = error(ABSENT, rows.places) - error(CONSTANT, rows.places)
            options.append((price - loss, ABSENT))
        return max(options, key=lambda option: option[0])[1], search


def _select(beta: np.ndarray, mass: np.ndarray, weight: np.ndarray, noise: float) -> np.ndarray:
    """Apply the local BIC to one term: it must lower RSS/σ² by more than log W."""
    return np.where(beta**2 * mass <= noise * np.log(np.maximum(weight, 1)), 0.0, beta)
