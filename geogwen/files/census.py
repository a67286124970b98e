"""The conventions of tables from data.census.gov."""

import re
from collections.abc import Iterable
from typing import Any

from geogwen.prepare.columns import fold

# What precedes the code that the Census's own polygons have: 0500000US17001, 860Z200US60601.
PREFIX = re.compile(r"^\d{3}[0-9a-z]{4}us(?=\d)", re.IGNORECASE | re.ASCII)
SYMBOLS = {"N", "median-", "median+"}  # These mean "no estimate" there, and nowhere else.
_ID_NAMES = ("geo_id", "geo.id")


def is_census_table(names: Iterable[Any]) -> bool:
    return any(fold(name) in _ID_NAMES for name in names)


def is_labels(header: list[Any], row: list[Any]) -> bool:
    """Say whether a row is the second header, which spells out each column's code."""
    return any(
        fold(name) in _ID_NAMES and fold(cell) in ("geography", "id")
        for name, cell in zip(header, row, strict=False)
    )


def is_companion(name: str) -> bool:
    """Say whether a file of a download only describes the data."""
    return bool(re.search(r"[-_](?:column-metadata|table-notes|metadata_|table_title)", fold(name)))
