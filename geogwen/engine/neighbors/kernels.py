"""Kernels: distances to weights. Each is 1 at distance 0."""

import math

import numpy as np

from geogwen.engine.compiling import compiled, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.neighbors.tree import Tree

KERNELS = ("bisquare", "epanechnikov", "tricube", "boxcar", "gaussian", "exponential")
BISQUARE, EPANECHNIKOV, TRICUBE, BOXCAR, GAUSSIAN, EXPONENTIAL = range(6)
UNBOUNDED = KERNELS[GAUSSIAN:]
POWERS = {"boxcar": 0, "epanechnikov": 1, "bisquare": 2}  # These kernels are powers of 1 - u².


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


@compiled
def straight_radius(radius: float, sphere: float) -> float:
    """Return the radius as a chord, which goes on growing beyond the far side of a sphere."""
    return (
        min(to_chord(radius, sphere), max(2 * sphere, 2 * radius / math.pi)) if sphere else radius
    )


@compiled
def weigh(
    kernel: int, squared: np.ndarray, count: int, radius: float, tree: Tree, out: np.ndarray
) -> None:
    """Turn the squared chords squared[:count], all within reach, into weights out[:count].

    Both need room for whole lanes.
    """
    sphere = tree.sphere
    if tree.chords and kernel <= EPANECHNIKOV:
        radius, sphere = straight_radius(radius, sphere), 0.0
    source, scale = squared, 1 / (radius * radius)
    for i in range(count if sphere > 0 else 0):
        source, arc = out, to_arc(math.sqrt(squared[i]), sphere)
        out[i] = arc * arc
    for i in range(0, count if kernel <= EPANECHNIKOV else 0, WIDTH):
        rest = 1.0 - lanes.read(source, i) * scale
        lanes.write(
            out, i, lanes.if_above(rest, 0.0, rest * rest if kernel == BISQUARE else rest, 0.0)
        )
    for i in range(count if kernel > EPANECHNIKOV else 0):
        square = source[i] * scale
        if kernel >= GAUSSIAN:
            out[i] = math.exp(-square / 2 if kernel == GAUSSIAN else -math.sqrt(square))
        else:
            rest = 1.0 if kernel == BOXCAR else max(1 - square * math.sqrt(square), 0.0)
            out[i] = rest * rest * rest
