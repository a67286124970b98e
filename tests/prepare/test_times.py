"""Times as people write them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import changing
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.cli import main
from geogwen.export.migrations import migrate
from geogwen.prepare.times import Clock

DATES = ["2014-10-13", "2015-02-01"]


def learn(values, stated=None):
    return Clock.learn(pd.Series(values, name="when"), stated)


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
        (["13. Okt. 2014", "1er février 2015"], DATES),
        (["13 de octubre de 2014", "1st of February 2015"], DATES),
        (["2014年10月13日", "\uff12\uff10\uff11\uff15年2月1日"], DATES),
        (["2014-10-12 24:00", "2015-02-01 12:00 AM"], DATES),
        (["13-Oct-68", "13-Oct-69"], ["2068-10-13", "1969-10-13"]),
        (["2014-W52", "2014-W53"], ["2014-12-21", "2014-12-28"]),  # ISO's 2014 has 52.
        (["2020-52", "2020-53", "2021-01"], ["2020-12-21", "2020-12-28", "2021-01-04"]),
        ([202052, 202053, 202101], ["2020-12-21", "2020-12-28", "2021-01-04"]),
        (["2020-21", "2020-22"], ["2020-05-18", "2020-05-25"]),
        (["2001-03", "2002-06"], ["2001-03-01", "2002-06-01"]),
        (["01.2000", "02.2000"], ["2000-01-01", "2000-02-01"]),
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
        (["2005-09", "2010-14"], "years", [2007, 2012]),
        (["2010-14", "2015-19"], "years", [2012, 2017]),
        (["1990", "1995-2000", "2001-13"], "years", [1990, 1997.5, 2007]),
        ([2019.25, 2019.5, 2020], "years", [2019.25, 2019.5, 2020]),
        ([1.2, 1.4, 1.6], "numbers", [1.2, 1.4, 1.6]),
        (range(200_000, 201_000, 7), "numbers", range(200_000, 201_000, 7)),
        ([41925, 42015], "numbers", [41925, 42015]),
        ([1701010112, 1723456789, 1799999999], "numbers", [1701010112, 1723456789, 1799999999]),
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
        (["2014-10-13", "soon"], "row 1, such as 'soon'"),
        ([*DATES, "now"], "row 2"),
        ([*DATES, 41925], "row 2"),
        ([20141231, 20150101, 20150229], "row 2, such as '20150229'"),
        ([20141231, 20150101, 20150000], "row 2"),
        ([201413, 201502], "row 0.*'when=weeks'.*'when=numbers'"),
        (["2014-11", "2014-12", "2014-21"], "row 2.*'when=weeks'"),
        ([11.2014, 12.2014, 13.2014], "row 2"),
        (["13/10/14", "14/10/14", "32/10/14"], "row 2.*'when=ymd'"),
        (["03.10.2014", "04.10.2014", "10.13.2014"], "row 2.*'when=mdy'"),
        (["2019M12", "2019M11", "2019M13"], "row 2"),
        (["2019Q3", "2019Q4", "2019Q5"], "row 2"),
        (["2019-W51", "2019-W52", "2019-W53"], "row 2"),
        ([*DATES, "2015-02-01 24:30"], "row 2"),
        ([*DATES, "2015-02-01 13:00 PM"], "row 2"),
        ([*DATES, "2015-02-01 12:00 CST"], "row 2"),
        ([*DATES, "2015-03"], "row 2.*one format"),
        (["13 Oct 14:20:00", "14 Oct 14:20:00"], "2 rows"),
        (["20W48", "20W49"], "2 rows"),
        # A spreadsheet has turned the one date that it could, and has swapped its day and month.
        (["13/10/2014", "14/10/2014", datetime.datetime(2014, 1, 11)], "row 2.*one format"),
    ],
    ids=str,
)
def test_what_cannot_be_read(values, words):
    with pytest.raises(InputError, match=words):
        learn(values)


@pytest.mark.parametrize(
    ("values", "readings"),
    [
        (["1/2/2014", "3/4/2014"], {"dmy": "2014-02-01", "mdy": "2014-01-02"}),
        ([1022014, 3042014], {"dmy": "2014-02-01", "mdy": "2014-01-02"}),
        (["2015-51", "2016-20"], {"weeks": "2015-12-14", "epiweeks": "2015-12-20"}),
        (["2005-09", "2006-10"], {"months": "2005-09-01", "ranges": "2007"}),
        (["Oct 14", "Nov 14"], {"months": "2014-10-01"}),
        (["99/10/13", "98/01/02"], {"ymd": "1999-10-13"}),
    ],
    ids=str,
)
def test_a_doubtful_column_is_refused_with_each_way_to_read_it(values, readings):
    with pytest.raises(InputError) as refusal:
        learn(values)
    for name, first in readings.items():
        assert f"time='when={name}'" in str(refusal.value)
        clock, times = learn(values, name)
        assert clock.describe(times[0]) == first


@pytest.mark.parametrize(
    ("values", "name", "last"),
    [
        ([20194, 20201], "quarters", "2020-01-01"),
        ([2019.4, 2020.2], "quarters", "2020-04-01"),
        ([2019.09, 2019.10], "months", "2019-10-01"),
        ([141231, 150101], "ymd", "2015-01-01"),
    ],
)
def test_numbers_that_could_be_dates_are_pointed_out(values, name, last):
    with pytest.warns(GeogwenWarning, match=f"'when' is read as plain numbers.*'when={name}'"):
        assert learn(values)[1].tolist() == values
    assert learn(values, "numbers")[1].tolist() == values
    clock, times = learn(values, name)
    assert clock.describe(times[-1]) == last


def test_times_with_no_zone_among_offsets_are_pointed_out():
    with pytest.warns(GeogwenWarning, match="'when' have an offset.*row 1,"):
        learn(["2014-10-13 12:00+02:00", "2014-10-13 13:00", "2014-10-13 14:00Z"])


@pytest.mark.parametrize(
    ("fitted", "new", "expected"),
    [
        (["2020-48", "2020-49"], "2021-03", "2021-01-18"),
        (["2020EW48", "2020EW49"], "2021-W03", "2021-01-17"),
        (["2020-48", "2020-49"], "2021-01-18", "2021-01-18"),
        (["10/13/2014", "10/14/2014"], "3/4/15", "2015-03-04"),
        (DATES, "13/10/14", "2014-10-13"),
        (DATES, ["2005-06", "2006-07"], "2005-06-01"),
        (["2005-06", "2006-07"], "2007-08", "2007.5"),
        ([1990, 2020], "2013-14", "2013.5"),
        ([1, 2], 201410, "201410"),
    ],
    ids=str,
)
def test_a_new_time_is_read_like_the_fitted_ones(fitted, new, expected):
    clock = learn(fitted)[0]
    assert clock.describe(clock.values(new)[0]) == expected


@pytest.mark.parametrize(
    ("fitted", "new", "words"),
    [
        (["13/10/2014", "1/2/2015"], ["3/4/2015", "3/14/2015"], "row 1.*the day first"),
        (["1/1/2014", "1/1/2015"], ["3/4/2015"], "its month first.*Write the dates as"),
    ],
)
def test_new_times_neither_turn_the_order_nor_guess_it(fitted, new, words):
    with pytest.raises(InputError, match=words):
        learn(fitted)[0].values(new)


@pytest.fixture
def panel():
    layer = changing()
    months = layer["year"].rank(method="dense").astype(int)
    return layer.assign(when=[f"01/{month:02}/2014" for month in months]), months


def test_a_stated_format_is_kept_for_settings_and_predictions(panel, tmp_path):
    layer, months = panel
    options = {"bandwidth": 100, "time_bandwidth": 0, "method": "gwr"}
    result = geogwen.fit(layer, "y ~ x1", time="When=DMY", **options)
    dated = layer.assign(when=[datetime.date(2014, month, 1) for month in months])
    expected = geogwen.fit(dated, "y ~ x1", time="when", **options)
    assert (result.settings["time"], expected.settings["time"]) == ("When=dmy", "when")
    result.save(tmp_path / "a.gwen")
    loaded = geogwen.load(tmp_path / "a.gwen")
    assert_allclose(geogwen.fit(layer, **loaded.settings).coefficients, expected.coefficients)
    for places in (layer, dated):
        assert_allclose(loaded.predict(places)["b_x1"], expected.coefficients["x1"])
    model = geogwen.GWENRegressor(time="when=dmy", **options)
    model.fit(layer[["x1", "when", "geometry"]], layer["y"])
    assert_allclose(model.result_.coefficients, expected.coefficients)


def test_the_command_takes_a_format(panel, tmp_path, capsys):
    layer = panel[0].set_crs(32616)
    layer.assign(**{"when=mdy": layer["year"]}).to_file(tmp_path / "a.gpkg")
    command = ["fit", str(tmp_path / "a.gpkg"), "-f", "y ~ x1", "--bandwidth", "100"]
    command += ["--method", "gwr", "--time-bandwidth", "0", "--time"]
    for time, code, words in [
        ("when", 2, "--time when=dmy (the day first) or --time when=mdy (the month first)."),
        ("when=dym", 2, "'dym' is no format"),
        ("when=dmy", 0, "from 2014-01-01 to 2014-0"),
        ("when=mdy", 0, "from 2000 to"),  # A column of that very name comes first.
    ]:
        assert main([*command, time]) == code
        assert words in " ".join("".join(capsys.readouterr()).split())


@pytest.mark.parametrize(
    ("kind", "day_first", "new", "expected"),
    [
        ("dates", True, "3/4/2015", "2015-04-03"),
        ("dates", False, "3/4/2015", "2015-03-04"),
        ("years", None, "2005-06", "2005.5"),
        ("numbers", None, 201414, "201414"),
    ],
)
def test_a_clock_of_version_3_reads_as_it_did(kind, day_first, new, expected):
    stored = {"version": 3, "model": {"tuning": "bic"}, "surface": {}, "options": {}}
    clock = Clock(**migrate(stored | {"clock": {"kind": kind, "day_first": day_first}})["clock"])
    assert clock.describe(clock.values(new)[0]) == expected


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


@pytest.mark.parametrize(
    ("values", "name"), [([201014, 201120, 201229], "ymd"), ([201718, 201819, 201920], "numbers")]
)
def test_weeks_that_could_be_days_or_school_years_are_pointed_out(values, name):
    with pytest.warns(GeogwenWarning, match=f"'when' is read as weeks.*'when={name}'"):
        assert learn(values)[0].format == "weeks"
    assert learn(values, name)[0].format == name
    assert learn([202014, 202015, 202048])[0].format == "weeks"


def test_dates_before_1678_keep_their_year():
    clock, times = learn(np.array(["1500-03-01", "2020-01-02"], "datetime64[s]"))
    assert [clock.describe(time) for time in times] == ["1500-03-01", "2020-01-02"]
