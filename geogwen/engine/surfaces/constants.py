"""What the terms that the whole map estimates add to each local prediction's uncertainty."""

from typing import NamedTuple

import numpy as np

from geogwen.engine.local.plan import Targets
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import global_fit
from geogwen.engine.surfaces.single import Held


class Constants(NamedTuple):
    """The h constant terms, by one least-squares fit of all terms that are present."""

    present: np.ndarray  # (p,): the terms whose whole-map values the local models rest on
    terms: np.ndarray  # (h,)
    clear: np.ndarray  # (p + 1, h): from the intercept and covariates to what local fits leave
    covariance: np.ndarray  # (h, h), over σ²

    @classmethod
    def of(cls, rows: Rows, model: Model, held: Held) -> "Constants":
        """`rows` are whitened, and have all terms."""
        p = rows.x.shape[1]
        if not model.settles:  # Terms that only the user holds are taken as known.
            return cls(
                rows.whole_map.values[1:] != 0, np.empty(0, int), np.empty((p + 1, 0)), np.eye(0)
            )
        present = np.array([j not in held or any(held[j]) for j in range(p)], bool)
        terms, kept = np.array([j for j in held if present[j]], int), np.append(True, present)
        inverse = np.zeros((p + 1, p + 1))
        inverse[np.ix_(kept, kept)] = global_fit(rows, present).inverse
        covariance = inverse[np.ix_(terms + 1, terms + 1)]
        scale = np.outer(*2 * [np.sqrt(np.diag(covariance))])
        precision = np.linalg.pinv(covariance / scale, hermitian=True) / scale
        return cls(present, terms, inverse[:, terms + 1] @ precision, covariance)

    def variance(self, ones: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return what they add to the variance (rows,) of predictions, over σ²."""
        left = self._left(ones, x)
        return np.einsum("ij,ij->i", left @ self.covariance, left)

    def shift(self, targets: Targets) -> np.ndarray:
        """Return how each prediction (rows,) moves once they are estimated without its place."""
        shifts = np.repeat(targets.shifts[:, self.terms], np.diff(targets.starts), axis=0)
        return np.einsum("ij,ij->i", self._left(targets.ones, targets.x), shifts)

    def _left(self, ones: np.ndarray, x: np.ndarray) -> np.ndarray:
        return ones[:, None] * self.clear[0] + x @ self.clear[1:]
