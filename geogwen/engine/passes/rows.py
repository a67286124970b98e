"""The rows that a pass reads."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geogwen.engine.local.design import TABLE_PRIOR, TABLE_SIZE, TABLE_Y
from geogwen.engine.local.targets import Targets
from geogwen.engine.neighbors.tree import Places, Tree, build, group


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are fitted, in tree order."""

    places: Places  # `order` counts rows in tree order
    tree: Tree
    table: np.ndarray  # (p + 3, rows): covariates, response for each unit of size, prior, size
    source: np.ndarray  # (rows,): each row's position as it was given

    @classmethod
    def build(cls, coords: np.ndarray, table: np.ndarray, sphere: float) -> "Rows":
        places = group(coords)
        ordered = places._replace(order=np.arange(len(coords)))
        return cls(ordered, build(places, sphere), table.take(places.order, axis=1), places.order)

    @property
    def n(self) -> int:
        return int(self.table.shape[1])

    @property
    def x(self) -> np.ndarray:
        return self.table[:TABLE_Y].T

    @property
    def y(self) -> np.ndarray:
        return self.table[TABLE_Y]

    @property
    def prior(self) -> np.ndarray:
        return self.table[TABLE_PRIOR]

    @property
    def size(self) -> np.ndarray:
        return self.table[TABLE_SIZE]

    @cached_property
    def mass(self) -> np.ndarray:
        return self.prior * self.size

    @cached_property
    def extent(self) -> float:
        """A distance that no two rows exceed."""
        chord = float(np.linalg.norm(self.tree.boxes[1, 1] - self.tree.boxes[1, 0]))
        sphere = self.tree.sphere
        return float(2 * sphere * np.arcsin(min(chord / (2 * sphere), 1))) if sphere else chord

    def changed(self, **columns: np.ndarray) -> "Rows":
        """Return the same places with other values of x, y, prior or size."""
        x, *rest = (columns.get(name, getattr(self, name)) for name in ("x", "y", "prior", "size"))
        return replace(self, table=np.ascontiguousarray(np.vstack([x.T, *rest])))

    def targets(self, places: Places | None = None) -> Targets:
        places = places or self.places
        return Targets(places.points, places.starts, np.ascontiguousarray(self.x[places.order]))
