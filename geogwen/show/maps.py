"""Small multiples of coefficients, selection, residuals and the other results."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import geopandas as gpd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from geogwen.errors import InputError, suggest, warn
from geogwen.fitting.outcome import Fit
from geogwen.geo.space import choose_space
from geogwen.inference.significance import significance
from geogwen.show.canvas import Canvas
from geogwen.show.panels import (
    MEASURES,
    Colouring,
    Places,
    chosen_columns,
    default_columns,
    find_results,
    term_title,
    with_ends,
)
from geogwen.show.periods import Periods
from geogwen.show.scale import NOT_SIGNIFICANT, Look
from geogwen.show.sheet import draw_sheet
from geogwen.show.text import percent

__all__ = [
    "coefficient_figure",
    "layer_figure",
    "residual_figure",
    "selection_figure",
    "term_title",
]

# One is dark and one light, so that they differ in grey too.
_NEGATIVE, _POSITIVE = Look("#1f5c9e"), Look("#e8845f")


def coefficient_figure(
    fit: Fit,
    terms: str | Sequence[str] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    cmap: str | Colormap | None = None,
    scheme: str | None = None,
    k: int = 5,
    significant: bool = False,
    *,
    extent: Any = None,
    overlay: Any = None,
    time: Any = None,
    verdicts: Mapping[str, str] | None = None,
    confidence: float | None = None,
    ends: bool = True,
) -> Figure:
    """Map coefficients or other results. `verdicts` go into the titles of some of `fit.names`.

    A `confidence` marks where the data say too little, and draws the intervals' `ends`.
    """
    chosen, periods = chosen_columns(fit, terms), Periods(fit, time, confidence=confidence)
    colouring, across = Colouring(cmap, scheme, k), len(periods.times)
    canvas, columns = _canvas(fit, periods, extent, overlay), [column for column, _ in chosen]
    if significant and set(columns) <= set(MEASURES):
        raise InputError(f"significant=True tests coefficients, and {columns[0]} is none. Drop it.")
    tested = periods.tested_rows() if significant else []
    tests, panels = significance(fit, 0.05, "effective") if significant else None, []
    for column, title in chosen:
        name, row = column.removeprefix("b_"), periods.panels(column, title, colouring)
        if confidence and ends:
            if column in MEASURES:
                raise InputError(f"confidence= is for coefficients, and {column} is none. Drop it.")
            panels += with_ends(row, confidence, colouring)
            across = across if across > 1 else 3
        else:
            panels += row
        if column in MEASURES:
            continue
        if verdicts and name in verdicts:
            row[0].title += f": {verdicts[name]}"
        if tests is not None:  # The scale stays that of the unmasked map, for comparison.
            for panel, rows in zip(row, tested, strict=True):
                passed = tests[f"sig_{name}"].to_numpy()[rows]
                panel.blanks[NOT_SIGNIFICANT] = (np.abs(panel.values) > 0) & ~passed
    heading = f"{_heading(columns)} for {fit.data.terms.response.text}"
    return draw_sheet(canvas, panels, heading, ax, across)


def _canvas(fit: Fit, periods: Periods, extent: Any = None, overlay: Any = None) -> Canvas:
    if extent is not None or overlay is not None:
        return Canvas(periods.geometry, fit.data.space, extent, overlay)
    key = f"canvas {bool(len(periods.times))}"
    if key not in fit.memo:
        fit.memo[key] = Canvas(periods.geometry, fit.data.space)
    return cast(Canvas, fit.memo[key])


def _heading(columns: list[str]) -> str:
    subjects = {MEASURES.get(column, "Local coefficients") for column in columns}
    return subjects.pop() if len(subjects) == 1 else "Local results"


def residual_figure(fit: Fit) -> Figure:
    periods = Periods(fit)
    panels = periods.panels("resid", "observed less fitted", Colouring())
    return draw_sheet(_canvas(fit, periods), panels, f"Residuals of {fit.data.terms.response.text}")


def selection_figure(fit: Fit, extent: Any = None, overlay: Any = None, time: Any = None) -> Figure:
    periods = Periods(fit, time)
    panels = [
        panel for pair in chosen_columns(fit, None) for panel in periods.panels(*pair, Colouring())
    ]
    for panel in panels:
        panel.title += f": {percent((np.abs(panel.values) > 0).mean())} of places"
        panel.scale = None
        panel.classes = {
            "selected, negative": (_NEGATIVE, panel.values < 0),
            "selected, positive": (_POSITIVE, panel.values > 0),
        }
    heading = f"Terms selected for {fit.data.terms.response.text}"
    return draw_sheet(
        _canvas(fit, periods, extent, overlay), panels, heading, None, len(periods.times)
    )


def layer_figure(
    layer: gpd.GeoDataFrame,
    terms: list[str] | None,
    cmap: str | None,
    scheme: str | None,
    extent: Any = None,
    overlay: Any = None,
) -> Figure:
    """Map the result columns of a layer that a fit or a prediction wrote."""
    # Another program may have reordered the columns, so every b_ column counts.
    found = {name: column for name, column in find_results(layer).items() if name in MEASURES}
    found |= {name: name for name in map(str, layer.columns) if name.startswith("b_")}
    known = {name.removeprefix("b_"): name for name in found}
    if unknown := [name for name in terms or () if name not in known]:
        raise InputError(f"The layer has no term {unknown[0]!r}. {suggest(unknown[0], known)}")
    chosen = [known[name] for name in terms] if terms else default_columns(found)
    places = Places.in_layer(layer, found)
    if places.geometry.bounds.duplicated().mean() > 0.2:
        warn(
            "Many shapes come several times with other coefficients, as with several periods, and "
            "only the last of each shows. Map the saved model instead, or a layer of one period."
        )
    space = choose_space(layer.geometry, "auto" if layer.crs else "planar")
    colouring = Colouring(cmap, scheme)
    panels = [places.panel(name, name.removeprefix("b_"), colouring) for name in chosen]
    return draw_sheet(Canvas(places.geometry, space, extent, overlay), panels, _heading(chosen))
