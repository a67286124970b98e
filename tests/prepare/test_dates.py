"""Random times, written in each spelling and read back."""

import json
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import geogwen
from geogwen import InputError
from geogwen.prepare.times import Clock


def day(moment):
    return moment.replace(hour=0, minute=0, second=0)


def months(count):
    return lambda t: day(t).replace(month=t.month - (t.month - 1) % count, day=1)


def week(first):
    return lambda t: day(t) - timedelta((t.weekday() - first) % 7)


def spell(pattern, moment):
    """A week from Sunday belongs to the year of its Wednesday."""
    wednesday = week(6)(moment) + timedelta(3)
    return moment.strftime(pattern).format(
        t=moment,
        q=(moment.month + 2) // 3,
        h=(moment.month + 5) // 6,
        year=wednesday.year,
        week=(wednesday.timetuple().tm_yday + 6) // 7,
        offset=moment.isoformat()[19:],
    )


SPELLINGS = {
    day: "%Y-%m-%d|%Y/{t.month}/{t.day}|%Y.%m.%d|%Y%m%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%y|%m-%d-%y|"
    "{t.day}. {t.month}. %Y|%d%m%Y|%d %b %Y|%d-%b-%y|%d%b%Y|%A, %B {t.day}, %Y|%Y %b %d|%Y-%j|"
    "%Y%j|%G-W%V-%u|%YM%mD%d",
    lambda t: t.replace(minute=0, second=0): "%Y%m%d%H|%Y-%m-%dT%H|%m/%d/%Y %I %p",
    lambda t: t.replace(second=0): "%Y%m%d%H%M|%d.%m.%Y %H.%M|%b %d, %Y at %I:%M %p",
    lambda t: t: "%Y-%m-%d %H:%M:%S|%Y%m%dT%H%M%SZ|%Y%m%d%H%M%S|%d%b%y:%H:%M:%S|"
    "%a %b %d %H:%M:%S %Y|%Y-%m-%dT%H:%M:%S.%f",
    months(1): "%Y-%m|%Y%m|%YM%m|%Ym{t.month}|%b-%y|%B %Y|%Y %b|%m.%Y|{t.month}.%Y|%m/%Y",
    months(3): "%YQ{q}|%Y-Q{q}|Q{q} %Y|%Y T{q}|%YK{q}|{q}Q%y|Q{q}-%y",
    months(6): "%YH{h}|%Y-S{h}|H{h} %Y",
    week(0): "%G-W%V|%GW%V|%G week %V|KW %V/%G|%G-S%V",
    week(6): "{year}EW{week:02}|EW{week} {year}|SE {week}/{year}|{year} epi week {week}",
}
CASES = [(pattern, start) for start, listed in SPELLINGS.items() for pattern in listed.split("|")]
ZONED = [
    "%Y-%m-%dT%H:%M:%S{offset}",
    "%Y-%m-%d %H:%M:%S UTC{offset}",
    "%d/%m/%Y %H:%M:%S (UTC{offset})",
    "%a, %d %b %Y %H:%M:%S %z",
    "%a %b %d %Y %H:%M:%S GMT%z (Local Time)",
    "%a %b %d %H:%M:%S %z %Y",
]


def draw(seed):
    """Return times from 1970 to 2067, in a span of two years or over all of them."""
    random, year = np.random.default_rng(seed), 31_557_600
    span = [2, 97][seed % 2] * year
    seconds = random.integers(0, 98 * year - span) + random.integers(0, span, 60)
    return [datetime.fromtimestamp(second, UTC) for second in seconds.tolist()]


def assert_reads(column, moments, stated=None):
    clock, times = Clock.learn(pd.Series(column, name="when"), stated)
    assert clock.kind == "dates"
    assert_array_equal(times, Clock.learn(pd.Series(pd.to_datetime(moments, utc=True)))[1])
    assert [clock.values(value)[0] for value in column[:5]] == times[:5].tolist()


@pytest.mark.parametrize(("pattern", "start"), CASES, ids=[pattern for pattern, _ in CASES])
def test_each_spelling_is_read_back(pattern, start):
    for moments in map(draw, range(6)):
        texts, expected = [spell(pattern, t) for t in moments], list(map(start, moments))
        assert_reads(texts, expected)
        assert_reads([text.upper() for text in texts], expected)
        if texts[0].replace(".", "", 1).isdigit():
            assert_reads(pd.to_numeric(texts).tolist(), expected)


@pytest.mark.parametrize("pattern", ZONED)
def test_each_offset_is_read_back(pattern):
    for seed in range(6):
        moments, quarters = draw(seed), np.random.default_rng(seed).integers(-48, 57, 60).tolist()
        zones = [timezone(timedelta(minutes=15 * count)) for count in quarters]
        local = map(datetime.astimezone, moments, zones)
        assert_reads([spell(pattern, moment) for moment in local], moments)


@pytest.mark.parametrize(
    ("pattern", "name", "start"),
    [
        ("%G-%V", "weeks", week(0)),
        ("%G%V", "weeks", week(0)),
        ("{year}{week:02}", "epiweeks", week(6)),
        ("{year}-W{week:02}", "epiweeks", week(6)),
        ("%y/%m/%d", "ymd", day),
        ("%y%m%d", "ymd", day),
        ("%Y.%m", "months", months(1)),
        ("%y-%b", "months", months(1)),
        ("%Y{q}", "quarters", months(3)),
        ("%Y.{h}", "halves", months(6)),
    ],
)
def test_a_stated_format_is_read_back(pattern, name, start):
    for moments in map(draw, range(6)):
        assert_reads([spell(pattern, t) for t in moments], list(map(start, moments)), name)


@pytest.mark.parametrize("pattern", [pattern for pattern, _ in CASES if "%d" in pattern])
def test_one_impossible_day_is_named(pattern):
    for moments in map(draw, range(2)):
        texts = [spell(pattern, moment) for moment in moments]
        texts[7] = spell(pattern.replace("%d", "30"), moments[7].replace(month=2, day=1))
        with pytest.raises(InputError, match="no readable time in row 7,"):
            Clock.learn(pd.Series(texts, name="when"))


@pytest.mark.parametrize("ending", ["csv", "xlsx", "geojson", "geojsonl"])
def test_no_reader_changes_a_time(ending, tmp_path):
    moments, path = draw(1), tmp_path / f"a.{ending}"
    table = pd.DataFrame(
        {f"c{i}": [spell(p, t) for t in moments] for i, (p, _) in enumerate(CASES)}
    )
    point = {"type": "Point", "coordinates": [1, 2]}
    rows = [
        {"type": "Feature", "properties": row, "geometry": point}
        for row in table.to_dict("records")
    ]
    if ending == "geojson":
        path.write_text(json.dumps({"type": "FeatureCollection", "features": rows}))
    elif ending == "geojsonl":
        path.write_text("\n".join(map(json.dumps, rows)))
    else:
        write = pd.DataFrame.to_csv if ending == "csv" else pd.DataFrame.to_excel
        write(table.assign(lon=1, lat=2), path, index=False)
    layer = geogwen.read(path)
    for name, (_, start) in zip(table, CASES, strict=True):
        assert_reads(layer[name], list(map(start, moments)))
