"""Layers that come beside the data: barriers, a network, and what a map is set in."""

from os import PathLike
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from geogwen.errors import InputError
from geogwen.files.layers import read
from geogwen.geo.locations import single_parts


def read_shapes(given: Any, option: str, own: CRS | None) -> gpd.GeoSeries:
    """Return the single parts of a layer, a file or a shape. A shape is in the data's own CRS."""
    if isinstance(given, str | PathLike):
        given = read(given)
    elif isinstance(given, shapely.Geometry):
        given = gpd.GeoSeries([given], crs=own)
    if not isinstance(given, gpd.GeoDataFrame | gpd.GeoSeries):
        raise InputError(
            f"{option}= takes a GeoDataFrame or the path of a layer, not {type(given).__name__}."
        )
    if given.crs is None and own is not None:
        raise InputError(f"The layer in {option}= has no CRS. Name it with layer.set_crs(...).")
    if given.crs is not None and own is None:
        raise InputError(
            f"The layer in {option}= has a CRS, but the data have none, so they cannot be lined "
            "up. Name the data's CRS with crs= in the fit."
        )
    parts, owners = single_parts(np.asarray(given.geometry.array))
    if not len(parts):
        raise InputError(f"The layer in {option}= has no shapes. Check any filter applied to it.")
    if own is not None and given.crs != own:
        try:
            Transformer.from_crs(given.crs, own)
        except ProjError:
            raise InputError(
                f"The layer in {option}= is in {given.crs.name}, which cannot be turned into "
                f"{own.name}. Give all layers in one CRS."
            ) from None
    return gpd.GeoSeries(parts, given.index[owners], given.crs)


def read_ways(barriers: Any, network: Any, own: CRS | None) -> tuple[str, gpd.GeoSeries] | None:
    """Return the name of the option that was given, with its shapes."""
    if barriers is not None and network is not None:
        raise InputError(
            "Give barriers= or network=, not both. To close a road, cut it out of the network."
        )
    option, given = ("barriers", barriers) if network is None else ("network", network)
    return None if given is None else (option, read_shapes(given, option, own))
