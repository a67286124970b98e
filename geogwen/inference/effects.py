"""What a change in each variable does to the response, in units that a client knows."""

import ast
import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize

from geogwen.engine.host import on_one_blas_thread
from geogwen.fitting.outcome import Fit
from geogwen.inference.profiles import Profile, change, course
from geogwen.inference.structure import Finding, any_findings, doubt, whole_map_ends, widened
from geogwen.inference.sums_of_terms import counted, errors_of_sums
from geogwen.inference.variables import Step, Variable, steps
from geogwen.prepare.formula import LOGARITHMS, Factor

PERCENT, ODDS_RATIO = "percent", "odds ratio"
_RANKS = ["absent", "changing", "constant", "regional", "varying"]
_GRID = 41


class Measure(NamedTuple):
    """How a change on the scale of the coefficients is told."""

    unit: str  # `PERCENT`, `ODDS_RATIO`, or none for the response's own
    subject: Factor  # what changes by that
    base: float = math.e

    @classmethod
    def of(cls, fit: Fit) -> "Measure":
        response = fit.data.terms.response
        if not fit.family.is_gaussian:
            return cls(PERCENT if fit.family.link.name == "log" else ODDS_RATIO, response)
        function, inner = response.outermost
        if function == "log1p":
            node = ast.BinOp(inner.node, ast.Add(), ast.Constant(1))
            return cls(PERCENT, Factor(ast.unparse(node), node))
        if function in LOGARITHMS:
            return cls(PERCENT, inner, LOGARITHMS[function])
        return cls(ODDS_RATIO, inner) if function == "logit" else cls("", response)

    def convert(self, change: float) -> float:
        with np.errstate(over="ignore"):
            if self.unit == PERCENT:
                return float(100 * np.expm1(change * math.log(self.base)))
            return float(np.exp(change) if self.unit else change)


class Turn(NamedTuple):
    at: float
    kind: str  # "peak" or "trough"


class Effect(NamedTuple):
    """Values are on the scale of the coefficients."""

    step: Step
    terms: np.ndarray  # those that the step moves, a part before its square or product
    by_row: np.ndarray  # NaN where a row has no estimate, or cannot take the step
    mean: float
    lower: float
    upper: float
    verdict: str  # none if there are too few places to test
    doubt: str  # a sentence, if the evidence for that is weak
    varies: bool  # one of its coefficients differs between rows
    turns: list[Turn]  # the nearest to the variable's median first

    @property
    def is_even(self) -> bool:
        """Whether all rows have the same effect. A map, a curve or a product makes them differ."""
        known = self.by_row[np.isfinite(self.by_row)]
        return not len(known) or bool(np.ptp(known) <= 1e-6 * np.abs(known).max())


@on_one_blas_thread
def find_effects(fit: Fit, given: Mapping[str, float | str] | None = None) -> list[Effect]:
    """Return the mean over the fitted rows of what each step does to their predictions."""
    records, parts, found = any_findings(fit), fit.data.terms.hierarchy.parts, []
    for step in steps(fit, given):
        own = step.variable.terms
        beta = fit.tables.coefficients[np.ix_(fit.data.positions, own + 1)]
        by_row, weights = change(fit, slice(None), *step.ends(fit))
        known, moved = np.isfinite(by_row), own[(np.abs(step.changes) > 0).any(axis=0)]
        moved = moved[np.argsort(parts[moved].sum(axis=1), kind="stable")]
        if not (known.any() and len(moved)):
            found.append(Effect(step, own, by_row, np.nan, np.nan, np.nan, "", "", False, []))
            continue
        mean, ends, verdict = float(by_row[known].mean()), (np.nan, np.nan), ("", "")
        slopes = beta[known][:, np.isin(own, moved)]
        varies = bool((np.ptp(slopes, axis=0) > 1e-9 * np.abs(slopes).max(axis=0)).any())
        if records:
            # Where a slope goes with its own change, as on a curve, the means do not multiply.
            excess = mean - np.nan_to_num(beta[known]).mean(axis=0) @ weights[own]
            low, high = _ends(fit, records, weights, excess)
            # A map's mean may lie far from the test's, and is no surer than that is.
            margin = (high - low) / 2 * varies
            low, high = map(float, widened((low, high), (mean - margin, mean + margin)))
            ends = min(low, mean), max(high, mean)
            leading = max((records[j] for j in moved), key=lambda one: _RANKS.index(one.verdict))
            verdict = leading.verdict, doubt(leading._asdict())
        turning = turns(fit, step.variable)
        found.append(Effect(step, moved, by_row, mean, *ends, *verdict, varies, turning))
    return found


def _ends(
    fit: Fit, records: list[Finding], weights: np.ndarray, excess: float
) -> tuple[float, float]:
    """Return the 95% interval of a weighted sum of the terms' means, by the whole-map test."""
    (error,), (unseen,) = errors_of_sums(fit, weights[None])
    weights = weights[: len(records)]
    present = np.array([record.verdict != "absent" for record in records]) & (weights != 0)
    centre = (weights * counted(fit, weights != 0)) @ [record.effect for record in records]
    low, high = whole_map_ends(fit, centre + excess, error, unseen)
    if not present.any():  # One of many terms may well miss 0 by chance.
        low, high = np.minimum(low, 0), np.maximum(high, 0)
    return float(low), float(high)


def turns(fit: Fit, variable: Variable) -> list[Turn]:
    """Return where the mean of the rows' curves turns, within the variable's range."""
    beta = fit.tables.coefficients[np.ix_(fit.data.positions, variable.terms + 1)]
    known = np.isfinite(beta).all(axis=1)
    if not (known.any() and (variable.is_curve or variable.is_bent)):
        return []
    values = variable.values
    if variable.is_bent:  # A fitted curve has slight turns by chance.
        bends = course(fit, Profile.of(fit, variable))
        kinds = itertools.cycle(["peak", "trough"][:: bends.direction or 1])
        return sorted(
            map(Turn, bends.turns, kinds), key=lambda one: abs(one.at - np.median(values))
        )

    def height(value: float) -> float:
        return float((beta * variable.covariates(fit, value))[known].sum())

    grid = np.unique(np.quantile(values, np.linspace(0, 1, _GRID)))
    # With a point just inside each end, a turn in the first or the last stretch shows too.
    grid = np.unique([*grid, *(grid[[0, -1]] + 1e-3 * (grid[[1, -2]] - grid[[0, -1]]))])
    slopes = np.sign(np.diff([height(value) for value in grid]))
    found = [
        Turn(
            _highest(height, slopes[i], grid[i], grid[i + 2]),
            ["trough", "peak"][int(slopes[i] > 0)],
        )
        for i in np.flatnonzero(slopes[:-1] * slopes[1:] < 0)
    ]
    return sorted(found, key=lambda turn: abs(turn.at - np.median(values)))


def _highest(height: Callable[[float], float], sign: float, low: float, high: float) -> float:
    found = optimize.minimize_scalar(
        lambda share: -sign * height(low + share * (high - low)), bounds=(0, 1), method="bounded"
    )
    return float(low + found.x * (high - low))
