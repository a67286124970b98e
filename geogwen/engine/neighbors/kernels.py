"""Kernels: weights K(u) of a distance u in radii, in space or in time. Each is 1 at u = 0."""

import math
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, entry, inlined, lanes
from geogwen.engine.compiling.lanes import WIDTH
from geogwen.engine.elementary import exp, positive, squared_arc
from geogwen.engine.neighbors.tree import Tree


class Kernel(NamedTuple):
    name: str
    code: int  # its position in `KERNELS`, by which compiled code knows it
    reach: float = 1.0  # in radii. Beyond it lies under 1e-12 of the weight of evenly spread rows.
    power: int | None = None  # if K is this power of 1 - u², wide sums can come from moments

    @property
    def is_bounded(self) -> bool:
        return self.reach == 1

    @property
    def widening(self) -> float:
        """About how many times its radius a bisquare needs, to gather as much weight."""
        return 1.0 if self.is_bounded else math.sqrt(6)

    def weights(self, u: np.ndarray) -> np.ndarray:
        """Return K(u) for a column of distances."""
        values = np.append(np.minimum(u, self.reach) ** 2, np.zeros(WIDTH))
        _profiles(self.code, values, len(u))
        return np.where(u < self.reach, values[: len(u)], 0.0)


_BISQUARE, _EPANECHNIKOV, _TRICUBE, _BOXCAR, _GAUSSIAN, _EXPONENTIAL = range(6)
_TABLE = (
    Kernel("bisquare", _BISQUARE, power=2),
    Kernel("epanechnikov", _EPANECHNIKOV, power=1),
    Kernel("tricube", _TRICUBE),
    Kernel("boxcar", _BOXCAR, power=0),
    Kernel("gaussian", _GAUSSIAN, reach=7.5),
    Kernel("exponential", _EXPONENTIAL, reach=32.0),
)
KERNELS = {kernel.name: kernel for kernel in _TABLE}
REACHES = np.array([kernel.reach for kernel in _TABLE])


@inlined
def _profile(kernel: int, squared: Any, scale: Any) -> Any:
    """Return K(u) for lanes of u² = squared·scale, all within the kernel's reach."""
    if kernel > _EPANECHNIKOV:  # Out of line, which keeps the usual kernels' loops short.
        return _other_profile(kernel, squared, scale)
    rest = positive(1 - squared * scale)
    return rest * rest if kernel == _BISQUARE else rest


@compiled
def _other_profile(kernel: int, squared: Any, scale: Any) -> Any:
    if kernel == _BOXCAR:
        return lanes.fill(1.0)
    square = squared * scale
    if kernel == _TRICUBE:
        rest = positive(1 - square * lanes.sqrt(square))
        return rest * rest * rest
    return exp(-0.5 * square if kernel == _GAUSSIAN else -1.0 * lanes.sqrt(square))


@entry
def _profiles(kernel: int, values: np.ndarray, count: int) -> None:
    for i in range(0, count, WIDTH):
        lanes.write(values, i, _profile(kernel, lanes.read(values, i), 1.0))


@compiled
def to_arc(chord: float, sphere: float) -> float:
    return 2 * sphere * math.asin(min(chord / (2 * sphere), 1.0)) if sphere > 0 else chord


@compiled
def to_chord(arc: float, sphere: float) -> float:
    if sphere == 0:
        return arc
    return 2 * sphere * math.sin(arc / (2 * sphere)) if arc < math.pi * sphere else np.inf


@compiled
def squared_reach(kernel: int, radius: float, tree: Tree) -> float:
    """Return the squared chord within which rows count. A kernel's tail ends at the horizon."""
    return to_chord(min(radius * REACHES[kernel], max(radius, tree.horizon)), tree.sphere) ** 2


@compiled
def straight_radius(radius: float, sphere: float) -> float:
    """Return the radius as a chord, which goes on growing beyond the far side of a sphere."""
    if sphere == 0:
        return radius
    return min(to_chord(radius, sphere), max(2 * sphere, 2 * radius / math.pi))


@compiled
def scale_of(kernel: int, radius: float, tree: Tree) -> float:
    """Return 1/radius², as `weights_of` measures distances."""
    by_chord = tree.chords and kernel <= _EPANECHNIKOV
    return 1 / (straight_radius(radius, tree.sphere) if by_chord else radius) ** 2


@inlined
def weights_of(kernel: int, squared: Any, scale: Any, tree: Tree) -> Any:
    """Turn lanes of squared chords, all within reach, into weights."""
    if tree.sphere > 0 and not (tree.chords and kernel <= _EPANECHNIKOV):
        area = tree.sphere * tree.sphere
        squared = area * squared_arc(squared * (1 / area))
    return _profile(kernel, squared, scale)


@compiled
def weigh(
    kernel: int, squared: np.ndarray, count: int, radius: float, tree: Tree, out: np.ndarray
) -> None:
    """Turn squared chords[:count] into weights out[:count]. Both need room for whole lanes."""
    scale = scale_of(kernel, radius, tree)
    for i in range(0, count, WIDTH):
        lanes.write(out, i, weights_of(kernel, lanes.read(squared, i), scale, tree))
