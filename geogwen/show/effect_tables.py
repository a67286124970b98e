"""Tables of effects: that of `Result.effects`, and the report's for the map and its regions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from geogwen.fitting.outcome import Fit
from geogwen.inference.effects import ODDS_RATIO, PERCENT, Effect, Measure, find_effects
from geogwen.inference.table import Table
from geogwen.show.curve_words import curve_sentences
from geogwen.show.effect_words import figures, sentence
from geogwen.show.labels import Labels
from geogwen.show.regions import Regions
from geogwen.show.text import Section, as_text

_MOST_REGIONS, _MOST_COLUMNS = 60, 6


class Effects(Table):
    """A table of effects that prints each as a sentence."""

    def sentences(self) -> list[str]:
        return list(self.attrs.get("sentences", ()))


def effects(fit: Fit, given: Mapping[str, float | str] | None) -> Effects:
    found, measure = find_effects(fit, given), Measure.of(fit)
    table = _table(found, measure, measure.subject.text)
    shapes = curve_sentences(fit, Labels.of(fit))
    table.attrs["sentences"] = [
        " ".join([*shapes.pop(effect.step.variable.name, []), ""])
        + sentence(effect, measure, effect.step.variable.name, measure.subject.text)
        + f" {effect.doubt}".rstrip()
        for effect in found
    ]
    return table


def _table(found: list[Effect], measure: Measure, subject: str) -> Effects:
    rows = [
        [
            effect.step.text,
            *map(measure.convert, (effect.mean, effect.lower, effect.upper)),
            measure.unit or subject,
            effect.verdict or np.nan,
            *(effect.turns[0] if effect.turns else (np.nan, np.nan)),
        ]
        for effect in found
    ]
    columns = ["step", "effect", "lower", "upper", "unit", "verdict", "turning_point", "turn"]
    table = pd.DataFrame(rows, pd.Index([one.step.name for one in found], name="variable"), columns)
    has_curve = any(one.step.variable.is_curve or one.turns for one in found)
    return Effects(table if has_curve else table[columns[:-2]])


def whole_map(fit: Fit, effects: list[Effect], labels: Labels) -> Section:
    measure = Measure.of(fit)
    subject = labels.expression(measure.subject)
    table = as_text(_table(effects, measure, subject).drop(columns="unit"))
    table[["effect", "lower", "upper"]] = [
        figures(measure, [one.mean, one.lower, one.upper]) for one in effects
    ]
    table["verdict"] += [" (weak evidence)" * bool(effect.doubt) for effect in effects]
    names = {"lower": "95% from", "upper": "to", "turning_point": "turning point"}
    remark = (
        f"{_unit(measure, subject)} It is the mean over the rows, with the other variables held. "
        "A step of some amount is one standard deviation: of the logarithm, if it is in percent."
    )
    if any(effect.varies for effect in effects):
        remark += (
            " An effect that varies is the mean of its map. Its interval is the whole-map "
            "test's, widened to leave as much room around that mean."
        )
    return Section("Over the whole map", table.rename(index=labels.column, columns=names), [remark])


def _unit(measure: Measure, subject: str) -> str:
    return {
        PERCENT: f"An effect is the change in {subject}, in percent.",
        ODDS_RATIO: f"An effect is an odds ratio for {subject}, so 1 is no change.",
    }.get(measure.unit, f"An effect is the change in {subject}, in its own units.")


def by_region(fit: Fit, effects: list[Effect], labels: Labels, regions: Regions) -> list[Section]:
    """Return each named region's mean of the uneven effects, a page's width at a time."""
    measure, effects = Measure.of(fit), [effect for effect in effects if not effect.is_even]
    if regions.column is None or not effects:
        return []
    groups = pd.DataFrame(np.column_stack([one.by_row for one in effects])).groupby(regions.of_rows)
    shown = groups.size().nlargest(_MOST_REGIONS).sort_index()
    table = groups.mean().loc[shown.index].apply(lambda changes: figures(measure, changes))
    table.columns = pd.Index(
        [f"{labels.column(one.step.name)}, step {one.step.text}" for one in effects]
    )
    table.index = pd.Index([f"{regions.names[at]} ({rows:,})" for at, rows in shown.items()])
    remark = (
        f"{_unit(measure, labels.expression(measure.subject))} These are means over the number of "
        "rows in brackets. They are not tests, and neighbouring regions share data."
    )
    if len(regions.names) > _MOST_REGIONS:
        remark += f" Of {len(regions.names):,} regions, those with the most rows are shown."
    title = f"Effects by {labels.column(regions.column)}"
    parts = np.array_split(np.arange(len(effects)), -(-len(effects) // _MOST_COLUMNS))
    return [Section(title, table.iloc[:, part], [remark]) for part in parts]
