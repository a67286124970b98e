"""Rows and columns that are not evenly spaced, which GDAL's warper cannot read."""

from typing import Any, NamedTuple

import numpy as np

from geogwen.export.grid import Grid, Reader, Window, cell_mapping

_STRIP = 256  # rows that are read at a time


class Spacing(NamedTuple):
    """Where rows and columns lie, on an even grid with as many cells over the same area."""

    centres: tuple[np.ndarray, np.ndarray]
    edges: tuple[np.ndarray, np.ndarray]

    def to_even(self, *own: np.ndarray) -> list[np.ndarray]:
        """Turn a row and a column of the uneven cells, with fractions, into those of the grid."""
        return [
            at + np.interp(at, np.arange(len(edges)), edges - np.arange(len(edges)))
            for at, edges in zip(own, self.edges, strict=True)
        ]

    def to_own(self, *even: np.ndarray) -> list[np.ndarray]:
        """Undo `to_even`."""
        return [
            at + np.interp(at, edges, np.arange(len(edges)) - edges)
            for at, edges in zip(even, self.edges, strict=True)
        ]


EVEN = Spacing((np.zeros(0), np.zeros(0)), (np.zeros(1), np.zeros(1)))


def interpolated(raster: Any, source: Grid, spacing: Spacing, grid: Grid, method: str) -> Reader:
    """Return a reader of an uneven raster at the grid's centres, by "bilinear" or "nearest"."""
    back = cell_mapping(grid, source)

    def read(window: Window) -> np.ndarray:
        even = back(*np.meshgrid(*(np.arange(*span) + 0.5 for span in window), indexing="ij"))
        row, column = spacing.to_own(*even)
        inside = (row >= 0) & (row < source.height) & (column >= 0) & (column < source.width)
        values = np.full(inside.shape, np.nan)
        values[inside] = _cells(raster, row[inside].astype(int), column[inside].astype(int))
        if method == "bilinear":
            known = ~np.isnan(values)
            rows, down = _neighbours(even[0][known], spacing.centres[0], False)
            is_ring = source.turn == source.width
            columns, across = _neighbours(even[1][known], spacing.centres[1], is_ring)
            corners = _cells(raster, *np.broadcast_arrays(rows[:, None], columns))
            weights = down[:, None] * across * np.isfinite(corners)
            total = (weights * np.where(weights > 0, corners, 0)).sum(axis=(0, 1))
            with np.errstate(invalid="ignore"):  # Infinite cells leave no weight.
                values[known] = total / weights.sum(axis=(0, 1))
        return values

    return read


def _neighbours(at: np.ndarray, centres: np.ndarray, is_ring: bool) -> tuple[np.ndarray, ...]:
    """Return the cell on either side of each position, and their weights, both as (2, n)."""
    count = len(centres)
    index = np.arange(count)
    if is_ring:
        centres = np.r_[centres[-1] - count, centres, centres[0] + count]
        index = np.arange(-1, count + 1)
    place = np.interp(at, centres, index)
    share = place % 1
    cells = np.array([np.floor(place), np.ceil(place)], int) % count
    return cells, np.array([1 - share, share])


def _cells(raster: Any, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    values, strips = np.empty(row.shape), row // _STRIP
    for strip in np.unique(strips):
        rows, columns = row[strips == strip], column[strips == strip]
        block = raster.read(1, window=tuple((at.min(), at.max() + 1) for at in (rows, columns)))
        values[strips == strip] = block[rows - rows.min(), columns - columns.min()]
    return values
