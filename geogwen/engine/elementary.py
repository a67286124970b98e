"""Elementary functions in lanes. Those of the standard library take one number at a time."""

from typing import Any

from geogwen.engine.compiling import compiled, inlined, lanes

_LIMIT = 200.0
SHORT = 0.16  # The squared chord of a unit sphere up to which a series gives the arc.


@inlined
def exp(x: Any) -> Any:
    """Return exp(x) in lanes, to 1e-13, for x cut to ±`_LIMIT`."""
    x = lanes.if_above(x, _LIMIT, _LIMIT, lanes.if_above(-_LIMIT, x, -_LIMIT, x)) * (1 / 1024)
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880))))
    less_one = x + x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail)))
    for _ in range(4):  # Squared in this form, a value near 1 keeps its last digits.
        less_one = less_one * less_one + 2.0 * less_one
    value = less_one + 1.0
    for _ in range(6):
        value *= value
    return value


@inlined
def positive(x: Any) -> Any:
    return lanes.if_above(x, 0.0, x, 0.0)


@inlined
def squared_arc(squared: Any) -> Any:
    """Turn squared chords of a unit sphere into squared arcs."""
    if lanes.any_above(squared, SHORT):
        return _long_arc(squared)
    return _short_arc(squared)


@inlined
def _short_arc(c: Any) -> Any:
    """The series of (2·asin(√c / 2))²."""
    square = c * c
    late = 1 / 84084 + c * (1 / 411840) + square * (1 / 1969110 + c * (1 / 9237800))
    middle = 1 / 90 + c * (1 / 560) + square * (1 / 3150 + c * (1 / 16632) + square * late)
    return c + square * (1 / 12 + c * middle)


@compiled
def _long_arc(squared: Any) -> Any:
    """Halve the arc three times. A squared chord c is that of half the arc times 2 + √(4-c)."""
    first = 2 + lanes.sqrt(positive(4 - squared))
    second = 2 + lanes.sqrt(first)
    eighth = squared / (first * second * (2 + lanes.sqrt(second)))
    long = lanes.if_above(squared, SHORT, 64.0, 1.0)
    return long * _short_arc(lanes.if_above(squared, SHORT, eighth, squared))
