"""Where one may go, cut into small pieces, with a graph of the ways between them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from geogwen.engine.neighbors.tree import group
from geogwen.geo.ways import limits
from geogwen.geo.ways.lines import Vertices, chainage, close_gaps, distinct, merged

Ground = Callable[[np.ndarray], np.ndarray]  # From the frame to where lengths are true.
_QUARTERS = np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]])
_ARMS = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])


class Mesh(NamedTuple):
    pieces: np.ndarray  # polygons or segments, within each of which the way is straight
    corners: np.ndarray  # (corners, 2): the points between which a piece's places are interpolated
    members: sparse.csr_array  # (pieces, corners)
    nodes: np.ndarray  # (nodes, 2)
    graph: sparse.csr_array  # (nodes, nodes): the lengths of the links, both ways
    blend: sparse.csr_array  # (corners, nodes): each corner as a weighted mean of nodes
    anchors: np.ndarray  # (pieces,): a node for each
    bends: np.ndarray  # (nodes,): whether a shortest way can bend there
    zigzag: float  # by up to this factor, a way through the graph is too long
    gaps: int  # that were closed


def around(barriers: np.ndarray, places: np.ndarray, gap: float, ground: Ground) -> Mesh:
    """Return the cells of a quadtree, as the barriers cut them.

    The cuts follow every vertex, so the narrowest strait stays open and the thinnest spit closed.
    """
    is_area = shapely.get_dimensions(barriers) == 2
    outlines = np.concatenate([shapely.get_rings(barriers[is_area]), barriers[~is_area]])
    outlines, gaps = (outlines, 0) if is_area.all() else close_gaps(outlines, gap)
    walls = shapely.multilinestrings(outlines)
    shapely.prepare(walls)
    grid, finest = _quadtree(places, walls)
    noded = shapely.union_all(shapely.multilinestrings(np.concatenate([grid, outlines])))
    faces = shapely.normalize(shapely.get_parts(shapely.polygonize([noded])))
    inner = shapely.point_on_surface(faces)
    centres = shapely.get_coordinates(inner)
    free = (np.abs(centres - 0.5) < 0.5).all(axis=1)
    free[shapely.STRtree(inner).query(barriers[is_area], "intersects")[1]] = False
    order = np.flatnonzero(free)[np.lexsort(centres[free].round(10).T)]
    pieces, count = faces[order], len(order)
    doors, owner, which = _doors(pieces, finest)
    nodes, own = np.vstack([centres[order], doors]), np.arange(count)
    pairs = np.append(own, owner), np.append(own, count + which)
    members = sparse.csr_array((np.ones(len(pairs[0])), pairs), (count, len(nodes)))
    first, second = sparse.triu(members.T @ members, 1).coords
    positions = ground(nodes)
    lengths = np.linalg.norm(positions[first] - positions[second], axis=1)
    graph, same = _graph(first, second, lengths, len(nodes)), sparse.eye_array(len(nodes)).tocsr()
    bends = members.T @ shapely.intersects(walls, shapely.envelope(pieces)) > 0
    return Mesh(pieces, nodes, members, nodes, graph, same, own, bends, limits.ZIGZAG, gaps)


def along(network: np.ndarray, span: float, gap: float, ground: Ground) -> Mesh:
    """Return the network's segments, with nodes at its junctions and at steps between them."""
    lines, gaps = close_gaps(network, gap)
    lines = merged(shapely.union_all(shapely.multilinestrings(lines)))
    step = max(span / limits.NODES_PER_SPAN, shapely.length(lines).sum() / limits.MOST_NODES)
    vertices = Vertices.of(shapely.segmentize(lines, step))
    (points, line), starts, run = vertices, vertices.starts, chainage(ground(vertices.points))
    steps = (run - run[np.searchsorted(line, line)]) // (0.999 * step)
    is_node = vertices.is_end | (np.diff(steps, prepend=0) != 0)
    kept, before = np.flatnonzero(is_node), np.cumsum(is_node) - 1
    first, node = distinct(points[kept])
    linked = np.diff(line[kept]) == 0
    graph = _graph(node[:-1][linked], node[1:][linked], np.diff(run[kept])[linked], len(first))
    after = before + ~is_node
    share = (run - run[kept[before]]) / np.maximum(run[kept[after]] - run[kept[before]], 1e-300)
    pairs = np.tile(np.arange(len(points)), 2), node[np.append(before, after)]
    blend = sparse.csr_array((np.append(1 - share, share), pairs), (len(points), len(first)))
    ends = (starts[:, None] + [0, 1]).ravel()
    members = sparse.csr_array((np.ones(len(ends)), ends, np.arange(0, len(ends) + 1, 2)))
    nodes, anchors, bends = points[kept[first]], node[before[starts]], np.ones(len(first), bool)
    return Mesh(
        vertices.segments(), points, members, nodes, graph, blend, anchors, bends, 1.0, gaps
    )


def _quadtree(places: np.ndarray, walls: shapely.Geometry) -> tuple[np.ndarray, float]:
    """Return the lines that divide the frame, and the side of the smallest cell."""
    sample = group(np.pad(places, ((0, 0), (0, 1)))).sample(limits.SAMPLED_PLACES).points[:, :2]
    near, k = KDTree(sample), min(limits.PLACES_NEAR_CELL, len(sample))
    lines = [shapely.linestrings(0.5 + _QUARTERS[[[0, 1], [1, 3], [3, 2], [2, 0]]] / 2)]
    centres, side = np.array([[0.5, 0.5]]), 1.0
    while len(centres) and len(lines) <= limits.MOST_HALVINGS:
        tips = (centres[:, None] + _ARMS * side / 2).reshape(-1, 2)
        lines.append(shapely.linestrings(np.stack([centres.repeat(4, axis=0), tips], axis=1)))
        centres, side = (centres[:, None] + _QUARTERS * side / 4).reshape(-1, 2), side / 2
        widest = near.query(centres, [k])[0][:, 0]
        cells = shapely.box(*(centres - side / 2).T, *(centres + side / 2).T)
        widest[shapely.intersects(walls, cells)] /= limits.REFINEMENT
        centres = centres[side > widest]
    return np.concatenate(lines), side


def _doors(pieces: np.ndarray, finest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ends and middles of the pieces' sides that lie on the grid, each once.

    Also return pairs of a piece and one of its points.
    """
    rings, owner = shapely.get_rings(pieces, return_index=True)
    vertices = Vertices.of(rings)
    (points, ring), starts = vertices, vertices.starts
    grid_line = np.rint(points / finest)
    on_grid = np.abs(points - grid_line * finest) < 1e-11
    level = grid_line[starts] == grid_line[starts + 1]
    starts = starts[(on_grid[starts] & on_grid[starts + 1] & level).any(axis=1)]
    middles = np.tile((points[starts] + points[starts + 1]) / 2, (3, 1))
    ends = np.append(starts, starts + 1)
    doors = np.vstack([points[ends], middles[: len(starts)]])
    # A point on a barrier belongs to one side of it, so the side's middle is part of its name.
    shared = np.append(on_grid[ends].all(axis=1), np.ones(len(starts), bool))
    first, which = distinct(np.hstack([doors, np.where(shared[:, None], doors, middles)]).round(12))
    return doors[first], np.tile(owner[ring[starts]], 3), which


def _graph(
    first: np.ndarray, second: np.ndarray, lengths: np.ndarray, count: int
) -> sparse.csr_array:
    """Return the shortest link between each two nodes, both ways."""
    order = np.argsort(lengths, kind="stable")
    low, high = np.sort([first[order], second[order]], axis=0).astype(np.int64)
    kept = np.unique(low * count + high, return_index=True)[1]
    kept = kept[low[kept] < high[kept]]
    lengths = np.maximum(lengths[order[kept]], 1e-12)  # A length of 0 would be no link.
    half = sparse.csr_array((lengths, (low[kept], high[kept])), (count, count))
    return sparse.csr_array(half + half.T)
