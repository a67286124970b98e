"""One measure of error for fits of the same response, whatever their scales and families."""

from collections.abc import Sequence

import numpy as np
import shapely

from geogwen.errors import InputError, name_rows
from geogwen.fitting.original_units import OriginalUnits, inverse_of
from geogwen.fitting.outcome import Fit


class Scoring:
    """It is the first fit's deviance if all have its family, and otherwise the squared error.

    Beside other fits, a measurement is scored in its original units.
    """

    def __init__(self, fit: Fit, others: Sequence[Fit]) -> None:
        self.fit, every = fit, [fit, *others]
        self.undoes = bool(others) and all(map(_can_be_undone, every))
        is_alike = all(one.options.family == fit.options.family for one in every)
        self.by_deviance = not others or (is_alike and not fit.family.is_gaussian)
        self.observed = self._original(fit, fit.data.y)
        for other in others:
            self._check(other)

    def _original(self, fit: Fit, values: np.ndarray) -> np.ndarray:
        return inverse_of(fit.data.terms.response)[0](values) if self.undoes else values

    def _check(self, other: Fit) -> None:
        layers = self.fit.data.layer, other.data.layer
        mine, theirs = (shapely.bounds(layer.geometry.array) for layer in layers)
        if not (layers[0].index.equals(layers[1].index) and np.array_equal(mine, theirs, True)):
            raise InputError(
                "compare() needs fits of the same places, in the same order. Fit both to one layer."
            )
        values, size = self._original(other, other.data.y), np.nanmax(np.abs(self.observed))
        if (apart := np.abs(values - self.observed) > 1e-9 * size).any():
            texts = " and ".join(one.data.terms.response.text for one in (self.fit, other))
            raise InputError(
                f"compare() needs fits of the same response, and {texts} differ in "
                f"{name_rows(layers[0].index[apart])}. Write any transformation in the formula, as "
                "log(y), so that it can be undone."
            )

    def errors(self, model: Fit, means: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Return the first fit's rows' errors, from a model's held-out mean at each row."""
        fit, at = self.fit, self.fit.data.positions
        if self.by_deviance:
            return (
                fit.deviances((means * model.data.size)[at] / fit.data.rows.size)
                / fit.overdispersion
            )
        predicted = means * model.data.size
        for fold in np.unique(folds[folds >= 0]) if self.undoes else ():
            # The errors that turn a median into a mean come from the other folds.
            units = OriginalUnits(
                model, np.where(folds == fold, np.nan, means)[model.data.positions]
            )
            own = folds == fold
            predicted[own] = units.mean(predicted[own], model.data.layer[own])
        return np.asarray(fit.data.rows.weight * (self.observed - predicted)[at] ** 2)


def _can_be_undone(fit: Fit) -> bool:
    response = fit.data.terms.response
    try:
        inverse_of(response)
    except InputError:
        return False
    return fit.family.is_gaussian or not response.outermost[0]
