"""Where and when some rows are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geogwen.engine.neighbors.tree import Places, group


@dataclass(frozen=True, eq=False)
class Spots:
    """Missing values are NaN."""

    coords: np.ndarray  # (rows, 3)
    times: np.ndarray | None = None  # (rows,)

    @classmethod
    def at_time(cls, coords: np.ndarray, time: np.ndarray) -> "Spots":
        """Give all rows the same time, from an array that holds one or none."""
        return cls(coords, np.full(len(coords), time.item()) if len(time) else None)

    @cached_property
    def located(self) -> np.ndarray:
        """Say which rows have a location, and a time if there are times."""
        return ~np.isnan(self.coords.sum(axis=1) + (0 if self.times is None else self.times))

    def take(self, rows: np.ndarray | slice) -> "Spots":
        return Spots(self.coords[rows], None if self.times is None else self.times[rows])

    def only(self, columns: np.ndarray) -> np.ndarray:
        """Return the values of the located rows."""
        return columns if self.located.all() else columns[self.located]

    def places(self) -> Places:
        """Gather the located rows by location and time."""
        return group(self.only(self.coords), None if self.times is None else self.only(self.times))
