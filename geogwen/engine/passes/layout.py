"""How the places lie: their order and neighbours for kriging, and the cells that they fall in."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geogwen.engine import defaults
from geogwen.engine.local.kriging import list_neighbors
from geogwen.engine.neighbors.nearby import allocate_near
from geogwen.engine.neighbors.tree import Places, Tree, build
from geogwen.engine.passes.dispatch import with_room

KRIGING_WIDTH = defaults.KRIGING_NEIGHBORS * 3 // 2  # Room for ties as well.


class Cells(NamedTuple):
    """C cells, each of the places that are nearest to one seed, and smooth patterns over them."""

    of_places: np.ndarray  # (places,)
    nearby: np.ndarray  # (C, C): bisquare weights at the finest scale
    covariances: np.ndarray  # (scales, C, C): of a random pattern with mean 0 and variance 1
    patterns: np.ndarray  # (C, C): the principal components of their mean, largest first


@dataclass(frozen=True, eq=False)
class Layout:
    """A rule (targets, 2) has the rank that a target's neighbours are under, and one to skip."""

    places: Places
    sphere: float
    horizon: float = np.inf

    @cached_property
    def ranks(self) -> np.ndarray:
        """(places,): outward from their centre, which no turn or change of units alters."""
        points = self.places.points
        distances = np.linalg.norm(points - points.mean(axis=0), axis=1)
        # Rounding must not decide between places that are equally far out.
        return np.argsort(np.lexsort((*points.T, np.round(distances / distances.max(), 7))))

    @cached_property
    def tree(self) -> Tree:
        return build(Places.at(self.places.points), self.sphere, self.horizon)

    def sample(self, most: int) -> np.ndarray:
        """Return at most this many places, evenly spaced in rank, in tree order."""
        return np.flatnonzero(self.ranks * most % len(self.ranks) < most)

    def earlier(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the rule that lets each chosen place use the places before it."""
        return np.column_stack([self.ranks[chosen], self.ranks[chosen]])

    def others(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the rule that lets each chosen place use all but itself."""
        own = self.ranks[chosen]
        return np.column_stack([np.full_like(own, len(self.ranks)), own])

    def any(self, targets: int) -> np.ndarray:
        """Return the rule that lets each target use every place."""
        return np.full((targets, 2), len(self.ranks))

    def neighbors(self, points: np.ndarray, rule: np.ndarray) -> np.ndarray:
        """Return the places (targets, width) near each point that the rule allows, then -1s."""
        found = np.full((len(points), KRIGING_WIDTH), -1, np.int32)
        k = min(defaults.KRIGING_NEIGHBORS, len(self.ranks))

        def run(capacity: int, first: int) -> int:
            near = allocate_near(capacity)
            return list_neighbors(self.tree, points, k, self.ranks, rule, near, found, first)

        with_room(run, len(points), k)
        return found

    @cached_property
    def cells(self) -> Cells:
        seeds, points = self.sample(defaults.CELLS), self.tree.points.T
        seeds = seeds[np.argsort(self.ranks[seeds])]
        unit = np.linalg.norm(points.std(axis=0))
        points = (points - points.mean(axis=0)) / unit
        # On a grid, rounding must not decide between two seeds, so the earlier one is nearer.
        handicap = np.sqrt(1e-14 * np.arange(len(seeds)))
        tree = KDTree(np.column_stack([points[seeds], handicap]))
        of_places = tree.query(np.column_stack([points, np.zeros(len(points))]))[1]
        of_places[seeds] = np.arange(len(seeds))
        squared = cdist(points[seeds], points[seeds], "sqeuclidean")
        kernels = [
            _bisquare(squared, part, self.horizon / unit) for part in defaults.PATTERN_SCALES
        ]
        covariances = np.array([_covariance(kernel) for kernel in kernels])
        values, vectors = np.linalg.eigh(covariances.mean(axis=0))
        patterns = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
        return Cells(of_places, kernels[-1], covariances, patterns)


def _bisquare(squared: np.ndarray, share: float, horizon: float) -> np.ndarray:
    count = min(max(int(share * len(squared)), defaults.PATTERN_CELLS), len(squared))
    limits = np.minimum(np.sort(squared, axis=1)[:, [count - 1]], horizon**2)
    return np.maximum(1 - squared / limits, 0) ** 2


def _covariance(kernel: np.ndarray) -> np.ndarray:
    """Return SS' (C, C): that of white noise which the kernel has smoothed, about its mean."""
    smoother = kernel / np.linalg.norm(kernel, axis=1, keepdims=True)
    smoother -= smoother.mean(axis=0)
    return smoother @ smoother.T * len(kernel) / (smoother**2).sum()
