"""The layers of the web map: each place's look and text at each time, and one legend."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_hex

from geogwen.fitting.outcome import Fit
from geogwen.inference.effects import Measure
from geogwen.inference.table import number
from geogwen.show.captions import is_flat
from geogwen.show.findings import verdicts
from geogwen.show.labels import MEASURES, Labels
from geogwen.show.panels import Colouring, Panel, chosen_columns
from geogwen.show.periods import Periods
from geogwen.show.scale import BLANKS, DOUBTFUL, NO_ESTIMATE, UNCLEAR
from geogwen.show.text import listed, percent
from geogwen.show.turns import turning_rows

UNCLEAR_SIGN = "?"  # follows such a value in a tooltip
_SHADES = 100
_BAR_INCHES = 2.4
# What the script draws over a fill. Where two apply, the later one shows.
_MARKS = {"": "", UNCLEAR: "unclear", DOUBTFUL: "doubtful", NO_ESTIMATE: "none"}
_KEY_FILL = "#ffffff"


class _Row(NamedTuple):
    """A layer's panel at each time, and the words of its legend."""

    panels: list[Panel]
    unit: str
    hint: str = ""
    verdict: str = ""
    stands_alone: bool = True  # One term of a curve or a product says nothing by itself.


def layers(
    fit: Fit, periods: Periods, terms: str | Sequence[str] | None, labels: Labels
) -> dict[str, Any]:
    """Return the layers, and the position of the one to open on."""
    chosen, opening = chosen_columns(fit, terms, labels), 0
    rows = [_row(fit, periods, *pair, labels) for pair in chosen]
    if terms is None:
        pairs = zip(chosen, rows, strict=True)
        varying = [column[2:] for (column, _), row in pairs if not is_flat(row.panels)]
        for panels in turning_rows(fit, periods, varying, labels):
            rows.append(_Row(panels, "Where the local curve turns, in the variable's own units"))
        if not varying and len(fit.names) > 1:
            title = labels.column("const", "local intercept")
            hint = "No effect varies over the map. These differences are what the terms leave."
            rows.append(_row(fit, periods, "b_const", title, labels)._replace(hint=hint))
        telling = [at for at, row in enumerate(rows) if not is_flat(row.panels)]
        opening = max(telling, key=lambda at: _merit(rows[at]), default=len(rows))
        rows.append(_row(fit, periods, "resid", labels.column("resid", "residual"), labels))
    return {"layers": list(map(_layer, rows)), "opening": opening}


def _merit(row: _Row) -> tuple[bool, int]:
    """Rank a layer by how many places have a clear value at the last time."""
    last = row.panels[-1]
    return row.stands_alone, int((~np.any([last.doubtful, *last.blanks.values()], axis=0)).sum())


def _row(fit: Fit, periods: Periods, column: str, title: str, labels: Labels) -> _Row:
    panels = periods.row(column, title, Colouring(), labels)
    response, subject = labels.response, labels.expression(Measure.of(fit).subject)
    if column == "resid":
        hint = f"Orange: higher {subject} than the model expects. Purple: lower."
        return _Row(panels, f"Observed less fitted, in units of {response}", hint)
    if column == "fitted":
        return _Row(panels, f"What the model expects, in units of {response}")
    if not column.startswith("b_"):
        return _Row(panels, MEASURES.get(column, ""))
    term = column.removeprefix("b_")
    linked = f"the {fit.family.scale} of {response}" if fit.family.scale else response
    if not (j := fit.names.index(term)):
        return _Row(panels, f"Level of {linked} when every term is 0")
    parts = fit.data.terms.hierarchy.parts
    tied = [labels.term(fit.names[k + 1]) for k in np.flatnonzero((parts | parts.T)[j - 1])]
    hint = f"Red: more of it goes with higher {subject}. Blue: with lower."
    if tied:
        hint = f"Read it together with {listed(tied)}: none gives an effect alone."
    unit = f"Change in {linked} for one more unit of {labels.term(term)}"
    return _Row(panels, unit, hint, verdicts(fit)[term].label, not tied)


def _layer(row: _Row) -> dict[str, Any]:
    """Return a frame for each time, whose looks are positions in one list of the distinct ones."""
    panels = row.panels
    every = np.vstack([np.c_[np.rint(p.colours()[:, :3] * 255), _marks(p)] for p in panels])
    distinct, looks = np.unique(every, axis=0, return_inverse=True)
    marks = list(_MARKS.values())
    frames = [
        {"looks": packed(own.tolist()), "texts": packed(_texts(panel)), "remark": _remark(panel)}
        for panel, own in zip(panels, looks.reshape(len(panels), -1), strict=True)
    ]
    whole = replace(panels[0], values=np.concatenate([panel.values for panel in panels]))
    return {
        "name": whole.title,
        "verdict": row.verdict,
        "unit": row.unit,
        "hint": row.hint,
        "looks": [[to_hex(look[:3] / 255), marks[int(look[3])]] for look in distinct],
        "frames": frames,
        "intervals": bool(whole.ends),
        "key": _key(panels),
        "bar": _bar(whole),
    }


def packed(values: list[Any]) -> Any:
    """Return a value for each place, or just the one that they all have."""
    return values[0] if len(set(values)) == 1 else values


def _remark(panel: Panel) -> str:
    """Say what the colours do not: that there is just one value, or that most are unclear."""
    unclear = float(np.mean(panel.blanks.get(UNCLEAR, False)))
    warning = f"{UNCLEAR} in {percent(unclear)} of places" if unclear > 0.5 else ""
    return "; ".join(filter(None, [panel.remark(), warning]))


def _marks(panel: Panel) -> np.ndarray:
    marked, marks = panel.blanks | {DOUBTFUL: panel.doubtful}, np.zeros(len(panel.values))
    for code, label in enumerate(_MARKS):
        marks[marked.get(label, False)] = code
    return marks


def _classes(panel: Panel) -> dict[str, tuple[str, np.ndarray]]:
    """Return the fill and the places of each class, and of each reason for showing no value."""
    blanks = {label: (BLANKS[label], chosen) for label, chosen in panel.blanks.items()}
    return {label: (look.fill, at) for label, (look, at) in (panel.classes | blanks).items()}


def _texts(panel: Panel) -> list[str]:
    texts, classes = list(map(number, panel.values)), _classes(panel)
    _, unclear = classes.pop(UNCLEAR, ("", np.zeros(0)))
    for label, (_, chosen) in classes.items():
        for at in np.flatnonzero(chosen):
            texts[at] = label
    if panel.ends:
        low, high = panel.ends
        for at in np.flatnonzero(~np.isnan(low)):
            texts[at] += f" ({number(low[at])} to {number(high[at])})"
    for at in np.flatnonzero(unclear):
        texts[at] += f"\u00a0{UNCLEAR_SIGN}"
    return texts


def _key(panels: list[Panel]) -> list[tuple[str, tuple[str, str]]]:
    """Return the label and look of each class that occurs at any time."""
    key = {}
    for panel in panels:
        classes = _classes(panel) | {DOUBTFUL: (_KEY_FILL, panel.doubtful)}
        for label, (fill, chosen) in classes.items():
            if chosen.any():
                key[label] = fill, _MARKS.get(label, "")
    return list(key.items())


def _bar(panel: Panel) -> dict[str, Any] | None:
    if (scale := panel.scale) is None or panel.remark():
        return None
    low, high = scale.ends
    ticks, texts = scale.ticks(_BAR_INCHES, panel.whole_numbers)
    marks = np.array(ticks)
    shares = (marks - low) / (high - low) if panel.whole_numbers else scale.norm(marks)
    shades = scale.colours((np.arange(_SHADES) + 0.5) / _SHADES)
    return {
        "shades": list(map(to_hex, shades)),
        "ticks": list(zip(np.asarray(shares).tolist(), texts, strict=True)),
    }
