"""The outcome against each variable that bends, or whose effect depends on another."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from geogwen.errors import InputError
from geogwen.fitting.original_units import inverse_of
from geogwen.fitting.outcome import Fit
from geogwen.inference.profiles import Profile, bending, products
from geogwen.inference.variables import Variable
from geogwen.show.canvas import new_figure
from geogwen.show.curve_words import rounded
from geogwen.show.fonts import supply_fonts
from geogwen.show.labels import Labels

# Okabe and Ito's colours, which also differ in lightness.
_INKS = ["#1f5c9e", "#e69f00", "#009e73", "#a8325e", "#56b4e9", "#5a3a10", "#7d7d7d"]
_ACROSS, _BARS = 3, 30
_BAR_HEIGHT = 0.13  # Of the axes.


class Line(NamedTuple):
    """The mean outcome if every row had each value of the grid, and its 95% band."""

    grid: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def line(fit: Fit, profile: Profile) -> Line:
    rows, at, undo = fit.data.rows, profile.rows, _units(fit)[0]
    # A measurement keeps its own error, so that undoing a logarithm gives a mean.
    own = rows.y if fit.family.is_gaussian else fit.family.link(fit.tables.mean[fit.data.positions])
    margins = profile.margins(fit, profile.weights)[:, None]
    mean, *ends = (
        np.average(undo(own[at] + profile.changes + shift), axis=1, weights=rows.mass[at])
        for shift in (0, -margins, margins)
    )
    return Line(profile.grid, mean, np.minimum(*ends), np.maximum(*ends))


def _units(fit: Fit) -> tuple[Callable[[np.ndarray], np.ndarray], Any]:
    """Return what turns a linear predictor into the outcome, and the outcome's expression."""
    response = fit.data.terms.response
    if not fit.family.is_gaussian:
        return fit.family.mean, response
    try:
        return inverse_of(response)
    except InputError:
        return np.positive, response


def curves_figure(fit: Fit, labels: Labels, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    panels = [(one, None) for one in bending(fit)] + [(one.variable, one) for one in products(fit)]
    if not panels:
        raise InputError(
            "This model has no curves or products: every effect is a straight line. To give a "
            "term a curve, write s(x) in the formula."
        )
    axes = _axes(len(panels), ax)
    size = fit.options.trials or fit.options.exposure
    outcome = labels.expression(_units(fit)[1]) + (f" / {labels.column(size)}" if size else "")
    for own, (variable, product) in zip(axes, panels, strict=True):
        givens = [(product.other, value) for value in product.values] if product else [None]
        for given, ink in zip(givens, _INKS, strict=False):
            name = given and rounded(given[1], given[0])
            _draw(own, line(fit, Profile.of(fit, variable, given)), ink, name)
        _dress(own, variable)
        own.set_xlabel(labels.column(variable.name), parse_math=False)
        own.set_ylabel(outcome, parse_math=False)
        texts = [own.xaxis.label, own.yaxis.label, *own.get_xticklabels()]
        if product:
            legend = own.legend(title=labels.column(product.other.name), frameon=False, fontsize=9)
            texts += [legend.get_title(), *legend.get_texts()]
        for text in texts:
            text.set_parse_math(False)
        supply_fonts(texts)
    figure = axes[0].figure.figure
    if ax is None:
        note = (
            "Each line is the mean outcome if every row had that value. Its band is the 95% "
            "interval of its shape. Grey bars show where the rows are."
        )
        figure.supxlabel(note, fontsize=9, color="0.3", wrap=True)
    return figure


def _axes(count: int, given: Axes | Sequence[Axes] | None) -> list[Axes]:
    if given is not None:
        axes = [given] if isinstance(given, Axes) else list(np.ravel(np.array(given, object)))
        if len(axes) != count:
            raise InputError(f"There are {count} curves to draw, but ax= has {len(axes)} axes.")
        return axes
    across = 2 if count == 4 else min(count, _ACROSS)
    down = -(-count // across)
    figure = new_figure(max(3.9 * across, 5.2), 3.2 * down + 0.6)
    axes = [figure.add_subplot(down, across, 1)]
    # One scale shows which variable matters more.
    return axes + [figure.add_subplot(down, across, i + 1, sharey=axes[0]) for i in range(1, count)]


def _draw(ax: Axes, found: Line, ink: str, name: str | None) -> None:
    # A legend leaves out any label that starts with an underscore.
    name = name and f" {name}"
    if len(found.grid) < 3 or found.grid.dtype.kind == "U":
        ax.plot(found.grid, found.mean, "o:", color=ink, label=name)
        ax.vlines(found.grid, found.lower, found.upper, ink)
        return
    ax.fill_between(found.grid, found.lower, found.upper, color=ink, alpha=0.2, lw=0)
    ax.plot(found.grid, found.mean, color=ink, lw=1.8, label=name)


def _dress(ax: Axes, variable: Variable) -> None:
    """Add the data's spread under the lines, and plain numbers on the axes."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_ymargin(0.22)
    plain = FuncFormatter(lambda value, _: f"{round(value, 12) + 0.0:,.12g}")
    ax.yaxis.set_major_formatter(plain)
    if variable.levels:
        return
    values, grid = variable.values, np.asarray(ax.lines[0].get_xdata())
    low, high = grid[[0, -1]]
    values = values[(values >= low) & (values <= high)]
    if variable.is_logged:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
        ax.xaxis.set_minor_formatter(NullFormatter())
    if not variable.is_logged or high < 5 * low:
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=not (values % 1).any()))
    is_year = 1000 < low < high < 2500
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}") if is_year else plain)
    if np.isin(values, grid).all():
        at, counts = np.unique(values, return_counts=True)
        starts, widths = at - (half := np.diff(at).min() / 6), 2 * half
    else:
        edges = (np.geomspace if variable.is_logged else np.linspace)(low, high, _BARS + 1)
        counts, starts, widths = np.histogram(values, edges)[0], edges[:-1], np.diff(edges)
    heights = _BAR_HEIGHT * counts / counts.max()
    for start, width, height in np.broadcast(starts, widths, heights):
        ax.axvspan(start, start + width, 0, height, color="0.82", lw=0, zorder=0)
