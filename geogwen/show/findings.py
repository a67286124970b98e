"""Each term's verdict in sentences that agree with its map and its tables."""

from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.surfaces.time.change import Changed
from geogwen.fitting.outcome import Fit
from geogwen.inference.basis import basis, changes
from geogwen.inference.effects import Effect, Measure, find_effects
from geogwen.inference.global_model import global_model
from geogwen.inference.structure import Finding, any_findings, depends_on, doubt
from geogwen.inference.table import number
from geogwen.show.certainty import mattering_effects
from geogwen.show.curve_words import curve_sentences
from geogwen.show.effect_words import sentence
from geogwen.show.labels import Labels
from geogwen.show.regions import Regions
from geogwen.show.scale import UNCLEAR
from geogwen.show.text import listed, p_value, percent

_WEAK, _NO_SIGN = "no clear effect", "no sign of an effect"


class Verdict(NamedTuple):
    label: str  # for the map's title
    finding: Finding | None


class Told(NamedTuple):
    label: str
    headline: str  # with no numbers. A term that shows no effect has none.
    text: str


def verdicts(fit: Fit) -> dict[str, Verdict]:
    """Return each term's verdict in a few words."""
    judged = dict.fromkeys(fit.names[1:], Verdict(UNCLEAR, None))
    for j, found in enumerate(any_findings(fit)):
        if found.verdict == "absent":
            label = _kind_of_absence(fit, j, found)
        else:
            label = found.verdict + " (weak evidence)" * bool(doubt(found._asdict()))
        label += ", changing" * (found.changing and found.verdict != "changing")
        if not fit.verdicts and how_the_map_differs(found, _map(fit, j)):
            label += "; this map differs"
        judged[fit.names[j + 1]] = Verdict(label, found)
    return judged


def tell(
    fit: Fit,
    labels: Labels | None = None,
    regions: Regions | None = None,
    effects: list[Effect] | None = None,
) -> dict[str, Told]:
    """Return a paragraph for each term. The terms of a curve share that of the first."""
    labels, regions = labels or Labels.of(fit), regions or Regions.of(fit)
    effects = find_effects(fit) if effects is None else effects
    measure, overall = Measure.of(fit), global_model(fit)["p"]
    subject, curves = labels.expression(measure.subject), _curves(fit, effects)
    told, shapes = {}, curve_sentences(fit, labels)
    for j, (term, (label, found)) in enumerate(verdicts(fit).items()):
        if j in curves and j != curves[j].terms[0]:
            continue
        name = labels.column(curves[j].step.name) if j in curves else labels.term(term)
        if found is None:
            text = f"For {name} there is {UNCLEAR}: with so few places, its map may well be noise."
            told[term] = Told(label, "", text)
            continue
        if found.verdict == "absent":
            headline, sentences = "", [_absent(fit, j, name, found)]
        else:
            headline = _headline(fit, j, name, found, labels)
            sentences = [headline]
            headline += " It changes over time." * (found.changing and found.verdict != "changing")
            for own in (term, *fit.data.terms.columns[j]):
                sentences += [" ".join(shapes.pop(own, []))]
            sentences += [
                sentence(effect, measure, labels.column(effect.step.variable.name), subject)
                for effect in effects
                if effect.terms[0] == j
            ]
            sentences += _detail(fit, j, found, j in curves, labels, regions)
            sentences += [f"The tests give {_p_values(found)}."] * (found.verdict != "changing")
        if found.verdict in ("absent", "changing") and overall[term] <= defaults.LEVEL:
            sentences.append(
                f"One regression for the whole map does find an effect ({p_value(overall[term])}), "
                "but that test is less cautious: it allows for neither uneven noise, nor terms "
                "that vary, nor their number."
            )
        if (
            fit.options.time
            and (found.changing or found.verdict != "absent")
            and not np.isnan(found.p_changing)
        ):
            sentences.append(_change(fit, j, found.p_changing, changes(fit), j in curves))
        if not fit.verdicts and (differs := how_the_map_differs(found, _map(fit, j))):
            sentences.append(f"This model's map is free of that test, and {differs}.")
        told[term] = Told(label, headline, "\n".join(filter(None, sentences)))
    return told


def _map(fit: Fit, j: int) -> np.ndarray:
    return fit.tables.coefficients[fit.data.positions, j + 1]


def _curves(fit: Fit, effects: list[Effect]) -> dict[int, Effect]:
    """Return the terms that make a curve of one variable, each with that variable's effect."""
    records, curves = any_findings(fit), dict[int, Effect]()
    for effect in effects if records else ():
        own = [
            j
            for j in effect.terms.tolist()
            if len(set(fit.data.terms.columns[j])) == 1 and records[j].verdict != "absent"
        ]
        if effect.step.variable.is_curve and len(own) > 1 and effect.terms[0] in own:
            curves |= dict.fromkeys(own, effect)
    return curves


def _headline(fit: Fit, j: int, name: str, found: Finding, labels: Labels) -> str:
    """A constant coefficient is no even effect if another variable has a hand in it."""
    terms, own = fit.data.terms, set(fit.data.terms.columns[j])
    wholes = np.flatnonzero(terms.hierarchy.parts[:, j] & basis(fit).verdicts.present())
    others = [column for k in wholes for column in terms.columns[k]]
    others += [column for column in depends_on(fit)[j] if column != fit.names[j + 1]]
    others = [labels.column(column) for column in dict.fromkeys(others) if column not in own]
    text = found.sentence
    if others and found.verdict == "constant":
        text = f"has an effect that depends on {listed(others)}."
    return f"{name} {text} {doubt(found._asdict())}".rstrip()


def _detail(
    fit: Fit, j: int, found: Finding, is_curve: bool, labels: Labels, regions: Regions
) -> list[str]:
    """The sign of one term of a curve or a product says nothing of which way the effect runs."""
    parts = fit.data.terms.hierarchy.parts
    kept = (np.abs(fit.tables.coefficients[:, 1:]) > 0).any(axis=0)
    others = [
        labels.term(fit.names[k + 1]) for k in np.flatnonzero((parts[j] | parts[:, j]) & kept)
    ]
    if is_curve:
        return [f"The curve's terms are {listed([labels.term(fit.names[j + 1]), *others])}."]
    if j in fit.nonlinear.terms:
        beside = [labels.column(name) for name in depends_on(fit)[j] if name != fit.names[j + 1]]
        why = f", which depends on {listed(beside)}" * bool(beside)
        return [f"Its coefficient is only the straight-line part of its effect{why}."]
    sentences = [_constant(found)] if found.verdict == "constant" else []
    if others:
        sentences.append(f"Read it together with {listed(others)}: alone, it is not the effect.")
    elif found.verdict in ("varying", "regional"):
        sentences.append(_varying(_map(fit, j), regions, fit.changes))
    return sentences


def how_the_map_differs(found: Finding, values: np.ndarray) -> str:
    """Say how a map that obeys no verdict departs from it, if it does."""
    values = values[np.isfinite(values)]
    if not len(values) or found.verdict == "changing":
        return ""
    share, even = float((values != 0).mean()), np.ptp(values) <= 1e-9 * np.abs(values).max()
    expected = {
        "absent": share == 0,
        "constant": share == 1,
        "varying": share >= defaults.EVERYWHERE,
        "regional": defaults.LEAST_SELECTED <= share < defaults.EVERYWHERE,
    }
    if not expected[found.verdict]:
        return f"selects it in {percent(share)} of places"
    if found.verdict == "constant" and not (even or found.changing):
        return f"runs from {number(values.min())} to {number(values.max())}"
    return "gives it one value" if even and found.verdict == "varying" else ""


def _change(fit: Fit, j: int, p_changing: float, found: Changed, is_curve: bool) -> str:
    p, known = p_value(p_changing), np.flatnonzero(np.isfinite(found.values[:, j]))
    if len(known) < 2 or fit.data.clock is None:
        return "There is too little data to tell whether it changed over time."
    if p_changing > defaults.LEVEL:
        return f"There is no sign that it changed over time ({p})."
    text = f"It changed over time ({'weak evidence: ' * (p_changing > 0.01)}{p})"
    hidden = "" if fit.changes else " The model pools all times, so its map hides that."
    if found.p_overall[j] > defaults.LEVEL:
        return f"{text}, in parts of the map but not over all of it.{hidden}"
    if is_curve:
        return f"{text}.{hidden}"
    values = found.values[known, j]
    shown = known[sorted({0, int(values.argmin()), int(values.argmax()), len(known) - 1})]
    describe = fit.data.clock.describe
    steps = [f"{number(found.values[i, j])} around {describe(found.times[i])}" for i in shown]
    return f"{text}. Over the map, its coefficient averages {', '.join(steps)}.{hidden}"


def _p_values(found: Finding) -> str:
    of_variation = f", {p_value(found.p_varying)} for variation" * (not np.isnan(found.p_varying))
    return f"{p_value(found.p_nonzero)} for any effect{of_variation}"


def _interval(found: Finding) -> str:
    return f"95% interval {number(found.lower)} to {number(found.upper)}"


def _kind_of_absence(fit: Fit, j: int, found: Finding) -> str:
    if found.p_nonzero <= 2 * defaults.LEVEL:
        return _WEAK
    return UNCLEAR if max(-found.lower, found.upper) >= mattering_effects(fit)[j] else _NO_SIGN


def _absent(fit: Fit, j: int, name: str, found: Finding) -> str:
    p, interval = p_value(found.p_nonzero), _interval(found)
    return {
        _WEAK: f"{name} shows only weak evidence of an effect ({p}; {interval}).",
        UNCLEAR: f"For {name} there is {UNCLEAR} ({p}): its effect may be 0, or notable "
        f"({interval}).",
        _NO_SIGN: f"{name} {found.sentence[:-1]} ({p}; {interval}).",
    }[_kind_of_absence(fit, j, found)]


def _constant(found: Finding) -> str:
    start = "Over all times, its coefficient averages" if found.changing else "Its coefficient is"
    return f"{start} {number(found.effect)} ({_interval(found)})."


def _varying(values: np.ndarray, regions: Regions, timed: bool) -> str:
    chosen = np.abs(values) > 0
    if not chosen.any():
        return ""
    clauses = []
    for sign, rows in (("positive", values > 0), ("negative", values < 0)):
        if rows.any():
            low, high = map(number, np.quantile(values[rows], [0.05, 0.95]))
            # Rows that some periods have all over the map lie in no part of it.
            partial = rows.mean() < 0.8 and not (timed and regions.is_everywhere(rows))
            where = " and times" * timed + f", mainly in {regions.where(rows)}" * bool(partial)
            clauses.append(
                f"{sign} in {percent(rows.mean())} of places{where} (mostly {low} to {high})"
            )
    text = f"Its coefficient is {', and '.join(clauses)}."
    if len(clauses) == 1 and chosen.mean() >= 0.5 and not timed:
        strong = np.abs(values) >= np.quantile(np.abs(values[chosen]), 0.8)
        text += f" It is strongest in {regions.where(strong, int(np.nanargmax(np.abs(values))))}."
    return text
