"""The formats in which dates are written, and the moment that a text means in each.

strptime would depend on the locale, and dateutil guesses value by value and from today's date.
"""

import math
import re
from datetime import date
from functools import cache

_EPOCH = date(1970, 1, 1).toordinal()
_MONDAY, _SUNDAY = 0, 6
_MONTH_NAMES = [  # English, French, German, Spanish, Italian, Portuguese and Dutch, with no accents
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
]

# The parts of a pattern. Digits with no mark between them must show a likely year.
_YYYY, _YY = r"(?P<year>\d{4})", r"'?(?P<year>\d{4}|\d\d)"
_LIKELY, _RECENT = r"(?P<year>(?:1[789]|2[01])\d\d)", r"(?P<year>(?:19|20)\d\d)"
_M, _MM, _NAME = r"(?P<month>\d\d?)", r"(?P<month>\d\d)", r"(?P<name>[a-z]{3,10})\.?"
_D, _DD, _DTH = r"(?P<day>\d\d?)", r"(?P<day>\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_W, _LATE_W = r"(?P<week>\d\d?)", r"(?P<week>1[4-9]|[2-5]\d)"  # 13 may be a month's mistake.
_MARK, _GAP = r"(?:[-/ ]|\. ?)", r"(?: de | of |[-/.,:_ ]{0,3})"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_TIME = (
    r"(?:(?: at |,? |_|t|(?<=\d{4}):|(?<=[a-z]\d\d):)(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"(?: ?(?P<noon>[ap])\.?m\.?)?"
    r"(?: ?\(?(?=[-+zug])(?:z|utc?|gmt)? ?"
    r"(?:(?P<sign>[-+])(?P<ahead>[01]?\d)(?::?(?P<ahead_minutes>[0-5]\d))?)?\)?"
    r"(?: \(\D+\)| ?\[[\w/]+\]| utc)?)?)?"
)


class Format:
    """Patterns that mean one thing. The `doubtful` ones could well mean something else too."""

    def __init__(
        self, meaning: str, clear: list[str], doubtful: list[str], week_start: int = _MONDAY
    ) -> None:
        self.meaning, self.week_start = meaning, week_start
        self.clear, self.patterns = clear, clear + doubtful

    def is_shown_by(self, text: str) -> bool:
        return any(_compiled(pattern).fullmatch(text) for pattern in self.clear)

    def days(self, text: str) -> float:
        """Return the days from 1970, in UTC, or NaN. The text is in lower case, with no accents."""
        for pattern in self.patterns:
            if found := _compiled(pattern).fullmatch(text):
                parts = {name: part for name, part in found.groupdict().items() if part}
                try:
                    day = _day(parts, self.week_start) - _EPOCH
                    return (day * 86_400_000_000 + _microseconds(parts)) / 86_400_000_000
                except ValueError:
                    continue
        return math.nan


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.ASCII)


def _timed(*patterns: str) -> list[str]:
    return [_WEEKDAY + pattern + _TIME for pattern in patterns]


def _beside_year(label: str, number: str) -> list[str]:
    """Return the patterns of 2019Q4, Q4 2019, Q4-19 and 4Q19. 20W48 could be either way round."""
    return [
        f"{_YYYY}{_GAP}(?:{label}){_GAP}{number}",
        f"(?:{label}){_GAP}{number}(?=\\D){_GAP}{_YY}",
        rf"(?!\d\d\D+\d\d$){number}(?:st|nd|rd|th)?{_GAP}(?:{label}){_GAP}{_YY}",
    ]


_ISO = [
    *_timed(f"{_YYYY}{_MARK}{_M}{_MARK}{_D}\\.?", f"{_LIKELY}{_MM}{_DD}"),
    _LIKELY + _MM + _DD + r"(?P<hour>\d\d)(?P<minute>\d\d)?(?P<second>\d\d)?z?",
    *_timed(f"{_YYYY}m{_MM}d{_DD}", f"{_YYYY}年{_M}月{_D}日"),
]
_WEEKS = [
    *_beside_year(r"w|wk|week|kw|v|semaine|semana|s(?=\d\d)", _W),
    _YYYY + r"-?w(?P<week>\d\d)-?(?P<weekday>[1-7])",
    f"{_YYYY}[-/_ ]{_LATE_W}",
    f"{_LATE_W}[-/]{_YYYY}",
    _LIKELY + _LATE_W,
]
_EARLY_WEEKS = [f"{_YYYY}[-/_ s]{{1,2}}{_W}", f"{_W}[-/]{_YYYY}", _LIKELY + r"(?P<week>\d\d)"]

# Users give these names, and model files hold them.
FORMATS = {
    "iso": Format("the year first", _ISO, []),
    "dmy": Format(
        "the day first",
        [*_timed(f"{_D}{_MARK}{_M}{_MARK}{_YY}"), _D + _MM + _RECENT],
        [],
    ),
    "mdy": Format(
        "the month first",
        [
            *_timed(f"{_M}[-/ ]{_D}[-/ ]{_YY}", rf"{_M}\.(?P<day>1[3-9]|[23]\d)\.{_YY}"),
            _M + _DD + _RECENT,
        ],
        _timed(rf"{_M}\.{_D}\.{_YY}"),
    ),
    "named": Format(
        "dates with the month's name",
        [
            *_timed(
                f"{_DTH}{_GAP}{_NAME}{_GAP}{_YY}",
                f"{_NAME}{_GAP}{_DTH}(?=\\D){_GAP}{_YY}",
                f"{_YYYY}{_GAP}{_NAME}{_GAP}{_D}",
            ),
            f"{_WEEKDAY}{_NAME} {_D}{_TIME} {_YYYY}",
        ],
        [],
    ),
    "ymd": Format(
        "the year first",
        [],
        [
            *_timed(f"{_YY}{_MARK}{_M}{_MARK}{_D}", f"{_YY}{_GAP}{_NAME}{_GAP}{_D}"),
            r"(?P<year>\d\d)" + _MM + _DD,
            *_ISO,
        ],
    ),
    "ordinal": Format("days of the year", [_LIKELY + r"-?(?P<nth>\d{3})"], []),
    "months": Format(
        "months",
        [
            f"{_YYYY}(?:[-/_ ]|[-_ ]?m){_M}",
            _LIKELY + _MM,
            f"{_M}[-/ ]{_YYYY}",
            rf"{_M}\.{_RECENT}(?<!00)",  # 1.2000 is just the number 1.2.
            rf"(?=0){_MM}\.{_YYYY}",
            f"{_NAME}{_GAP}{_YYYY}",
            f"{_YYYY}{_GAP}{_NAME}",
            rf"{_NAME}(?:[-/]| ?')?(?P<year>\d\d)",
            f"{_YYYY}年{_M}月",
        ],
        [
            rf"{_M}\.{_LIKELY}",
            rf"{_LIKELY}\. ?{_M}",
            f"{_NAME} {_YY}",  # Or it is a day with no year, as are the next two.
            f"{_YY}[-/ ]{_NAME}",
            f"{_M}[-/]{_YY}",
        ],
    ),
    "quarters": Format(
        "quarters",
        _beside_year("q|qtr|quarter|t|trim|k|kv", r"0?(?P<quarter>\d)"),
        [_LIKELY + r"(?P<quarter>\d)", _LIKELY + r"[-/. ](?P<quarter>\d)0?"],
    ),
    "halves": Format(
        "half-years",
        _beside_year("h|half|s|sem", r"(?P<half>\d)"),
        [_LIKELY + r"(?P<half>\d)", _LIKELY + r"[-/. ](?P<half>\d)0?"],
    ),
    "weeks": Format("ISO weeks", _WEEKS, _EARLY_WEEKS),
    "epiweeks": Format(
        "epidemiological weeks",
        [*_beside_year("ew|epi ?week|epi|se|mmwr(?: week)?", _W), *_WEEKS],
        _EARLY_WEEKS,
        _SUNDAY,
    ),
}


def _day(parts: dict[str, str], week_start: int) -> int:
    """Return the ordinal of a date, or of a period's first day."""
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year > 68 else 2000
    if "week" in parts:
        first, end = _first_week(year, week_start), _first_week(year + 1, week_start)
        day = first + 7 * (int(parts["week"]) - 1) + int(parts.get("weekday", 1)) - 1
    elif "nth" in parts:
        first, end = date(year, 1, 1).toordinal(), date(year + 1, 1, 1).toordinal()
        day = first + int(parts["nth"]) - 1
    else:
        return date(year, _month(parts), int(parts.get("day", 1))).toordinal()
    if not first <= day < end:
        raise ValueError
    return day


def _first_week(year: int, week_start: int) -> int:
    """In both systems, week 1 is the one that holds 4 January."""
    fourth = date(year, 1, 4)
    return fourth.toordinal() - (fourth.weekday() - week_start) % 7


def _month(parts: dict[str, str]) -> int:
    if "quarter" in parts:
        return 3 * int(parts["quarter"]) - 2
    if "half" in parts:
        return 6 * int(parts["half"]) - 5
    return _named_month(parts["name"]) if "name" in parts else int(parts["month"])


@cache
def _named_month(start: str) -> int:
    (month,) = (i for i, names in enumerate(_MONTH_NAMES, 1) if f" {start}" in f" {names}")
    return month


def _microseconds(parts: dict[str, str]) -> int:
    """Return the time from midnight in UTC."""
    if "hour" not in parts:
        return 0
    hour, minute = int(parts["hour"]), int(parts.get("minute", 0))
    second = float(parts.get("second", "0").replace(",", "."))
    last = (12, 59, 61) if "noon" in parts else (24, 0, 0)  # 24:00 ends the day.
    if (hour, minute, second) > last or minute > 59 or second >= 61:
        raise ValueError
    if "noon" in parts:
        hour = hour % 12 + 12 * (parts["noon"] == "p")
    ahead = 60 * int(parts.get("ahead", 0)) + int(parts.get("ahead_minutes", 0))
    minutes = 60 * hour + minute - (-ahead if parts.get("sign") == "-" else ahead)
    return 60_000_000 * minutes + round(1e6 * second)
