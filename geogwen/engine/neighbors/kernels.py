"""Kernels: distances to weights. Each is 1 at distance 0."""

import math

import numpy as np

from geogwen.engine.compiling import compiled, vectorised

KERNELS = ("bisquare", "epanechnikov", "tricube", "boxcar", "gaussian", "exponential")
BISQUARE, EPANECHNIKOV, TRICUBE, BOXCAR, GAUSSIAN, EXPONENTIAL = range(6)
UNBOUNDED = KERNELS[GAUSSIAN:]


@compiled
def reach(kernel: int) -> float:
    """Return how many radii a kernel extends. The unbounded ones hold under 1e-12 beyond it."""
    if kernel == GAUSSIAN:
        return 7.5
    return 32.0 if kernel == EXPONENTIAL else 1.0


@compiled
def to_arc(chord: float, sphere: float) -> float:
    return 2 * sphere * math.asin(min(chord / (2 * sphere), 1.0)) if sphere > 0 else chord


@compiled
def to_chord(arc: float, sphere: float) -> float:
    if sphere == 0:
        return arc
    return 2 * sphere * math.sin(arc / (2 * sphere)) if arc < math.pi * sphere else np.inf


@vectorised
def weigh(
    kernel: int, squared: np.ndarray, count: int, radius: float, sphere: float, out: np.ndarray
) -> None:
    """Turn the squared chords squared[:count], all within reach, into weights out[:count]."""
    scale = 1 / radius**2
    if sphere > 0:
        for i in range(count):
            out[i] = to_arc(math.sqrt(squared[i]), sphere) ** 2 * scale
    else:
        for i in range(count):
            out[i] = squared[i] * scale
    if kernel == BISQUARE:
        for i in range(count):
            out[i] = max(1 - out[i], 0.0) ** 2
        return
    for i in range(count):
        if kernel == GAUSSIAN:
            out[i] = math.exp(-out[i] / 2)
        elif kernel == EXPONENTIAL:
            out[i] = math.exp(-math.sqrt(out[i]))
        elif kernel == TRICUBE:
            out[i] = max(1 - out[i] * math.sqrt(out[i]), 0.0) ** 3
        else:
            out[i] = 1.0 if kernel == BOXCAR else max(1 - out[i], 0.0)
