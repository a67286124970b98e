"""The whole-map model: one regression, in which each coefficient may have a random pattern.

In cell c, βⱼ = bⱼ + Σₖ Bₖ(c) uⱼₖ, where B holds the cells' patterns and uⱼₖ ~ N(0, τⱼ²). That is a
linear mixed model, as in the random-effects eigenvector filtering of Murakami and others (2017).
It has q = p + 1 coefficients, the intercept's first, and needs only each cell's Gram matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from geogwen.engine import defaults
from geogwen.engine.passes import Rows
from geogwen.engine.whole_map.hierarchy import Hierarchy

_RIDGE = 1e-11  # On the means, for terms that whitening leaves collinear.
ROUNDING = 1e-10  # The least σ², as a share of the response's mean square.


@dataclass(frozen=True, eq=False)
class CellSums:
    """Whitened rows by cell, in working columns: clear of their parts, and of mean square 1."""

    rows: Rows
    members: list[np.ndarray]  # the rows in each cell
    transform: np.ndarray  # (q + 1, q + 1): from [intercept, covariates, response] to those columns
    weights: np.ndarray  # (C,)
    grams: np.ndarray  # (C, q + 1, q + 1), with the weights
    cases: int | None = None  # as in `Family.cases`, if these are working rows
    least: float = ROUNDING  # the least σ²

    @property
    def is_scarce(self) -> bool:
        return self.cases is not None and self.cases < defaults.FEWEST_CASES

    def steadied(self, model: "MixedModel") -> "CellSums":
        """Return the sums of working rows with a σ² of at least 1, unless they clearly show less.

        That is their σ² in theory. Skewed rows often show too little by chance, and the tests would
        then be too eager.
        """
        squares, counts = self.squares(model.theta), np.array([len(at) for at in self.members])
        error = np.linalg.norm(squares - counts * squares.sum() / self.rows.n) / self.rows.n
        shown = np.inf if self.is_scarce else model.dispersion + 2 * error
        least = min(self.transform[-1, -1] ** 2, shown)
        return replace(self, least=max(float(least), ROUNDING))

    def evened(self, model: "MixedModel") -> "CellSums":
        """Return the sums with each cell weighted by the inverse of the noise around it."""
        squares = self.squares(model.theta)
        counts, nearby = np.array([len(at) for at in self.members]), self.rows.layout.cells.nearby
        shares = squares / max(squares.sum() / self.rows.n, ROUNDING)
        noise = nearby @ shares + defaults.AVERAGE_ROWS
        noise /= nearby @ counts + defaults.AVERAGE_ROWS
        weights = 1 / (defaults.LEAST_CELL_NOISE + (1 - defaults.LEAST_CELL_NOISE) * noise)
        return replace(self, weights=weights, grams=self.grams * weights[:, None, None])

    def columns(self, cell: int) -> np.ndarray:
        """Return a cell's weighted working columns (rows, q + 1)."""
        columns = _columns_of(self.rows, self.members[cell])
        return columns @ self.transform * np.sqrt(self.weights[cell])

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

    def by_basis(self, values: np.ndarray) -> np.ndarray:
        """Return the products (C, qk) of values (C, q) with the basis."""
        return (values[:, :, None] * self.basis[:, None]).reshape(len(values), -1)

    @cached_property
    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """X'X (qk, qk) and X'y, where X has each column's products with the basis."""
        (count, k), q = self.basis.shape, len(self.to_units)
        gram = self.grams[:, :q, :q].reshape(count, -1).T @ self.by_basis(self.basis)
        gram = gram.reshape(q, q, k, k).transpose(0, 2, 1, 3).reshape(q * k, -1)
        return gram, self.by_basis(self.grams[:, q, :q]).sum(axis=0)

    def squares(self, theta: np.ndarray) -> np.ndarray:
        """Return each cell's sum (C,) of the squared residuals under `theta` (q, k)."""
        beta = np.column_stack([self.basis @ theta.T, -np.ones(len(self.grams))])
        return np.maximum(np.einsum("cj,cjk,ck->c", beta, self.grams, beta), 0)

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Return each cell's sums (C, q) of a column times the residuals under `theta` (q, k)."""
        explained = np.einsum("cjk,ck->cj", self.grams[:, :-1, :-1], self.basis @ theta.T)
        return self.grams[:, -1, :-1] - explained


def sum_cells(rows: Rows, hierarchy: Hierarchy | None = None, cases: int | None = None) -> CellSums:
    cell = rows.cell.astype(np.int16)
    members = np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])
    grams = np.array([part.T @ part for part in (_columns_of(rows, at) for at in members)])
    total, transform = grams.sum(axis=0), np.eye(grams.shape[1])
    if hierarchy:
        transform[1:-1, 1:-1] = hierarchy.orthogonaliser(total[1:-1, 1:-1])
    squares = np.diag(transform.T @ total @ transform) / rows.n
    transform /= np.sqrt(np.where(squares > 0, squares, 1))
    return CellSums(
        rows, members, transform, np.ones(len(grams)), transform.T @ grams @ transform, cases
    )


def _columns_of(rows: Rows, at: np.ndarray) -> np.ndarray:
    """Return some whitened rows' intercept, covariates and response (rows, q + 1)."""
    return np.vstack([np.asarray(rows.ones)[at], rows.columns[:, at]]).T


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

    def at_places(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return some places' coefficients (places, q), in the units of the rows' own columns."""
        cells = self.sums.rows.layout.cells.of_places[chosen]
        return (self.coefficients @ self.sums.to_units.T)[cells]

    def covariances(self) -> np.ndarray:
        """Return the covariance (C, q, q) of each cell's coefficients, over σ²."""
        basis, (q, k) = self.sums.basis, self.theta.shape
        blocks = self.inverse.reshape(q, k, q, k).transpose(1, 3, 0, 2).reshape(k * k, -1)
        return (self.sums.by_basis(basis) @ blocks).reshape(-1, q, q)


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
    penalties = np.full(used.shape, _RIDGE * n)
    proposed = np.full(len(used), defaults.FAINT_VARIATION / n)
    for _ in range(defaults.VARIANCE_STEPS):
        ratios = proposed
        penalties.T[1:] = 1 / ratios
        penalty = penalties[used]
        inverse = _inverse(gram + np.diag(penalty))
        theta[used], spent[used] = inverse @ pull, 1 - penalty * np.diag(inverse)
        freedom = max(n - float(spent.sum()), 1.0)
        squares = total - theta[used] @ (pull + penalty * theta[used])
        dispersion = max(float(squares) / freedom, sums.least)
        variances = (theta[:, 1:] ** 2).sum(axis=1) / np.maximum(spent[:, 1:].sum(axis=1), 1e-12)
        proposed = np.clip(variances / dispersion, *np.divide(defaults.VARIATION_LIMITS, n))
    covariance = np.zeros((used.size, used.size))
    covariance[np.ix_(at, at)] = inverse
    return MixedModel(sums, theta, covariance, ratios * varying, dispersion, freedom)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    lower = linalg.lapack.dpotri(linalg.cholesky(matrix, lower=True), lower=True)[0]
    return lower + np.tril(lower, -1).T
