"""One point for each geometry."""

import numpy as np
import shapely

from geogwen.geo import sphere


def single_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points, lines and polygons that shapes consist of, and the shape of each."""
    owners = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > 3).any():
        shapes, parents = shapely.get_parts(shapes, return_index=True)
        owners = owners[parents]
    real = np.isfinite(shapely.bounds(shapes)).all(axis=1)
    return shapes[real], owners[real]


def planar_points(geometries: np.ndarray, location: str) -> np.ndarray:
    """Return a centroid or interior point (n, 2) for each geometry, or NaN where it has none."""
    shapes = shapely.get_type_id(geometries) > 0
    points = geometries
    if shapes.any():
        points, chosen = geometries.copy(), geometries[shapes]
        with np.errstate(invalid="ignore"):
            chosen[~np.isfinite(shapely.length(chosen))] = None
        invalid = ~shapely.is_valid(chosen)
        chosen[invalid] = shapely.make_valid(chosen[invalid])
        reduce = shapely.point_on_surface if location == "interior" else shapely.centroid
        points[shapes] = reduce(chosen)
    found, rows = shapely.get_coordinates(points, return_index=True)
    xy = np.full((len(geometries), 2), np.nan)
    xy[rows] = found
    xy[~np.isfinite(xy).all(axis=1)] = np.nan
    return xy


def spherical_points(geometries: np.ndarray, location: str) -> np.ndarray:
    """Do the same for geometries in degrees, each on a plane that touches the globe under it."""
    shapes = shapely.get_type_id(geometries) > 0
    lonlat = planar_points(np.where(shapes, np.array(None), geometries), location)
    if shapes.any():
        chosen = shapely.force_2d(geometries[shapes])
        corners, owner = shapely.get_coordinates(chosen, return_index=True)
        with np.errstate(invalid="ignore"):
            vectors = sphere.to_vectors(corners)
        sums = [np.bincount(owner, axis, len(chosen)) for axis in vectors.T]
        frames = sphere.frames(sphere.to_lonlat(np.column_stack(sums)))
        flat = sphere.flatten(vectors, frames[owner])
        broken = np.isnan(frames).any(axis=(1, 2))
        chosen = shapely.set_coordinates(chosen, np.nan_to_num(flat))
        chosen[broken] = None
        lonlat[shapes] = sphere.to_lonlat(sphere.unflatten(planar_points(chosen, location), frames))
    return lonlat
