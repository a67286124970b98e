"""Numbers as people and statistical offices write them."""

import re
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows

_GAPS = " \u00a0\u202f\u2009'\u2019"  # These only ever separate thousands.
_CURRENCY = "$€£¥"
# Eurostat's flags follow a number, or the colon that it writes for "not available".
_FLAGGED = re.compile(r"(.*\d|:) +[bcdefnprsuz]{1,3}", re.ASCII | re.DOTALL)

# These mean "missing" among numbers only: in a column of names, NA is Namibia.
PLAIN_MARKS = {"na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "\u2013", "\u2014"}
_OTHER_MARKS = re.compile(
    r":(?: +[a-z]{1,3})?|\.{2,3}|\u2026|-{2,3}|\*{1,5}|\(x\)|\(na\)|n\.a\.?|<na>|<null>|\\n"
    r"|#(?:div/0|value|ref|num|null)!|#name\?"
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?:[{thousands}{_GAPS}]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    digits = rf"(?:\d+|{western}|{indian})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)", re.ASCII | re.I)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_mark(text: str) -> bool:
    """Say whether a text is a usual way to write that a number is missing."""
    if text[-1:].isdigit():
        return False
    folded = text.casefold()
    return folded in PLAIN_MARKS or bool(_OTHER_MARKS.fullmatch(folded))


def is_stored_number(value: object) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool)


def is_number(value: object) -> bool:
    """Say whether a cell is a number, or text that spells one."""
    if not isinstance(value, str):
        return is_stored_number(value)
    bare = _bare(value)
    return any(pattern.fullmatch(bare) for pattern in _PATTERNS.values())


class Spelling:
    """The distinct texts of a column, and the ways in which they can be read as numbers.

    A cell that already is a number is no text, so no decimal mark can change it.
    """

    def __init__(self, column: pd.Series) -> None:
        self.column = column
        cells = column.astype(object)
        self.stored = np.zeros(len(column), bool)
        if pd.api.types.infer_dtype(cells) != "string":
            self.stored = cells.map(is_stored_number).to_numpy(bool) & cells.notna().to_numpy()
            cells = cells.mask(self.stored, None).map(str, na_action="ignore")
        self.codes, distinct = pd.factorize(cells)
        self.texts = [text.strip() for text in distinct]
        self.flagged = np.array([bool(_flagged(text)) for text in self.texts], bool)
        self.bare = [_bare(text) for text in self.texts]
        self.blank = np.array([text in ("", ":") for text in self.bare], bool)
        self.readable = {
            mark: np.array([bool(pattern.fullmatch(text)) for text in self.bare], bool)
            for mark, pattern in _PATTERNS.items()
        }
        self.remarks: list[str] = []  # What `numbers` had to assume.

    def marks(self) -> list[str]:
        """Return the decimal marks under which every text is a number."""
        return [mark for mark, fits in self.readable.items() if (fits | self.blank).all()]

    def is_mostly_numbers(self) -> bool:
        numeric = self.readable["."] | self.readable[","]
        # Beside a few codes, "none" and "65+" are classes. Beside many numbers, they are not.
        varied = numeric.sum() + self.stored.sum() > 5
        if not varied:
            numeric &= ~self.ending_in("+")
        numbers = self._rows(numeric).sum() + self.stored.sum()
        gaps = self.blank | np.array([varied and is_mark(text) for text in self.texts], bool)
        return bool(numbers >= self._rows(~numeric & ~gaps).sum())

    def contains(self, mark: str) -> bool:
        return any(mark in text for text in self.bare)

    def ending_in(self, sign: str) -> np.ndarray:
        """Return which texts are a number and then this sign."""
        return np.array([text[-1:] == sign and text[:1].isdigit() for text in self.texts], bool)

    def plain(self, decimal: str) -> list[str]:
        """Return each text as Python writes numbers."""
        table = str.maketrans(decimal, ".", _GAPS + ",."[decimal == ","])
        pairs = zip(self.bare, self.blank, strict=True)
        return ["nan" if blank else text.translate(table) for text, blank in pairs]

    def numbers(self, decimal: str) -> np.ndarray:
        self._refuse_words(decimal)
        percent = np.array([text.endswith("%") for text in self.texts], bool)
        values = np.array(self.plain(decimal), float)
        stored = np.array([_as_float(value) for value in self.column[self.stored]])
        unmarked = self._rows(~percent & ~self.blank & (values != 0))
        unmarked[self.stored] = stored != 0
        if percent.any() and unmarked.any():
            raise InputError(
                f"Column {self.column.name!r} has percent signs, but not in "
                f"{name_rows(self.column.index[unmarked])}. Write all values alike."
            )
        self.remarks = []
        values = self._settle_signs(values, stored) / np.where(percent, 100, 1)
        self._remark(self.flagged & ~self.blank, "The numbers are used without their flags.")
        numbers = np.append(values, np.nan)[self.codes]
        numbers[self.stored] = stored
        return numbers

    def ambiguity(self) -> InputError:
        example = next(text for text in self.texts if "," in text or "." in text)
        return InputError(
            f"In column {self.column.name!r}, {example!r} could be a decimal or be thousands. Name "
            'the decimal mark with geogwen.read(..., decimal=".") or decimal=",", or --decimal.'
        )

    def _refuse_words(self, decimal: str) -> None:
        wrong = ~(self.readable[decimal] | self.blank)
        if wrong.any():
            example = self.texts[int(np.argmax(wrong))]
            raise InputError(
                f"Column {self.column.name!r} should hold numbers, but has text such as "
                f"{example!r} in {name_rows(self.column.index[self._rows(wrong)])}. Correct it, or "
                f"declare it missing with geogwen.read(..., na=[{example!r}]) or --na. If the "
                "column holds categories, write C(...) around it in the formula."
            )

    def _settle_signs(self, values: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """Tell the census's 1939- ("or less") from an accountant's minus: no value is below it."""
        low, high = self.ending_in("-"), self.ending_in("+")
        self._remark(high, 'That means "this or more", and is read as the number itself.')
        others = np.concatenate([values[~low & ~self.blank], stored])
        cents = any(re.search(r"[.,]\d\d-$", text) for text in np.array(self.texts, object)[low])
        is_round = len(set(values[low])) == 1 and values[low][0].is_integer() and not cents
        if is_round and not (others < values[low][0]).any():
            self._remark(low, 'That is taken as "this or less", and read as the number itself.')
            return values
        self._remark(low, "That is read as a negative number.")
        return np.where(low, -values, values)

    def _remark(self, chosen: np.ndarray, consequence: str) -> None:
        if chosen.any():
            self.remarks.append(
                f"Column {self.column.name!r} has values such as "
                f"{self.texts[int(np.argmax(chosen))]!r} in "
                f"{name_rows(self.column.index[self._rows(chosen)])}. {consequence}"
            )

    def _rows(self, chosen: np.ndarray) -> np.ndarray:
        return np.append(chosen, False)[self.codes]


def _as_float(value: Real | Decimal) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf


def _flagged(text: str) -> re.Match[str] | None:
    return _FLAGGED.fullmatch(text) if text[-1:].isalpha() else None


def _bare(text: str) -> str:
    """Strip what dresses a number: a flag, a bound, a percent or currency sign, or brackets."""
    text = text.replace("\u2212", "-").removeprefix("'")
    if text[:1].isdigit() and text[-1:].isdigit():  # Most cells, so this saves time.
        return text
    if flagged := _flagged(text):
        text = flagged[1]
    if text[:1] == "(" and text[-1:] == ")":
        text = "-" + text[1:-1]
    elif text[-1:] in ("-", "+") and text[:1].isdigit():
        text = text[:-1]
    sign = "-" if text[:1] == "-" else ""
    return sign + text.removeprefix(sign).removesuffix("%").strip(_CURRENCY + _GAPS) or text
