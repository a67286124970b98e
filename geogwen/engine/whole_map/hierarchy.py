"""Which terms belong together."""

from typing import NamedTuple

import numpy as np


class Hierarchy(NamedTuple):
    """The structure of a formula's p covariates."""

    variables: np.ndarray  # (p,): the levels of one category share a number
    parts: np.ndarray  # (p, p): [j, k] says that term j is a power or a product with k in it

    def among(self, terms: np.ndarray) -> "Hierarchy":
        return Hierarchy(self.variables[terms], self.parts[np.ix_(terms, terms)])

    def extended(self, count: int) -> "Hierarchy":
        """Return the hierarchy with so many more terms, each on its own."""
        more = self.variables.max(initial=0) + 1 + np.arange(count)
        return Hierarchy(np.append(self.variables, more), np.pad(self.parts, (0, count)))

    @property
    def tied(self) -> np.ndarray:
        """Whether each term has a part, or is one."""
        return np.asarray(self.parts.any(axis=0) | self.parts.any(axis=1))

    def orthogonaliser(self, gram: np.ndarray) -> np.ndarray:
        """Return T (p, p), such that XT has each term less what its parts explain. `gram` is X'X.

        A year and its square are all but collinear. The year and its curvature are not.
        """
        lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        correlation, transform = gram / np.outer(lengths, lengths), np.eye(len(gram))
        for j in np.flatnonzero(self.parts.any(axis=1)):
            at = np.flatnonzero(self.parts[j])
            weights = np.linalg.lstsq(correlation[np.ix_(at, at)], correlation[at, j])[0]
            transform[at, j] = -weights * lengths[j] / lengths[at]
        return transform
