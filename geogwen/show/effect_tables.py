"""The report's tables of effects: over the whole map, and in each region."""

import numpy as np
import pandas as pd

from geogwen.fitting.outcome import Fit
from geogwen.inference.effects import ODDS_RATIO, PERCENT, Effect, Measure, effects_table
from geogwen.show.labels import Labels
from geogwen.show.regions import Regions
from geogwen.show.text import Section, as_text

_MOST_REGIONS = 60


def sections(fit: Fit, effects: list[Effect], labels: Labels, regions: Regions) -> list[Section]:
    if not effects:
        return []
    measure = Measure.of(fit)
    subject = labels.expression(measure.subject)
    unit = {
        PERCENT: f"An effect is the change in {subject}, in percent.",
        ODDS_RATIO: f"An effect is an odds ratio for {subject}, so 1 is no change.",
    }.get(measure.unit, f"An effect is the change in {subject}, in its own units.")
    table = as_text(effects_table(effects, measure, subject).drop(columns="unit"))
    table[["effect", "lower", "upper"]] = [effect.figures(measure) for effect in effects]
    names = {"lower": "95% from", "upper": "to", "turning_point": "turning point"}
    remark = (
        f"{unit} It is the mean over the rows, with the other variables held. An amount is one "
        "standard deviation, of the logarithm where it is a percentage."
    )
    table = table.rename(index=labels.column, columns=names)
    found = [Section("Over the whole map", table, [remark])]
    varying = [effect for effect in effects if effect.varies]
    if regions.column is not None and varying:
        found.append(_by_region(varying, measure, labels, regions))
    return found


def _by_region(
    effects: list[Effect], measure: Measure, labels: Labels, regions: Regions
) -> Section:
    by_row = pd.DataFrame(np.column_stack([effect.by_row for effect in effects]))
    groups = by_row.groupby(regions.of_rows)
    table = groups.mean().map(measure.convert).apply(measure.texts)
    table.columns = pd.Index([labels.column(effect.step.name) for effect in effects])
    table.insert(0, "rows", groups.size().map("{:,}".format), allow_duplicates=True)
    remark = (
        "These are the means of the mapped effects that vary, for the same steps. They are not "
        "tests, and neighbouring regions share data."
    )
    if len(table) > _MOST_REGIONS:
        table = table.loc[groups.size().nlargest(_MOST_REGIONS).index.sort_values()]
        remark += f" Of {len(regions.names):,} regions, those with the most rows are shown."
    title = f"By {labels.column(regions.column or '')}"
    return Section(title, table.rename(index=regions.names.__getitem__), [remark])
