"""The whole-map model: one regression, with a list of penalised components.

In cell c, βⱼ = bⱼ + Σₖ Bₖ(c) uⱼₖ, where B holds the cells' patterns and uⱼₖ ~ N(0, τⱼ²), as in the
random-effects eigenvector filtering of Murakami and others (2017). A curve or a product is a
further component: a few columns, whose weights have a variance of their own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from geogwen.engine import defaults
from geogwen.engine.regression import row_products
from geogwen.engine.whole_map.sums import CellSums

_RIDGE = 1e-11  # On the means, for terms that whitening leaves collinear.


@dataclass(frozen=True, eq=False)
class MixedModel:
    """The fitted model, in working columns. An unknown that it lacks is 0, with no variance."""

    sums: CellSums
    theta: np.ndarray  # (unknowns,)
    inverse: np.ndarray  # (unknowns, unknowns): their covariance over σ²
    spent: np.ndarray  # (unknowns,): the degrees of freedom that each takes
    ratios: np.ndarray  # (components,): τ²/σ², or 0 for one that is left out
    dispersion: float  # σ²

    @property
    def freedom(self) -> float:
        """That of the residuals."""
        return max(self.sums.rows.n - float(self.spent.sum()), 1.0)

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.sums.residuals(self.theta)

    @property
    def coefficients(self) -> np.ndarray:
        """(C, q)"""
        return self.sums.coefficients(self.theta)

    def at_places(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return some places' coefficients (places, q), in the units of the rows' own columns."""
        cells = self.sums.rows.layout.cells.of_places[chosen]
        return (self.coefficients @ self.sums.to_units.T)[cells]

    def predict(self, table: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates (rows,) if the rows had these working columns, and their variances.

        Those are over σ², and take the errors of the bases' weights to be apart from the others'.
        """
        sums, basis, (q, k) = self.sums, self.sums.basis, self.sums.by_coefficient.shape
        blocks = self.inverse[: q * k, : q * k].reshape(q, k, q, k).transpose(1, 3, 0, 2)
        covariances = (sums.by_basis(basis) @ blocks.reshape(k * k, -1)).reshape(-1, q, q)
        variances = row_products(bases @ self.inverse[q * k :, q * k :], bases)
        for at, covariance in zip(sums.members, covariances, strict=True):
            variances[at] += row_products(table[at] @ covariance, table[at])
        return sums.fitted(self.theta, table, bases), variances

    def gains(self, component: int) -> np.ndarray:
        """Return how every unknown moves (unknowns, r) with a component's own, if those are set."""
        own = self.sums.components[component]
        return np.linalg.solve(self.inverse[np.ix_(own, own)], self.inverse[own]).T


def fit_mixed(
    sums: CellSums, present: np.ndarray | bool = True, varying: np.ndarray | bool = True
) -> MixedModel:
    """Fit the `present` coefficients (q,), a pattern for those `varying`, and all the bases."""
    used = np.ones(len(sums.components), bool)
    used[: len(sums.to_units)] = varying
    return refine(sums, used * defaults.FAINT_VARIATION / sums.rows.n, present)


def refine(
    sums: CellSums,
    ratios: np.ndarray,
    present: np.ndarray | bool = True,
    steps: int = defaults.VARIANCE_STEPS,
) -> MixedModel:
    """Fit the components that have a ratio τ²/σ² to start from. The first step keeps those.

    The variances approach their REML values by Schall's (1991) update, τ² = |u|² / edf.
    """
    *_, gram, pull, total = sums.equations
    n, owner, kept = sums.rows.n, np.full(len(pull), -1), ratios > 0
    for i, own in enumerate(sums.components):
        owner[own] = i
    used = np.append(kept, False)[owner]
    used[sums.by_coefficient[:, 0]] = present
    at = np.flatnonzero(used)
    gram, pull, owner, proposed = gram[np.ix_(at, at)], pull[at], owner[at], ratios
    for _ in range(steps):
        ratios = proposed
        penalty = 1 / np.append(ratios, 1 / (_RIDGE * n))[owner]
        root = _inverse_root(gram, penalty)
        theta, spent = pull @ root @ root.T, 1 - penalty * np.einsum("ij,ij->i", root, root)
        squares = total - theta @ (pull + penalty * theta)
        dispersion = max(float(squares) / max(n - spent.sum(), 1.0), sums.least)
        size, edf = (np.bincount(owner + 1, part, len(kept) + 1)[1:] for part in (theta**2, spent))
        limits = np.divide(defaults.VARIATION_LIMITS, n)
        proposed = np.clip(size / np.maximum(edf, 1e-12) / dispersion, *limits) * kept
    found, inverse = np.zeros((2, len(used))), np.zeros((len(used), len(used)))
    found[:, at], inverse[np.ix_(at, at)] = (theta, spent), root @ root.T
    return MixedModel(sums, found[0], inverse, found[1], ratios, dispersion)


def _inverse_root(gram: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Return the triangular R with RR' = (gram + penalty)⁻¹."""
    matrix = gram.copy()
    matrix.flat[:: len(gram) + 1] += penalty
    upper = linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
    return np.asarray(linalg.lapack.dtrtri(upper, overwrite_c=True)[0])
