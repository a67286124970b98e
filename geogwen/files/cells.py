"""From a table's cells to columns of numbers, where they are numbers."""

import re

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows, warn
from geogwen.files import census
from geogwen.files.hints import Hints
from geogwen.prepare.columns import fold
from geogwen.prepare.spelling import PLAIN_MARKS, Spelling, is_mark, is_number

_LEADING_ZERO = re.compile(r"'?0\d+|0\d{3,}\.\d+")  # 089.5 is a longitude, 0089.01 a tract.
_MONTH = re.compile(r"[01]\d\.(?:19|20)\d\d")  # 01.2015
_CODE_NAME = re.compile(r"(?:^|[\W_])(?:geoid|id|code|key|fips|tract|ct|ctuid|parcel|section)\d*$")
_TOTAL = re.compile(
    r"(?:grand |sub-?)?totals?\b.*|.* totals?|sum|summe|gesamt|insgesamt|totale|totaal|all \w+s",
)
_SMALLEST_BOUND = 100  # "5+" and "65+" name classes, while "2,500+" is a number that was capped.


def typed(table: pd.DataFrame, file: str, hints: Hints, delimiter: str | None) -> pd.DataFrame:
    """Turn each column of text into numbers if all of it is numbers. A sheet has no delimiter."""
    table = table.mask((table == "") | table.isin(hints.na), None)
    from_census = census.is_census_table(table.columns)
    spellings = {
        name: spelling
        for name, column in table.items()
        if (spelling := spelled_numbers(column, hints.key, from_census))
    }
    shown = _shown_decimals(list(spellings.values()))
    for name, spelling in spellings.items():
        if not spelling.flagged.any():  # The flags stay in the table, and a fit reads past them.
            decimal = _decimal(spelling, hints.decimal, shown, delimiter)
            table[name] = _numbers(spelling, decimal, from_census)
    table = table.infer_objects()
    _warn_of_totals(table, file)
    return table


def spelled_numbers(column: pd.Series, key: str | None, from_census: bool) -> Spelling | None:
    """Return a column that has text without its marks for "missing", if the rest is numbers."""
    texts = [value for value in column.dropna().unique() if isinstance(value, str)]
    if not texts:
        return None
    spelling = Spelling(column.mask(column.isin(_gaps(column, texts, from_census)), None))
    return spelling if spelling.marks() and not is_codes(spelling, key) else None


def _gaps(column: pd.Series, texts: list[str], from_census: bool) -> list[str]:
    """Return the texts that would mean "missing" if the column is one of numbers."""
    if from_census:
        return [text for text in texts if is_mark(text) or text in census.SYMBOLS]
    if any(map(is_number, column.dropna().unique())):
        return [text for text in texts if is_mark(text)]
    return [text for text in texts if text.casefold() in PLAIN_MARKS]


def is_codes(spelling: Spelling, key: str | None) -> bool:
    """Say whether a column holds codes that would not survive as numbers, such as 007 or 1.10."""
    texts, name = spelling.texts, fold(spelling.column.name)
    if any(map(_LEADING_ZERO.fullmatch, texts)):
        return True
    if all(map(_MONTH.fullmatch, texts)) and any(text[0] == "0" for text in texts):
        return True
    if key is not None and name == fold(key):
        return not all(re.fullmatch(r"-?\d+(?:\.0)?", text) for text in texts)
    dotted = [text for text in texts if re.fullmatch(r"\d+\.\d*[1-9]\d*", text)]
    if _CODE_NAME.search(name):
        return bool(dotted) or any(re.fullmatch(r"\d+[eE]\d+", text) for text in texts)
    all_distinct = len(texts) == len(spelling.column)
    return all_distinct and len({text.rstrip("0") for text in dotted}) < len(dotted)


def _shown_decimals(spellings: list[Spelling]) -> set[str]:
    """Return the decimal marks that some column leaves no doubt about."""
    certain = [(spelling, spelling.marks()) for spelling in spellings]
    return {
        marks[0] for spelling, marks in certain if len(marks) == 1 and spelling.contains(marks[0])
    }


def _decimal(spelling: Spelling, named: str | None, shown: set[str], delimiter: str | None) -> str:
    """Return a column's decimal mark. "1,234" alone is ambiguous, but the file may settle it."""
    marks = spelling.marks()
    if len(marks) == 1 or not (spelling.contains(",") or spelling.contains(".")):
        return marks[0]
    if named:
        return named
    if len(shown) > 1 or (not shown and delimiter == ";"):
        raise spelling.ambiguity()
    decimal = next(iter(shown), ".")
    thousands = "," if decimal == "." else "."
    # Commas between cells speak for a decimal point. Tabs and sheets speak for neither mark.
    doubtful = decimal == "," if delimiter == "," else not shown
    if doubtful and spelling.contains(thousands):
        warn(f"{spelling.ambiguity()} It was read as thousands.")
    return decimal


def _numbers(spelling: Spelling, decimal: str, from_census: bool) -> pd.Series:
    try:
        values = spelling.numbers(decimal)
    except InputError:  # It is reported if the column is used.
        return spelling.column
    plain = spelling.plain(decimal)
    capped = [float(text) for text in np.array(plain, object)[spelling.ending_in("+")]]
    if not from_census and min(capped, default=np.inf) < _SMALLEST_BOUND:
        return spelling.column
    for remark in spelling.remarks:
        warn(remark)
    stored = spelling.column[spelling.stored]
    if (
        any(text.endswith("%") for text in spelling.texts)
        or not all(re.fullmatch(r"[-+]?\d+", text) for text in plain)
        or not all(isinstance(value, int) for value in stored)
    ):
        return pd.Series(values)
    if (np.abs(values) >= 2.0**63).any() or any(len(text) > 30 for text in plain):
        return spelling.column
    # Floats would round long IDs, so only their signs are used.
    sizes = pd.array([*(abs(int(text)) for text in plain), None], dtype="Int64")[spelling.codes]
    sizes[spelling.stored] = [abs(value) for value in stored]
    whole = pd.Series(sizes * np.where(values < 0, -1, 1))
    return whole if whole.hasnans else whole.astype(np.int64)


def _warn_of_totals(table: pd.DataFrame, file: str) -> None:
    """Point out rows that are called a total, or that are the sum of the others."""
    if len(table) < 3:
        return
    found = np.zeros(len(table), bool)
    for _, column in table.select_dtypes(exclude=["number", "bool", "datetime"]).items():
        labels = [text for text in column.dropna().unique() if isinstance(text, str)]
        called = column.isin([text for text in labels if _TOTAL.fullmatch(text[:60].casefold())])
        if called.sum() <= max(1, len(table) / 5):  # More often, it is one of a few groups.
            found |= called.to_numpy()
    values = table.select_dtypes("number").to_numpy(float, na_value=np.nan)
    for end in (0, -1):
        others = np.delete(values, end, axis=0)
        with np.errstate(all="ignore"):
            sums = np.isclose(values[end], np.nansum(others, axis=0), rtol=1e-4, atol=0)
        addends = (others > 0).sum(axis=0)
        # Among a few rows, a sum happens by chance.
        found[end] |= (sums & (addends >= 8) & ~(others < 0).any(axis=0)).any()
        found[end] |= (sums & (addends >= 3)).sum() >= 2
    if found.any():
        warn(
            f"In {file}, {name_rows(table.index[found])} of the table may be a total of the "
            "others, and not a place. It was kept: delete it if it is a total."
        )
