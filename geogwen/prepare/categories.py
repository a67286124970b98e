"""The levels of a category, and columns that only seem to be one."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from geogwen.errors import InputError, warn
from geogwen.prepare.columns import composed, fold

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{4}[-/m]\d\d?|\d\d?/\d{4}|\d{8}t\d+|\d\d?:\d\d"
    r"|\d{4}[- ]?[qw]\d\d?|q\d[- ]\d{4}"
    rf"|(?:[a-z]+, )?(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?\d{{1,4}}(?:st|nd|rd|th)?"
    r")(?:[ t,:-].*)?"
)
# A number with a flag, a footnote, a unit or a currency.
_DRESSED = re.compile(
    r"(?:[<>≤≥~=*]+ ?|(?:[a-z]{1,3}\$?|\W) ?(?=-?\d+[.,]\d)|(?:usd|eur|gbp) ?)?[-+]?\d[\d.,]*"
    r"(?:\D{1,12}\d?\W?| ?(?:±|\+/-) ?[\d.,]+)?"
)
_FEW_DATES, _FEW_CLASSES = 5, 12  # As many as may well be meant as categories.


def label_of(value: object) -> str:
    """Return a level's name. 2.0 is 2, because a missing value turns a column into floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return " ".join(str(value).split())


def hashable(column: pd.Series) -> pd.Series:
    """Return the column with any lists, which GeoJSON and Parquet can hold, as text."""
    if column.dtype != object:
        return column
    return column.map(lambda value: value if isinstance(value, Hashable) else str(value))


def levels_of(column: pd.Series, observed: np.ndarray, response: str) -> list[str]:
    """Return the categories in the rows that have a response. The first is the baseline."""
    column = hashable(column)
    present = column[observed].dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        ordered = list(present.cat.remove_unused_categories().cat.categories)
    elif column.dtype.kind in "biuf":
        ordered = sorted(present.unique())
    else:
        ordered = sorted(present.unique(), key=lambda value: (fold(value), label_of(value)))
    levels: dict[str, str] = {}
    merged = []
    for label in filter(None, map(label_of, ordered)):
        if composed(levels.setdefault(fold(label), label)) != composed(label):
            merged.append(f"{levels[fold(label)]!r} and {label!r}")
    if merged:
        warn(
            f"In column {column.name!r}, spellings that differ only in letter case count as one "
            f"category, such as {merged[0]}. Rename them if they are different."
        )
    if len(levels) < 2 and column.nunique() > present.nunique():
        raise InputError(
            f"The response, {response!r}, has a value in only {observed.sum():,} row(s), and in "
            f"those, {column.name!r} has under two categories. Check the response, or leave "
            f"{column.name!r} out."
        )
    if len(levels) < 2:
        raise InputError(
            f"Column {column.name!r} has under two categories, so it can explain nothing. "
            "Leave it out."
        )
    if len(levels) > max(len(present) / 2, 10):
        raise InputError(
            f"Column {column.name!r} has {len(levels):,} categories in {len(present):,} rows, so "
            f"it looks like {_disguise(column) or 'names or IDs. Leave it out.'}"
        )
    return list(levels.values())


def warn_of_false_categories(column: pd.Series) -> None:
    """Point out dates, and numbers with something attached, before they become many terms."""
    column = hashable(column)
    count = column.nunique()
    # With more than that, `levels_of` refuses the column.
    if count <= max(column.count() / 2, 10) and (disguise := _disguise(column)):
        warn(
            f"Column {column.name!r} is used as {count:,} categories, but it looks like {disguise} "
            "If categories are meant, write C(...) around it."
        )


def _disguise(column: pd.Series) -> str | None:
    """Say what a column's values are and what to do, if they are not really names."""
    labels = [label_of(value) for value in column.dropna().unique()[:1000]]
    kinds = [
        (_DATE, _FEW_DATES, "dates", "Turn them into years or days."),
        (_DRESSED, _FEW_CLASSES, "numbers with text attached", "Remove the text."),
    ]
    for pattern, few, kind, remedy in kinds:
        found = [label for label in labels if pattern.fullmatch(label.casefold())]
        if len(found) > max(few, len(labels) / 2):
            return f"{kind}, such as {max(found, key=len)!r}. {remedy}"
    return None
