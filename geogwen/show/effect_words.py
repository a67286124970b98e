"""An effect as a sentence."""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from geogwen.inference.effects import ODDS_RATIO, PERCENT, Effect, Measure
from geogwen.inference.table import number


def figures(measure: Measure, changes: Iterable[float]) -> list[str]:
    """Return changes in the measure's unit. Odds ratios get the digits that tell them from 1."""
    values = np.array([measure.convert(change) for change in changes])
    gap = np.nanmax(np.abs(values - 1), initial=0)
    if measure.unit == ODDS_RATIO and 0 < gap < 0.5:
        digits = max(1 - math.floor(math.log10(gap)), 2)
        return ["-" if np.isnan(value) else f"{value:.{digits}f}" for value in values]
    sign = "%" * (measure.unit == PERCENT)
    return ["-" if np.isnan(value) else number(value) + sign for value in values]


def sentence(effect: Effect, measure: Measure, name: str, subject: str) -> str:
    """Tell the effect, with these names for the variable and the measure's subject."""
    step = f"{effect.step.words} in {name}"
    if np.isnan(effect.mean):
        return f"There is no estimate for a {step}."
    subject = f"the odds of {subject}" if measure.unit == ODDS_RATIO else subject
    result = f"{outcome(measure, effect.mean)} in {subject}{_interval(effect, measure)}."
    if effect.turns and not effect.step.variable.is_bent:
        return (
            f"{_curve(effect, measure, name, subject)} Over all rows, that step averages {result}"
        )
    return f"{'A' if effect.is_even else 'On average, a'} {step} goes with {result}"


def _interval(effect: Effect, measure: Measure) -> str:
    mean, *ends = figures(measure, [effect.mean, effect.lower, effect.upper])
    said = [f"odds ratio {mean}"] * (measure.unit == ODDS_RATIO)
    if not said and effect.lower * effect.upper > 0:  # Both are rises, or both are falls.
        ends = [_size(measure, end) for end in sorted([effect.lower, effect.upper], key=abs)]
    elif not said:
        ends = [f"from {outcome(measure, effect.lower)}", outcome(measure, effect.upper)]
    said += [f"95% interval {' to '.join(ends)}"] * (not np.isnan(effect.lower))
    return f" ({', '.join(said)})" if said else ""


def _curve(effect: Effect, measure: Measure, name: str, subject: str) -> str:
    """Tell each turn, and the step's effect in the rows that it takes past none."""
    turns, start = sorted(effect.turns), effect.step.variable.values
    points = [turn.at for turn in turns]
    names = [f"{at:.0f}" if 1e3 <= at < 1e4 else number(at) for at in points]  # As a year.
    shape = " and ".join(f"a {turn.kind} at {at}" for turn, at in zip(turns, names, strict=True))
    stretch, after = np.searchsorted(points, np.array([start, effect.step.reached]))
    sides = [f"below {names[0]}", *(f"from {a} to {b}" for a, b in pairwise(names))]
    outcomes = [
        f"with {outcome(measure, effect.by_row[rows].mean())} ({side})"
        for i, side in enumerate([*sides, f"above {names[-1]}"])
        if (rows := (stretch == i) & (after == i) & np.isfinite(effect.by_row)).any()
    ]
    curve = f"The {'mean ' * effect.varies}curve of {subject} against {name} has {shape}."
    if not outcomes:
        return f"{curve} A step of {effect.step.text} takes every row past a turn."
    return f"{curve} A step of {effect.step.text} goes {', and '.join(outcomes)}."


def outcome(measure: Measure, change: float) -> str:
    if change == 0:
        return "no change"
    size = _size(measure, change)
    return f"a {'rise' if change > 0 else 'fall'} {'by' if 'factor' in size else 'of'} {size}"


def _size(measure: Measure, change: float) -> str:
    """Return a change without its sign. A percentage says little of a tenfold change."""
    if not measure.unit:
        return number(abs(change))
    in_percent = measure._replace(unit=PERCENT).convert
    factor = 1 + in_percent(abs(change)) / 100
    return f"{number(abs(in_percent(change)))}%" if factor < 10 else f"a factor of {number(factor)}"
