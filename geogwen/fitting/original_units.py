"""Predictions taken back through the transformation on a formula's left side."""

import ast
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.fitting.prediction import refuse_jackknife
from geogwen.prepare.columns import match_column
from geogwen.prepare.formula import Factor
from geogwen.prepare.observations import read_weights

Step = Callable[[np.ndarray], np.ndarray]

_INVERSES: dict[str, Step] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda value: 10.0**value,
    "log1p": np.expm1,
    "logit": expit,
    "sqrt": lambda value: np.maximum(value, 0) ** 2,
    "I": np.positive,
}
_ERROR_GROUPS = 200


class OriginalUnits:
    """Undoes the left side. Without a transformation there, it changes nothing."""

    def __init__(self, fit: Fit, left_out: np.ndarray | None = None) -> None:
        """The mean rests on `left_out` predictions of the fitted rows, or on the fit's own."""
        self._fit = fit
        response = fit.data.terms.response
        self.undo = inverse_of(response)[0]
        self._bent = _has_function(response.node)
        if self._bent and not fit.family.is_gaussian:
            raise InputError(
                f"original_units cannot undo {response.text} in a {fit.options.family} model. Fit "
                "the counts themselves, and the predictions are counts."
            )
        self._errors = _typical_errors(fit, left_out) if self._bent else np.zeros(1)
        # log1p(y) and log(y + 1) would let an amount go down to -1.
        self._least = 0 if self._bent and self.undo(fit.data.rows.y).min() > -1e-12 else -np.inf

    def mean(self, fitted: np.ndarray, places: pd.DataFrame) -> np.ndarray:
        """Return the mean of what each prediction becomes with each error added ("smearing").

        Undoing the prediction alone would give about the median, which for prices is too low.
        """
        spread = self._spread(places)
        each = (np.maximum(self.undo(fitted + e * spread), self._least) for e in self._errors)
        return np.asarray(sum(each) / len(self._errors))

    def convert(
        self, columns: dict[str, np.ndarray], places: pd.DataFrame
    ) -> dict[str, np.ndarray]:
        """Return the columns of a prediction, with ``fitted``, ``lower`` and ``upper`` undone."""
        if "fitted" not in columns:
            absent, _ = self._fit.data.terms.absent_columns(places)
            raise InputError(f"original_units needs the covariates, and the places lack {absent}.")
        changed = {"fitted": self.mean(columns["fitted"], places)}
        if "lower" in columns:
            ends = [np.maximum(self.undo(columns[end]), self._least) for end in ("lower", "upper")]
            changed |= {"lower": np.minimum(*ends), "upper": np.maximum(*ends)}
        return columns | changed

    def _spread(self, places: pd.DataFrame) -> np.ndarray | float:
        """Return the size of each place's errors, beside those of a row of average weight."""
        data, options = self._fit.data, self._fit.options
        usual = float(np.mean(data.rows.weight**-1.0)) ** 0.5
        if options.weights is None or not match_column(options.weights, places.columns):
            return usual
        weight = read_weights(places, options) / data.weight[data.used].mean()
        return np.where(weight > 0, weight, usual**-2) ** -0.5


def _typical_errors(fit: Fit, left_out: np.ndarray | None) -> np.ndarray:
    """Return equally likely errors of prediction, for a row of average weight."""
    refuse_jackknife(fit, "a mean in the original units")
    rows = fit.data.rows
    # One wild extrapolation would otherwise inflate the mean at every place.
    left_out = fit.left_out_estimates.eta if left_out is None else left_out
    predicted = np.clip(left_out, rows.y.min(), rows.y.max())
    errors = (rows.y - predicted) * np.sqrt(rows.weight)
    errors = np.sort(errors[np.isfinite(errors)])
    if not len(errors):
        raise InputError(
            "original_units needs the errors at places left out of the fit, and the bandwidth is "
            "too small to predict any. Fit again with a wider one."
        )
    if len(errors) <= _ERROR_GROUPS:
        return errors
    totals = np.r_[0, np.cumsum(errors)]
    edges = np.linspace(0, len(errors), _ERROR_GROUPS + 1)
    return np.diff(np.interp(edges, np.arange(len(totals)), totals)) / np.diff(edges)


def inverse_of(response: Factor) -> tuple[Step, Factor]:
    """Return what undoes an expression, and the column, or arithmetic of several, that it gives."""
    node, steps = response.node, list[Step]()
    while peeled := _peel(node, response.text):
        node, steps = peeled[1], [*steps, peeled[0]]

    def undo(values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            for step in steps:
                values = step(values)
        return values

    return undo, Factor(ast.unparse(node), node)


def _peel(node: ast.expr, text: str) -> tuple[Step, ast.expr] | None:
    """Return what undoes an expression's last operation, and what that was applied to."""
    if isinstance(node, ast.Name):
        return None
    if isinstance(node, ast.Call) and (inverse := _INVERSES.get(ast.unparse(node.func))):
        return inverse, node.args[0]
    if isinstance(node, ast.UnaryOp):
        return np.negative, node.operand
    if isinstance(node, ast.BinOp):
        inner = [side for side in (node.left, node.right) if Factor("", side).columns]
        if len(inner) == 2 and not _has_function(node):
            return None
        if len(inner) == 1 and (inverse := _inverse_arithmetic(node, inner[0] is node.left)):
            return inverse, inner[0]
    raise InputError(
        f"original_units cannot undo {text}. It undoes log, log2, log10, log1p, logit and sqrt of "
        "the whole left side. Leave it out, and the predictions are of that expression."
    )


def _inverse_arithmetic(node: ast.BinOp, column_first: bool) -> Step | None:
    """Return what undoes a shift or a rescaling, as in ``log(y + 1)`` or ``logit(y / 100)``."""
    other = node.right if column_first else node.left
    number = Factor("", other).evaluate(pd.DataFrame(index=[0]))[0]
    match node.op:
        case ast.Add():
            return lambda value: value - number
        case ast.Sub():
            return lambda value: value + number if column_first else number - value
        case ast.Mult():
            return lambda value: value / number
        case ast.Div() if column_first:
            return lambda value: value * number
    return None


def _has_function(node: ast.expr) -> bool:
    calls = (part for part in ast.walk(node) if isinstance(part, ast.Call))
    return any(ast.unparse(call.func) != "I" for call in calls)
