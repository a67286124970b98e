"""Lines as runs of vertices, and the closing of small gaps between them."""

from typing import NamedTuple

import numpy as np
import shapely

_TOUCHING = 1e-9  # Of the frame's side. So narrow a gap is rounding, and is not counted.


class Vertices(NamedTuple):
    points: np.ndarray  # (vertices, 2)
    line: np.ndarray  # (vertices,): the line of each

    @classmethod
    def of(cls, lines: np.ndarray) -> "Vertices":
        return cls(*shapely.get_coordinates(lines, return_index=True))

    @property
    def starts(self) -> np.ndarray:
        """The first vertex of each segment. The next one ends it."""
        return np.flatnonzero(np.diff(self.line) == 0)

    @property
    def is_end(self) -> np.ndarray:
        return (np.diff(self.line, prepend=-1) != 0) | (np.diff(self.line, append=-1) != 0)

    def segments(self) -> np.ndarray:
        return np.asarray(shapely.linestrings(self.points[self.starts[:, None] + [0, 1]]))


def chainage(positions: np.ndarray) -> np.ndarray:
    """Return the distance run up to each position, from the first."""
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1)))


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one position of each distinct row, and which of those each row is."""
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()


def merged(lines: np.ndarray) -> np.ndarray:
    """Return the lines joined end to end, in an order and a direction that ignore their own."""
    whole = shapely.line_merge(shapely.multilinestrings(shapely.get_parts(lines)))
    return np.asarray(shapely.get_parts(shapely.normalize(whole)))


def close_gaps(lines: np.ndarray, gap: float) -> tuple[np.ndarray, int]:
    """Join each loose end to the nearest line within `gap`. Return the lines, and the joins."""
    vertices = Vertices.of(merged(lines))
    (points, line), starts, run = vertices, vertices.starts, chainage(vertices.points)
    which = distinct(points)[1]
    loose = np.flatnonzero(vertices.is_end & (np.bincount(which)[which] == 1))
    tree = shapely.STRtree(vertices.segments())
    end, start = tree.query(shapely.points(points[loose]), "dwithin", gap)
    end, start = loose[end], starts[start]
    step = points[start + 1] - points[start]
    share = np.clip(
        ((points[end] - points[start]) * step).sum(axis=1) / (step**2).sum(axis=1), 0, 1
    )
    foot = np.where(share[:, None] < 1, points[start] + share[:, None] * step, points[start + 1])
    width = np.linalg.norm(foot - points[end], axis=1)
    # An end is always near its own line, which counts only where it has come back round.
    along = np.abs(run[start] + share * (run[start + 1] - run[start]) - run[end])
    order = np.lexsort((start, width, end))
    order = order[((line[start] != line[end]) | (along > 3 * gap))[order]]
    best = order[np.unique(end[order], return_index=True)[1]]
    best = best[np.lexsort((share[best], start[best]))]
    # The foot becomes a vertex, since rounding would leave it just beside the line.
    at, foot = start[best] + 1, foot[best]
    lines = shapely.linestrings(
        np.insert(points, at, foot, 0), indices=np.insert(line, at, line[at])
    )
    joins = shapely.normalize(shapely.linestrings(np.stack([points[end[best]], foot], axis=1)))
    count = len(set(shapely.to_wkb(joins[width[best] > _TOUCHING])))
    return np.concatenate([lines, joins[width[best] > 0]]), count
