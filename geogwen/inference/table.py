"""Tables of results, which keep their digits and their text on a screen, in LaTeX and in Excel."""

import re
from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from geogwen.files.writing import defused


def number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"


def probability(p: float) -> str:
    return "-" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


class Table(pd.DataFrame):
    """A DataFrame that shows three digits of each number, and says what its rows mean."""

    @property
    def _constructor(self) -> type["Table"]:
        return Table  # A part of a table, or a renamed one, has no sentences.

    def sentences(self) -> list[str]:
        return []

    def _formats(self, below: str = "<") -> dict[str, Any]:
        def of_p(p: float) -> str:
            return probability(p).replace("<", below)

        formatters: dict[Any, Callable[[float], str]] = {
            name: of_p
            for name, kind in self.dtypes.items()
            if kind.kind == "f" and re.fullmatch("p|p_(nonzero|varying|changing)", str(name))
        }
        return {"formatters": formatters, "float_format": number, "na_rep": "-"}

    def __repr__(self) -> str:
        return "\n".join([self.to_string(**self._formats()), "", *self.sentences()]).rstrip()

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(sentence)}</li>" for sentence in self.sentences())
        table = self.to_html(**self._formats())
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<ul>{items}</ul></div>'

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """As in pandas, but text is escaped and numbers are as printed, unless you say not."""
        usual = {"escape": True} | self._formats("$<$")
        if "float_format" in options:
            del usual["formatters"]
        return super().to_latex(buf, **usual | options)

    def to_excel(self, *arguments: Any, **options: Any) -> None:
        """As in pandas, but text that a spreadsheet would run as a formula stays text."""
        self._defused().to_excel(*arguments, **options)

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        """As in pandas, but text that a spreadsheet would run as a formula stays text."""
        return self._defused().to_csv(*arguments, **options)

    def _defused(self) -> pd.DataFrame:
        return pd.DataFrame(self).map(defused).rename(index=defused, columns=defused)
