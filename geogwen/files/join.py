"""Attaching a table to a layer by a key."""

import re

import geopandas as gpd
import pandas as pd

from geogwen.errors import InputError, warn
from geogwen.files import census
from geogwen.prepare.columns import find_column, fold, unique_name

_TYPED = str.maketrans(
    "\u2018\u2019\u2013\u2014", "''--"
)  # Word processors curl and stretch these.


def key_names(on: str) -> tuple[str, str]:
    """Return the key column of the layer, and that of the table."""
    if not isinstance(on, str):
        raise InputError(f'on={on!r} must be one column name, or two as "GEOID=fips".')
    left, _, right = on.partition("=")
    return left, right or left


def join_table(layer: gpd.GeoDataFrame, table: pd.DataFrame, on: str) -> gpd.GeoDataFrame:
    """Return every row of the layer, in order, once for each row of the table with its key."""
    left_name, right_name = key_names(on)
    left = find_column(layer, left_name, "the layer")
    right = find_column(table, right_name, "the table to join")
    ours, theirs = _keys(left, right)
    matched, used = ours.isin(theirs.dropna()), theirs.isin(ours.dropna())
    if not matched.any():
        raise InputError(
            f"No key matches: the layer's {left.name!r} has {_some(left)}, and the table's "
            f"{right.name!r} has {_some(right)}. Name columns that hold the same codes."
        )
    ours_twice, theirs_twice = ours.duplicated() & matched, theirs.duplicated() & used
    if (both := ours_twice & ours.isin(theirs[theirs_twice])).any():
        raise InputError(
            f"Keys repeat in both the layer and the table ({_some(left[both])}), so rows cannot be "
            "paired. Use a key that is unique in one of them, such as state and county together."
        )
    reports = [
        (left[~matched], "row(s) of the layer have no match in the table, and get no values"),
        (right[~used], "row(s) of the table have no match in the layer, and are left out"),
        (left[ours_twice], "row(s) of the layer repeat a key, and share that key's values"),
        (right[theirs_twice], "row(s) of the table repeat a key, so its shape is repeated"),
    ]
    for keys, what in reports:
        if len(keys):
            warn(f"{len(keys):,} {what}: {_some(keys)}.")
    values = pd.DataFrame(table).drop(columns=right.name)[used.to_numpy()]
    values = values.select_dtypes(exclude="geometry").reset_index(drop=True)
    taken = set(map(fold, layer.columns))
    names = [unique_name(str(name), taken) for name in values.columns]
    if clashes := [
        f"{old!r} is {new!r}" for old, new in zip(values, names, strict=True) if old != new
    ]:
        warn(f"Both sides have some column names. From the table, {', '.join(clashes)}.")
    pairs = pd.DataFrame({"key": ours.to_numpy(object), "ours": range(len(layer))}).merge(
        pd.DataFrame({"key": theirs[used].to_numpy(object), "theirs": range(len(values))}),
        how="left",
    )
    if not matched.all():  # Gaps would turn whole numbers into floats, which round large IDs.
        values = values.astype(dict.fromkeys(values.select_dtypes("integer"), "Int64"))
    added = values.set_axis(names, axis=1).reindex(pairs["theirs"].fillna(-1).astype(int))
    joined = layer.iloc[pairs["ours"]].reset_index(drop=True).join(added.reset_index(drop=True))
    return joined.set_axis(layer.index) if len(joined) == len(layer) else joined


def _keys(left: pd.Series, right: pd.Series) -> list[pd.Series]:
    """Return both sides' keys, as loosely spelled as keeps different codes apart."""
    sides = [side.astype(object).map(_key, na_action="ignore") for side in (left, right)]
    ours, theirs = (
        {key[:9] for key in side.dropna() if census.PREFIX.match(key)} for side in sides
    )
    if not ours & theirs:  # A prefix that both have tells counties from other kinds of area.
        sides = [side.map(_without_prefix, na_action="ignore") for side in sides]
    # A spreadsheet turns tract 101.10 into 101.1, but sections 1.1 and 1.10 are two.
    loose = [side.map(_without_last_zeros, na_action="ignore") for side in sides]
    apart = all(a.nunique() == b.nunique() for a, b in zip(sides, loose, strict=True))
    return loose if apart else sides


def _key(value: object) -> str | None:
    """Return a key in one spelling: 01001, 1001 and 1001.0 are the same code."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = fold(value).translate(_TYPED).removeprefix("'")
    code = re.fullmatch(r"(\d+)(?:\.0*|(\.\d+))?", text)
    return (code[1].lstrip("0") or "0") + (code[2] or "") if code else text or None


def _without_prefix(key: str) -> str | None:
    return _key(census.PREFIX.sub("", key))


def _without_last_zeros(key: str) -> str:
    return key.rstrip("0") if re.fullmatch(r"\d+\.\d+", key) else key


def _some(keys: pd.Series) -> str:
    distinct = keys.astype(object).map(str).drop_duplicates()
    return ", ".join(repr(key) for key in distinct.iloc[:5]) + (", ..." * (len(distinct) > 5))
