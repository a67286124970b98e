"""Times as people write them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geogwen import InputError
from geogwen.prepare.times import Clock

DATES = ["2014-10-13", "2015-02-01"]


def learn(values):
    return Clock.learn(pd.Series(values, name="when"))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (DATES, DATES),
        (pd.to_datetime(DATES), DATES),
        (pd.Categorical(DATES), DATES),
        ([datetime.date(2014, 10, 13), datetime.datetime(2015, 2, 1)], DATES),
        (["20141013T000000", "20150201T000000"], DATES),
        ([20141013, 20150201], DATES),
        (["20141013", " 20150201 "], DATES),
        (["13/10/2014", "1/2/2015"], DATES),
        (["10/13/14", "2/1/15"], DATES),
        (["2014/10/13", "2015/2/1"], DATES),
        (["13 Oct 2014", "February 1, 2015"], DATES),
        (["13-Oct-14", "01-Feb-15"], DATES),
        (["03.10.2014", "01.02.2015"], ["2014-10-03", "2015-02-01"]),
        (["2014-10-13 14:30+02:00", "2015-02-01T00:00Z"], ["2014-10-13 12:30", "2015-02-01"]),
        (["13/10/2014 2:30 PM", "1/2/2015 0:00"], ["2014-10-13 14:30", "2015-02-01"]),
        (["2014-10", "2015-02"], ["2014-10-01", "2015-02-01"]),
        ([201410, 201502], ["2014-10-01", "2015-02-01"]),
        (["Oct 2014", "Feb 2015"], ["2014-10-01", "2015-02-01"]),
        (["2014Q4", "Q1 2015"], ["2014-10-01", "2015-01-01"]),
        (pd.PeriodIndex(["2014Q4", "2015Q1"], freq="Q"), ["2014-10-01", "2015-01-01"]),
    ],
    ids=str,
)
def test_dates(values, expected):
    clock, times = learn(values)
    assert clock.kind == "dates"
    assert list(map(clock.describe, times)) == expected


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        ([1960, 2006], "years", [1960, 2006]),
        (["1960", "n/a", None, "", 1970.0], "years", [1960, np.nan, np.nan, np.nan, 1970]),
        (["1,960", "1,970"], "years", [1960, 1970]),
        (["1960s", "1970s"], "years", [1960, 1970]),
        (["2005-2009", "2010 to 2014"], "years", [2007, 2012]),
        (["2005/06", "2006/07"], "years", [2005.5, 2006.5]),
        (["1998-99", "1999-00"], "years", [1998.5, 1999.5]),
        (pd.array([1, None, 3], "Int64"), "numbers", [1, np.nan, 3]),
        (["0,5", "1,5"], "numbers", [0.5, 1.5]),
        ([201413, 201502], "numbers", [201413, 201502]),
    ],
    ids=str,
)
def test_numbers(values, kind, expected):
    clock, times = learn(values)
    assert clock.kind == kind
    assert_allclose(times, expected)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["1/2/2014", "3/4/2014"], "day or its month first"),
        (["13/2/2014", "3/14/2014"], "day first in '13/2/2014'"),
        ([*DATES, "2015-02-31"], r"row 2, such as '2015-02-31'"),
        (["1960", "1970", "197O"], "row 2"),
        (["spring", "autumn"], "2 rows"),
        (["March", "April"], "no readable time"),
        ([*DATES, "now"], "row 2"),
        ([*DATES, 41925], "row 2"),
    ],
    ids=str,
)
def test_what_cannot_be_read(values, words):
    with pytest.raises(InputError, match=words):
        learn(values)


def test_other_times_are_read_on_the_same_clock():
    dates, years = learn(["13/10/2014", "1/2/2015"])[0], learn([1960, 1970])[0]
    assert dates.describe(dates.values("3/4/2015")[0]) == "2015-04-03"
    assert years.values("1965-07-02")[0] == pytest.approx(1965.5, abs=0.01)
    with pytest.raises(InputError, match="times are dates"):
        dates.values(2015)


def test_spans():
    assert [Clock("dates").span(text) for text in ("90 days", "2w", "1 year", "12 hours")] == [
        90,
        14,
        365.25,
        0.5,
    ]
    assert Clock("years").span("18 months") == pytest.approx(1.5)
    with pytest.raises(InputError, match="plain numbers"):
        Clock("numbers").span("3 days")
