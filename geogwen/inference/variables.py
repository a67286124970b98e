"""The columns behind a formula's terms, and what a step in one does to each term."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows, suggest
from geogwen.fitting.outcome import Fit
from geogwen.inference.table import number
from geogwen.prepare.columns import find_column, fold, to_variable
from geogwen.prepare.formula import LOGARITHMS

_TERM = "the term itself"


class Variable(NamedTuple):
    name: str
    terms: np.ndarray  # the covariates that it is in
    table: pd.DataFrame  # the columns that those need, at the fitted rows in the engine's order
    column: Any  # its own name there
    levels: list[str]  # if it is a category
    is_logged: bool  # wherever the formula uses it
    is_curve: bool  # the formula spells one
    is_bent: bool  # one of its terms has a fitted curve

    @property
    def values(self) -> np.ndarray:
        return to_variable(self.table[self.column], aloud=False)

    def covariates(self, fit: Fit, values: Any) -> np.ndarray:
        """Return its terms (rows, terms) if it had these values. NaN is where they have none."""
        if self.column is _TERM:
            return np.broadcast_to(values, len(self.table))[:, None]
        table = self.table.copy(deep=False)
        table[self.column] = values
        return fit.data.terms.matrix(table, trial=self.terms)

    def set(self, fit: Fit, x: np.ndarray, values: Any) -> np.ndarray:
        """Return the covariates x (rows, p) as they would be if it had these values."""
        x = x.copy()
        x[:, self.terms] = self.covariates(fit, values)
        return x

    def at(self, rows: np.ndarray) -> "Variable":
        return self._replace(table=self.table.iloc[rows])


class Step(NamedTuple):
    name: str  # the variable's, or that of a level's term
    variable: Variable
    text: str
    reached: np.ndarray | None  # each row's value after it, unless all go from one value to another
    changes: np.ndarray  # (rows, the variable's terms)
    start: Any = None  # that one value

    @property
    def words(self) -> str:
        return f"step {'from' if self.reached is None else 'of'} {self.text}"

    def ends(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """Return all covariates (rows, p) before the step and after it."""
        x = fit.data.rows.x
        start = x if self.start is None else self.variable.set(fit, x, self.start)
        end = start.copy()
        end[:, self.variable.terms] += self.changes
        return start, end


def variables(fit: Fit) -> list[Variable]:
    terms, layer, found = fit.data.terms, fit.data.layer, []
    names = {name: find_column(layer, name).name for names in terms.columns for name in names}
    fitted = pd.DataFrame(layer[list(dict.fromkeys(names.values()))]).iloc[fit.data.positions]
    curved = {shape.first[0] for shape in fit.nonlinear.shapes if not shape.second}
    for column in fitted:
        own = [name for name in names if names[name] == column]
        inside = np.flatnonzero([bool(set(own) & set(used)) for used in terms.columns])
        factors = {
            part for j in inside for part, _ in terms.products[j] if {*own} & {*part.columns}
        }
        levels = next((terms.levels[f.text] for f in factors if f.text in terms.levels), [])
        logged = all(
            any(base == fold(f"{log}({name})") for log in LOGARITHMS for name in own)
            for factor in factors
            for base in factor.powers
        )
        bent = len(factors) > 1 or any(max(factor.powers.values()) > 1 for factor in factors)
        kinds = logged, bent and not levels, bool(curved & {*inside})
        found.append(Variable(own[0], inside, fitted, column, levels, *kinds))
    return found


def of_term(fit: Fit, known: list[Variable], j: int) -> Variable:
    """Return the one variable that a term is made of. A term of several stands for itself."""
    first, *others = (one for one in known if j in one.terms)
    if not others:
        return first
    table = pd.DataFrame({_TERM: fit.data.rows.x[:, j]})
    return Variable(fit.names[j + 1], np.array([j]), table, _TERM, [], False, False, first.is_bent)


def steps(fit: Fit, given: Mapping[str, float | str] | None) -> Iterator[Step]:
    """Yield a step for each variable, and for each level of a category but the first."""
    known = variables(fit)
    sizes = _matched(given, known)
    for variable in known:
        if variable.name in sizes:
            yield _given_step(fit, variable, sizes[variable.name])
        elif variable.levels:
            baseline, *others = variable.levels
            start = variable.covariates(fit, baseline)
            for level in others:
                changes = variable.covariates(fit, level) - start
                text = f"{baseline} to {level}"
                yield Step(f"{variable.name}_{level}", variable, text, None, changes, baseline)
        else:
            yield usual_step(fit, variable)


def _matched(given: Mapping[str, Any] | None, known: list[Variable]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError('steps= takes a step for each column, such as {"income": 10_000}.')
    names, sizes = [variable.name for variable in known], {}
    for name, size in (given or {}).items():
        found = [name] if name in names else [own for own in names if fold(own) == fold(name)]
        if not found:
            raise InputError(
                f"steps= names {name!r}, which is not a column that the terms use. "
                f"{suggest(name, names)}"
            )
        sizes[found[0]] = size
    return sizes


def usual_step(fit: Fit, variable: Variable) -> Step:
    """That is from 0 to 1, or else one standard deviation, of its logarithm if it is logged."""
    values = variable.values
    if np.isin(values, (0, 1)).all():
        changes = variable.covariates(fit, 1.0) - variable.covariates(fit, 0.0)
        return Step(variable.name, variable, "0 to 1", None, changes, 0.0)
    if variable.is_logged:
        return _moved(fit, variable, 100 * math.expm1(np.log(values).std(ddof=1)), "%")
    return _moved(fit, variable, values.std(ddof=1), "")


def _given_step(fit: Fit, variable: Variable, size: Any) -> Step:
    name = variable.name
    if variable.levels:
        raise InputError(
            f"{name!r} is a category, so it takes no step: each level is set against "
            f"{variable.levels[0]!r}. Leave it out of steps=."
        )
    unit = "%" * (isinstance(size, str) and size.rstrip().endswith("%"))
    try:
        readable = isinstance(size, str | Real) and not isinstance(size, bool)
        amount = float(str(size).rstrip().removesuffix("%")) if readable else math.nan
    except ValueError:
        amount = math.nan
    if not math.isfinite(amount) or amount == 0:
        raise InputError(
            f"The step of {name!r} is {size!r}. Give a number other than 0, in the column's own "
            'units, or a share such as "10%".'
        )
    step = _moved(fit, variable, amount, unit)
    if (failed := np.isnan(step.changes).any(axis=1)).any():
        rows = fit.data.layer.index[np.sort(fit.data.positions[failed])]
        raise InputError(
            f"After a step of {step.text} in {name!r}, a term has no value in {name_rows(rows)}. "
            'Give a smaller step, or a share such as "10%".'
        )
    return step


def _moved(fit: Fit, variable: Variable, amount: float, unit: str) -> Step:
    values = variable.values
    moved = values * (1 + amount / 100) if unit else values + amount
    changes = variable.covariates(fit, moved) - fit.data.rows.x[:, variable.terms]
    return Step(variable.name, variable, number(amount) + unit, moved, changes)
