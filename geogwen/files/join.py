"""Attaching a table to a layer by a key."""

import re

import geopandas as gpd
import pandas as pd

from geogwen.errors import InputError, warn
from geogwen.prepare.columns import find_column, fold, unique_name


def join_table(layer: gpd.GeoDataFrame, table: pd.DataFrame, on: str) -> gpd.GeoDataFrame:
    """Return every row of the layer, in order, once for each row of the table with its key."""
    left_name, _, right_name = on.partition("=")
    left = find_column(layer, left_name, "the layer")
    right = find_column(table, right_name or left_name, "the table to join")
    ours, theirs = left.map(_key, na_action="ignore"), right.map(_key, na_action="ignore")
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


def _key(value: object) -> str | None:
    """Return a key in one spelling: 01001, 1001 and 1001.0 are the same code."""
    text = fold(value).removeprefix("'")
    whole = re.fullmatch(r"0*(\d+)(?:\.0*)?", text)
    return whole[1] if whole else text or None


def _some(keys: pd.Series) -> str:
    distinct = keys.drop_duplicates()
    return ", ".join(repr(str(key)) for key in distinct.iloc[:5]) + (", ..." * (len(distinct) > 5))
