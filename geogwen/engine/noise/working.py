"""Counts, shares and amounts as Gaussian rows, so that they can be whitened.

Each row is replaced by the Gaussian reading that would move a belief about its linear predictor as
far as its real response does, as in expectation propagation. With a firm belief, that is the
working response of IRLS. Unlike that, it does not shrink the effects on a 0/1 response.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.families import Family
from geogwen.engine.families.links import NODES, WEIGHTS
from geogwen.engine.passes import Rows
from geogwen.engine.passes.glm import score_and_curvature

_BLOCK = 2_048  # Rows at a time: their nodes then stay in the cache.


class Beliefs(NamedTuple):
    """For each row, the belief η ~ N(eta, variance) that the other places give."""

    eta: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, eta: np.ndarray, variance: np.ndarray | float = 0.0) -> "Beliefs":
        far, middle = defaults.FARTHEST_ETA, np.median(eta)
        variance = np.minimum(variance + np.zeros(len(eta)), far**2)
        return cls(np.clip(eta, middle - far, middle + far), variance)

    def take(self, at: np.ndarray | slice) -> "Beliefs":
        return Beliefs(self.eta[at], self.variance[at])

    def nodes(
        self, family: Family, y: np.ndarray, size: np.ndarray, weight: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return values of η (nodes, rows) around each posterior's mode, and their log weights.

        That is adaptive Gauss-Hermite quadrature, for a mean of the likelihood over the belief.
        """
        if not self.variance.any():
            return self.eta[None], np.zeros((1, len(y)))
        variance, gap = np.maximum(self.variance, 1e-10), np.zeros(len(y))
        for _ in range(60):  # Newton's method.
            score, curvature = score_and_curvature(family, y, self.eta + gap, size)
            precision = weight * curvature + 1 / variance
            step = (weight * score - gap / variance) / precision
            gap += np.clip(step, -1, 1)
            if (step**2 * precision).max() < 1e-4:
                break
        gaps = gap + NODES[:, None] / np.sqrt(precision)
        logs = (np.log(WEIGHTS) + NODES**2 / 2)[:, None] - gaps**2 / (2 * variance)
        return self.eta + gaps, logs - np.log(precision * variance) / 2


def working_rows(rows: Rows, family: Family, beliefs: Beliefs) -> Rows:
    """Return Gaussian rows that stand for these.

    Over a row's posterior, let m be the mean of Fisher's information, g that of the score, and c
    that of η. The row becomes the reading c + g/m, with the weight m. A weight from the posterior's
    own variance would make the zeros of clumped counts look like outliers.
    """
    means = np.empty((3, rows.n))
    for first in range(0, rows.n, _BLOCK):
        at = slice(first, first + _BLOCK)
        y, size, weight = rows.y[at], rows.size[at], rows.weight[at]
        eta, logs = beliefs.take(at).nodes(family, y, size, weight)
        mu = family.mean(eta)
        logs -= weight * family.row_deviance(y, mu, size) / 2
        shares = np.exp(logs - logs.max(axis=0))
        parts = np.array([eta, *family.score_and_information(y, mu, size)])
        means[:, at] = (parts * shares).sum(axis=1) / shares.sum(axis=0)
    centre, (score, information) = means[0], means[1:] * rows.weight
    information = np.maximum(information, defaults.LEAST_WORKING_WEIGHT * np.median(information))
    # A large catch where next to none is expected would send a whole neighbourhood far beyond it.
    # More weight shortens that step, and leaves the score, and so the solution, as they are.
    information = np.maximum(information, np.abs(score) / defaults.LONGEST_STEP - 1)
    return rows.changed(y=centre + score / information).weighted(information)


def fit_dispersion(family: Family, rows: Rows, beliefs: Beliefs) -> Family:
    """Return the family with the parameters under which the beliefs best predict their rows."""
    from scipy.optimize import minimize  # Slow to import, and many fits need none.

    if not family.can_be_overdispersed(rows.size):
        return family
    at = rows.places.take(rows.layout.sample(defaults.LIKELIHOOD_PLACES)).order
    y, size, weight, beliefs = rows.y[at], rows.size[at], rows.weight[at], beliefs.take(at)

    def deviance(family: Family) -> float:
        with np.errstate(all="ignore"):
            eta, logs = beliefs.nodes(family, y, size, 1.0)
            logs += family.log_likelihood(y, family.mean(eta), size)
            peak = logs.max(axis=0)
            found = -2 * weight @ (peak + np.log(np.exp(logs - peak).sum(axis=0))) / weight.mean()
        return float(found) if np.isfinite(found) else np.inf

    start = replace(family, dispersion=family.dispersion or defaults.START_DISPERSION)
    usual = float(np.average(rows.y, weights=rows.mass))
    first = np.array(start.parameters(usual))
    simplex = np.vstack([first, first + 0.3 * np.eye(len(first))])
    options = {"xatol": 0.03, "fatol": defaults.SIMPLEX_GAIN, "initial_simplex": simplex}
    reach = [(value - 6, value + 6) for value in first]
    found = minimize(
        lambda values: deviance(family.with_parameters(values, usual)),
        first,
        method="Nelder-Mead",
        bounds=reach,
        options=options,
    )
    plain = replace(family, dispersion=0.0)
    if not family.estimates_scale and deviance(plain) < found.fun + defaults.OVERDISPERSION_PRICE:
        return plain
    return family.with_parameters(found.x, usual)
