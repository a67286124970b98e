"""Longitude and latitude as directions, which know no antimeridian and no pole."""

import numpy as np

EARTH_RADIUS = 6_371_008.8


def to_vectors(lonlat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lonlat).T
    # Each place gets one spelling, so that rows at 180 and -180, or at a pole, share a location.
    lon = np.where(lonlat[:, 0] >= 180, np.radians(lonlat[:, 0] - 360), lon)
    ring = np.where(np.abs(lonlat[:, 1]) == 90, 0.0, np.cos(lat))
    return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])


def to_lonlat(vectors: np.ndarray) -> np.ndarray:
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def middle(lonlat: np.ndarray) -> tuple[float, float, float]:
    """Return the mean direction's longitude and latitude, and the widest angle from it."""
    vectors = to_vectors(lonlat)
    # Rounded, so that the order of the rows cannot change the projection.
    centre = np.round(to_lonlat(vectors.sum(axis=0, keepdims=True)), 1)
    widest = np.arccos(np.clip((vectors @ to_vectors(centre)[0]).min(), -1, 1))
    return float(centre[0, 0]), float(centre[0, 1]), float(np.degrees(widest))


def frames(centres: np.ndarray) -> np.ndarray:
    """Return the east, north and up directions (n, 3, 3) at each longitude and latitude."""
    lon, up = np.radians(centres[:, 0]), to_vectors(centres)
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
    return np.stack([east, np.cross(up, east), up], axis=1)


def flatten(vectors: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Project each direction onto the equal-area plane of its own frame."""
    local = np.einsum("nij,nj->ni", frame, vectors)
    return local[:, :2] * np.sqrt(2 / np.maximum(1 + local[:, 2:], 1e-12))


def unflatten(plane: np.ndarray, frame: np.ndarray) -> np.ndarray:
    squared = (plane**2).sum(axis=1, keepdims=True)
    local = np.hstack([plane * np.sqrt(np.maximum(1 - squared / 4, 0)), 1 - squared / 2])
    return np.einsum("nij,ni->nj", frame, local)
