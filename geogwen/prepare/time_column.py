"""Finding the one format in which a whole column of times is written."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geogwen.errors import InputError, name_rows, warn
from geogwen.prepare.columns import to_variable
from geogwen.prepare.dates import FORMATS
from geogwen.prepare.spelling import is_mark

NAMES = (*FORMATS, "numbers", "ranges")  # Only "ranges" takes 2005-06 for two years.
_SAMPLE = 500  # values that show which formats are worth trying on all
_LONGEST_TEXT = 100
_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)?")
_YEARS = re.compile(r"(\d{4}) ?(?:[-/]|to) ?(\d{4}|\d\d)")
_DECADE = re.compile(r"(\d{3}0)'?s")
_ZONE = re.compile(r"(?::|\dt)\d\d.*?(?:(?P<offset>[-+][0:]*[1-9])|[-+]0|z|ut|gmt)")
_TYPED = str.maketrans("\u2010\u2013\u2014\u2212\u2019", "----'")


class TimeColumn:
    """A column's distinct values. If it is `new`, a model has been fitted on another."""

    def __init__(self, column: pd.Series, new: bool) -> None:
        self.column, self.new = column, new
        self.is_numeric = column.dtype.kind in "biuf"
        if self.is_numeric:
            cells = to_variable(column, aloud=not new)
        elif pd.api.types.infer_dtype(column) == "string":  # Many rows share a few texts.
            codes, texts = pd.factorize(column)
            cells = np.array([*map(_as_text, texts), None], object)[codes]
        else:
            cells = column.astype(object).map(_as_text, na_action="ignore").to_numpy(object)
        self.codes, self.values = pd.factorize(cells, sort=True)
        self._times: dict[str, np.ndarray] = {}

    def read(self, name: str) -> np.ndarray:
        """Return each row's time in this format, with NaN where it is missing."""
        if not self._reads_all(name):
            raise self._unreadable(name)
        if name in FORMATS:
            self._warn_of_missing_zones()
        return np.append(self._distinct(name), np.nan)[self.codes]

    def formats(self, expected: str | None, kind: str | None) -> list[str]:
        """Return the formats that suit best, which agree. A model has its own, and a `kind`."""
        if not len(self.values) or (expected and self._shares[expected]):
            return [expected or "numbers"]
        all_numbers = self._shares["numbers"] == 1
        # By chance, half of the numbers near 200,000 are weeks.
        least = 0 if not all_numbers else 0.65 if len(self.values) > 2 else 0.4
        likely = [
            name
            for name, share in self._shares.items()
            if share > least and self._is_shown(name) and (name, kind) != ("ranges", "dates")
        ]
        if fitting := [name for name in likely if self._reads_all(name)]:
            names = self._agreeing(self._customary(fitting, kind))
            if all_numbers and names[0] in ("weeks", "epiweeks") and not self.new:
                self._warn_of_doubtful_weeks(names[0])
            return names
        if all_numbers and not likely:
            self._warn_of_other_formats()
            return ["numbers"]
        # One mistake must not change how the rest is read, so the caller will name its rows.
        partial = [name for name, share in self._shares.items() if 0 < share < 1]
        rivals = likely if all_numbers else [*(likely or partial), "numbers"]
        return [max(rivals, key=lambda name: np.isfinite(self._distinct(name)).sum())]

    @cached_property
    def _texts(self) -> list[str]:
        return [_plain(value) for value in self.values]

    @cached_property
    def _sample(self) -> list[str]:
        return [_plain(value) for value in self.values[:: math.ceil(len(self.values) / _SAMPLE)]]

    @cached_property
    def _shares(self) -> dict[str, float]:
        shares = {name: float(np.isfinite(_times(name, self._sample)).mean()) for name in NAMES}
        return shares | {"numbers": 1} if self.is_numeric else shares

    def _distinct(self, name: str) -> np.ndarray:
        if name not in self._times:
            as_stored = self.is_numeric and name not in FORMATS
            self._times[name] = self.values if as_stored else _times(name, self._texts)
        return self._times[name]

    def _reads_all(self, name: str) -> bool:
        return bool(np.isfinite(self._distinct(name)).all())

    def _possible(self) -> list[str]:
        return [name for name in NAMES if self._shares[name] == 1 and self._reads_all(name)]

    def _is_shown(self, name: str) -> bool:
        """Say whether the values point to a format. One of several may be a mistake."""
        if name in FORMATS:
            return sum(map(FORMATS[name].is_shown_by, self._sample)) >= min(2, len(self._sample))
        starts = [first for first, _ in self._ranges]
        if name == "numbers" or not starts or len(set(starts)) < len(starts):
            return False
        no_months = any(not 1 <= (first + span) % 100 <= 12 for first, span in self._ranges)
        return bool(self._even_span) or (no_months and all(0 < s <= 30 for _, s in self._ranges))

    @cached_property
    def _ranges(self) -> list[tuple[int, int]]:
        """The first year and the span of each value that is like 2005-09."""
        found = filter(None, map(_YEARS.fullmatch, self._sample))
        return [(int(m[1]), (int(m[2]) - int(m[1])) % 100) for m in found if len(m[2]) == 2]

    @cached_property
    def _even_span(self) -> int:
        spans = {span for _, span in self._ranges}
        return spans.pop() if len(spans) == 1 < len(self._ranges) else 0

    def _customary(self, names: list[str], kind: str | None) -> list[str]:
        """Of formats that all fit, drop those that nobody would mean."""
        if "ranges" in names:
            longest = 1 if "months" in names else 10  # 2005-06 and 2006-07 are never months.
            return ["ranges"] if kind == "years" or 0 < self._even_span <= longest else names
        if "weeks" in names and re.search("[a-z]", self._sample[0]):  # W is ISO's own mark.
            return [name for name in names if name != "epiweeks"]
        return names

    def _agreeing(self, names: list[str]) -> list[str]:
        """Return formats that give the same times. Refuse the column if they do not."""
        rivals = self._different(names)
        if len(rivals) == 1:
            return names
        gaps = np.abs(self._distinct(rivals[0]) - self._distinct(rivals[1]))
        example = int(gaps.argmax())
        doubt = "be read in more than one way"
        if rivals == ["dmy", "mdy"]:
            doubt = "have its day or its month first"
        readings = [describe(self._distinct(name)[example], name in FORMATS) for name in rivals]
        remedy = "Write the dates as 2014-10-13." if self.new else f"Say which {self._how(rivals)}"
        raise InputError(
            f"In {self.column.name!r}, {_as_text(self.values[example])!r} could {doubt}: as "
            f"{' or '.join(readings)}. No other value shows which. {remedy}"
        )

    def _different(self, names: list[str]) -> list[str]:
        """Return one format for each reading. Weeks that only start on another day are one."""
        kept: list[str] = []
        for name in names:
            gaps = [self._distinct(name) - self._distinct(other) for other in kept]
            if not any(np.ptp(gap) == 0 and abs(gap[0]) < 7 for gap in gaps):
                kept.append(name)
        return kept

    def _how(self, names: list[str]) -> str:
        texts = [f"{self.column.name}={name}" for name in names]
        choices = [
            f"time={text!r} ({_meaning(name)})" for text, name in zip(texts, names, strict=True)
        ]
        return f"with {' or '.join(choices)}."

    def _unreadable(self, name: str) -> InputError:
        unread = np.isnan(self._distinct(name))
        rows = np.append(unread, False)[self.codes]
        example = _as_text(self.values[self.codes[rows][0]])
        sentences = [
            f"{self.column.name!r} has no readable time in {name_rows(self.column.index[rows])}, "
            f"such as {example!r}."
        ]
        if unread.all():
            sentences += ["Give years, numbers, or dates such as 2014-10-13."]
        else:
            shown = _as_text(self.values[~unread][-1])
            sentences += [
                f"It is read with {_meaning(name)} in {shown!r}, and one format must hold for the "
                "whole column. Correct those cells, or make them missing."
            ]
        if not self.new and (others := self._different(self._possible())):
            sentences += [f"If the column is in another format, say so {self._how(others)}"]
        return InputError(" ".join(sentences))

    def _warn_of_other_formats(self) -> None:
        if not self.new and len(rivals := self._different(["numbers", *self._possible()])) > 1:
            warn(
                f"{self.column.name!r} is read as plain numbers, but those such as "
                f"{_as_text(self.values[0])} could be dates. Say which {self._how(rivals)}"
            )

    def _warn_of_doubtful_weeks(self, name: str) -> None:
        """201229 is also a day of 2020, and 201819 a school year."""
        numbers = self._distinct("numbers")
        rivals = ["ymd"] * self._reads_all("ymd")
        rivals += ["numbers"] * bool(((numbers // 100 + 1 - numbers) % 100 == 0).all())
        if rivals:
            other = "days, as in YYMMDD" if "ymd" in rivals else "school years"
            warn(
                f"{self.column.name!r} is read as weeks, but values such as "
                f"{_as_text(self.values[-1])} could be {other}. Say which "
                f"{self._how([name, *rivals])}"
            )

    def _warn_of_missing_zones(self) -> None:
        zones = [_ZONE.search(text) for text in self._texts]
        if not all(zones) and any(zone and zone["offset"] for zone in zones):
            rows = np.array([*(zone is None for zone in zones), False])[self.codes]
            warn(
                f"Some times in {self.column.name!r} have an offset from UTC, but not those in "
                f"{name_rows(self.column.index[rows])}, which are taken as UTC. Give them theirs."
            )


def describe(time: float, is_date: bool) -> str:
    if not is_date:
        return f"{time:.10g}"
    moment = (np.datetime64(0, "s") + np.timedelta64(round(time * 86400), "s")).astype(str)
    return str(moment).replace("T", " ").removesuffix(":00").removesuffix(" 00:00")


def _meaning(name: str) -> str:
    others = {"numbers": "plain numbers", "ranges": "ranges of years"}
    return others.get(name) or FORMATS[name].meaning


def _as_text(value: Any) -> str | None:
    """Return a cell as text, or None if it is missing."""
    if isinstance(value, str):
        text = " ".join(value.split())
        return None if not text or is_mark(text) else text
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, datetime.date):
        return value.isoformat()
    return f"{value:.15g}" if isinstance(value, Real) else _as_text(str(value))


def _plain(value: str | float) -> str:
    """Return a value as the patterns take it. As numbers, 10.2010 and 2010.10 have lost a zero."""
    if not isinstance(value, str):
        decimals = 4 if abs(value) < 100 else 2
        padded = value % 1 and round(value, decimals) == value
        return f"{value:.{decimals}f}" if padded else f"{value:.15g}"
    if not value.isascii():
        letters = unicodedata.normalize("NFKD", value.translate(_TYPED))
        value = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return value.casefold().removeprefix("'") if len(value) <= _LONGEST_TEXT else ""


def _times(name: str, texts: Iterable[str]) -> np.ndarray:
    if name in FORMATS:
        return np.fromiter(map(FORMATS[name].days, texts), float)
    return np.fromiter((_number(text, name == "ranges") for text in texts), float)


def _number(text: str, short_ranges: bool) -> float:
    """Return a number, a decade's first year, or the middle of a range of years."""
    if _NUMBER.fullmatch(text):
        return float(text.replace(",", "" if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) else "."))
    if found := _DECADE.fullmatch(text):
        return float(found[1])
    if (found := _YEARS.fullmatch(text)) and (short_ranges or len(found[2]) == 4):
        first, last = int(found[1]), int(found[2])
        return first + ((last - first) % 100 if len(found[2]) == 2 else last - first) / 2
    return math.nan
