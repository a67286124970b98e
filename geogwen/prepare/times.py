"""A column of years, numbers or dates as numbers, however it was written."""

import datetime
import math
import re
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows
from geogwen.prepare.columns import to_variable
from geogwen.prepare.spelling import is_mark

_YEAR = 365.25
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0}
_DAYS |= {"month": _YEAR / 12, "quarter": _YEAR / 4, "year": _YEAR, "decade": 10 * _YEAR}
_SHORT = {
    "s": "second",
    "min": "minute",
    "h": "hour",
    "d": "day",
    "w": "week",
    "y": "year",
    "yr": "year",
}
_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)?")
_YEARS = re.compile(r"(\d{4})\s*(?:[-\u2013/]|to)\s*(\d{4}|\d\d)")
_DECADE = re.compile(r"(\d{3}0)'?s")
_QUARTER = re.compile(r"(?i)(?:q([1-4])\W*(\d{4})|(\d{4})\W*q([1-4]))")
_TWO_WAYS = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)(.*)")
_EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
_REMEDY = "Give years, numbers, or dates such as 2014-10-13, or make those cells missing."


@dataclass(frozen=True)
class Clock:
    """How times are read and shown. Dates count days from 1970, in UTC."""

    kind: str  # "dates", "years" or "numbers"
    day_first: bool | None = None  # in dates such as 1/2/2014, if any showed it

    @classmethod
    def learn(cls, column: pd.Series) -> tuple["Clock", np.ndarray]:
        """Return the clock that suits a column, and the column's times."""
        return _read(column, None)

    def read(self, column: pd.Series) -> np.ndarray:
        """Return other times on this clock, with NaN where one is missing."""
        found, times = _read(column, self)
        if (found.kind == "dates") == (self.kind == "dates") or np.isnan(times).all():
            return times
        if (found.kind, self.kind) == ("dates", "years"):
            return 1970 + times / 365.2425
        wanted = "dates, such as 2014-10-13" if self.kind == "dates" else "numbers"
        raise InputError(
            f"The model's times are {wanted}, but {column.name!r} holds {found.kind}. Give times "
            "of the same kind."
        )

    def values(self, given: Any) -> np.ndarray:
        """Return one time or several, as a user gave them for an argument."""
        listed = list(given) if pd.api.types.is_list_like(given) else [given]
        times = self.read(pd.Series(listed, name="time=", dtype=object))
        if not len(times) or np.isnan(times).any():
            raise InputError(
                f"time={given!r} is empty or missing. Give a time like the fitted ones."
            )
        return times

    def span(self, given: float | str) -> float:
        """Return a bandwidth in time."""
        if not isinstance(given, str):
            return given
        found = re.fullmatch(r"\s*(\d*\.?\d+)\s*([a-z]+)\s*", given.lower())
        unit = found and (
            _SHORT.get(found[2]) or _SHORT.get(found[2][:-1]) or found[2].removesuffix("s")
        )
        if not found or unit not in _DAYS:
            raise InputError(
                f"time_bandwidth={given!r} is not known. Give a number, or a span such as "
                '"90 days", "6 months" or "10 years".'
            )
        if self.kind == "numbers":
            raise InputError(
                f"time_bandwidth={given!r} has a unit, but the times are plain numbers. Give a "
                "number in their own unit."
            )
        return float(found[1]) * (_DAYS[unit] / (_YEAR if self.kind == "years" else 1))

    def describe(self, time: float) -> str:
        if self.kind != "dates":
            return f"{time:.10g}"
        moment = (np.datetime64(0, "s") + np.timedelta64(round(time * 86400), "s")).astype(str)
        return str(moment).replace("T", " ").removesuffix(":00").removesuffix(" 00:00")

    def describe_span(self, span: float) -> str:
        if self.kind == "numbers":
            return f"{span:.3g}"
        days = span * (_YEAR if self.kind == "years" else 1)
        unit = (
            "year" if self.kind == "years" or days > 2 * _YEAR else "day" if days >= 1 else "hour"
        )
        count = f"{days / _DAYS[unit]:.3g}"
        return f"{count} {unit}{'s' * (count != '1')}"


def _read(column: pd.Series, known: Clock | None) -> tuple[Clock, np.ndarray]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    column = column.infer_objects()
    if column.dtype.kind == "M":
        return Clock("dates"), _days(pd.to_datetime(column, utc=True))
    if column.dtype.kind == "m":
        return Clock("numbers"), (column / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "biuf":
        return _from_numbers(to_variable(column, aloud=known is None), known)
    codes, texts = pd.factorize(column.astype(object).map(_as_text, na_action="ignore"))
    clock, times = _from_texts(list(texts), column.name, known)
    unread = np.isnan(times) & np.array([not _is_missing(text) for text in texts], bool)
    if unread.any():
        rows = name_rows(column.index[np.append(unread, False)[codes]])
        raise InputError(
            f"{column.name!r} has no readable time in {rows}, such as {texts[unread][0]!r}. "
            + _REMEDY
        )
    return clock, np.append(times, np.nan)[codes]


def _is_missing(text: str) -> bool:
    return not text or is_mark(text)


def _as_text(value: Any) -> str:
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, datetime.date):
        return value.isoformat()
    return f"{value:.15g}" if isinstance(value, Real) else " ".join(str(value).split())


def _days(moments: pd.Series) -> np.ndarray:
    microseconds = moments.dt.as_unit("us") - _EPOCH.as_unit("us")
    return (microseconds / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)


def _from_numbers(values: np.ndarray, known: Clock | None) -> tuple[Clock, np.ndarray]:
    """Numbers such as 20141013 and 201410 are dates, if all of them can be."""
    distinct = np.unique(values[~np.isnan(values)])
    low, high = (distinct[0], distinct[-1]) if len(distinct) else (0, 0)
    for digits, pattern in ((1e4, "%Y%m%d"), (1e2, "%Y%m")):
        may = (known is None or known.kind == "dates") and not (distinct % 1).any()
        if may and 1700 * digits <= low and high < 2200 * digits:
            texts = pd.Series(distinct.astype(np.int64).astype(str))
            days = _days(pd.to_datetime(texts, format=pattern, errors="coerce", utc=True))
            if not np.isnan(days).any():
                return Clock("dates"), np.append(days, np.nan)[np.searchsorted(distinct, values)]
    return Clock("years" if low >= 1000 and high <= 2500 else "numbers"), values


def _from_texts(texts: list[str], name: object, known: Clock | None) -> tuple[Clock, np.ndarray]:
    ranges = [found for text in texts if (found := _YEARS.fullmatch(text))]
    # 2005-06 is a month, unless every such text names two years that follow each other.
    months = all(len(found[2]) == 2 and 1 <= int(found[2]) <= 12 for found in ranges)
    following = len(ranges) > 1 and all(
        (int(found[1]) + 1) % 100 == int(found[2]) for found in ranges
    )
    as_years = not months or (known.kind == "years" if known else following)
    numbers = np.array([_number(text, as_years) for text in texts], float)
    if 2 * np.isfinite(numbers).sum() > sum(not _is_missing(text) for text in texts):
        return _from_numbers(numbers, known)
    day_first = _day_first(texts, name, known)
    plain = pd.Series([_plain_date(text, day_first) for text in texts], dtype=object)
    moments = pd.to_datetime(plain, format="ISO8601", errors="coerce", utc=True)
    with warnings.catch_warnings(action="ignore"):  # Each of the rest is read in its own way.
        rest = pd.to_datetime(
            plain.where(moments.isna()), format="mixed", errors="coerce", utc=True
        )
    return Clock("dates", day_first), np.where(moments.isna(), _days(rest), _days(moments))


def _number(text: str, ranges: bool) -> float:
    """Return a number, a decade's first year, or the middle of a range of years."""
    if _NUMBER.fullmatch(text):
        return float(text.replace(",", "" if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) else "."))
    if found := _DECADE.fullmatch(text):
        return float(found[1])
    if ranges and (found := _YEARS.fullmatch(text)):
        first, last = int(found[1]), int(found[2])
        return first + ((last - first) % 100 if len(found[2]) == 2 else last - first) / 2
    return math.nan


def _day_first(texts: list[str], name: object, known: Clock | None) -> bool | None:
    found = [match for text in texts if (match := _TWO_WAYS.fullmatch(text))]
    days, months = (next((match[0] for match in found if int(match[i]) > 12), None) for i in (1, 3))
    if days and months:
        raise InputError(
            f"{name!r} has the day first in {days!r}, but the month first in {months!r}. Write all "
            "dates as 2014-10-13."
        )
    if days or months:
        return bool(days)
    if known and known.day_first is not None:
        return known.day_first
    if found and all(match[2] == "." for match in found):
        return True
    if unclear := next((match[0] for match in found if int(match[1]) != int(match[3])), None):
        raise InputError(
            f"In {name!r}, {unclear!r} could have its day or its month first, and no other date "
            "shows which. Write the dates as 2014-10-13."
        )
    return None


def _plain_date(text: str, day_first: bool | None) -> str | None:
    """Return a date in a form that can be read in one way only, or None if it names no year."""
    if found := _TWO_WAYS.fullmatch(text):
        day, month = map(int, found.group(1, 3) if day_first else found.group(3, 1))
        year = int(found[4]) + (len(found[4]) == 2) * (1900 if int(found[4]) > 68 else 2000)
        return f"{year}-{month:02}-{day:02}{found[5]}"
    if found := _QUARTER.fullmatch(text):
        return f"{found[2] or found[3]}-{3 * int(found[1] or found[4]) - 2:02}-01"
    # Without a year, pandas would supply one of its own.
    return text if re.search(r"\d{4}|\d\W[^\W\d]{3,}\W\d\d", text) else None
