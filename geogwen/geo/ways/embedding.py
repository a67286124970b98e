"""Coordinates in three dimensions whose straight distances are near a graph's shortest ways.

Landmarks are placed by classical scaling and stress majorisation (SMACOF). The other nodes follow
by sparse stress, which heeds only their links and their distances from the landmarks.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orthogonal_procrustes
from scipy.sparse.csgraph import connected_components, dijkstra, laplacian
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from geogwen.geo.ways import limits
from geogwen.geo.ways.mesh import Ground, Mesh

_DIMENSIONS = 3
_TINY = 1e-12  # A distance that stands in for 0.


class Embedding(NamedTuple):
    coords: np.ndarray  # (nodes, 3), or NaN in a part with no rows
    parts: list[int]  # the rows in each part that has any, most first
    horizon: float  # parts lie further apart than this, and each part's rows lie within it
    errors: list[float]  # its mean relative error, their 95th percentile, and straight lines' mean


class _Part(NamedTuple):
    """Nodes that ways join."""

    graph: sparse.csr_array
    positions: np.ndarray  # on the ground
    rows: np.ndarray  # (nodes,): how many lie at each
    bends: np.ndarray
    zigzag: float

    def straight(self, sources: np.ndarray) -> np.ndarray:
        return np.asarray(cdist(self.positions[sources], self.positions))

    def ways(self, sources: np.ndarray) -> np.ndarray:
        """Return the shortest ways (sources, nodes). One that passes no bend is straight."""
        found, back = dijkstra(self.graph, indices=sources, return_predecessors=True)
        back, bent = np.where(back < 0, sources[:, None], back), np.tile(self.bends, (len(back), 1))
        while not bent.all() and (back != sources[:, None]).any():  # Each round looks twice as far.
            bent |= np.take_along_axis(bent, back, axis=1)
            back = np.take_along_axis(back, back, axis=1)
        return np.asarray(np.maximum(bent * found / self.zigzag, self.straight(sources)))


def embed(mesh: Mesh, rows: np.ndarray, ground: Ground) -> Embedding:
    """Embed each part that has some of the `rows` (nodes,), and set the parts far apart."""
    labels = connected_components(mesh.graph, directed=False)[1]
    totals, positions = np.bincount(labels, rows), ground(mesh.nodes)
    order = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
    coords, errors, widest = np.full((len(labels), _DIMENSIONS), np.nan), [], 0.0
    for label in order:
        at, share = np.flatnonzero(labels == label), totals[label] / totals.sum()
        part = _Part(mesh.graph[at][:, at], positions[at], rows[at], mesh.bends[at], mesh.zigzag)
        most = min(limits.MOST_DISTANCES // len(at), int(np.count_nonzero(part.rows)))
        count = min(int(limits.LANDMARKS * np.sqrt(share)), most)
        found = _embedded(part, max(count, limits.FEWEST_LANDMARKS))
        coords[at] = _facing_north(found, mesh.nodes[at], part.rows)
        errors.append(_errors(part, found, int(np.ceil(limits.CHECKED_PLACES * share))))
        # A place lies within a link or two of its node.
        link = part.graph[part.rows > 0].data.max(initial=0.0)
        widest = max(widest, 2 * (np.linalg.norm(coords[at][part.rows > 0], axis=1).max() + link))
    horizon = limits.HORIZON * widest or 1.0
    spacing = 2 * (np.nanmax(np.abs(coords)) + horizon)
    lattice, slots = (int(np.ceil(np.cbrt(len(order)))),) * 3, np.zeros((len(totals), _DIMENSIONS))
    slots[order] = np.transpose(np.unravel_index(np.arange(len(order)), lattice, order="F"))
    ours, straight = np.hstack([*errors, np.zeros((2, 1))])  # There may be no pair.
    return Embedding(
        coords + spacing * slots[labels],
        totals[order].astype(int).tolist(),
        float(horizon) if len(order) > 1 else np.inf,
        [float(ours.mean()), float(np.quantile(ours, 0.95)), float(straight.mean())],
    )


def _embedded(part: _Part, count: int) -> np.ndarray:
    if len(part.rows) == 1:
        return np.zeros((1, _DIMENSIONS))
    landmarks, distances = _landmarks(part, count)
    start = _classical_scaling(distances, landmarks)
    # Weights fall as the distance squared, since a kernel feels relative errors, and near ones.
    # They level off at a link's length, or the nearest pairs would outweigh all others.
    link = part.graph.sum(axis=1) / np.diff(part.graph.indptr)
    weights = 1 / (distances**2 + link**2)
    among = weights[:, landmarks]
    fixed = _majorised(start[landmarks], distances[:, landmarks], (among + among.T) / 2)
    pull = weights**2
    start += pull.T @ (fixed - start[landmarks]) / pull.sum(axis=0)[:, None]
    del pull
    return _relaxed(start, fixed, distances, weights, part.graph, link)


def _landmarks(part: _Part, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes that are each the furthest from those before, and the ways from them.

    Nodes with no rows come last.
    """
    chosen, distances = [int(np.argmax(part.rows))], np.empty((count, len(part.rows)))
    nearest, worth = np.full(len(part.rows), np.inf), np.where(part.rows, 1, _TINY)
    for i in range(count):
        distances[i] = part.ways(np.array(chosen[-1:]))[0]
        nearest = np.minimum(nearest, distances[i])
        score = nearest * worth
        if i + 1 == count or not score.any():
            break
        chosen.append(int(np.argmax(score >= score.max() * (1 - 1e-7))))  # Rounding breaks no tie.
    return np.array(chosen), distances[: len(chosen)]


def _classical_scaling(distances: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Return coordinates for all nodes by landmark MDS, which is exact where nothing blocks."""
    products = distances**2
    products -= products[:, landmarks].mean(axis=1, keepdims=True)
    products -= products.mean(axis=0)
    among = products[:, landmarks]
    values, vectors = np.linalg.eigh(-(among + among.T) / 4)
    kept = np.flatnonzero(values > 1e-6 * values[-1])[::-1][:_DIMENSIONS]
    found = products.T @ (vectors[:, kept] / np.sqrt(values[kept]) / -2)
    return np.pad(found, ((0, 0), (0, _DIMENSIONS - len(kept))))


def _majorised(coords: np.ndarray, distances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Lower the weighted stress among all these points, by Guttman's transform."""
    weights = weights / weights.mean()
    np.fill_diagonal(weights, 0)
    inverse, wanted = np.linalg.inv(laplacian(weights) + 1), weights * distances
    centre = coords.mean(axis=0)
    for _ in range(limits.LANDMARK_STEPS):
        pull = wanted / np.maximum(cdist(coords, coords), _TINY)
        coords = inverse @ (pull.sum(axis=1)[:, None] * coords - pull @ coords)
    return np.asarray(coords + centre)


def _relaxed(
    coords: np.ndarray,
    fixed: np.ndarray,
    distances: np.ndarray,
    weights: np.ndarray,
    graph: sparse.csr_array,
    link: np.ndarray,
) -> np.ndarray:
    """Lower the stress of the links, and of the distances from landmarks that stay `fixed`."""
    links = sparse.triu(graph, 1)
    (first, second), count = links.coords, len(coords)
    each = np.tile(np.arange(links.nnz), 2), np.append(first, second)
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], links.nnz), each), (links.nnz, count))
    stiffness = 1 / (links.data**2 + link[first] * link[second])
    system = incidence.T @ (incidence * stiffness[:, None]) + sparse.diags_array(
        weights.sum(axis=0)
    )
    solver = splu(sparse.csc_array(system), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    centres, wanted = weights.T @ fixed, weights * distances
    for _ in range(limits.NODE_STEPS):
        pull = cdist(fixed, coords)
        np.divide(wanted, np.maximum(pull, _TINY, out=pull), out=pull)
        steps = incidence @ coords
        lengths = np.maximum(np.sqrt(np.einsum("ij,ij->i", steps, steps)), _TINY)
        along = incidence.T @ (steps * (stiffness * links.data / lengths)[:, None])
        coords = solver.solve(centres + pull.sum(axis=0)[:, None] * coords - pull.T @ fixed + along)
    return coords


def _facing_north(coords: np.ndarray, on_map: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Turn the rows' two longest axes, along which coefficients slope, to lie as the map does."""
    coords, on_map = (one - np.average(one, axis=0, weights=rows) for one in (coords, on_map))
    weighted = coords * rows[:, None]
    axes = np.linalg.eigh(weighted.T @ coords)[1][:, ::-1]
    turn = orthogonal_procrustes(weighted @ axes[:, :2], on_map)[0]
    height = coords @ axes[:, 2]
    return np.column_stack([coords @ axes[:, :2] @ turn, height * np.sign(rows @ height**3)])


def _errors(part: _Part, coords: np.ndarray, count: int) -> np.ndarray:
    """Return the relative errors (2, pairs) of the embedding and of straight lines.

    The pairs are of nodes with rows, and are near on the map or in the embedding.
    """
    held, totals = part.rows > 0, np.cumsum(part.rows)
    sources = np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])
    true, straight = part.ways(sources)[:, held], part.straight(sources)[:, held]
    found = cdist(coords[sources], coords[held])
    near = np.minimum(straight, found)
    near = (true > 0) & (near <= np.quantile(near, limits.CHECKED_SHARE, axis=1, keepdims=True))
    return np.abs(np.array([found[near], straight[near]]) / true[near] - 1)
