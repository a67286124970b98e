"""Estimates of the terms' means, with what their tests need."""

from typing import NamedTuple

import numpy as np
from scipy import special

from geogwen.engine.whole_map.mixed import MixedModel


class Means(NamedTuple):
    """The coefficients' means over the map, and what their errors are made from."""

    values: np.ndarray  # (p,)
    covariance: np.ndarray  # (p, p), if the noise is as the model has it
    influence: np.ndarray  # (C, p): each cell's pull, for a sandwich
    to_units: np.ndarray | None = None  # (p, p), if they are those of working columns

    @classmethod
    def of(cls, model: MixedModel, with_bases: bool = False) -> "Means":
        """The weights of any curves and products may follow the means."""
        sums, first = model.sums, model.sums.by_coefficient.size
        more = np.arange(first, len(model.theta) * with_bases)
        own = np.append(sums.by_coefficient[1:, 0], more)
        inverse = model.inverse[:, own]
        influence = sums.by_basis(sums.scores(model.theta)) @ inverse[:first]
        if sums.widths:
            scores = sums.bases * (model.residuals * np.sqrt(sums.weights))[:, None]
            influence += sums.totals(scores) @ inverse[first:]
        influence *= np.sqrt(sums.rows.n / model.freedom)
        to_units = np.diag(sums.units[own])
        to_units[: len(own) - len(more), : len(own) - len(more)] = sums.to_units[1:, 1:]
        return cls(model.theta[own], model.dispersion * inverse[own], influence, to_units)

    def transformed(self, matrix: np.ndarray) -> "Means":
        covariance = matrix @ self.covariance @ matrix.T
        return Means(matrix @ self.values, covariance, self.influence @ matrix.T, self.to_units)

    def in_units(self) -> "Means":
        return self if self.to_units is None else self.transformed(self.to_units)

    def without(self, terms: np.ndarray) -> "Means":
        """Return the means of a model that holds these terms at 0."""
        matrix, own = np.eye(len(self.values)), self.covariance[np.ix_(terms, terms)]
        matrix[:, terms] -= np.linalg.solve(own, self.covariance[terms]).T
        return self.transformed(matrix)

    @property
    def errors(self) -> np.ndarray:
        """The larger of the model's and the sandwich's, which fails where few cells have cases."""
        return np.sqrt(np.maximum(np.diag(self.covariance), (self.influence**2).sum(axis=0)))

    def p_value(self, terms: np.ndarray, freedom: float) -> float:
        """Return that of Wald's F test that these terms' means are all 0."""
        own, values = self.covariance[np.ix_(terms, terms)], self.values[terms]
        inflation = np.mean(self.errors[terms] ** 2 / np.diag(own))
        statistic = values @ np.linalg.solve(own, values) / inflation / len(terms)
        return float(special.fdtrc(len(terms), freedom, max(statistic, 0)))
