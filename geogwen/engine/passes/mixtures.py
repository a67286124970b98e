"""Sums over wide neighbourhoods under many reweightings of the rows.

Nearby targets weigh the rows so much alike that all their weights are mixtures of a few patterns.
Finding those is done once. Each reweighting then costs a sum for each pattern, not for each target.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling.lanes import aligned
from geogwen.engine.local.design import (
    FAR_COUNT,
    FAR_KERNEL,
    FAR_PAIRS,
    FAR_PRIOR,
    FAR_SQUARED,
    TABLE_Y,
)
from geogwen.engine.local.guards import POOLED_ROWS
from geogwen.engine.local.plan import Far
from geogwen.engine.neighbors.nearby import allocate_near
from geogwen.engine.neighbors.sheets import Sheet, allocate_sheet, fill_sheet
from geogwen.engine.passes.dispatch import with_room
from geogwen.engine.passes.fits import Window
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.wide import count_nodes, pair_columns

TOLERANCE = 5e-4  # The most that a target's weights are off, beside the length of its kernel's.
_TILE = 128  # The most targets that share their patterns.
_ROOM = 1_500_000  # The most pairs of such a target and a neighbour.
_SINGLE_PRECISION = 1e3  # It serves up to this condition number of a tile's correlations.
_WILD = 1e5  # With more importance, a row would round the others away.
_TOGETHER = 4  # Reweightings in one matrix product.


class Mixtures(NamedTuple):
    """Each target's weights, as in the first rows of `Local.far`, are `shares @ patterns`."""

    shares: np.ndarray  # (targets * weights, patterns)
    patterns: np.ndarray  # (patterns, rows)


def count_tiles(targets: int, neighbors: float) -> int:
    """Return into how many tiles to cut the targets, or 0 if those would be too small to pay."""
    size = min(_TILE, _ROOM / neighbors)
    return 0 if size < _TILE / 4 else count_nodes(targets, size)


def reweighted_sums(
    rows: Rows, draws: np.ndarray, points: np.ndarray, where: Window, kernel: int, linear: bool
) -> Iterator[Far]:
    """Yield the sums at a tile of targets for each of the draws (draws, rows), in one memory.

    Yield nothing if no row is in reach.
    """
    reached, core, weights = _weights(rows, points, where, kernel)
    if not len(reached):
        return
    weights, kernels = weights[:, : FAR_SQUARED if linear else 1], weights[:, 0]
    values, origin, gram = _describe(rows, reached, kernels)
    importance = _importance(values, gram)
    kind = np.dtype("f4" if importance.max() < _WILD and _is_tame(values, gram) else "f8")
    # The core's weights are smooth, and so need far fewer patterns than the rim's.
    zones = [zone for zone in (slice(0, core), slice(core, len(reached))) if zone.start < zone.stop]
    found = [_mix(weights, importance, zone) for zone in zones]
    shares = np.hstack([mixtures.shares for mixtures in found], dtype=kind)
    patterns = [mixtures.patterns.astype(kind) for mixtures in found]
    products = _products(values.astype(kind), rows.prior[reached])
    # Only what a draw changes goes through the patterns, so on average they change nothing.
    usual = weights.reshape(len(shares), -1) @ products

    totals = aligned(len(points), FAR_SQUARED + 1, products.shape[1])
    totals[:, FAR_SQUARED, FAR_KERNEL] = np.einsum("ij,ij->i", kernels, kernels)
    fixed = kernels.sum(axis=1), _count_rows(kernels, rows.y[reached])
    far = Far(totals, np.tile(origin, (len(points), 1)), np.zeros(len(points)))
    for first in range(0, len(draws), _TOGETHER):
        changes = draws[first : first + _TOGETHER].take(reached, axis=1).astype(kind) - 1
        sums = [
            _sum(changes[:, at], own, products[at]) for at, own in zip(zones, patterns, strict=True)
        ]
        for part in np.hstack(sums):
            mixed = shares @ part
            mixed += usual
            totals[:, : weights.shape[1]] = mixed.reshape(*weights.shape[:2], -1)
            totals[:, 0, FAR_KERNEL], totals[:, 0, FAR_COUNT] = fixed
            yield far


def _sum(changes: np.ndarray, patterns: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return the sums (draws, patterns, columns)."""
    flat = (changes[:, None] * patterns).reshape(-1, len(products)) @ products
    return flat.reshape(len(changes), len(patterns), products.shape[1])


def _weights(
    rows: Rows, points: np.ndarray, where: Window, kernel: int
) -> tuple[np.ndarray, int, np.ndarray]:
    """Return the rows in reach, how many at their start all targets reach, and the weights."""
    sheets: list[Sheet] = []

    def run(capacity: int, first: int) -> int:
        sheets[:] = [allocate_sheet(rows.n, len(points), capacity)]
        return fill_sheet(
            rows.tree, points, where.radii, kernel, allocate_near(capacity), sheets[0]
        )

    with_room(run, 1, where.neighbors)
    columns, weights, _ = sheets[0]
    reached = np.flatnonzero(columns)
    in_core = weights[:, 0].min(axis=0)[columns[reached] - 1] > 0
    reached = reached[np.argsort(~in_core, kind="stable")]
    return reached, int(in_core.sum()), weights.take(columns[reached] - 1, axis=2)


def _count_rows(kernels: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Count each target's rows, but none if they have one outcome, which rounding would hide."""
    inside = kernels > 0
    return inside.sum(axis=1) * (inside & (y != y[inside.argmax(axis=1), None])).any(axis=1)


def _describe(rows: Rows, reached: np.ndarray, kernels: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the values (p + 2, rows) times their root mass, their origin, and mean products."""
    pooled = kernels.sum(axis=0, dtype=float)
    pooled, weight = pooled / pooled.sum(), pooled.sum() / len(kernels)
    ones = np.ones(len(reached)) if rows.ones is None else rows.ones[reached]
    values = rows.table[: TABLE_Y + 1].take(reached, axis=1)
    origin = values @ pooled * (rows.ones is None)  # Whitened rows are centred already.
    values = np.vstack([ones, values - origin[:, None]]) * np.sqrt(rows.mass[reached])
    gram = (values * pooled) @ values.T + POOLED_ROWS / weight * rows.whole_map.gram
    return values, origin, gram + 1e-300 * np.eye(len(gram))  # A period's response may be all 0.


def _importance(values: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return how much more an error in each row's weight matters than in a usual row's."""
    lengths = np.sqrt(np.diag(gram))[:, None]
    values, gram = values / lengths, gram / (lengths * lengths.T) + 1e-10 * np.eye(len(gram))
    inverse, of_terms = np.linalg.inv(gram), np.linalg.inv(gram[:-1, :-1])
    leverage = (inverse @ values * values).mean(axis=0)
    residual = np.abs(inverse[-1] @ values) / np.sqrt(inverse[-1, -1])
    oddest = (np.abs(of_terms @ values[:-1]) / np.sqrt(np.diag(of_terms))[:, None]).max(axis=0)
    # The power allows for targets to which a row is odder than it is to the tile.
    oddness = np.maximum(leverage, np.maximum(residual, 1) * oddest / 2)
    return np.clip(oddness**1.5 / 1.5, 1, _WILD)


def _is_tame(values: np.ndarray, gram: np.ndarray) -> bool:
    """Say whether single precision can hold the products, and tell the terms apart."""
    lengths, sizes = np.sqrt(np.diag(gram)), np.abs(values).max(axis=1)
    safe = np.linalg.cond(gram / np.outer(lengths, lengths)) < _SINGLE_PRECISION
    return bool(safe and lengths.min() > 1e-9 and sizes.max() < 1e12)


def _mix(weights: np.ndarray, importance: np.ndarray, zone: slice) -> Mixtures:
    """Take the weights that are least like the others as patterns, until the rest are near."""
    from scipy.linalg import lapack

    lengths = np.linalg.norm(weights[:, :1], axis=2, keepdims=True)
    scaled = weights[:, :, zone] * importance[zone]
    scaled /= np.where(lengths > 0, lengths, 1)
    scaled = scaled.reshape(-1, scaled.shape[2])
    factor, order, rank, _ = lapack.dpstrf(scaled @ scaled.T, tol=TOLERANCE**2, lower=True)
    factor = np.tril(factor[:, :rank])
    patterns = np.linalg.inv(factor[:rank]) @ scaled[order[:rank] - 1]
    shares = factor[np.argsort(order)] * lengths.repeat(weights.shape[1])[:, None]
    return Mixtures(shares, patterns / importance[zone])


def _products(values: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return what `Local.far` sums (rows, columns)."""
    first, second = np.tril_indices(len(values))
    products = np.zeros((pair_columns(len(values) - 2), len(prior)), values.dtype)
    products[FAR_PRIOR] = prior
    products[FAR_PAIRS : FAR_PAIRS + len(first)] = values[first] * values[second]
    return np.ascontiguousarray(products.T)
