"""What the whole map tells each local model. Arrays start with an entry for the intercept."""

from typing import NamedTuple

import numpy as np


class Priors(NamedTuple):
    """A normal prior on each coefficient (p + 1,), and what it takes to set one to 0."""

    mean: np.ndarray
    precision: np.ndarray  # σ²/τ²
    usual: np.ndarray  # the size of effect that a zero must rule out
    least_t_squared: float  # of a value at the place itself
    legacy: bool  # the guards are those of `legacy.py`


class LocalPriors(NamedTuple):
    """Workspace for the priors (p + 1,) at one target."""

    mean: np.ndarray
    precision: np.ndarray  # as it is added to the Gram matrix
    forced: np.ndarray  # the term is kept, whatever the selection says
    flat: np.ndarray  # the term has no gradients


class WholeMap(NamedTuple):
    """One regression on all rows, for the check of extrapolation and for `legacy.py`."""

    gram: np.ndarray  # (p + 2, p + 2): of one average row about the intercept, the response last
    values: np.ndarray  # (p + 1,): the coefficients, or 0 where the BIC drops the term
    information: np.ndarray  # (p + 1,): of one average row, beside the other terms
    one_case: np.ndarray  # (p + 1,): the information of one case of a 0/1 term, or 0 for others
    limits: np.ndarray  # (p + 1,): the (X'WX)⁻¹ beyond which a coefficient has next to no support
    plausible: np.ndarray  # (p + 1,): how far from `values` such a coefficient may still lie
    rows: int
