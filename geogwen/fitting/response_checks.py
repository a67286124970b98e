"""Signs that a measurement is on the wrong scale, or is cut off. Either passes for geography."""

import warnings
from dataclasses import replace

import numpy as np

from geogwen.engine.noise.likelihood import Likelihood, Sample
from geogwen.engine.whole_map.period_levels import PeriodLevels
from geogwen.engine.whole_map.verdicts import Verdicts
from geogwen.errors import GeogwenWarning
from geogwen.fitting.outcome import Fit
from geogwen.fitting.over_time import find_verdicts
from geogwen.fitting.task import Task
from geogwen.prepare.formula import quote, spelled

# The deviance that log(y) must save: in all, which chance seldom does, and for each row, which
# makes it worth the trouble.
_LOG_GAIN, _LOG_GAIN_BY_ROW = 15.0, 0.03
# A limit holds many rows from this share up, if that is so many times those at the next values.
_PILE_SHARE, _PILE_RATIO, _PILE_ROWS = 0.05, 2.0, 10
_SCALE_VALUES = 12  # With fewer, the response is a rating or the like, whose ends are often full.


def response_doubts(fit: Fit) -> list[str]:
    if not (fit.verdicts and fit.family.is_gaussian):
        return []
    return _of_limits(fit) or _of_scale(fit, fit.verdicts)


def _of_limits(fit: Fit) -> list[str]:
    values, counts = np.unique(fit.data.rows.y, return_counts=True)
    name, found = fit.data.terms.response.text, []
    for kind, word, order in (("floor", "lowest", 1), ("cap", "highest", -1)):
        (pile, *beside), value = counts[::order][:4], values[::order][0]
        least = max(_PILE_SHARE * counts.sum(), _PILE_RATIO * max(beside), _PILE_ROWS)
        if len(values) < _SCALE_VALUES or pile < least:
            continue
        remedy = "Read the maps with that in mind, or model whether a row is at it, with "
        remedy += 'family="binomial".'
        if (kind, value) == ("floor", 0):
            remedy = 'For an amount with zeros use family="tweedie", and for a count "poisson".'
        found.append(
            f"{pile / counts.sum():.0%} of the rows have the {word} value of {name!r}, which is "
            f"{value:g}. That looks like a {kind}. Effects seem weaker where many rows are at it, "
            f"so a term may be called varying or regional for that alone. {remedy}"
        )
    return found


def _of_scale(fit: Fit, verdicts: Verdicts) -> list[str]:
    data, response = fit.data, fit.data.terms.response
    if response.outermost[0] or not data.rows.y.min() > 0 or not _suits_logarithm(fit):
        return []
    logged = replace(data, y=np.log(np.where(data.y > 0, data.y, np.nan)))
    with warnings.catch_warnings(action="ignore", category=GeogwenWarning):
        other = find_verdicts(Task(logged, fit.options, fit.runner()))
    changes = [
        f"{name} would be {after} instead of {before}"
        for name, before, after in zip(fit.names[1:], _words(verdicts), _words(other), strict=True)
        if before != after
    ]
    outcome = f"Then {', and '.join(changes)}." if changes else "No term's verdict would change."
    logarithm = f"log({spelled(response.outermost[1].node, quote)})"
    return [
        f"These data suit {logarithm} clearly better than {response.text}. On the wrong scale, "
        "effects seem stronger wherever the response is high, which looks like geography. Write "
        f"{logarithm} on the formula's left side. {outcome}"
    ]


def _words(verdicts: Verdicts) -> list[str]:
    kinds = [verdicts.local(), verdicts.present()]
    return list(np.select(kinds, ["varying or regional", "constant"], "absent"))


def _suits_logarithm(fit: Fit) -> bool:
    """Compare the two likelihoods as Box and Cox (1964) do, with the fit's noise and curves."""
    rows, noise = fit.data.rows, fit.surface.description.noise
    sample, bent = Sample(rows.layout, fit.runner().threads), fit.nonlinear(rows.x)
    rows = rows if rows.times is None else PeriodLevels.of(rows).with_levels(rows)
    rows = rows.with_columns(rows.x.T, bent, rows.y) if bent.std() else rows
    logs = np.log(rows.y)
    plain, logged = (Likelihood(sample, rows.changed(y=y)).deviance(noise) for y in (rows.y, logs))
    scored = sample.places.order[sample.scored.order]
    gain = plain - logged - 2 * logs[scored].sum()
    return bool(gain > max(_LOG_GAIN, _LOG_GAIN_BY_ROW * len(scored)))
