"""The noise's parameters, by maximum likelihood at a sample of places."""

from typing import Any

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.local.kriging import Field, Kriged
from geogwen.engine.noise.covariance import Noise, Pooled, by_count, krige_into, pool
from geogwen.engine.noise.whitening import centred_columns
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.passes.layout import Layout
from geogwen.engine.regression import row_products


class Sample:
    """Some places, each with the earlier places near it. Its density is taken given those."""

    def __init__(
        self, layout: Layout, threads: int, most: int = defaults.LIKELIHOOD_PLACES
    ) -> None:
        self.runner, self.chosen = Runner.local(threads), layout.sample(most)
        self.points = points = layout.places.points[self.chosen]
        neighbors = layout.neighbors(points, layout.earlier(self.chosen))
        needed, real = np.union1d(self.chosen, neighbors[neighbors >= 0]), neighbors >= 0
        # From here on, places and rows are counted among those that are needed.
        self.places, self.own = layout.places.take(needed), np.searchsorted(needed, self.chosen)
        self.neighbors = np.where(real, np.searchsorted(needed, neighbors), -1).astype(np.int32)
        self.order, self.weights = by_count(self.neighbors), np.empty(neighbors.shape)
        self.sources = np.ascontiguousarray(self.places.points.T)
        self.scored = self.places.in_order().take(self.own)
        self.is_repeated = len(self.scored.order) > len(points)
        self.parameters = ["range", "sill", "nugget"] if self.is_repeated else ["range", "sill"]
        self.price = len(self.parameters) * np.log(len(points))  # The BIC's, for spatial noise.
        # If few places have a second row, nothing shows that the others have levels of their own.
        self.level_rows = 1 if np.mean(self.scored.counts > 1) >= defaults.REPEATED_SHARE else 2
        # Neither length depends on how the map is turned, so nor does the path to the maximum.
        self.diameter = 2 * float(np.linalg.norm(points - points.mean(axis=0), axis=1).max())
        gaps = np.linalg.norm(self.places.points[self.neighbors] - points[:, None], axis=2)
        self.spacing = float(np.median(gaps[real]))

    def krige(self, field: Field) -> Kriged:
        count = len(self.points)
        out = Kriged(self.weights, np.zeros((count, field.values.shape[1])), np.empty(count))

        def arguments(block: slice) -> tuple[Any, ...]:
            return self.points, self.neighbors, self.order[block], out

        list(self.runner.run(krige_into, field, arguments, count, 0, lightness=1.2))
        return out


class Likelihood:
    """Of Gaussian rows, about one regression or about the sampled places' `slopes` (places, p).

    The deviance is n·log σ² + RSS/σ² - 2·log det F, at the best σ². Working rows have a σ² near 1,
    so `scales` gives its limits, and their noise is found on the link scale.
    """

    def __init__(
        self,
        sample: Sample,
        rows: Rows,
        slopes: np.ndarray | None = None,
        scales: tuple[float, float] | None = None,
        least_range: float = defaults.LEAST_RANGE,
    ) -> None:
        self.sample, self.slopes, self.scales = sample, slopes, scales
        self.least_range = least_range
        at, scored = sample.places.order, sample.scored.order
        self.columns, self.mass = centred_columns(rows)[1][at], rows.mass[at]
        self.least = max(1e-14 * float(self.mass[scored] @ self.columns[scored, -1] ** 2), 1e-300)
        self._within: dict[float, tuple[Pooled, np.ndarray, float]] = {}
        if slopes is None:
            self.columns[:, 1:-1] /= rows.x.std(axis=0)
        else:
            # A varying slope moves the intercept unless its term is measured from the right origin.
            # That is no noise, so the origins are estimated too.
            effects = (slopes - slopes.mean(axis=0)) * rows.x.std(axis=0) / rows.y.std()
            varying = effects[:, effects.std(axis=0) > defaults.VARYING_SLOPE]
            self.origins = np.column_stack([np.ones(len(slopes)), varying])

    def deviance(self, noise: Noise) -> float:
        return self._profiled(noise)[0]

    def _profiled(self, noise: Noise) -> tuple[float, float]:
        """Return the deviance and σ²."""
        if noise.extra not in self._within:
            self._within = {noise.extra: self._within_places(noise)}
        (pooled, within, determinant), sample = self._within[noise.extra], self.sample
        between, variance = pooled.means.take(sample.own, axis=0), 1 / pooled.totals[sample.own]
        if noise.is_spatial:
            kriged = sample.krige(noise.field(sample.sources, pooled))
            between, variance = between - kriged.values, variance + kriged.variance
        gram = within + self._gram(between / np.sqrt(variance)[:, None], slice(None))
        explained = gram[-1, :-1] @ np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1])[0]
        squares = max(gram[-1, -1] - explained, 1e-12 * gram[-1, -1], self.least)
        n = len(sample.scored.order)
        scale = float(np.clip(squares / n, *self.scales or (0, np.inf)))
        fit = n * np.log(scale) + squares / scale
        return float(determinant + np.log(variance).sum() + fit), scale

    def _within_places(self, noise: Noise) -> tuple[Pooled, np.ndarray, float]:
        """Return the places' means, and the Gram matrix and determinant of the contrasts."""
        sample, precision = self.sample, noise.precision(self.mass)
        totals, means, _ = pooled = pool(self.columns, precision, sample.places)
        if not sample.is_repeated:
            return pooled, np.zeros(1), 0.0
        at, owner = sample.scored.order, sample.scored.to_rows(np.arange(len(sample.own)))
        contrasts = (self.columns[at] - means[sample.own[owner]]) * np.sqrt(precision[at])[:, None]
        determinant = np.log(totals[sample.own]).sum() - np.log(precision[at]).sum()
        return pooled, self._gram(contrasts, owner), determinant

    def _gram(self, white: np.ndarray, owner: np.ndarray | slice) -> np.ndarray:
        """Return the Gram matrix of what is regressed on, then the response."""
        if self.slopes is not None:
            response = white[:, -1] - row_products(white[:, 1:-1], self.slopes[owner])
            white = np.column_stack([white[:, :1] * self.origins[owner], response])
        return white.T @ white

    def maximise(self, free: list[str], start: Noise | None = None) -> tuple[Noise, float]:
        """Return the best noise that has these parameters, and its deviance.

        The simplex only compares scores, so rounding and units do not move its answer.
        """
        from scipy.optimize import minimize  # Slow to import, and many fits need none.

        if not free:
            return Noise(), self.deviance(Noise())
        own, spacing = float(1 / self.mass.mean()), self.sample.spacing
        most = defaults.MOST_LINK_VARIANCE if self.scales else defaults.MOST_SILL * own
        middling, least = defaults.START_VARIANCE * own, defaults.LEAST_VARIANCE * own
        usual = Noise(defaults.START_RANGE * spacing, middling, middling, middling)
        lowest = Noise(self.least_range * spacing, least, least, least)
        longest = defaults.MOST_RANGE * self.sample.diameter
        highest = Noise(longest, most, defaults.MOST_NUGGET * most, most)
        first, low, high = (
            np.log([getattr(noise, name) or getattr(usual, name) for name in free])
            for noise in (start or usual, lowest, highest)
        )

        def named(logs: np.ndarray) -> Noise:
            return Noise(**dict(zip(free, np.exp(np.clip(logs, low, high)).tolist(), strict=True)))

        def score(logs: np.ndarray) -> float:
            return self.deviance(named(logs)) + np.sum((logs - np.clip(logs, low, high)) ** 2)

        first = np.clip(first, low, high)
        step = defaults.LATER_STEP if start else defaults.FIRST_STEP
        simplex = np.vstack([first, first + np.diag(np.where(first + 1 < high, step, -step))])
        options: dict[str, Any] = {"xatol": defaults.SIMPLEX_SIZE, "fatol": defaults.SIMPLEX_GAIN}
        options["initial_simplex"] = simplex
        found = minimize(score, first, method="Nelder-Mead", options=options)
        level_rows = self.sample.level_rows if "nugget" in free else 1
        noise = named(found.x)._replace(level_rows=level_rows)
        return noise.scaled(self._profiled(noise)[1]) if self.scales else noise, float(found.fun)
