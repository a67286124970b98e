"""Years, numbers or dates on one scale, at the fit and again at prediction."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geogwen.errors import InputError, suggest
from geogwen.prepare.columns import fold, match_column
from geogwen.prepare.dates import FORMATS
from geogwen.prepare.time_column import NAMES, TimeColumn, describe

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


@dataclass(frozen=True)
class Clock:
    """How times are read and shown. Dates count days from 1970, in UTC."""

    kind: str  # "dates", "years" or "numbers"
    format: str | None = None  # of the fitted column, and so of any others that it suits
    stated: bool = False  # The user named the format.

    @classmethod
    def learn(cls, column: pd.Series, stated: str | None = None) -> tuple["Clock", np.ndarray]:
        """Return the clock that suits a column, and the column's times."""
        return _read(column, None, stated)

    def argument(self, column: str | None) -> str | None:
        """Return the `time=` that reads the column like this again."""
        return f"{column}={self.format}" if self.stated else column

    def read(self, column: pd.Series) -> np.ndarray:
        """Return other times on this clock, with NaN where one is missing."""
        found, times = _read(column, self, None)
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

    def spelling(self, text: str) -> tuple["Clock", float]:
        """Return how one time is written, and the time. A tie goes to this clock's format."""
        found, times = _read(pd.Series([text], name="time=", dtype=object), self, None)
        return found, float(times[0])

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
        return describe(time, self.kind == "dates")

    def describe_span(self, span: float) -> str:
        if self.kind == "numbers":
            return f"{span:.3g}"
        days = span * (_YEAR if self.kind == "years" else 1)
        unit = (
            "year" if self.kind == "years" or days > 2 * _YEAR else "day" if days >= 1 else "hour"
        )
        count = f"{days / _DAYS[unit]:.3g}"
        return f"{count} {unit}{'s' * (count != '1')}"


def split_time(time: Any, columns: pd.Index) -> tuple[Any, str | None]:
    """Return the column and any format in a `time=` such as "sold=dmy"."""
    column, _, name = str(time).rpartition("=")
    if not column or match_column(time, columns) or not match_column(column, columns):
        return time, None
    if fold(name) not in NAMES:
        raise InputError(f"In time={time!r}, {name!r} is no format. {suggest(name, NAMES)}")
    return column, fold(name)


def _read(column: pd.Series, known: Clock | None, stated: str | None) -> tuple[Clock, np.ndarray]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    column = column.infer_objects()
    if column.dtype.kind == "M":
        return Clock("dates", stated, bool(stated)), _days(pd.to_datetime(column, utc=True))
    if column.dtype.kind == "m":
        days = (column / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
        return Clock("numbers", "numbers"), days
    written = TimeColumn(column, new=known is not None)
    expected, kind = (known.format, known.kind) if known else (None, None)
    names = [stated] if stated else written.formats(expected, kind)
    times = written.read(names[0])
    if names[0] in FORMATS:
        undecided = names == ["dmy", "mdy"]  # as by 1/1/2014 and 1/1/2015
        return Clock("dates", None if undecided else names[0], bool(stated)), times
    given = times[~np.isnan(times)]
    are_years = len(given) and given.min() >= 1000 and given.max() <= 2500
    return Clock("years" if are_years else "numbers", names[0], bool(stated)), times


def _days(moments: pd.Series) -> np.ndarray:
    # In NumPy, since older pandas divides in nanoseconds, which overflow before 1678.
    plain = moments.dt.tz_localize(None).to_numpy("datetime64[us]")
    return np.asarray((plain - np.datetime64(0, "us")) / np.timedelta64(1, "D"))
