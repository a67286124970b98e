"""Least squares on whole columns, and backward elimination."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Regression(NamedTuple):
    design: np.ndarray  # X (rows, q)
    inverse: np.ndarray  # (X'X)⁻¹
    coefficients: np.ndarray  # (q,)
    residuals: np.ndarray  # e (rows,)

    @property
    def influence(self) -> np.ndarray:
        """(X'X)⁻¹xᵢeᵢ (rows, q). Its squares sum to the coefficients' sandwich variances."""
        return self.design @ self.inverse * self.residuals[:, None]

    def t_squared(self, influence: np.ndarray) -> np.ndarray:
        """Return β²/Var β (q,), by the larger of the plain variance and this sandwich's."""
        plain = np.diag(self.inverse) * np.mean(self.residuals**2)
        return self.coefficients**2 / np.maximum(plain, (influence**2).sum(axis=0))


def least_squares(design: np.ndarray, y: np.ndarray) -> Regression:
    """Minimise |y - Xβ|², for X (rows, q). Dependent columns share their effect."""
    gram = design.T @ design
    inverse = scaled_inverse(gram, 1e-13)
    coefficients = inverse @ (y @ design)
    return Regression(design, inverse, coefficients, y - design @ coefficients)


def scaled_inverse(gram: np.ndarray, rounding: float = 1e-15) -> np.ndarray:
    """Return a symmetric matrix's pseudo-inverse, whatever the units of its columns."""
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    scale = np.outer(lengths, lengths)
    return np.linalg.pinv(gram / scale, rounding, hermitian=True) / scale


def eliminate_backward(
    t_squared: Callable[[np.ndarray], np.ndarray], kept: np.ndarray, first: int, price: float
) -> np.ndarray:
    """Of the `kept` positions from `first` on, drop the weakest until all are over the price.

    `t_squared` gives a t², or a multiple of it, for each position. Returns those that stay.
    """
    while (kept >= first).any():
        gains = np.where(kept >= first, t_squared(kept), np.inf)
        if gains.min() > price:
            break
        kept = np.delete(kept, np.argmin(gains))
    return kept


def dependent_columns(gram: np.ndarray, share: float) -> np.ndarray:
    """Say which columns the earlier ones explain but for this share of their sum of squares."""
    rest, dependent = gram.copy(), np.zeros(len(gram), bool)
    for j in range(len(gram)):
        dependent[j] = not rest[j, j] > share * gram[j, j]
        if not dependent[j]:
            rest -= np.outer(rest[j], rest[j]) / rest[j, j]
    return dependent


def independent_terms(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Say which columns of x (rows, p) can be fitted, and which then have no clear coefficient."""
    varies = np.ptp(x, axis=0) > 1e-14 * np.abs(x[0])
    centred = (x - x.mean(axis=0)) * varies
    gram = centred.T @ centred
    terms = ~dependent_columns(gram, 1e-10)
    lengths, unclear = np.sqrt(np.diag(gram)), ~terms
    parts = np.linalg.solve(gram[np.ix_(terms, terms)], gram[np.ix_(terms, ~terms)])
    unclear[terms] = (np.abs(parts) * lengths[terms, None] > 1e-6 * lengths[~terms]).any(axis=1)
    return terms, unclear


def row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return Σⱼ aᵢⱼbᵢⱼ (rows,): a linear predictor, if each row has its own coefficients."""
    return np.einsum("ij,ij->i", first, second)
