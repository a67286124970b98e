"""Which curves and products the data show, beside every coefficient's pattern over the map."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.whole_map.mixed import MixedModel, refine
from geogwen.engine.whole_map.shapes import Shape
from geogwen.engine.whole_map.sums import CellSums

_RATIOS = np.geomspace(1, 1e8, 33)[:, None]  # The values of nτ²/σ² that are tried.


def select_shapes(sums: CellSums, shapes: Sequence[Shape], given: Collection[int]) -> MixedModel:
    """Return the model with every pattern, the `given` terms' curves, and any that earn a place.

    A pattern that stands in for a missing curve hides part of it. So a hint lets a shape in at
    first, and it must pass its bar once the patterns' variances have been found again.
    """
    is_product = np.array([bool(one.second) for one in shapes], bool)
    is_given = np.isin([one.first[0] for one in shapes], list(given)) & ~is_product
    certain = np.append(np.ones(len(sums.to_units), bool), is_given)
    base = refine(sums, certain * defaults.FAINT_VARIATION / sums.rows.n)
    if sums.is_scarce or certain.all():
        return base
    of_products = defaults.PRODUCT_BAR + 2 * np.log(max(is_product.sum(), 1))
    bars = np.where(is_product, of_products, defaults.CURVE_BAR)
    hinted = _Forward(base, is_product).add_all(defaults.HINT * bars)
    if (hinted == base.ratios).all():
        return base
    adjusted = refine(sums, hinted, steps=defaults.LATER_VARIANCE_STEPS)
    ratios = _Forward(refine(sums, adjusted.ratios * certain, steps=1), is_product).add_all(bars)
    if not ratios[~certain].any():
        return base
    return adjusted if ((ratios > 0) == (hinted > 0)).all() else refine(sums, ratios, steps=2)


class _Trial(NamedTuple):
    """What adding one shape would do."""

    evidence: float  # twice the log Bayes factor, at its best variance
    ratio: float  # that variance, over σ²


class _Forward:
    """Forward selection, with the variances of the components that are in held as they are."""

    def __init__(self, model: MixedModel, is_product: np.ndarray) -> None:
        self.model, self.sums, self.is_product = model, model.sums, is_product
        self.theta, self.residuals = model.theta, model.residuals
        first, (*_, gram, pull, _) = self.sums.by_coefficient.size, self.sums.equations
        self.columns = [own - first for own in self.sums.components[len(self.sums.to_units) :]]
        # How all unknowns move with each column's weight, as the others make room for it.
        self.moves = np.eye(len(gram))[:, first:] - model.inverse @ gram[:, first:]
        self.information = gram[first:] @ self.moves
        self.scores = pull[first:] - gram[first:] @ self.theta

    @property
    def dispersion(self) -> float:
        return max(self.residuals @ self.residuals / self.model.freedom, self.sums.least)

    def add_all(self, bars: np.ndarray) -> np.ndarray:
        """Add shapes one by one, each the furthest over its bar. Return all components' ratios."""
        ratios = self.model.ratios.copy()
        own = ratios[len(self.sums.to_units) :]
        discounts, stale = dict[int, float](), set[int]()
        while True:
            dispersion, best, margin = self.dispersion, None, 0.0
            # Its best gain, with no price, is an upper bound on a single column's evidence.
            bounds = self.scores**2 / np.maximum(np.diag(self.information), 1e-300) / dispersion
            waiting = (
                i
                for i, at in enumerate(self.columns)
                if not own[i] and (len(at) > 1 or bounds[at[0]] > bars[i])
            )
            trials = {i: self._try(i, dispersion) for i in waiting}
            for i in sorted(trials, key=lambda i: bars[i] - trials[i].evidence):
                if trials[i].evidence - bars[i] <= margin:  # A discount would only lower that.
                    break
                if i not in discounts:
                    discounts[i] = self._discount(i, trials[i].ratio)
                discounted = self._try(i, dispersion * discounts[i])
                if discounted.evidence - bars[i] > margin:
                    best, margin = i, discounted.evidence - bars[i]
            if best is None:
                return ratios
            # A discount changes little as others enter, so only the winner's is found again.
            if best in stale:
                stale.remove(best)
                del discounts[best]
                continue
            own[best], stale = trials[best].ratio, set(discounts)
            self._add(best, own[best])

    def _try(self, i: int, dispersion: float) -> _Trial:
        own, tried = self.columns[i], _RATIOS / self.sums.rows.n
        sizes, directions = np.linalg.eigh(self.information[own[:, None], own])
        shrinking = 1 + tried * np.maximum(sizes, 0)
        gains = tried * (self.scores[own] @ directions) ** 2 / dispersion
        evidence = (gains / shrinking - np.log(shrinking)).sum(axis=1)
        return _Trial(float(evidence.max()), float(tried[evidence.argmax(), 0]))

    def _solve(self, i: int, ratio: float, values: np.ndarray) -> np.ndarray:
        own = self.columns[i]
        matrix = self.information[own[:, None], own] + np.eye(len(own)) / ratio
        return np.linalg.solve(matrix, values[own])

    def _discount(self, i: int, ratio: float) -> float:
        """Return how many times σ² the noise is along a shape, by the jackknife over the cells.

        A product also loses the support of the few cells that give it most.
        """
        sums, step = self.sums, self.moves[:, self.columns[i]] @ self._solve(i, ratio, self.scores)
        left = sums.residuals(self.theta + step)
        change = self.residuals - left
        sizes, pulls = sums.totals(change**2), sums.totals(change * left)
        room = 1 - np.minimum(sizes / sizes.sum(), defaults.MOST_LEVERAGE)
        variance = ((pulls / room) ** 2).sum() / sizes.sum() * sums.rows.n / self.model.freedom
        support = np.sort(sizes + pulls)
        kept = support[: len(support) - defaults.ODD_CELLS * self.is_product[i]].sum()
        return float(max(variance / self.dispersion, 1) / max(kept / support.sum(), 1e-3) ** 2)

    def _add(self, i: int, ratio: float) -> None:
        own, pivot = self.columns[i], self._solve(i, ratio, self.information)
        self.theta = self.theta + self.moves[:, own] @ self._solve(i, ratio, self.scores)
        self.residuals = self.sums.residuals(self.theta)
        self.scores = self.scores - self.scores[own] @ pivot
        self.moves = self.moves - self.moves[:, own] @ pivot
        self.information = self.information - self.information[:, own] @ pivot
