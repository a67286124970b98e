"""The noise's parameters, by maximum likelihood at a sample of places."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from geogwen.engine.local.kriging import Field
from geogwen.engine.passes.kriging import Layout, krige_from
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import Noise, centred_columns, pool

SAMPLE = 3_500
_MOST = 100.0  # A row's own noise is never under 1% of the smooth part: that keeps kriging stable.


class Estimate(NamedTuple):
    noise: Noise
    deviance: float  # -2 log likelihood, up to a constant


class Likelihood:
    """The density of each sampled place's rows, given the earlier places near it."""

    def __init__(self, rows: Rows, layout: Layout, known_scale: bool) -> None:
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

    def deviance(self, noise: Noise) -> float:
        precision, totals, means = pool(self.columns, self.mass, self.places.starts, noise.extra)
        between, variance = means[self.own], 1 / totals[self.own]
        if noise.is_spatial:
            field = Field(
                self.sources, means, 1 / totals, noise.smooth, noise.reach, noise.place, 0.0
            )
            kriged = krige_from(field, self.points, self.neighbors)
            between, variance = between - kriged.values, variance + kriged.variance
        white, owner = between / np.sqrt(variance)[:, None], np.arange(len(between))
        determinant = (
            np.log(variance * totals[self.own]).sum() - np.log(precision[self.scored]).sum()
        )
        if self.repeated:
            within = self.columns[self.scored] - means[self.own[self.owner]]
            white = np.vstack([white, within * np.sqrt(precision[self.scored])[:, None]])
            owner = np.append(owner, self.owner)
        design, response = white[:, :-1], white[:, -1]
        if self.slopes is not None:
            response = response - np.einsum("ij,ij->i", design[:, 1:], self.slopes[owner])
            design = design[:, :1] * self.pivots[owner]
        residuals = response - design @ np.linalg.lstsq(design.T @ design, response @ design)[0]
        squares = max(residuals @ residuals, 1e-14 * (white[:, -1] @ white[:, -1]))
        return float(
            determinant + (squares if self.known_scale else len(self.scored) * np.log(squares))
        )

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
