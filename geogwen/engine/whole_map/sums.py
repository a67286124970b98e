"""Whitened rows, gathered by cell into the normal equations of the whole-map model.

The unknowns are, for each of q = p + 1 coefficients, its mean and its k - 1 patterns, and then the
weights of any curves and products.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geogwen.engine import defaults
from geogwen.engine.passes import Rows
from geogwen.engine.regression import row_products
from geogwen.engine.whole_map.hierarchy import Hierarchy

ROUNDING = 1e-10  # The least σ², as a share of the response's mean square.


class Equations(NamedTuple):
    grams: np.ndarray  # (C, q, q): of each cell's working columns
    crosses: np.ndarray  # (C, q, m): of those with the bases
    pulls: np.ndarray  # (C, q): of those with the response
    gram: np.ndarray  # X'X (unknowns, unknowns)
    pull: np.ndarray  # X'y
    total: float  # y'y


@dataclass(frozen=True, eq=False)
class CellSums:
    """Whitened rows in working columns: clear of their parts, and of mean square 1."""

    rows: Rows
    table: np.ndarray  # (rows, q + 1): the intercept, the covariates and the response
    transform: np.ndarray  # (q + 1, q + 1): from the rows' own columns to those
    bases: np.ndarray  # (rows, m): of the curves and products, side by side
    scales: np.ndarray  # (m,): from the rows' own columns to those
    widths: Sequence[int]  # how many each has
    weights: np.ndarray  # (rows,)
    cases: int | None = None  # as in `Family.cases`, if these are working rows
    least: float = ROUNDING  # the least σ²
    is_uneven: bool = (
        False  # the noise goes with the covariates, and was evened as far as it could be
    )

    @property
    def is_scarce(self) -> bool:
        return self.cases is not None and self.cases < defaults.FEWEST_CASES

    @cached_property
    def to_units(self) -> np.ndarray:
        """(q, q): turns working coefficients into those of the rows' own columns."""
        return self.transform[:-1, :-1] / self.transform[-1, -1]

    @cached_property
    def basis(self) -> np.ndarray:
        """(C, k): a constant, then the patterns."""
        patterns = self.rows.layout.cells.patterns
        most = min(defaults.PATTERNS, defaults.MOST_UNKNOWNS // len(self.to_units))
        return np.column_stack([np.ones(len(patterns)), patterns[:, :-1][:, :most]])

    @cached_property
    def by_coefficient(self) -> np.ndarray:
        """(q, k): the positions of the coefficients' unknowns. A mean comes before its patterns."""
        return np.arange(len(self.to_units) * self.basis.shape[1]).reshape(len(self.to_units), -1)

    @cached_property
    def components(self) -> list[np.ndarray]:
        """The unknowns that share a variance: each coefficient's pattern, then each basis."""
        ends = self.by_coefficient.size + np.cumsum([0, *self.widths])
        return [*self.by_coefficient[:, 1:], *map(np.arange, ends[:-1], ends[1:])]

    @cached_property
    def units(self) -> np.ndarray:
        """(unknowns,): turns the bases' weights into those of the rows' own columns."""
        return np.append(np.zeros(self.by_coefficient.size), self.scales / self.transform[-1, -1])

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(self.rows.n), (self.rows.cell, np.arange(self.rows.n))))

    @property
    def members(self) -> list[np.ndarray]:
        """The rows in each cell."""
        return np.split(self._members.indices, self._members.indptr[1:-1])

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Return each cell's sum of its rows' values."""
        return np.asarray(self._members @ values)

    def by_basis(self, values: np.ndarray) -> np.ndarray:
        """Return the products (C, qk) of values (C, q) with the basis."""
        return (values[:, :, None] * self.basis[:, None]).reshape(len(values), -1)

    @cached_property
    def equations(self) -> Equations:
        (count, k), q, m = self.basis.shape, len(self.to_units), len(self.scales)
        grams, crosses = np.empty((count, q + 1, q + 1)), np.empty((count, q + 1, m))
        own, roots = np.zeros((m, m)), np.sqrt(self.weights)[:, None]
        for cell, at in enumerate(self.members):
            table, more = self.table[at] * roots[at], self.bases[at] * roots[at]
            grams[cell], crosses[cell] = table.T @ table, table.T @ more
            own += more.T @ more
        gram = grams[:, :q, :q].reshape(count, -1).T @ self.by_basis(self.basis)
        gram = gram.reshape(q, q, k, k).transpose(0, 2, 1, 3).reshape(q * k, -1)
        border = (self.basis.T @ crosses[:, :q].transpose(1, 0, 2)).reshape(q * k, m)
        pull = np.append(self.by_basis(grams[:, q, :q]).sum(axis=0), crosses[:, q].sum(axis=0))
        gram = np.block([[gram, border], [border.T, own]])
        by_cell = grams[:, :q, :q], crosses[:, :q], grams[:, q, :q]
        return Equations(*by_cell, gram, pull, grams[:, q, q].sum())

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """Return each cell's coefficients (C, q) under some values of the unknowns."""
        return self.basis @ theta[self.by_coefficient].T

    def fitted(self, theta: np.ndarray, table: np.ndarray, bases: np.ndarray) -> np.ndarray:
        """Return the estimates (rows,) if the rows had these working columns."""
        linear = row_products(table, self.coefficients(theta).take(self.rows.cell, axis=0))
        return np.asarray(linear + bases @ theta[self.by_coefficient.size :])

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        """Return the rows' residuals, times the roots of their weights."""
        fitted = self.fitted(theta, self.table[:, :-1], self.bases)
        return (self.table[:, -1] - fitted) * np.sqrt(self.weights)

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Return each cell's sums (C, q) of a column times the residuals under `theta`."""
        found = self.equations
        explained = np.einsum("cjk,ck->cj", found.grams, self.coefficients(theta))
        return found.pulls - explained - found.crosses @ theta[self.by_coefficient.size :]


def sum_cells(
    rows: Rows,
    hierarchy: Hierarchy | None = None,
    cases: int | None = None,
    widths: Sequence[int] = (),
) -> CellSums:
    """The rows' last covariates are the bases of curves and products, of these `widths`."""
    p = rows.p - sum(widths)
    table = np.column_stack([np.asarray(rows.ones), rows.x[:, :p], rows.y])
    total, transform = table.T @ table, np.eye(p + 2)
    if hierarchy:
        transform[1:-1, 1:-1] = hierarchy.orthogonaliser(total[1:-1, 1:-1])
    squares = np.diag(transform.T @ total @ transform) / rows.n
    transform /= np.sqrt(np.where(squares > 0, squares, 1))
    owner, bases = np.repeat(np.arange(len(widths)), widths), rows.x[:, p:]
    squares = np.bincount(owner, np.einsum("ij,ij->j", bases, bases))[owner] / rows.n
    scales = 1 / np.sqrt(np.where(squares > 0, squares, 1))
    bases = np.multiply(bases, scales, order="C")
    return CellSums(
        rows, table @ transform, transform, bases, scales, widths, np.ones(rows.n), cases
    )
