"""Sums over wide neighbourhoods under many reweightings of the rows.

Nearby targets weigh the rows so much alike that all their weights are mixtures of a few patterns.
Finding those is done once. Each reweighting then costs a sum for each pattern, not for each target.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geogwen.engine.local.design import FAR_COUNT, FAR_KERNEL, FAR_PAIRS, FAR_PRIOR, FAR_SQUARED
from geogwen.engine.local.plan import Far
from geogwen.engine.neighbors.nearby import allocate_near
from geogwen.engine.neighbors.sheets import allocate_sheet, fill_sheet
from geogwen.engine.passes.dispatch import with_room
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.wide import pair_columns

TOLERANCE = 0.003  # The most that a target's weights are off, beside their own length.
_TILE = 128  # The most targets that share their patterns.
_ROOM = 1_500_000  # The most pairs of such a target and a neighbour.
_SINGLE_PRECISION = 1e3  # It serves up to this condition number of the whole map's correlations.
_TOGETHER = 4  # Reweightings in one matrix product.


class Mixtures(NamedTuple):
    """Each target's weights, as in the first rows of `Local.far`, are `shares @ patterns`."""

    shares: np.ndarray  # (targets * weights, patterns)
    patterns: np.ndarray  # (patterns, rows)


def count_tiles(targets: int, neighbors: float) -> int:
    """Return into how many tiles to cut the targets, or 0 if those would be too small to pay."""
    size = min(_TILE, _ROOM / neighbors)
    return 0 if size < _TILE / 4 else 1 << int(np.ceil(np.log2(max(targets / size, 1))))


def reweighted_sums(
    rows: Rows,
    draws: np.ndarray,
    points: np.ndarray,
    radii: np.ndarray,
    kernel: int,
    neighbors: float,
    linear: bool,
) -> Iterator[Far]:
    """Yield the sums at a tile of targets for each of the draws (draws, rows), in one memory."""
    reached, weights = _weights(rows, points, radii, kernel, neighbors)
    weights, kernels = weights[:, : FAR_SQUARED if linear else 1], weights[:, 0]
    ones = np.ones(len(reached)) if rows.ones is None else rows.ones[reached]
    values, pooled = rows.table[:-2].take(reached, axis=1), kernels.sum(axis=0, dtype=float)
    origin = values @ pooled / pooled.sum() * (rows.ones is None)
    values = np.vstack([ones, values - origin[:, None]]) * np.sqrt(rows.mass[reached])
    leverage, condition = _leverage(values[1:], rows.whole_map.gram[1:, 1:])
    sizes = np.abs(values).max(axis=1)
    single = condition < _SINGLE_PRECISION and sizes.min() > 1e-9 and sizes.max() < 1e12
    kind = np.float32 if single else np.float64
    shares, patterns = (part.astype(kind) for part in _mix(weights, np.maximum(leverage, 1)))
    products = _products(values.astype(kind), rows.prior[reached])

    totals = np.zeros((len(points), FAR_SQUARED + 1, products.shape[1]))
    totals[:, FAR_SQUARED, FAR_KERNEL] = np.einsum("ij,ij->i", kernels, kernels)
    fixed = kernels.sum(axis=1), np.count_nonzero(kernels, axis=1)
    far = Far(totals, np.tile(origin, (len(points), 1)), np.zeros(len(points)))
    for first in range(0, len(draws), _TOGETHER):
        some = draws[first : first + _TOGETHER].take(reached, axis=1).astype(kind)
        sums = (some[:, None] * patterns).reshape(-1, len(reached)) @ products
        for part in sums.reshape(len(some), len(patterns), -1):
            totals[:, : weights.shape[1]] = (shares @ part).reshape(*weights.shape[:2], -1)
            totals[:, 0, FAR_KERNEL], totals[:, 0, FAR_COUNT] = fixed
            yield far


def _weights(
    rows: Rows, points: np.ndarray, radii: np.ndarray, kernel: int, neighbors: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that any target reaches, and their weights (targets, 6, those rows)."""
    sheets = []

    def run(capacity: int, first: int) -> int:
        sheets[:] = [allocate_sheet(rows.n, len(points), capacity)]
        return fill_sheet(rows.tree, points, radii, kernel, allocate_near(capacity), sheets[0])

    with_room(run, 1, neighbors)
    columns, weights, _ = sheets[0]
    reached = np.flatnonzero(columns)
    return reached[np.argsort(columns[reached])], weights[:, :, : len(reached)]


def _leverage(values: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, float]:
    """Return how unusual each row is, with 1 on average, and the whole map's condition number."""
    lengths = np.sqrt(np.diag(gram))
    spreads, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    spreads = np.maximum(spreads, 1e-12)
    scores = axes.T @ (values / lengths[:, None])
    return (scores**2 / spreads[:, None]).mean(axis=0), spreads[-1] / spreads[0]


def _mix(weights: np.ndarray, importance: np.ndarray) -> Mixtures:
    """Take the weights that are least like the others as patterns, until the rest are near."""
    from scipy.linalg import lapack

    lengths = np.sqrt(np.einsum("twr,twr->tw", weights, weights)).reshape(-1, 1)
    scaled = (weights * importance.astype(np.float32)).reshape(len(lengths), -1)
    scaled /= np.where(lengths > 0, lengths, 1)
    factor, order, rank, _ = lapack.dpstrf(scaled @ scaled.T, tol=TOLERANCE**2, lower=True)
    factor = np.tril(factor[:, :rank])
    patterns = np.linalg.inv(factor[:rank]) @ scaled[order[:rank] - 1]
    return Mixtures(factor[np.argsort(order)] * lengths, patterns / importance)


def _products(values: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return what `Local.far` sums (rows, columns)."""
    first, second = np.tril_indices(len(values))
    products = np.zeros((pair_columns(len(values) - 2), len(prior)), values.dtype)
    products[FAR_PRIOR] = prior
    products[FAR_PAIRS : FAR_PAIRS + len(first)] = values[first] * values[second]
    return np.ascontiguousarray(products.T)
