"""The map of where a curve turns, which its two coefficients' maps do not show."""

import numpy as np
import pandas as pd

from geogwen.fitting.outcome import Fit
from geogwen.inference.effects import turns
from geogwen.inference.variables import Variable, variables
from geogwen.show.labels import Labels
from geogwen.show.panels import Panel, on_one_scale
from geogwen.show.periods import Periods
from geogwen.show.scale import NO_ESTIMATE, NO_TURN, palette, sequential

_GRID = 400


def turning_rows(
    fit: Fit, periods: Periods, mapped: list[str], labels: Labels
) -> list[list[Panel]]:
    """Return maps for each mapped curve that is of one column, and whose mean turns once."""
    rows, columns = [], fit.data.terms.columns
    for variable in variables(fit) if fit.data.terms.hierarchy.tied.any() else ():
        is_mapped = any(fit.names[j + 1] in mapped for j in variable.terms)
        is_alone = all(len(set(columns[j])) == 1 for j in variable.terms)
        found = turns(fit, variable) if is_mapped and is_alone and not variable.is_bent else []
        if len(found) == 1:
            title = f"{labels.column(variable.name)} at the curve's {found[0].kind}"
            rows.append(_row(fit, periods, variable, 1 if found[0].kind == "peak" else -1, title))
    return rows


def _row(fit: Fit, periods: Periods, variable: Variable, sign: int, title: str) -> list[Panel]:
    grid = np.unique(np.quantile(variable.values, np.linspace(0, 1, _GRID)))
    on_grid = variable._replace(table=pd.DataFrame({variable.column: grid}))
    covariates, panels = sign * on_grid.covariates(fit, grid), []
    for places, label in zip(periods.each, periods.labels, strict=True):
        beta = places.coefficients[:, variable.terms + 1]
        blocks = np.array_split(np.nan_to_num(beta), 1 + len(beta) // 10_000)
        best = np.concatenate([(block @ covariates.T).argmax(axis=1) for block in blocks])
        unknown, at_an_end = np.isnan(beta).any(axis=1), np.isin(best, (0, len(grid) - 1))
        values = np.where(unknown | at_an_end, np.nan, grid[best])
        blanks = {NO_TURN: at_an_end & ~unknown, NO_ESTIMATE: unknown}
        panels.append(Panel(title, values, None, blanks, places.doubts > 0, label))
    known = np.concatenate([panel.values[np.isfinite(panel.values)] for panel in panels])
    return on_one_scale(panels, sequential(known, palette(None, "viridis_r"), None, 0))
