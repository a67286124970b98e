"""Sections of words and small tables, which print as text and show as HTML."""

import textwrap
from collections.abc import Callable
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from geogwen.inference.table import Table, number


class Section(NamedTuple):
    title: str
    table: pd.DataFrame | None  # of text; a table with one unnamed column is a list of facts
    remarks: list[str]

    def text(self) -> str:
        lines = [self.title, "-" * len(self.title)]
        if self.table is not None and list(self.table.columns) == [""]:
            width = max(map(len, self.table.index)) + 2
            lines += [f"{name:<{width}}{value}" for name, value in self.table[""].items()]
        elif self.table is not None:
            widths = [max(len(name), 7) + 2 for name in self.table]
            lines.append(self.table.to_string(col_space=dict(zip(self.table, widths, strict=True))))
        return "\n".join(lines + [textwrap.fill(remark, 96) for remark in self.remarks])

    def html(self) -> str:
        table = ""
        if self.table is not None:
            facts = list(self.table.columns) == [""]
            with pd.option_context("display.max_colwidth", None):
                table = self.table.to_html(header=not facts, border=0, classes="facts" * facts)
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self.remarks)
        return f"<h3>{escape(self.title)}</h3>{table}{remarks}"


class Summary(str):
    """Text that also displays well as the last line of a notebook cell, and has its `tables`."""

    sections: list[Section]
    tables: dict[str, Table]  # those of the sections, with numbers as numbers
    errors: dict[str, float]  # the left-out errors, where they were compared

    @classmethod
    def of(cls, sections: list[Section]) -> "Summary":
        summary = cls("\n\n".join(section.text() for section in sections))
        summary.sections = sections
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        body = "".join(section.html() for section in self.sections)
        style = "<style>.geogwen .facts td, .geogwen tbody th {text-align: left}</style>"
        # The other two classes keep a notebook from reading $...$ in a name as mathematics.
        return f'<div class="geogwen tex2jax_ignore mathjax_ignore">{style}{body}</div>'


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def percent(share: float) -> str:
    """Return a share that rounds to none or all only when it is."""
    return f"{np.clip(share, 0.01, 0.99) if 0 < share < 1 else share:.0%}"


def change(share: float, digits: int = 0) -> str:
    if np.isnan(share):
        return "-"
    return f"{share:+.{digits}%}" if share < 10 else "over +1000%"


def as_text(table: pd.DataFrame, **formats: Callable[[float], str]) -> pd.DataFrame:
    """Return a table for a `Section`. Columns of numbers may have formats of their own."""
    columns = {
        name: column.map(formats.get(str(name), number))
        if column.dtype.kind == "f"
        else column.fillna("-")
        for name, column in pd.DataFrame(table).items()
    }
    return pd.DataFrame(columns).rename_axis(None)


def facts_table(facts: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame({"": facts})


def p_value(p: float) -> str:
    return "p <= 0.001" if p <= 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"
