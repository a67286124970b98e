"""The curves and products of a fit, in sentences."""

import math
from typing import Any

import numpy as np

from geogwen.fitting.outcome import Fit
from geogwen.inference.effects import ODDS_RATIO, Measure
from geogwen.inference.profiles import Course, Product, Profile, bending, change, course, products
from geogwen.inference.table import number
from geogwen.inference.variables import Variable, usual_step
from geogwen.show.effect_words import outcome
from geogwen.show.labels import Labels

_VERBS = {1: "rises", -1: "falls"}


def curve_sentences(fit: Fit, labels: Labels) -> dict[str, list[str]]:
    """Return sentences by variable. A product is told under the one that has more values."""
    if not (fit.nonlinear and fit.verdicts):
        return {}
    told, measure = dict[str, list[str]](), Measure.of(fit)
    subject = labels.expression(measure.subject)
    for variable in bending(fit):
        if variable.is_bent:
            text = _curve(course(fit, Profile.of(fit, variable)), variable, subject, labels)
            told[variable.name] = [text]
            if fit.verdicts.local()[variable.terms].any():
                told[variable.name].append("Its slope also differs from place to place.")
            else:
                told[variable.name].append("That is the same everywhere.")
    for product in products(fit):
        told.setdefault(product.variable.name, []).extend(_product(fit, product, measure, labels))
    return told


def _curve(found: Course, variable: Variable, subject: str, labels: Labels) -> str:
    name = labels.column(variable.name)
    if not found.direction:
        return f"{subject} shows no clear rise or fall with {name}."
    text = f"{subject} {_VERBS[found.direction]} with {name}"
    if found.flat_until is not None:
        start = f"{subject} hardly changes with {name} up to {rounded(found.flat_until, variable)}"
        text = f"{start}, and then {_VERBS[found.direction]}"
    for i, turn in enumerate(found.turns, 1):
        verb = _VERBS[found.direction * (-1) ** i]
        text += f" up to about {rounded(turn, variable)}, and then {verb}"
    if found.flat_after is not None:
        joint = ". It" if ", and" in text else ", and"
        return f"{text}{joint} levels off after {rounded(found.flat_after, variable)}."
    if found.turns or found.flat_until is not None:
        return f"{text}."
    return f"{text}, more steeply at {'high' if found.steepens else 'low'} values."


def _product(fit: Fit, product: Product, measure: Measure, labels: Labels) -> list[str]:
    variable, other, values = product
    name, beside = labels.column(variable.name), labels.column(other.name)
    opening = f"The effect of {name} depends on {beside}."
    if variable.levels:
        return [opening]
    subject = "the odds of " * (measure.unit == ODDS_RATIO) + labels.expression(measure.subject)
    step, clauses = usual_step(fit, variable), list[str]()
    for value in values:
        start, end = (other.set(fit, x, value) for x in step.ends(fit))
        mean = float(np.nanmean(change(fit, slice(None), start, end)[0]))
        told = outcome(measure, mean) + f" in {subject}" * (not clauses)
        clauses.append(f"{told} where {beside} is {rounded(value, other)}")
    return [opening, f"A {step.words} in {name} goes with {', and '.join(clauses)}."]


def rounded(value: Any, variable: Variable) -> str:
    """Return a variable's value, with no more digits than its spread calls for."""
    if variable.levels:
        return str(value)
    low, high = np.quantile(variable.values, [0.1, 0.9])
    spread = min(abs(value) or np.inf, high - low or np.ptp(variable.values))
    digits = 1 - math.floor(math.log10(spread))
    value = round(float(value), digits)
    return f"{value:.0f}" if 1e3 <= value < 1e4 and digits <= 0 else _figure(value, digits)


def _figure(value: float, digits: int) -> str:
    if not -9 < digits < 7:
        return number(value)
    text = f"{value + 0.0:,.{max(digits, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text
