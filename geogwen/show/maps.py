"""Small multiples of coefficients, selection and residuals."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import geopandas as gpd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from geogwen.errors import InputError, suggest
from geogwen.fitting.outcome import Fit
from geogwen.geo.space import choose_space
from geogwen.inference.significance import significance
from geogwen.prepare.columns import find_column, to_numbers
from geogwen.prepare.options import name_list
from geogwen.show.canvas import Canvas
from geogwen.show.scale import BLANKS, NO_ESTIMATE, NOT_SELECTED, NOT_SIGNIFICANT, Scale, diverging
from geogwen.show.summary import number, percent

_NEGATIVE, _POSITIVE = "#3b7fb9", "#cf5246"


class Panel(NamedTuple):
    title: str
    values: np.ndarray
    blanks: dict[str, np.ndarray]  # the places that show no value, by the reason
    scale: Scale | None


def chosen_terms(fit: Fit, terms: str | Sequence[str] | None) -> list[int]:
    """Return the positions of the coefficients to map: by default, all but the intercept."""
    if terms is None:
        return list(range(1, len(fit.names))) or [0]
    names = name_list("terms", terms)
    if not names:
        raise InputError("terms= is empty. Name a term, or leave it out for all of them.")
    return [j for name in names for j in fit.data.terms.coefficients(name, "terms")]


def term_title(fit: Fit, j: int) -> str:
    if bandwidths := fit.surface.description.bandwidths:
        return f"{fit.names[j]} ({fit.describe_bandwidth(bandwidths[j])})"
    return fit.names[j]


def _canvas(fit: Fit) -> Canvas:
    return Canvas(fit.data.layer.geometry, fit.data.space, fit.tables.coefficients)


def coefficient_figure(
    fit: Fit,
    terms: str | Sequence[str] | None,
    ax: Axes | Sequence[Axes] | None,
    cmap: str | Colormap | None,
    scheme: str | None,
    k: int,
    significant: bool,
) -> Figure:
    positions, canvas = chosen_terms(fit, terms), _canvas(fit)
    tests = significance(fit, 0.05, "effective") if significant else None
    panels = []
    for j in positions:
        values = fit.tables.coefficients[canvas.rows, j]
        # The scale is that of the unmasked map, so that the two can be compared.
        panel = _coefficient_panel(term_title(fit, j), values, cmap, scheme, k)
        if tests is not None:
            passed = tests[f"sig_{fit.names[j]}"].to_numpy()[canvas.rows]
            panel.blanks[NOT_SIGNIFICANT] = (np.abs(values) > 0) & ~passed
        panels.append(panel)
    return _value_maps(canvas, panels, f"Local coefficients for {fit.data.terms.response.text}", ax)


def layer_figure(
    layer: gpd.GeoDataFrame, terms: list[str] | None, cmap: str | None, scheme: str | None
) -> Figure:
    """Map the ``b_`` columns of a layer that a fit or a prediction wrote."""
    known = [name[2:] for name in map(str, layer.columns) if name.startswith("b_")]
    if not known:
        raise InputError("The layer has no b_ columns. Give a saved model, or a layer of results.")
    if unknown := [name for name in terms or () if name not in known]:
        raise InputError(f"The layer has no term {unknown[0]!r}. {suggest(unknown[0], known)}")
    names = terms or [name for name in known if name != "const"] or known
    values = np.column_stack([to_numbers(find_column(layer, f"b_{name}")) for name in names])
    space = choose_space(layer.geometry, "auto" if layer.crs else "planar")
    canvas = Canvas(layer.geometry, space, values)
    panels = [
        _coefficient_panel(name, column, cmap, scheme, 5)
        for name, column in zip(names, values[canvas.rows].T, strict=True)
    ]
    return _value_maps(canvas, panels, "Local coefficients", None)


def _coefficient_panel(
    title: str, values: np.ndarray, cmap: str | Colormap | None, scheme: str | None, k: int
) -> Panel:
    blanks = {NOT_SELECTED: values == 0, NO_ESTIMATE: np.isnan(values)}
    return Panel(title, values, blanks, diverging(values[np.abs(values) > 0], cmap, scheme, k))


def residual_figure(fit: Fit) -> Figure:
    canvas, data = _canvas(fit), fit.data
    residuals = data.y - fit.tables.mean * data.size
    place = np.unique(np.nan_to_num(data.coords), axis=0, return_inverse=True)[1].ravel()
    counts = np.bincount(place, np.isfinite(residuals))
    means = np.bincount(place, np.nan_to_num(residuals)) / np.where(counts > 0, counts, np.nan)
    values = means[place[canvas.rows]]
    title = "observed less fitted" + ", mean at each place" * bool(counts.max() > 1)
    scale = diverging(values[np.isfinite(values)])
    panel = Panel(title, values, {NO_ESTIMATE: np.isnan(values)}, scale)
    return _value_maps(canvas, [panel], f"Residuals of {data.terms.response.text}", None)


def _value_maps(
    canvas: Canvas,
    panels: list[Panel],
    heading: str,
    given: Any,
) -> Figure:
    if given is None:
        figure, axes = canvas.panels(len(panels), bar=True)
        figure.suptitle(heading, fontsize=13, parse_math=False)
    else:
        axes = list(np.ravel(given))
        if len(axes) != len(panels):
            raise InputError(
                f"There are {len(panels)} terms to map, but {len(axes)} axes. Give an ax for each, "
                'or choose terms: plot("name", ax=ax).'
            )
        figure = cast(Figure, axes[0].figure.figure)  # A subfigure's figure is the whole one.
    present = set()
    for ax, (title, values, blanks, scale) in zip(axes, panels, strict=True):
        canvas.frame(ax, title)
        for label, chosen in blanks.items():
            canvas.fill(ax, chosen, np.tile(to_rgba(BLANKS[label][0]), (len(values), 1)), label)
            present |= {label} if chosen.any() else set()
        if scale is not None:
            canvas.fill(
                ax, ~np.any(list(blanks.values()), axis=0), scale.rgba(np.nan_to_num(values))
            )
        known = np.unique(values[np.isfinite(values)])
        if scale is not None and len(known) > 1:
            _colour_bar(ax, scale)
        else:
            remark = f"{number(known[0])} everywhere" if known.any() else "selected nowhere"
            remark = remark if len(known) else NO_ESTIMATE
            ax.text(0.5, -0.05, remark, ha="center", va="center", transform=ax.transAxes, size=9)
    entries = [(label, *look) for label, look in BLANKS.items() if label in present]
    canvas.legend(figure if given is None else axes[-1], entries)
    return figure


def _colour_bar(ax: Axes, scale: Scale) -> None:
    breaks = scale.norm.boundaries if isinstance(scale.norm, BoundaryNorm) else None
    bar = ax.figure.colorbar(
        ScalarMappable(scale.norm, scale.colours),
        cax=ax.inset_axes((0.1, -0.06, 0.8, 0.035)),
        orientation="horizontal",
        extend=scale.extend,
        ticks=MaxNLocator(4, symmetric=True) if breaks is None else breaks,
        format=FuncFormatter(lambda value, _: number(value).replace("-", "\u2212")),
    )
    bar.ax.tick_params(labelsize=8, length=2, labelrotation=0 if breaks is None else 40)
    bar.ax.spines["outline"].set_linewidth(0.4)


def selection_figure(fit: Fit) -> Figure:
    canvas, positions = _canvas(fit), chosen_terms(fit, None)
    figure, axes = canvas.panels(len(positions), bar=False)
    figure.suptitle(f"Terms selected for {fit.data.terms.response.text}", size=13, parse_math=False)
    looks: dict[str, tuple[str, str | None]] = {
        "selected, negative": (_NEGATIVE, None),
        "selected, positive": (_POSITIVE, None),
    } | BLANKS
    present = set()
    for ax, j in zip(axes, positions, strict=True):
        values = fit.tables.coefficients[canvas.rows, j]
        canvas.frame(ax, f"{term_title(fit, j)}: {percent((np.abs(values) > 0).mean())} of places")
        labels = ["selected, negative", "selected, positive", NOT_SELECTED, NO_ESTIMATE]
        for label, chosen in zip(
            labels, [values < 0, values > 0, values == 0, np.isnan(values)], strict=True
        ):
            colours = np.tile(to_rgba(looks[label][0]), (len(values), 1))
            canvas.fill(ax, chosen, colours, label if label in BLANKS else "")
            present |= {label} if chosen.any() else set()
    canvas.legend(figure, [(label, *look) for label, look in looks.items() if label in present])
    return figure
