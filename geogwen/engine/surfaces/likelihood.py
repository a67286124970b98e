"""The noise's parameters, by maximum likelihood at a sample of places."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine.local.kriging import Field, Kriged
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.kriging import Layout, by_count, krige_into
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import Noise, centred_columns, pool

SAMPLE = 3_500
_MOST = 100.0  # A row's own noise is never under 1% of the smooth part: that keeps kriging stable.


class Estimate(NamedTuple):
    noise: Noise
    deviance: float  # -2 log likelihood, up to a constant


class _Pooled(NamedTuple):
    """What depends on the overdispersion alone."""

    extra: float
    means: np.ndarray  # of every place that is needed
    own: np.ndarray  # of the sampled places
    variances: np.ndarray  # of the means
    within: np.ndarray  # the Gram matrix of the contrasts within places
    determinant: float


class Likelihood:
    """The density of each sampled place's rows, given the earlier places near it."""

    def __init__(self, rows: Rows, layout: Layout, known_scale: bool, threads: int = 1) -> None:
        self.runner = Runner.local(threads)
        self.chosen, self.known_scale = layout.sample(SAMPLE), known_scale
        self.points = rows.places.points[self.chosen]
        # Neither length depends on how the map is turned, so nor does the path to the maximum.
        self.extent = 2 * float(
            np.linalg.norm(self.points - self.points.mean(axis=0), axis=1).max()
        )
        neighbors = layout.neighbors(self.points, layout.earlier(self.chosen))
        needed = np.union1d(self.chosen, neighbors[neighbors >= 0])
        self.neighbors = np.where(neighbors < 0, -1, np.searchsorted(needed, neighbors)).astype(
            np.int32
        )
        self.order, self.weights = by_count(self.neighbors), np.empty(self.neighbors.shape)
        self.own = np.searchsorted(needed, self.chosen)
        self.places = rows.places.take(needed)
        self.sources = np.ascontiguousarray(self.places.points.T)
        scored = self.places._replace(order=np.arange(len(self.places.order))).take(self.own)
        self.scored, self.owner = scored.order, np.repeat(np.arange(len(self.own)), scored.counts)
        self.repeated = len(self.scored) > len(self.own)
        gaps = np.linalg.norm(self.places.points[self.neighbors] - self.points[:, None], axis=2)
        self.spacing = float(np.median(gaps[self.neighbors >= 0]))
        self.use(rows, None)

    def use(self, rows: Rows, slopes: np.ndarray | None) -> None:
        """Take these values, about each sampled place's own slopes or else about global ones."""
        self.columns = centred_columns(rows)[1][self.places.order]
        self.mass, self.slopes = rows.mass[self.places.order], slopes
        self.total = float(self.mass[self.scored] @ self.columns[self.scored, -1] ** 2)
        self._pooled: _Pooled | None = None
        self.typical = float(1 / self.mass.mean())  # A row's own variance.
        if slopes is None:
            self.columns[:, 1:-1] /= rows.x.std(axis=0)
            return
        # A varying slope moves the intercept unless its term is measured from the right origin.
        # That is no noise, so the origins are estimated too.
        effects = (slopes - slopes.mean(axis=0)) * rows.x.std(axis=0) / rows.y.std()
        self.pivots = np.column_stack(
            [np.ones(len(slopes)), effects[:, effects.std(axis=0) > 0.02]]
        )

    def _pool(self, extra: float) -> _Pooled:
        if self._pooled is None or self._pooled.extra != extra:
            precision, totals, means = pool(self.columns, self.mass, self.places.starts, extra)
            within = np.empty((0, means.shape[1]))
            if self.repeated:
                within = self.columns[self.scored] - means[self.own[self.owner]]
                within *= np.sqrt(precision[self.scored])[:, None]
            determinant = np.log(totals[self.own]).sum() - np.log(precision[self.scored]).sum()
            products = self._products(within, self.owner[: len(within)])
            self._pooled = _Pooled(extra, means, means[self.own], 1 / totals, products, determinant)
        return self._pooled

    def _products(self, white: np.ndarray, owner: np.ndarray | slice) -> np.ndarray:
        """Return the Gram matrix of what is regressed on, then the response."""
        if self.slopes is not None:
            response = white[:, -1] - np.einsum("ij,ij->i", white[:, 1:-1], self.slopes[owner])
            white = np.column_stack([white[:, :1] * self.pivots[owner], response])
        return white.T @ white

    def _krige(self, field: Field) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.points)
        out = Kriged(self.weights, np.zeros((count, field.values.shape[1])), np.empty(count))

        def arguments(block: slice) -> tuple[Any, ...]:
            return self.points, self.neighbors, self.order[block], out

        list(self.runner.run(krige_into, field, arguments, count, 0, lightness=1.2))
        return out.values, out.variance

    def deviance(self, noise: Noise) -> float:
        _, means, between, variances, within, determinant = self._pool(noise.extra)
        variance = variances[self.own]
        if noise.is_spatial:
            field = Field(
                self.sources, means, variances, noise.smooth, noise.reach, noise.place, 0.0
            )
            values, missed = self._krige(field)
            between, variance = between - values, variance + missed
        gram = within + self._products(between / np.sqrt(variance)[:, None], slice(None))
        explained = gram[-1, :-1] @ np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1])[0]
        squares = max(gram[-1, -1] - explained, 1e-12 * gram[-1, -1], 1e-14 * self.total, 1e-300)
        fit = squares if self.known_scale else len(self.scored) * np.log(squares)
        return float(determinant + np.log(variance).sum() + fit)

    def maximise(self, *, spatial: bool, extra: bool, start: Noise | None = None) -> Estimate:
        """Return the best noise that has these parts."""
        free = (
            ["reach", "smooth"] * spatial
            + ["place"] * (spatial and self.repeated)
            + ["extra"] * extra
        )
        if not free:
            return Estimate(Noise(), self.deviance(Noise()))
        usual = Noise(3 * self.spacing, *3 * [self.typical / 2])
        most = 1e3 if self.known_scale else _MOST * self.typical
        lowest = Noise(self.spacing / 20, *3 * [self.typical * 1e-3])
        highest = Noise(2 * self.extent, most, 1e4 * most, most)
        first, low, high = (
            np.log([getattr(noise, name) or getattr(usual, name) for name in free])
            for noise in (start or usual, lowest, highest)
        )

        def named(logs: np.ndarray) -> Noise:
            return Noise(**dict(zip(free, np.exp(np.clip(logs, low, high)).tolist(), strict=True)))

        logs, value = _descend(
            lambda logs: self.deviance(named(logs)), first, low, high, start is None
        )
        return Estimate(named(logs), value)


def _descend(
    score: Callable[[np.ndarray], float],
    first: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    cold: bool,
) -> tuple[np.ndarray, float]:
    """The simplex only compares scores, so rounding and units do not move its answer."""
    from scipy.optimize import minimize  # Slow to import, and many fits need none.

    first = np.clip(first, low, high)
    steps = np.where(first + 1 < high, 1.0, -1.0) * (1.0 if cold else 0.5)
    found = minimize(
        lambda logs: score(logs) + np.sum((logs - np.clip(logs, low, high)) ** 2),
        first,
        method="Nelder-Mead",
        options={
            "initial_simplex": np.vstack([first, first + np.diag(steps)]),
            "xatol": 0.1,
            "fatol": 0.05,
        },
    )
    return found.x, float(found.fun)
