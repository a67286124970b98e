"""The map cut into cells, and the smooth patterns that a coefficient may form over them."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

CELLS = 256  # Enough to stand as independent draws in a test, and few enough for dense algebra.
_SCALES = (1, 1 / 4, 1 / 16)  # Neighbourhoods, as shares of the cells: a trend, regions, spots.
_FEWEST = 4  # Cells in a neighbourhood.


class Cells(NamedTuple):
    """C cells, each of the places that are nearest to one of a sample of them."""

    of_places: np.ndarray  # (places,)
    nearby: np.ndarray  # (C, C): bisquare weights at the finest scale
    covariances: np.ndarray  # (scales, C, C): of a random pattern with mean 0 and variance 1
    patterns: np.ndarray  # (C, C): the principal components of their mean, largest first

    @classmethod
    def around(cls, points: np.ndarray, seeds: np.ndarray) -> "Cells":
        """`seeds` are positions among the `points` (places, 3)."""
        points = (points - points.mean(axis=0)) / np.linalg.norm(points.std(axis=0))
        # On a grid, rounding must not decide between two seeds, so the earlier one is nearer.
        handicap = np.sqrt(1e-14 * np.arange(len(seeds)))
        tree = KDTree(np.column_stack([points[seeds], handicap]))
        of_places = tree.query(np.column_stack([points, np.zeros(len(points))]))[1]
        of_places[seeds] = np.arange(len(seeds))
        squared = cdist(points[seeds], points[seeds], "sqeuclidean")
        kernels = [_bisquare(squared, share) for share in _SCALES]
        covariances = np.array([_covariance(kernel) for kernel in kernels])
        values, vectors = np.linalg.eigh(covariances.mean(axis=0))
        patterns = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
        return cls(of_places, kernels[-1], covariances, patterns)


def _bisquare(squared: np.ndarray, share: float) -> np.ndarray:
    count = min(max(int(share * len(squared)), _FEWEST), len(squared))
    return np.maximum(1 - squared / np.sort(squared, axis=1)[:, [count - 1]], 0) ** 2


def _covariance(kernel: np.ndarray) -> np.ndarray:
    """Return the covariance of white noise that the kernel has smoothed, about its mean."""
    smoother = kernel / np.linalg.norm(kernel, axis=1, keepdims=True)
    smoother -= smoother.mean(axis=0)
    return smoother @ smoother.T * len(kernel) / (smoother**2).sum()
