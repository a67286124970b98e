"""Words for where some rows lie: points of the compass, or the names in a column."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.geo import sphere
from geogwen.prepare.categories import hashable, label_of
from geogwen.prepare.columns import find_column
from geogwen.show.text import listed

# Ninths of the map, by row from the south and by column from the west.
_NINTHS = ["south-west", "south", "south-east", "west", "centre", "east"]
_NINTHS += ["north-west", "north", "north-east"]
_SIDES = {"north": [6, 7, 8], "south": [0, 1, 2], "west": [0, 3, 6], "east": [2, 5, 8]}
_MOST_NAMES, _MOST_OUTLINES, _MOST_POLYGONS = 4, 100, 20_000


class Regions(NamedTuple):
    names: list[str]
    of_rows: np.ndarray  # each fitted row's region, in the engine's order
    column: str | None = None  # that the names come from

    @classmethod
    def of(cls, fit: Fit, column: str | None = None) -> "Regions":
        if column is None:
            return cls(_NINTHS, _ninths(fit))
        layer = fit.data.layer
        if not isinstance(column, str) or column == layer.active_geometry_name:
            raise InputError(
                'regions= takes the name of a column of names, such as "state". Join the names to '
                "the layer before the fit."
            )
        values = hashable(find_column(layer, column, "the layer, for regions="))
        codes, distinct = pd.factorize(values.iloc[fit.data.positions])
        prefix, unnamed = f"{column} " * (values.dtype.kind in "biuf"), f"places with no {column}"
        texts = [prefix + text if text else unnamed for text in map(label_of, distinct)]
        of_rows, names = pd.factorize(np.array([*texts, unnamed], object)[codes], sort=True)
        if len(names) < 2:
            raise InputError(
                f"Column {column!r} has under two names in the fitted rows, so it cannot say "
                "where. Give regions= another column, or leave it out."
            )
        return cls(list(names), of_rows, column)

    def where(self, rows: np.ndarray, peak: int | None = None) -> str:
        """Name the regions that hold most of these rows, and those that they mostly fill.

        That of the `peak` row is always named, because the eye goes there on the map.
        """
        counts = np.bincount(self.of_rows[rows], minlength=len(self.names))
        shares = counts / np.maximum(np.bincount(self.of_rows, minlength=len(self.names)), 1)
        main, order = (
            (shares >= 0.5) & (counts >= 0.03 * counts.sum()),
            np.argsort(-counts, kind="stable"),
        )
        if peak is not None:
            main[self.of_rows[peak]] = True
            order = order[np.argsort(order != self.of_rows[peak], kind="stable")]
        for region in order:
            if counts[main].sum() < 0.7 * counts.sum():
                main[region] = True
        if self.column is None:
            return f"the {listed(_compass(main))}"
        # Those that the rows fill come first, so that "parts of" covers all the rest.
        shown = order[main[order]][: _MOST_NAMES + (main.sum() == _MOST_NAMES + 1)]
        whole, partly = (
            [self.names[at] for at in shown if (shares[at] >= 0.5) == fills]
            for fills in (True, False)
        )
        partly[:1] = [f"parts of {name}" for name in partly[:1]]
        more = int(main.sum()) - len(shown)
        return listed([*whole, *partly, *[f"{more:,} more"] * bool(more)])

    def outlines(self, fit: Fit) -> gpd.GeoSeries | None:
        """Return the named regions' outer edges, if they are made of polygons and few enough."""
        shapes = fit.data.layer.geometry.iloc[fit.data.positions]
        is_few = len(self.names) <= _MOST_OUTLINES and len(shapes) <= _MOST_POLYGONS
        if self.column is None or not is_few or (shapely.get_dimensions(shapes.array) < 2).any():
            return None
        valid = shapely.make_valid(
            np.asarray(shapes.array), method="structure", keep_collapsed=False
        )
        unions = [shapely.union_all(valid[self.of_rows == at]) for at in range(len(self.names))]
        # Holes are mostly slivers between neighbours that do not quite meet.
        return gpd.GeoSeries(shapely.get_exterior_ring(shapely.get_parts(unions)), crs=shapes.crs)

    def is_everywhere(self, rows: np.ndarray) -> bool:
        return len(np.unique(self.of_rows[rows])) > 2 / 3 * len(self.names)


def _compass(main: np.ndarray) -> list[str]:
    """Name some ninths, and a whole side by its own name."""
    sides = {name: ninths for name, ninths in _SIDES.items() if main[ninths].all()}
    named = {ninth for ninths in sides.values() for ninth in ninths}
    return [*sides, *(_NINTHS[ninth] for ninth in np.flatnonzero(main) if ninth not in named)]


def _ninths(fit: Fit) -> np.ndarray:
    """Return the ninth of the map that each fitted row lies in. Remote rows set no boundary."""
    data = fit.data.straight(fit.options.location)
    points = data.coords[fit.data.positions]
    if data.space.sphere:
        frame = sphere.frames(sphere.to_lonlat(np.median(points, axis=0)[None]))[0]
        points = points @ frame.T
    low, high = np.quantile(points[:, :2], [0.02, 0.98], axis=0)
    east, north = (
        np.clip(3 * (points[:, :2] - low) / np.maximum(high - low, 1e-300), 0, 2).astype(int).T
    )
    # Places along one line have no other direction.
    east, north = (
        np.ones_like(at) if high[i] - low[i] < 0.05 * (high - low).max() else at
        for i, at in enumerate((east, north))
    )
    return 3 * north + east
