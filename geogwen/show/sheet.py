"""Panels laid out on a figure, with their titles, colour bars and one legend."""

import math
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from geogwen.errors import InputError
from geogwen.show.canvas import Canvas, cell_inches, new_figure, without_ticks
from geogwen.show.fonts import supply_fonts
from geogwen.show.insets import sides
from geogwen.show.panels import Panel
from geogwen.show.scale import BLANKS, DOUBT_LOOK, DOUBTFUL, Look
from geogwen.show.view import DOUBT_INK, HATCH_INK, dot_look, line_look

INSET = "inset of a remote part"
# All in inches, so that titles and colour bars line up whatever the maps hold.
_PANEL, _LONE_PANEL, _GUTTER, _BAR, _LINE = 3.3, 6.2, 0.25, 0.52, 0.17
_NOTE_WIDTH = 6.6
_TITLE_SIZE, _SMALL_SIZE, _NOTE_SIZE, _NOTE_SPACING = 11, 8.5, 9.5, 1.4


def draw_sheet(
    canvas: Canvas,
    panels: list[Panel],
    heading: str,
    given: Any = None,
    across: int = 1,
    notes: Sequence[str] = (),
) -> Figure:
    """Draw the panels in the `given` axes, or on a new figure with the `notes` at its foot.

    `across` > 1 sets the number of columns.
    """
    key = _key(canvas, panels)
    if given is None:
        figure, axes = _lay_out(canvas, panels, heading, key, across, notes)
    else:
        axes = list(np.ravel(given))
        if len(axes) != len(panels):
            raise InputError(
                f"There are {len(panels)} terms to map, but {len(axes)} axes. Give an ax for each, "
                'or choose terms: plot("name", ax=ax).'
            )
        figure = cast(Figure, axes[0].figure.figure)  # A subfigure's figure is the whole one.
    with rc_context({"hatch.linewidth": 0.45}):
        _add_titles(axes, panels)
        for ax, panel in zip(axes, panels, strict=True):
            # The panels of one sheet share a scale, so one bar serves.
            scale_bar = given is not None or ax is axes[0]
            canvas.draw(ax, panel.colours(), panel.blanks, panel.doubtful, scale_bar)
            _add_bar(ax, panel)
        _add_legend(figure if given is None else axes[-1], canvas, key, notes)
    hosts: list[Any] = [figure] if given is None else axes
    supply_fonts(_visible_texts(hosts))
    return figure


def _visible_texts(artists: list[Artist]) -> Iterator[Text]:
    for artist in artists:
        if isinstance(artist, Text):
            yield artist
        elif artist.get_visible():
            yield from _visible_texts(artist.get_children())


def _key(canvas: Canvas, panels: list[Panel]) -> dict[str, Look]:
    """Return the look of everything that is on the maps and on no colour bar."""
    found = [(label, *pair) for panel in panels for label, pair in panel.classes.items()]
    for label, look in BLANKS.items():
        found += [(label, look, panel.blanks[label]) for panel in panels if label in panel.blanks]
    found += [(DOUBTFUL, DOUBT_LOOK, panel.doubtful) for panel in panels]
    present = {label for label, _, chosen in found if (chosen & canvas.visible).any()}
    key = {label: look for label, look, _ in found if label in present}
    return key | ({INSET: Look("none")} if len(canvas.views) > 1 else {})


def _wrapped(text: str, inches: float, size: float, indent: str = "") -> str:
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    letters = max(int(inches * 72 / (size * (0.56 + 0.44 * wide / max(len(text), 1)))), 8)
    return text if len(text) <= letters else textwrap.fill(text, letters, subsequent_indent=indent)


def _title(panel: Panel, inches: float) -> str:
    """A title that needs two lines breaks before its verdict."""
    name, colon, verdict = panel.title.rpartition(": ")
    if not colon or _wrapped(panel.title, inches, _TITLE_SIZE) == panel.title:
        return _wrapped(panel.title, inches, _TITLE_SIZE)
    return "\n".join(_wrapped(part, inches, _TITLE_SIZE) for part in (f"{name}:", verdict))


def _lines(texts: list[str], inches: float, size: float) -> int:
    return max(len(_wrapped(text, inches, size).splitlines()) for text in texts)


def _key_columns(key: dict[str, Look], inches: float) -> int:
    widths = [0.65 + 0.068 * len(label) for label in key]
    return max(len(key) if sum(widths) < inches else int(inches / max(widths)), 1)


def _foot(notes: Sequence[str], width: float) -> tuple[str, float]:
    """Return the notes as they are set on a sheet of this width, and the inches that they take."""
    text = "\n".join(_wrapped(note, width - 2 * _GUTTER, _NOTE_SIZE, "    ") for note in notes)
    lines = len(text.splitlines())
    return text, (0.15 + lines * _NOTE_SIZE * (_NOTE_SPACING + 0.1) / 72) * bool(lines)


def _lay_out(
    canvas: Canvas,
    panels: list[Panel],
    heading: str,
    key: dict[str, Look],
    fixed: int,
    notes: Sequence[str],
) -> tuple[Figure, list[Axes]]:
    count, (across, up) = len(panels), sides(canvas.frame)
    aspect = float(np.clip(up / across, 0.2, 1.5))
    most = 4 if aspect > 1 or count > 9 else 2 if count == 4 else 3  # Tall maps fit more to a row.
    columns = fixed if fixed > 1 else math.ceil(count / math.ceil(count / most))
    rows = math.ceil(count / columns)
    cell = _LONE_PANEL / max(aspect, 1) if count == 1 else _PANEL * (1.3 if columns == 2 else 1)
    cell *= min(4.5 / columns, 1)
    tall = cell * aspect
    if notes:  # A sheet of one narrow map would break every line.
        cell = max(cell, _NOTE_WIDTH / columns)
    width = (cell + _GUTTER) * columns + _GUTTER
    text, under = _foot(notes, width)
    heading = _wrapped(heading, width - 2 * _GUTTER, 13)
    above = 0.14 + 0.2 * max(len(_title(panel, cell).splitlines()) for panel in panels)
    above += _LINE * _lines([panel.subtitle for panel in panels], cell, _SMALL_SIZE)
    below = _BAR if any(not panel.classes for panel in panels) else 0.1
    entries = sum(_lines([label], width - 1, _SMALL_SIZE) for label in key)
    foot = under + 0.1 + 0.2 * math.ceil(entries / _key_columns(key, width))
    head = 0.15 + 0.23 * len(heading.splitlines())
    height = head + rows * (above + tall + below) + foot
    figure = new_figure(width, height, laid_out=True)
    figure.suptitle(heading, y=1 - 0.12 / height, fontsize=13, parse_math=False)
    if text:
        look: dict[str, Any] = {"size": _NOTE_SIZE, "linespacing": _NOTE_SPACING, "va": "top"}
        figure.text(_GUTTER / width, (under - 0.05) / height, text, parse_math=False, **look)
    grid = figure.add_gridspec(
        rows,
        columns,
        left=_GUTTER / width,
        right=1 - _GUTTER / width,
        top=1 - (head + above) / height,
        bottom=(foot + below) / height,
        wspace=_GUTTER / cell,
        hspace=(above + below) / tall,
    )
    return figure, [without_ticks(figure.add_subplot(grid[i])) for i in range(count)]


def _add_titles(axes: list[Axes], panels: list[Panel]) -> None:
    inches = min(cell_inches(ax)[0] for ax in axes) + 0.1
    lines = _lines([panel.subtitle for panel in panels], inches, _SMALL_SIZE)
    pad = 5 + 72 * _LINE * lines
    for ax, panel in zip(axes, panels, strict=True):
        # With y given, matplotlib lifts no title above the others to clear what lies under it.
        ax.set_title(_title(panel, inches), fontsize=_TITLE_SIZE, y=1.0, pad=pad, parse_math=False)
        if panel.subtitle:
            subtitle = _wrapped(panel.subtitle, inches, _SMALL_SIZE)
            _annotate(ax, subtitle, 1, pad - 5, color="#4d4d4d")


def _annotate(ax: Axes, text: str, edge: int, points: float, color: str = "black") -> None:
    ax.annotate(
        text,
        (0.5, edge),
        (0, points),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="center",
        va="top",
        size=_SMALL_SIZE,
        color=color,
        parse_math=False,
    )


def _add_bar(ax: Axes, panel: Panel) -> None:
    """Add the colour bar, or words where there is nothing to tell apart."""
    if remark := panel.remark():
        _annotate(ax, remark, 0, -8)
    if remark or panel.scale is None or not panel.has_bar:
        return
    # The bar is placed in inches from the middle of the map's lower edge.
    length = min(0.8 * cell_inches(ax)[0], 4)
    origin = ax.figure.dpi_scale_trans + ScaledTranslation(0.5, 0, cast(Any, ax.transAxes))
    bar = ax.figure.colorbar(
        ScalarMappable(panel.scale.norm, panel.scale.colours),
        cax=ax.inset_axes((-length / 2, -0.17, length, 0.1), transform=origin),
        orientation="horizontal",
        extend=cast(Any, panel.scale.extend),
        extendfrac=0.035,
    )
    ticks, texts = panel.scale.ticks(length, panel.whole_numbers)
    crowded = sum(map(len, texts)) > 11 * length or max(map(len, texts)) * len(texts) > 15 * length
    bar.set_ticks(ticks, labels=texts)
    bar.minorticks_off()
    bar.ax.yaxis.set_visible(False)
    turn = 30 if crowded and panel.scale.breaks is not None else 0
    bar.ax.tick_params(labelsize=7 if turn else 8, length=2, pad=2, labelrotation=turn)
    bar.ax.spines["outline"].set_linewidth(0.4)


def _add_legend(
    host: Figure | Axes, canvas: Canvas, key: dict[str, Look], notes: Sequence[str]
) -> None:
    """Add the key under a figure, or in a corner of a user's axes."""
    if not key:
        return
    inches = host.get_figwidth() if isinstance(host, Figure) else cell_inches(host)[0]
    handles = [_symbol(canvas, label, look) for label, look in key.items()]
    options: dict[str, Any] = {"loc": "upper right", "fontsize": 8}
    if isinstance(host, Figure):
        options = {"loc": "lower center", "frameon": False, "columnspacing": 1.5}
        options |= {"ncols": _key_columns(key, inches), "fontsize": _SMALL_SIZE}
        options["bbox_to_anchor"] = 0.5, _foot(notes, inches)[1] / host.get_figheight()
    # Given the names at once, a legend would drop one that starts with _, and parse one with $.
    legend = host.legend(handles, ["-"] * len(key), **options)
    for text, label in zip(legend.get_texts(), key, strict=True):
        text.set(text=_wrapped(label, inches - 1, _SMALL_SIZE), parse_math=False)


def _symbol(canvas: Canvas, label: str, look: Look) -> Artist:
    main, doubt = canvas.views[0], label == DOUBTFUL
    if main.has_areas or label == INSET or not (main.has_dots or label in BLANKS or doubt):
        return Patch(
            facecolor=look.fill,
            hatch=look.hatch,
            edgecolor=DOUBT_INK if doubt else HATCH_INK,
            lw=0.5,
        )
    if not main.has_dots:
        dashes = "dotted" if doubt else line_look(label)
        return Line2D([], [], color=DOUBT_INK if doubt else HATCH_INK, ls=dashes, lw=0.9)
    if doubt:
        return Line2D([], [], ls="", marker=(2, 2, -45), ms=9, color=DOUBT_INK, mew=0.8)
    marker, share = dot_look(label)
    return Line2D(
        [], [], ls="", marker=marker, ms=8 * share**0.5, mfc=look.fill, mec="#00000070", mew=0.4
    )
