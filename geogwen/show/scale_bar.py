"""A bar of a round length on the ground."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from pyproj import CRS, Geod, Transformer

from geogwen.geo.units import format_length

_MOST_DISTORTION = 1.25


class ScaleBar(NamedTuple):
    length: float  # in the map's units
    label: str

    @classmethod
    def choose(cls, crs: CRS | None, box: np.ndarray, share: float) -> "ScaleBar | None":
        """Return a bar of at most this share of the box's width, unless no one bar is true."""
        unit = _ground_unit(crs, box)
        if unit is None:
            return None
        most = share * (box[2] - box[0]) * unit
        power = 10.0 ** math.floor(math.log10(most))
        length = max(step * power for step in (0.5, 1, 2, 5) if step * power <= most)
        return cls(length / unit, format_length(length, crs is not None).replace("layer ", ""))

    def draw(self, ax: Axes, x: float, y: float, size: float) -> None:
        halo = [withStroke(linewidth=2.2, foreground="white")]
        ink: dict[str, Any] = {
            "color": "#333333",
            "path_effects": halo,
            "zorder": 6,
            "clip_on": False,
        }
        ends = [x, x + self.length]
        ax.plot(ends, [y, y], lw=0.8, marker=2, ms=2.5, mew=0.8, scalex=False, scaley=False, **ink)
        ax.annotate(
            self.label,
            (x + self.length / 2, y),
            (0, 2.5),
            textcoords="offset points",
            ha="center",
            va="bottom",
            size=size,
            **ink,
        )


def _ground_unit(crs: CRS | None, box: np.ndarray) -> float | None:
    """Return the metres on the ground in a unit of the map, if that is alike all over the box."""
    if crs is None or not crs.is_projected:
        return 1.0 if crs is None else float(crs.axis_info[0].unit_conversion_factor)
    shares = np.array([[0.5, 0.5], [0.1, 0.1], [0.9, 0.1], [0.1, 0.9], [0.9, 0.9]])
    starts, step = box[:2] + shares * (box[2:] - box[:2]), (box[2] - box[0]) / 100
    degrees = Transformer.from_crs(crs, 4326, always_xy=True).transform
    moved = (degrees(*(starts + shift).T) for shift in ([step, 0], [0, step]))
    geod, first = Geod(ellps="WGS84"), degrees(*starts.T)
    units = np.concatenate([geod.inv(*first, *second)[2] for second in moved]) / step
    alike = np.isfinite(units).all() and units.max() < _MOST_DISTORTION * units.min()
    return float(units[0]) if alike else None
