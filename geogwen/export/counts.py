"""Counts on another grid: each cell's is shared out by area, so that the total is kept.

A cell is cut into parts no larger than the other grid's, which are parallelograms there. GDAL's
"sum" is meant for this, but in 3.10 it loses counts between blocks and at the poles.
"""

import itertools
from typing import Any

import numpy as np

from geogwen.export.grid import Grid, Window, cell_mapping
from geogwen.export.uneven import EVEN, Spacing

_BATCH = 100_000  # parts at a time
_SLIVER = 1e-4  # So small a share of a part is rounding, as in 32-bit coordinates.


class SharedCounts:
    """An open raster of counts, with NaN for no-data, that is read on a grid."""

    def __init__(self, raster: Any, source: Grid, grid: Grid, spacing: Spacing = EVEN) -> None:
        self.raster, self.grid, self.spacing = raster, grid, spacing
        self.forward, self.back = cell_mapping(source, grid), cell_mapping(grid, source)
        self.cuts = self._cuts()

    def _cuts(self) -> np.ndarray:
        """Return the parts down and across a cell of the source, from its usual size."""
        row, column = np.meshgrid(
            *(np.linspace(0, n, 9) for n in (self.grid.height, self.grid.width))
        )
        here = self.back(row, column)
        with np.errstate(invalid="ignore"):
            steps = np.hypot(self.back(row + 1, column) - here, self.back(row, column + 1) - here)
        usual = np.ma.median(np.ma.masked_invalid(steps.reshape(2, -1)), axis=1).filled(1)
        return np.ceil(1 / usual - _SLIVER).clip(1).astype(int)

    def read(self, window: Window) -> np.ndarray:
        (top, bottom), (left, right) = window
        size = (bottom - top) * (right - left)
        totals, reached = np.zeros(size), np.zeros(size, bool)
        rows, columns = self._parts_near(window)
        batch = max(_BATCH // max(len(columns), 1), 1)
        for start in range(0, len(rows) if len(columns) else 0, batch):
            counts, centres, sides = self._parts(rows[start : start + batch], columns)
            part, (row, column), shares = _overlaps(centres, sides)
            column = column % self.grid.turn if self.grid.turn else column
            inside = (row >= top) & (row < bottom) & (column >= left) & (column < right)
            cell = ((row - top) * (right - left) + column - left)[inside]
            totals += np.bincount(cell, (counts[part] * shares)[inside], size)
            reached[cell] = True
        return np.where(reached, totals, np.nan).reshape(bottom - top, right - left)

    def _parts_near(self, window: Window) -> list[np.ndarray]:
        """Return the rows and the columns of all parts that can touch the window."""
        even = self.back(*np.meshgrid(*(np.arange(a - 1, b + 2) for a, b in window)))
        corners = self.spacing.to_own(*even)
        spans = []
        for at, cuts, cells in zip(corners, self.cuts, self.raster.shape, strict=True):
            at = np.ma.masked_invalid(at * cuts)
            if not at.count():
                return [np.arange(0)] * 2
            # A pole, or the rim of a map, lies up to a step beyond the last corner.
            step = 2 + max(np.abs(np.ma.diff(at, axis=axis)).filled(0).max() for axis in (0, 1))
            first, end = np.clip([at.min() - step, at.max() + step], 0, cells * cuts).astype(int)
            spans.append(np.arange(first, end))
        return spans

    def _parts(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the parts that have a count, with their centres (2, n) and two sides (2, 2, n)."""
        cells = rows // self.cuts[0], columns // self.cuts[1]
        stored = self.raster.read(1, window=tuple((at[0], at[-1] + 1) for at in cells))
        counts = stored[np.ix_(*(at - at[0] for at in cells))] / self.cuts.prod()
        padded = [np.arange(at[0] - 1, at[-1] + 3) for at in (rows, columns)]
        edges = self.spacing.to_even(padded[0] / self.cuts[0], padded[1] / self.cuts[1])
        row, column = ((at[1:] + at[:-1]) / 2 for at in edges)
        height, width = (np.diff(at)[1:-1] for at in edges)
        around = self.forward(row[:, None], column)
        centres = around[:, 1:-1, 1:-1]
        with np.errstate(invalid="ignore"):
            down = np.diff(around[:, :, 1:-1], axis=1) / np.diff(row)[:, None]
            across = np.diff(around[:, 1:-1], axis=2) / np.diff(column)
            down = _shorter(down[:, 1:], down[:, :-1]) * height[:, None]
            sides = np.array([down, _shorter(across[..., 1:], across[..., :-1]) * width])
            half = np.reshape([self.grid.height, self.grid.width], (2, 1, 1)) / 2
            near = (np.abs(centres - half) < half + np.abs(sides).sum(axis=0)).all(axis=0)
        useful = near & np.isfinite(counts) & np.isfinite(sides).all(axis=(0, 1))
        return counts[useful], centres[:, useful], sides[..., useful]


def _shorter(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of the steps to a part's two neighbours, one may cross the grid's seam or leave the map."""
    lengths = [np.nan_to_num(np.abs(step).sum(axis=0), nan=np.inf) for step in (first, second)]
    return np.where(lengths[0] <= lengths[1], first, second)


def _overlaps(centres: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each part's number, once for each cell that it meets, with the cell and its share."""
    reach = np.abs(sides).sum(axis=0) / 2 * (1 - _SLIVER)
    first = np.floor(centres - reach).astype(int)
    spans = np.floor(centres + reach).astype(int) - first + 1
    cells = spans.prod(axis=0)
    part = np.repeat(np.arange(len(cells)), cells)
    rank = np.arange(len(part)) - (np.cumsum(cells) - cells)[part]
    cell = first[:, part] + np.divmod(rank, spans[1, part])
    areas, split = np.ones(len(part)), cells[part] > 1
    down, across = sides[..., part[split]]
    corner = centres[:, part[split]] - cell[:, split] - (down + across) / 2
    areas[split] = _area_in_unit_square(
        [corner, corner + down, corner + down + across, corner + across]
    )
    areas[areas < _SLIVER * np.bincount(part, areas)[part]] = 0
    met = areas > 0
    return part[met], cell[:, met], areas[met] / np.bincount(part, areas)[part[met]]


def _area_in_unit_square(corners: list[np.ndarray]) -> np.ndarray:
    """By Green's theorem: the integral of x dy round the polygon, both clipped to 0 to 1."""
    total = np.zeros(corners[0].shape[1])
    for (y0, x0), (y1, x1) in itertools.pairwise([*corners, corners[0]]):
        start, end = y0.clip(0, 1), y1.clip(0, 1)
        slope = (x1 - x0) / np.where(y1 == y0, 1, y1 - y0)
        ends = x0 + slope * (start - y0), x0 + slope * (end - y0)
        low, high = np.minimum(*ends), np.maximum(*ends)
        left, right = low.clip(0, 1), high.clip(0, 1)
        integral = (right - left) * (left + right) / 2 + (high.clip(1) - low.clip(1))
        upright = high - low < 1e-9
        total += (end - start) * np.where(
            upright, left, integral / np.where(upright, 1, high - low)
        )
    return np.abs(total)
