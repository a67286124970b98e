"""The curve of the bandwidth search."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.inference.table import number
from geogwen.show.canvas import new_figure
from geogwen.show.fonts import supply_fonts
from geogwen.show.labels import Labels
from geogwen.show.panels import term_title
from geogwen.show.summary import CRITERIA


def search_figure(fit: Fit, labels: Labels) -> Figure:
    if fit.search.empty:
        raise InputError("There was no search. Leave bandwidth= out, or give a list of candidates.")
    kind, surface = fit.options.bandwidth_type, fit.surface.description
    unit, label = 1, {"neighbors": "neighbours", "distance": "layer units"}.get(kind, kind)
    if kind == "distance" and fit.data.space.in_metres:
        unit, label = 1000, "km"
    if surface.bandwidth is None:
        parts = [(j, fit.search[fit.search["term"] == name]) for j, name in enumerate(fit.names)]
        panels = [
            (term_title(fit, j, labels), t, surface.bandwidths[j]) for j, t in parts if len(t)
        ]
    else:
        title = f"Chosen: {fit.describe_bandwidth(surface.bandwidth)}"
        spans = np.broadcast_to(fit.search.get("time_bandwidth", np.nan), len(fit.search))
        own = np.isnan(spans) if np.isnan(spans).any() else spans == surface.span
        panels = [(title, fit.search[own], surface.bandwidth)]
    in_time = "time_bandwidth" in fit.search and fit.search["time_bandwidth"].nunique() > 1
    columns = min(len(panels) + in_time, 3)
    rows = -(-(len(panels) + in_time) // columns)
    figure = new_figure(max((5 if in_time else 3.6) * columns, 6.4), max(2.8 * rows, 4))
    for i, (title, table, chosen) in enumerate(panels):
        ax = figure.add_subplot(rows, columns, i + 1)
        table = table[np.isfinite(table["score"])]
        for linear, curve in table.groupby("local_linear"):
            style = ("s-", "#d9822b", "linear") if linear else ("o-", "#3d5a80", "constant")
            x, y = curve["bandwidth"] / unit, curve["score"]
            ax.plot(x, y, style[0], color=style[1], ms=3, lw=1.2, label=f"locally {style[2]}")
        if np.isfinite(chosen):
            ax.axvline(chosen / unit, color="0.3", lw=0.8, ls="--")
        _limit_scores(ax, table["score"].to_numpy())
        ax.set(xscale="log", xlabel=f"bandwidth ({label})", ylabel=CRITERIA[fit.options.criterion])
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set_title(title, fontsize=11, parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
        if i == 0 and len(table):
            ax.legend(frameon=False)
    if in_time:
        _draw_spans(fit, figure.add_subplot(rows, columns, len(panels) + 1))
    supply_fonts(ax.title for ax in figure.axes)
    return figure


def _draw_spans(fit: Fit, ax: Axes) -> None:
    """Draw the best score at each bandwidth in time. They run from 0 to infinity, so are ranked."""
    scores = fit.search.groupby("time_bandwidth")["score"].min().replace(np.inf, np.nan)
    ax.plot(scores.to_numpy(), "o-", color="#3d5a80", ms=3, lw=1.2)
    ax.axvline(list(scores.index).index(fit.span), color="0.3", lw=0.8, ls="--")
    ax.set_xticks(range(len(scores)), map(fit.describe_span, scores.index), rotation=35, ha="right")
    ax.set_title(f"In time: {fit.describe_span(fit.span or 0.0)}", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)


def _limit_scores(ax: Axes, scores: np.ndarray) -> None:
    """Keep a few terrible candidates from flattening the part of the curve that matters."""
    if len(scores) > 3:
        low, bulk = np.quantile(scores, [0, 0.8])
        if low < bulk and scores.max() > low + 4 * (bulk - low):
            ax.set_ylim(low - 0.15 * (bulk - low), low + 4 * (bulk - low))
