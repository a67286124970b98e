"""Kernels: distances to weights. Each is 1 at distance 0."""

import math
from typing import Any

import numpy as np

from geogwen.engine.compiling import compiled, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.elementary import exp, positive, squared_arc
from geogwen.engine.neighbors.tree import Tree

KERNELS = ("bisquare", "epanechnikov", "tricube", "boxcar", "gaussian", "exponential")
BISQUARE, EPANECHNIKOV, TRICUBE, BOXCAR, GAUSSIAN, EXPONENTIAL = range(6)
UNBOUNDED = KERNELS[GAUSSIAN:]
POWERS = {"boxcar": 0, "epanechnikov": 1, "bisquare": 2}  # These kernels are powers of 1 - u².


@inlined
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
def unit_of(kernel: int, radius: float, tree: Tree) -> float:
    """Return the squared radius, in the terms of `weights_of`."""
    if tree.chords and kernel <= EPANECHNIKOV:
        return straight_radius(radius, tree.sphere) ** 2
    return radius * radius


@inlined
def weights_of(kernel: int, squared: Any, scale: Any, tree: Tree) -> Any:
    """Turn lanes of squared chords, all within reach, into weights. `scale` is 1 / `unit_of`."""
    if tree.sphere > 0 and not (tree.chords and kernel <= EPANECHNIKOV):
        area = tree.sphere * tree.sphere
        squared = area * squared_arc(squared * (1 / area))
    if kernel > EPANECHNIKOV:
        return _other_weights(kernel, squared * scale)
    rest = positive(1 - squared * scale)
    return rest * rest if kernel == BISQUARE else rest


@compiled
def _other_weights(kernel: int, square: Any) -> Any:
    if kernel >= GAUSSIAN:
        return exp(-0.5 * square if kernel == GAUSSIAN else -1.0 * lanes.sqrt(square))
    rest = lanes.fill(1.0) if kernel == BOXCAR else positive(1 - square * lanes.sqrt(square))
    return rest * rest * rest


@compiled
def weigh(
    kernel: int, squared: np.ndarray, count: int, radius: float, tree: Tree, out: np.ndarray
) -> None:
    """Turn squared[:count] into weights out[:count]. Both need room for whole lanes."""
    scale = 1 / unit_of(kernel, radius, tree)
    for i in range(0, count, WIDTH):
        lanes.write(out, i, weights_of(kernel, lanes.read(squared, i), scale, tree))
