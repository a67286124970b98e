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
from geogwen.prepare.columns import fold
from geogwen.prepare.options import name_list
from geogwen.show.calibration import calibration_figure
from geogwen.show.canvas import Canvas
from geogwen.show.captions import caption, is_flat
from geogwen.show.curves import curves_figure
from geogwen.show.findings import verdicts
from geogwen.show.labels import DOMINANT, MEASURES, Labels, checked
from geogwen.show.panels import (
    Colouring,
    Panel,
    Places,
    chosen_columns,
    default_columns,
    find_results,
    with_ends,
)
from geogwen.show.periods import Periods
from geogwen.show.scale import NOT_SIGNIFICANT, Look
from geogwen.show.sheet import draw_sheet
from geogwen.show.text import percent
from geogwen.show.turns import turning_rows

# One is dark and one light, so that they differ in grey too.
_NEGATIVE, _POSITIVE = Look("#1f5c9e"), Look("#e8845f")


def coefficient_figure(
    fit: Fit,
    labels: Labels,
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
    confidence: float | None = None,
    ends: bool = True,
) -> Figure:
    """Map coefficients or other results. Unless it is asked for, a flat map is told in words.

    A `confidence` marks where the data say too little, and draws the intervals' `ends`.
    """
    if chart := _chart(fit, terms):
        for_maps: dict[str, Any] = {
            "cmap": cmap,
            "scheme": scheme,
            "significant": significant or None,
        }
        for_maps |= {"extent": extent, "overlay": overlay, "time": time, "confidence": confidence}
        if given := [name for name, value in for_maps.items() if value is not None]:
            raise InputError(f'{given[0]}= is for maps, and "{chart}" is none. Drop it.')
        if chart == "curves":
            return curves_figure(fit, labels, ax)
        return calibration_figure(fit, labels, ax if ax is None or isinstance(ax, Axes) else ax[0])
    chosen = chosen_columns(fit, terms, labels)
    slopes_only = not {column for column, _ in chosen} & {"b_const", *MEASURES}
    periods = Periods(fit, time, confidence=confidence, slopes_only=slopes_only)
    colouring, across = Colouring(cmap, scheme, k), len(periods.times)
    canvas, columns = _canvas(fit, periods, extent, overlay), [column for column, _ in chosen]
    others = [column for column in columns if not column.startswith("b_")]
    if significant and others == columns:
        raise InputError(f"significant=True tests coefficients, and {others[0]} is none. Drop it.")
    if confidence and others:
        raise InputError(f"confidence= is for coefficients, and {others[0]} is none. Drop it.")
    rows = [(column, periods.row(column, title, colouring, labels)) for column, title in chosen]
    flat: dict[str, list[Panel]] = {}
    is_free = terms is None and ax is None and len(fit.names) > 1  # to choose what is drawn
    if is_free:
        flat = {column[2:]: row for column, row in rows if is_flat(row)}
        rows = [(column, row) for column, row in rows if column[2:] not in flat]
    if not rows:
        title = labels.column("const", "No slope varies over the map: the local intercept")
        rows = [("b_const", periods.panels("b_const", title, colouring))]
    mapped = [column[2:] for column, _ in rows if column not in others]
    judged, panels = verdicts(fit) if {*mapped, *flat} - {"const"} else {}, []
    if significant:
        _mask_untested(fit, periods, [pair for pair in rows if pair[0] not in others])
    for column, row in rows:
        if column not in others and column[2:] in judged:
            for panel in row:
                panel.title += f": {judged[column[2:]].label}"
        panels += with_ends(row, confidence, colouring) if confidence and ends else row
    if is_free and not (confidence and ends):
        panels += [panel for row in turning_rows(fit, periods, mapped, labels) for panel in row]
    across = 3 if confidence and ends and across < 2 else across
    notes = caption(fit, mapped, flat, judged, labels, confidence)
    notes += ["A term's standard deviation is that over the whole map."] * (DOMINANT in others)
    heading = f"{_heading(columns)} for {labels.response}"
    return draw_sheet(canvas, panels, heading, ax, across, notes)


def _chart(fit: Fit, terms: Any) -> str | None:
    """Return the picture that is asked for, if it is no map. A term of its name comes first."""
    names = [fold(name) for name in ([] if terms is None else name_list("terms", terms))]
    taken = {*map(fold, [*fit.names, *fit.data.terms.levels])}
    charts = [name for name in names if name in {"calibration", "curves"} - taken]
    if charts and len(names) > 1:
        raise InputError(f'"{charts[0]}" is no map. Ask for it in a plot of its own.')
    return charts[0] if charts else None


def _mask_untested(fit: Fit, periods: Periods, rows: list[tuple[str, list[Panel]]]) -> None:
    """The scale stays that of the unmasked map, for comparison."""
    tested, tests = periods.tested_rows(), significance(fit, 0.05, "effective")
    for column, row in rows:
        passed = tests[f"sig_{column[2:]}"].to_numpy()
        for panel, at in zip(row, tested, strict=True):
            panel.blanks[NOT_SIGNIFICANT] = (np.abs(panel.values) > 0) & ~passed[at]


def _canvas(fit: Fit, periods: Periods, extent: Any = None, overlay: Any = None) -> Canvas:
    if extent is not None or overlay is not None:
        return Canvas(periods.geometry, fit.data.space, extent, overlay)
    key = f"canvas {bool(len(periods.times))}"
    if key not in fit.memo:
        fit.memo[key] = Canvas(periods.geometry, fit.data.space)
    return cast(Canvas, fit.memo[key])


def _heading(columns: list[str]) -> str:
    known = MEASURES | {DOMINANT: "The term that matters most"}
    subjects = {known.get(column, "Local coefficients") for column in columns}
    return subjects.pop() if len(subjects) == 1 else "Local results"


def residual_figure(fit: Fit, labels: Labels) -> Figure:
    periods = Periods(fit)
    panels = periods.panels("resid", "observed less fitted", Colouring())
    return draw_sheet(
        _canvas(fit, periods), panels, f"Residuals of {labels.response}", None, len(periods.times)
    )


def selection_figure(fit: Fit, labels: Labels, extent: Any, overlay: Any, time: Any) -> Figure:
    periods = Periods(fit, time, slopes_only=True)
    panels = [
        panel
        for pair in chosen_columns(fit, None, labels)
        for panel in periods.panels(*pair, Colouring())
    ]
    for panel in panels:
        panel.title += f": {percent((np.abs(panel.values) > 0).mean())} of places"
        panel.scale = None
        panel.classes = {
            "selected, negative": (_NEGATIVE, panel.values < 0),
            "selected, positive": (_POSITIVE, panel.values > 0),
        }
    heading = f"Terms selected for {labels.response}"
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
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """Map the result columns of a layer that a fit or a prediction wrote."""
    # Another program may have reordered the columns, so every b_ column counts.
    found = {name: column for name, column in find_results(layer).items() if name in MEASURES}
    found |= {name: name for name in map(str, layer.columns) if name.startswith("b_")}
    known = {name.removeprefix("b_"): name for name in found}
    titles = checked(labels)
    if unknown := [name for name in [*(terms or ()), *titles] if name not in known]:
        if unknown[0] == DOMINANT:
            raise InputError(
                f"{DOMINANT} needs a saved model (fit --save), not a layer of results."
            )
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
    names = [column.removeprefix("b_") for column in chosen]
    panels = [places.panel(known[name], titles.get(name, name), colouring) for name in names]
    return draw_sheet(Canvas(places.geometry, space, extent, overlay), panels, _heading(chosen))
