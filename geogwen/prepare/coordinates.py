"""Points from two columns of coordinates."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geogwen.errors import InputError
from geogwen.prepare.columns import find_column, fold, to_numbers

EAST_NAMES, NORTH_NAMES = ("longitude", "lon", "long", "lng"), ("latitude", "lat")


def points_from_columns(frame: pd.DataFrame, names: Sequence[str], crs: Any) -> gpd.GeoSeries:
    if fold(names[0]) in NORTH_NAMES and fold(names[1]) in EAST_NAMES:
        raise InputError(f"Give the east-west column first: {names[1]!r}, then {names[0]!r}.")
    xy = np.column_stack([to_numbers(find_column(frame, name)) for name in names])
    points = np.where(np.isnan(xy).any(axis=1), None, shapely.points(np.nan_to_num(xy)))
    return gpd.GeoSeries(points, index=frame.index, crs=crs)
