"""Finding a user's column, and reading it as numbers however they were written."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows, suggest

ARCGIS_NULL = -1.79e308  # ArcGIS writes the lowest double for a null; anything below this is it.
_GAPS = " \u00a0\u202f\u2009'\u2019"  # These only ever separate thousands.
_CURRENCY = "$€£¥"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?:[{thousands}{_GAPS}]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    digits = rf"(?:\d+|{western}|{indian})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)", re.ASCII | re.I)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def fold(text: object) -> str:
    """Return text without its letter case and stray spaces, for matching."""
    return " ".join(str(text).split()).casefold()


def match_column(name: object, columns: Iterable[Hashable]) -> list[Hashable]:
    """Return the columns with this name, or failing that, with it in another case or spacing."""
    labels = list(columns)
    exact = [label for label in labels if str(label) == str(name)]
    return exact or [label for label in labels if fold(label) == fold(name)]


def find_column(frame: pd.DataFrame, name: object, table: str = "the data") -> pd.Series:
    matches = match_column(name, frame.columns)
    if not matches:
        raise InputError(f"There is no column {name!r} in {table}. {suggest(name, frame.columns)}")
    if len(matches) > 1:
        raise InputError(
            f"{len(matches)} columns in {table} are named {name!r}. Rename all but one of them."
        )
    return frame[matches[0]]


def unique_name(name: str, taken: set[str]) -> str:
    """Return `name`, numbered if need be to differ from the folded names in `taken`; add it."""
    chosen, number = name, 1
    while fold(chosen) in taken:
        number += 1
        chosen = f"{name}_{number}"
    taken.add(fold(chosen))
    return chosen


class Spelling:
    """The distinct texts of a column, and the ways in which they can be read as numbers."""

    def __init__(self, column: pd.Series) -> None:
        self.column = column
        self.codes, distinct = pd.factorize(column.astype(object).map(str, na_action="ignore"))
        self.texts = [text.strip() for text in distinct]
        self.bare = [_bare(text) for text in self.texts]
        self.blank = np.array([not text for text in self.texts], bool)
        self.readable = {
            mark: np.array([bool(pattern.fullmatch(text)) for text in self.bare], bool)
            for mark, pattern in _PATTERNS.items()
        }

    def marks(self) -> list[str]:
        """Return the decimal marks under which every text is a number."""
        return [mark for mark, fits in self.readable.items() if (fits | self.blank).all()]

    def is_mostly_numbers(self) -> bool:
        numbers = self._rows(self.readable["."] | self.readable[","]).sum()
        return bool(2 * numbers >= self._rows(~self.blank).sum())

    def contains(self, mark: str) -> bool:
        return any(mark in text for text in self.bare)

    def plain(self, decimal: str) -> list[str]:
        """Return each text as Python writes numbers."""
        table = str.maketrans(decimal, ".", _GAPS + ",."[decimal == ","])
        return [text.translate(table) or "nan" for text in self.bare]

    def numbers(self, decimal: str) -> np.ndarray:
        wrong = ~(self.readable[decimal] | self.blank)
        if wrong.any():
            example = self.texts[int(np.argmax(wrong))]
            raise InputError(
                f"Column {self.column.name!r} should hold numbers, but has text such as "
                f"{example!r} in {name_rows(self.column.index[self._rows(wrong)])}. Correct it, or "
                f"declare it missing with geogwen.read(..., na=[{example!r}]) or --na. If the "
                "column holds categories, write C(...) around it in the formula."
            )
        percent = np.array([text.endswith("%") for text in self.texts], bool)
        values = np.array(self.plain(decimal), float)
        unmarked = ~percent & ~self.blank & (values != 0)
        if percent.any() and unmarked.any():
            raise InputError(
                f"Column {self.column.name!r} has percent signs, but not in "
                f"{name_rows(self.column.index[self._rows(unmarked)])}. Write all values alike."
            )
        return np.append(values / np.where(percent, 100, 1), np.nan)[self.codes]

    def ambiguity(self) -> InputError:
        example = next(text for text in self.texts if "," in text or "." in text)
        return InputError(
            f"In column {self.column.name!r}, {example!r} could be a decimal or be thousands. Name "
            'the decimal mark with geogwen.read(..., decimal=".") or decimal=",", or --decimal.'
        )

    def _rows(self, chosen: np.ndarray) -> np.ndarray:
        return np.append(chosen, False)[self.codes]


def _bare(text: str) -> str:
    """Strip what dresses a number: a percent or currency sign, or an accountant's minus."""
    text = text.replace("\u2212", "-").removeprefix("'")
    if text[:1] == "(" and text[-1:] == ")":
        text = "-" + text[1:-1]
    elif text[-1:] == "-" and text[:1].isdigit():
        text = "-" + text[:-1]
    sign = "-" if text[:1] == "-" else ""
    return sign + text.removeprefix(sign).removesuffix("%").strip(_CURRENCY + _GAPS) or text


def is_text(column: pd.Series) -> bool:
    return (
        column.dtype == object
        or isinstance(column.dtype, pd.StringDtype)
        or (column.dtype.kind == "U")
    )


def is_category(column: pd.Series) -> bool:
    """Say whether a column holds names, and not numbers with some mistakes among them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    column = column.infer_objects()
    return is_text(column) and not _is_flags(column) and not Spelling(column).is_mostly_numbers()


def _is_flags(column: pd.Series) -> bool:
    return all(fold(value) in ("true", "false", "") for value in column.dropna().unique())


def to_numbers(column: pd.Series) -> np.ndarray:
    """Return a column as floats, with NaN where a value is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = column.infer_objects() if column.dtype == object else column
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)
    elif not is_text(column):
        raise InputError(
            f"Column {column.name!r} holds {column.dtype} values, not numbers. Turn it into "
            "numbers first (for dates, into years or days), or leave it out."
        )
    elif _is_flags(column):
        flags = column.map(fold, na_action="ignore").map({"true": 1.0, "false": 0.0})
        values = flags.to_numpy(float, na_value=np.nan)
    else:
        spelling = Spelling(column)
        marks = spelling.marks()
        if len(marks) == 2 and spelling.contains(","):
            raise spelling.ambiguity()
        likelier = max(_PATTERNS, key=lambda mark: spelling.readable[mark].sum())
        values = spelling.numbers(marks[0] if marks else likelier)
    if np.isinf(values).any():
        raise InputError(
            f"Column {column.name!r} is infinite in {name_rows(column.index[np.isinf(values)])}. "
            "Correct those values, or make them missing."
        )
    return np.where(values < ARCGIS_NULL, np.nan, values)
