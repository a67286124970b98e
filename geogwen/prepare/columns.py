"""Finding a user's column, and reading it as numbers however they were written."""

import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows, suggest, warn
from geogwen.prepare.no_data import ARCGIS_NULL, code_remarks, is_float32_limit, limit_remark
from geogwen.prepare.spelling import Spelling, is_mark

_TRUTH = ("false", "true")
# The words for 0 and for 1.
_ANSWERS = [
    *(_TRUTH, ("no", "yes"), ("n", "y"), ("f", "t"), ("absent", "present")),
    *(("absence", "presence"), ("nein", "ja"), ("nee", "ja"), ("non", "oui"), ("no", "si")),
    *(("no", "sí"), ("não", "sim"), ("falsch", "wahr"), ("faux", "vrai"), ("falso", "verdadero")),
]


def fold(text: object) -> str:
    """Return text without its letter case and stray spaces, for matching."""
    return composed(text).casefold()


def composed(text: object) -> str:
    """Return text with single spaces, and each accent joined to its letter as macOS does not."""
    return unicodedata.normalize("NFC", " ".join(str(text).split()))


def match_column(name: object, columns: Iterable[Hashable]) -> list[Hashable]:
    """Return the columns with this name, or failing that, with it in another case or spacing."""
    labels = columns.tolist() if isinstance(columns, pd.Index) else list(columns)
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
    if not is_text(column) or set(_words(column)) <= set(_TRUTH):
        return False
    return not Spelling(column).is_mostly_numbers()


def _words(column: pd.Series) -> dict[str, str]:
    """Return each distinct text, folded and as it is written."""
    texts = column.dropna().astype(object).map(str).unique()
    return {fold(text): text.strip() for text in texts if text.strip()}


def answers(column: pd.Series) -> tuple[str, str] | None:
    """Return a column's words for 0 and for 1, if it holds yes and no, or the like."""
    if column.dtype.kind not in "bOU":
        return None
    words = {word: text for word, text in _words(column).items() if not is_mark(word)}
    for no, yes in _ANSWERS:
        if words and set(words) <= {no, yes}:
            return words.get(no, no), words.get(yes, yes)
    return None


def to_numbers(column: pd.Series) -> np.ndarray:
    """Return a column as floats, with NaN where a value is missing."""
    values, remarks = _read_numbers(column)
    for remark in remarks:
        warn(remark)
    return values


def to_variable(column: pd.Series, aloud: bool) -> np.ndarray:
    """Return a column of the model as floats. If `aloud`, point out values that look wrong."""
    values, remarks = _read_numbers(column)
    if aloud:
        for remark in remarks + code_remarks(column, values):
            warn(remark)
    return values


def _read_numbers(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    remarks: list[str] = []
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
    elif words := answers(column):
        numbers = {fold(word): float(number) for number, word in enumerate(words)}
        values = np.array([numbers.get(fold(cell), np.nan) for cell in column], float)
    else:
        spelling = Spelling(column)
        marks = spelling.marks()
        if len(marks) == 2 and spelling.contains(","):
            raise spelling.ambiguity()
        likelier = max(".,", key=lambda mark: spelling.readable[mark].sum())
        values = spelling.numbers(marks[0] if marks else likelier)
        remarks = spelling.remarks
    if np.isinf(values).any():
        raise InputError(
            f"Column {column.name!r} is infinite in {name_rows(column.index[np.isinf(values)])}. "
            "Correct those values, or make them missing."
        )
    if (limit := is_float32_limit(values)).any():
        remarks.append(limit_remark(column, values))
    return np.where(limit | (values < ARCGIS_NULL), np.nan, values), remarks
