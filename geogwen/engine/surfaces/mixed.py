"""The whole-map model: one regression, in which each coefficient may have a random pattern.

In cell c, βⱼ = bⱼ + Σₖ Bₖ(c) uⱼₖ, where B holds the cells' patterns and uⱼₖ ~ N(0, τⱼ²). That is a
linear mixed model, as in the random-effects eigenvector filtering of Murakami and others (2017).
It has q = p + 1 coefficients, the intercept's first, and needs only each cell's Gram matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from geogwen.engine.passes.cells import Cells
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.hierarchy import Hierarchy

_PATTERNS = 32  # They hold about nine tenths of a random pattern's variance.
_UNKNOWNS = 800  # With many terms there are fewer patterns, since the work grows as the cube.
_STEPS = 8  # Of the variances' updates. Those that head for 0 would never settle.
FAINT = 10.0  # nτ²/σ² of variation that is just too faint to see. The updates start there.
_RATIOS = 1e-3, 1e9  # Its limits, which keep the equations solvable.
_RIDGE = 1e-11  # On the means, for terms that whitening leaves collinear.
ROUNDING = 1e-10  # The least σ², as a share of the response's mean square.
# A cell's noise is that of the rows around it and of this many average ones, which steadies it.
_AVERAGE_ROWS = 20.0
_LEAST_NOISE = 0.25  # As a share of the average, so that no quiet corner decides alone.


@dataclass(frozen=True, eq=False)
class CellSums:
    """Whitened rows by cell, in working columns: clear of their parts, and of mean square 1."""

    rows: Rows
    cells: Cells
    members: list[np.ndarray]  # the rows in each cell
    transform: np.ndarray  # (q + 1, q + 1): from [intercept, covariates, response] to those columns
    weights: np.ndarray  # (C,)
    grams: np.ndarray  # (C, q + 1, q + 1), with the weights

    @classmethod
    def of(cls, rows: Rows, cells: Cells, hierarchy: Hierarchy) -> "CellSums":
        cell = rows.places.to_rows(cells.of_places).astype(np.int16)
        members = np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])
        grams = np.array([part.T @ part for part in (columns_of(rows, at) for at in members)])
        total, transform = grams.sum(axis=0), np.eye(grams.shape[1])
        transform[1:-1, 1:-1] = hierarchy.orthogonaliser(total[1:-1, 1:-1])
        squares = np.diag(transform.T @ total @ transform) / rows.n
        transform /= np.sqrt(np.where(squares > 0, squares, 1))
        weights = np.ones(len(members))
        return cls(rows, cells, members, transform, weights, transform.T @ grams @ transform)

    def evened(self, model: "MixedModel") -> "CellSums":
        """Return the sums with each cell weighted by the inverse of the noise around it."""
        beta = np.column_stack([model.coefficients, -np.ones(len(self.grams))])
        squares = np.maximum(np.einsum("cj,cjk,ck->c", beta, self.grams, beta), 0)
        counts, nearby = np.array([len(at) for at in self.members]), self.cells.nearby
        shares = squares / max(squares.sum() / self.rows.n, ROUNDING)
        noise = (nearby @ shares + _AVERAGE_ROWS) / (nearby @ counts + _AVERAGE_ROWS)
        weights = 1 / (_LEAST_NOISE + (1 - _LEAST_NOISE) * noise)
        return replace(self, weights=weights, grams=self.grams * weights[:, None, None])

    def by_cell(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each cell's rows, and their weighted working columns (rows, q + 1)."""
        for at, weight in zip(self.members, self.weights, strict=True):
            yield at, columns_of(self.rows, at) @ self.transform * np.sqrt(weight)

    @cached_property
    def to_units(self) -> np.ndarray:
        """(q, q): turns working coefficients into those of the rows' own columns."""
        return self.transform[:-1, :-1] / self.transform[-1, -1]

    @cached_property
    def basis(self) -> np.ndarray:
        """(C, k): a constant, then the patterns."""
        count = min(_PATTERNS, _UNKNOWNS // len(self.to_units), len(self.grams) - 1)
        return np.column_stack([np.ones(len(self.grams)), self.cells.patterns[:, :count]])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return the products (C, qk) of values (C, q) with the basis."""
        return (values[:, :, None] * self.basis[:, None]).reshape(len(values), -1)

    @cached_property
    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """X'X (qk, qk) and X'y, where X has each column's products with the basis."""
        (count, k), q = self.basis.shape, len(self.to_units)
        gram = self.grams[:, :q, :q].reshape(count, -1).T @ self.spread(self.basis)
        gram = gram.reshape(q, q, k, k).transpose(0, 2, 1, 3).reshape(q * k, -1)
        return gram, self.spread(self.grams[:, q, :q]).sum(axis=0)

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Return each cell's sums (C, q) of a column times the residuals under `theta` (q, k)."""
        explained = np.einsum("cjk,ck->cj", self.grams[:, :-1, :-1], self.basis @ theta.T)
        return self.grams[:, -1, :-1] - explained


def columns_of(rows: Rows, at: np.ndarray) -> np.ndarray:
    """Return some whitened rows' intercept, covariates and response (rows, q + 1)."""
    return np.vstack([np.asarray(rows.ones)[at], rows.table[: rows.x.shape[1] + 1, at]]).T


@dataclass(frozen=True, eq=False)
class MixedModel:
    """The fitted model, in working columns."""

    sums: CellSums
    theta: np.ndarray  # (q, k): each coefficient's mean b, then its u
    inverse: np.ndarray  # (qk, qk): their covariance over σ²
    ratios: np.ndarray  # (q,): τ²/σ², or 0 for a term with no pattern
    dispersion: float  # σ²
    freedom: float  # of the residuals

    @property
    def coefficients(self) -> np.ndarray:
        """(C, q)"""
        return self.sums.basis @ self.theta.T

    def covariances(self) -> np.ndarray:
        """Return the covariance (C, q, q) of each cell's coefficients, over σ²."""
        basis, (q, k) = self.sums.basis, self.theta.shape
        blocks = self.inverse.reshape(q, k, q, k).transpose(1, 3, 0, 2).reshape(k * k, -1)
        return (self.sums.spread(basis) @ blocks).reshape(-1, q, q)


def fit_mixed(
    sums: CellSums, present: np.ndarray | bool = True, varying: np.ndarray | bool = True
) -> MixedModel:
    """Fit the `present` coefficients (q,), with a pattern for those that are `varying`.

    The variances approach their REML values by Schall's (1991) update, τⱼ² = |uⱼ|² / edfⱼ.
    """
    (gram, pull), n = sums.normal_equations, sums.rows.n
    used = np.empty((len(sums.to_units), sums.basis.shape[1]), bool)
    used.T[0], used.T[1:] = present, varying
    at = np.flatnonzero(used)
    gram, pull, total = gram[np.ix_(at, at)], pull[at], sums.grams[:, -1, -1].sum()
    theta, spent = np.zeros((2, *used.shape))
    penalties, proposed = np.full(used.shape, _RIDGE * n), np.full(len(used), FAINT / n)
    for _ in range(_STEPS):
        ratios = proposed
        penalties.T[1:] = 1 / ratios
        penalty = penalties[used]
        inverse = _inverse(gram + np.diag(penalty))
        theta[used], spent[used] = inverse @ pull, 1 - penalty * np.diag(inverse)
        freedom = max(n - float(spent.sum()), 1.0)
        squares = total - theta[used] @ (pull + penalty * theta[used])
        dispersion = max(float(squares) / freedom, ROUNDING)
        variances = (theta[:, 1:] ** 2).sum(axis=1) / np.maximum(spent[:, 1:].sum(axis=1), 1e-12)
        proposed = np.clip(variances / dispersion, *np.divide(_RATIOS, n))
    whole = np.zeros((used.size, used.size))
    whole[np.ix_(at, at)] = inverse
    return MixedModel(sums, theta, whole, ratios * varying, dispersion, freedom)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    lower = linalg.lapack.dpotri(linalg.cholesky(matrix, lower=True), lower=True)[0]
    return lower + np.tril(lower, -1).T
