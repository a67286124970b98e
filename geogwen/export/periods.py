"""The periods that the steps of a time axis stand for, and the one that a user means.

A moment is the whole number YYYYMMDDhhmmss, which sorts rightly in every calendar.
"""

import re
import warnings
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geogwen.errors import GeogwenWarning, InputError, require, warn
from geogwen.export.grid_mapping import attribute
from geogwen.prepare.times import Clock

_DAY, _MONTH, _YEAR = 10**6, 10**8, 10**10
_LAST_SECOND = 235959
_SECOND = timedelta(seconds=1)
_MONTHS = {"months": 1, "quarters": 3, "halves": 6}
_ANY_CALENDAR = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[ T](\d\d):(\d\d)(?::(\d\d))?)?")

Period = tuple[int, int]  # its first and its last moment


class Steps(NamedTuple):
    """The steps of a time axis. One with no bounds is a single moment."""

    stamps: np.ndarray
    first: np.ndarray
    last: np.ndarray
    typical: np.ndarray  # the stamp, or the middle of a step that is stamped at its end
    is_hourly: bool = False  # No step lasts as long as a day.

    def matching(self, period: Period) -> np.ndarray:
        """Return the steps that fall in the period, or else those that it falls in."""
        first, last = period
        tests = [(first <= self.typical) & (self.typical <= last)]
        tests += [(self.first <= first) & (last <= self.last)]
        if first == last and self.is_hourly:  # The rain until 06:00 is known by that hour.
            tests.insert(0, self.stamps == first)
        found = next((np.flatnonzero(test) for test in tests if test.any()), np.arange(0))
        if not len(found) and first == last and first % _DAY == 0:  # Dates arrive as midnight.
            return self.matching((first, first + _LAST_SECOND))
        return found

    def names(self) -> list[str]:
        """Return for each step a time that picks it out."""
        return [describe(moment) for moment in (self.stamps if self.is_hourly else self.first)]


def describe(moment: int) -> str:
    year, rest = divmod(int(moment), _YEAR)
    return "{:04}-{}-{} {}:{}:{}".format(year, *re.findall("..", f"{rest:010}"))


def _moment(date: Any) -> int:
    day = (date.year * 100 + date.month) * 100 + date.day
    return int(((day * 100 + date.hour) * 100 + date.minute) * 100 + date.second)


def _moments(dates: Any) -> np.ndarray:
    """Round to seconds. A missing date gets a moment that no period holds."""
    return np.array([-1 if pd.isna(date) else _moment(date + _SECOND / 2) for date in dates])


def _date(days: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=round(86400 * days))


def _months(year: int, month: int, count: int) -> Period:
    first = year * _YEAR + month * _MONTH
    return first + _DAY, first + (count - 1) * _MONTH + 31 * _DAY + _LAST_SECOND


def _period(clock: Clock, time: float, has_hour: bool = False) -> Period:
    """Return the period of a time that was read on this clock."""
    if clock.kind != "dates":
        return _months(int(time), 1, 12)
    start = _date(time)
    if clock.format in _MONTHS:
        return _months(start.year, start.month, _MONTHS[clock.format])
    if has_hour or time % 1:
        return _moment(start), _moment(start)
    days = 7 if clock.format in ("weeks", "epiweeks") else 1
    return _moment(start), _moment(_date(time + days - 1)) + _LAST_SECOND


def asked_period(given: Any, clock: Clock | None) -> Period | None:
    """Return the period of a time in any spelling that a column of times may have, or None."""
    if isinstance(given, pd.Period):
        return _moment(given.start_time), _moment(given.end_time)
    text = str(given).strip()
    clock = clock if clock and clock.kind != "numbers" else Clock("dates")
    try:
        found, time = clock.spelling(text)
    except InputError:
        if not (parts := _ANY_CALENDAR.fullmatch(text)):  # Some calendars have a 30 February.
            raise
        first = int("".join(parts.groups("00")))
        return first, first if parts[4] else first + _LAST_SECOND
    if np.isnan(time) or (found.kind != "dates" and not 0 <= time <= 9999):
        return None
    if found.kind == "years" and time % 1:  # 2005.5 is a day in the middle of the year.
        found, time = Clock("dates"), (time - 1970) * 365.2425 // 1
    return None if found.kind == "numbers" and time % 1 else _period(found, time, ":" in text)


def _dates(axis: Any, values: np.ndarray) -> np.ndarray | None:
    """Return values of the axis as dates, or None if it does not hold dates."""
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(values).to_numpy(object)
    if values.dtype.kind == "O" and all(hasattr(value, "hour") for value in values):
        return values
    if values.dtype.kind in "iuf" and " since " in (units := attribute(axis, "units")):
        cftime = require("cftime", "raster", "Reading the times of a NetCDF file")
        calendar = attribute(axis, "calendar").lower() or "standard"
        # Some units, such as "months since", have no fixed length, and so no dates.
        with (
            suppress(ValueError, OverflowError),
            warnings.catch_warnings(action="ignore", category=cftime.CFWarning),
        ):
            dates = cftime.num2date(values, units, calendar)
            return np.where(np.ma.getmaskarray(dates), np.nan, dates)
    return None


def dated_steps(axis: Any, bounds: Any, label: str) -> Steps | None:
    """Return the steps of an axis of dates, or None for any other."""
    if (dates := _dates(axis, axis.to_numpy().ravel())) is None:
        return None
    stamps = _moments(dates)
    if bounds is None or (sides := _dates(axis, np.sort(bounds.to_numpy()).ravel())) is None:
        return Steps(stamps, stamps, stamps, stamps)
    starts, ends = sides[::2], sides[1::2]
    first, end = _moments(starts), _moments(ends)
    if not ((first != -1) & (first <= stamps) & (stamps <= end)).all():
        warn(
            f"In {label}, the bounds of {axis.name!r} do not hold its times, so they are not "
            "used. Check that the step is the one you mean."
        )
        return Steps(stamps, stamps, stamps, stamps)
    lengths = ends - starts
    typical = np.where(stamps < end, stamps, _moments(starts + lengths / 2))
    last = np.maximum(first, _moments(ends - _SECOND))
    return Steps(stamps, first, last, typical, max(lengths) < timedelta(days=1))


def written_steps(values: np.ndarray) -> Steps | None:
    """Return the steps of an axis like a column of times, such as 2020, 20200701 or "2020Q3"."""
    whole = np.floor(values) if values.dtype.kind == "f" else values  # CDO's noon is 20200701.5.
    with (
        suppress(InputError),
        warnings.catch_warnings(action="ignore", category=GeogwenWarning),
    ):
        clock, times = Clock.learn(pd.Series(whole))
        # 2000.5 may stand for its year, but 2000.9 is a moment in it.
        is_part = clock.kind == "years" and values.dtype.kind == "f" and (values % 0.5).any()
        if clock.kind != "numbers" and not is_part and not np.isnan(times).any():
            first, last = np.array([_period(clock, time) for time in times]).T
            return Steps(first, first, last, first)
    return None
