"""Tables of results, which keep their digits and their text on a screen, in LaTeX and in Excel."""

import re
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geogwen.files.writing import defused, refuse_control_characters

_P_VALUES = re.compile("p|p_(nonzero|varying|changing)")
_MOST_ROWS = 250  # More than a model has terms.


def number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"


def probability(p: float) -> str:
    return "-" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _typeset(line: str) -> str:
    """Escape what pandas leaves: < and >, and a first [ or *, which the row above would take."""
    if " & " not in line:
        return line
    return "{}" * line.startswith(("[", "*")) + re.sub("[<>]", r"$\g<0>$", line)


class Table(pd.DataFrame):
    """A DataFrame that shows three digits of each number, and says what its rows mean."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table  # A part of a table, or a renamed one, has no sentences.

    def sentences(self) -> list[str]:
        return []

    def _formats(self) -> dict[str, Any]:
        tests = [name for name in self.select_dtypes(float) if _P_VALUES.fullmatch(str(name))]
        return {
            "formatters": dict.fromkeys(tests, probability),
            "float_format": number,
            "na_rep": "-",
        }

    def __repr__(self) -> str:
        return "\n".join(
            [self.to_string(max_rows=_MOST_ROWS, **self._formats()), "", *self.sentences()]
        ).rstrip()

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(sentence)}</li>" for sentence in self.sentences())
        table = self.to_html(max_rows=_MOST_ROWS, **self._formats())
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<ul>{items}</ul></div>'

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """As in pandas, but text is escaped and numbers are as printed, unless you say not."""
        usual = {"escape": True} | (
            {"na_rep": "-"} if "float_format" in options else self._formats()
        )
        encoding = options.pop("encoding", None) or "utf-8"
        text: str = super().to_latex(**usual | options)
        if (usual | options)["escape"]:
            text = "".join(map(_typeset, text.splitlines(keepends=True)))
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
        else:
            Path(buf).expanduser().write_text(text, encoding)
        return None

    def to_excel(self, *arguments: Any, **options: Any) -> None:
        """As in pandas, but text that a spreadsheet would run as a formula stays text."""
        refuse_control_characters([*self.index, *self.columns, *self.to_numpy().flat], "A workbook")
        self._defused().to_excel(*arguments, **options)

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        """As in pandas, but text that a spreadsheet would run as a formula stays text."""
        return self._defused().to_csv(*arguments, **options)

    def _defused(self) -> pd.DataFrame:
        return pd.DataFrame(self).map(defused).rename(index=defused, columns=defused)
