"""Lengths with units."""

import re

from geogwen.errors import InputError

_METRES = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1000.0),
    **dict.fromkeys(["mi", "mile", "miles"], 1609.344),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
}


def parse_length(text: str, option: str) -> float:
    """Return the metres in a length such as ``"50 km"``."""
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*([a-z]+)\s*", text.lower())
    if not match or match[2] not in _METRES or not 0 < float(match[1]) < float("inf"):
        raise InputError(
            f"{option}={text!r} is not a length. Give a number above 0 and a unit (m, km, mi or "
            'ft), such as "50 km".'
        )
    return float(match[1]) * _METRES[match[2]]


def format_length(value: float, in_metres: bool) -> str:
    if not in_metres:
        return f"{value:,.6g} layer units"
    return f"{value / 1000:,.5g} km" if value >= 1000 else f"{value:,.4g} m"


def need_crs(option: str) -> InputError:
    return InputError(
        f"{option} is a length on the ground, but the layer has no CRS, so its unit is unknown. "
        "Name the CRS with crs=, or give a plain number in the layer's own units."
    )
