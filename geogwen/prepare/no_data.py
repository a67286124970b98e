"""Numbers that stand for "no data"."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geogwen.errors import name_rows

ARCGIS_NULL = -1.79e308  # ArcGIS writes the lowest double for a null; anything below this is it.
_CENSUS = [-111111111.0 * digit for digit in (2, 3, 5, 6, 8, 9)]
_NINES = [10.0**digits - 1 for digits in range(3, 11)]
_CODES = np.array(
    [
        *_CENSUS,
        *(sign * nines for nines in _NINES for sign in (-1, 1)),
        *(-9, -99, -9.99, -99.9, -99.99, -999.9, -999.99, -9999.9, -9999.99, 999.9, 9999.9),
        *(-7777, -8888, -9997, -9998),
        *(-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, -(2.0**63)),
        *(-1e20, 1e20, -1e30, 1e30, -1e38, 1e38, 9.969209968386869e36),  # The last is NetCDF's.
    ]
)
_ANY_ROUNDING = frozenset(_CODES.tolist() + _CODES.astype(np.float32).tolist())


def is_float32_limit(values: np.ndarray) -> np.ndarray:
    """Find the null of rasters and of 32-bit fields, to however many digits it was written."""
    return (np.abs(values) >= 3.399e38) & (np.abs(values) <= 3.403e38)


def limit_remark(column: pd.Series, values: np.ndarray) -> str:
    found = is_float32_limit(values)
    return (
        f"Column {column.name!r} is {values[found][0]:.8g} in {name_rows(column.index[found])}. "
        "That is the 32-bit code for no data, so those values are missing."
    )


def has_code(values: np.ndarray, codes: Sequence[float] | np.ndarray) -> np.ndarray:
    """Find the codes, also as 32 bits round them if the values went through that."""
    with np.errstate(over="ignore"):
        rounded = np.asarray(codes, np.float32)
        narrow = np.array_equal(values.astype(np.float32), values, equal_nan=True)
    found = np.isin(values, codes)
    return found | np.isin(values, rounded[np.isfinite(rounded)]) if narrow else found


def is_usual_code(values: np.ndarray) -> np.ndarray:
    return has_code(values, _CODES)


def code_remarks(column: pd.Series, values: np.ndarray) -> list[str]:
    """Point out the usual codes, where they lie far from the column's other values."""
    ends = np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)
    if ends[0] > max(_CENSUS) / 2 and _ANY_ROUNDING.isdisjoint(ends):
        return []  # A code that lies apart is the lowest or the highest value.
    # The census's codes are noticed in any rounding, as nothing real is so far below 0 by chance.
    census = np.isin(values, np.array(_CENSUS, np.float32)) | np.isin(values, _CENSUS)
    suspect = census | has_code(values, _CODES)
    others = values[~suspect & ~np.isnan(values)]
    if not len(others):
        return []
    apart = np.where(values < 0, values / 4 < others.min(), values / 4 > others.max())
    found = census | (suspect & apart)
    if not found.any():
        return []
    codes = ", ".join(_spelled(value) for value in np.unique(values[found]))
    return [
        f"{column.name!r} is {codes} in {name_rows(column.index[found])}, far "
        f"{'below' if (values[found] < 0).all() else 'from'} its other values. If that means no "
        f"data, declare it with geogwen.read(..., na=[{codes}]) or --na."
    ]


def _spelled(value: float) -> str:
    """Return the code as it is published, and not as 32 bits round it."""
    code = float(_CODES[np.argmin(np.abs(_CODES - value))])
    return repr(code).removesuffix(".0")
