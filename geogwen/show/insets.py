"""Which parts of a layer are remote, and where their insets find room. Boxes are (w, s, e, n)."""

import itertools

import numpy as np
import pandas as pd
import shapely
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

MAX_INSETS = 4
_GAP = 0.15  # Parts are apart across this share of the width of the middle 90% of the places.
_LEAST_GAIN, _SCATTERED_GAIN = 1.3, 2.5  # Insets must enlarge the main body this many times.
_LARGE_SHARE, _LARGE_GAIN = 0.2, 4.0  # A group with this share of the places must gain more.
_MOST_GROUPS = 500  # More are a scatter over the whole map, and not remote parts.


def union(boxes: np.ndarray) -> np.ndarray:
    return np.r_[boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)]


def sides(box: np.ndarray) -> np.ndarray:
    return np.asarray(box[2:] - box[:2])


def padded(box: np.ndarray, margin: float | np.ndarray) -> np.ndarray:
    return np.r_[box[:2] - margin, box[2:] + margin]


def overlap(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Say which of the boxes meet one box."""
    return np.asarray(((boxes[:, :2] <= box[2:]) & (boxes[:, 2:] >= box[:2])).all(axis=1))


def split_remote(boxes: np.ndarray, owners: np.ndarray) -> list[np.ndarray]:
    """Return the parts of the main body, and then those of each inset, given each one's place."""
    # A place counts once, at its largest part, however many islets it has.
    order = np.argsort(-(boxes[:, 2:] - boxes[:, :2]).sum(axis=1), kind="stable")
    chief = order[np.unique(owners[order], return_index=True)[1]]
    low, high = np.quantile(boxes[chief], [0.05, 0.95], axis=0, method="nearest")
    width = (high[2:] - low[:2]).max()
    if width <= 0:
        return [np.arange(len(boxes))]
    # Shapes that do not touch, such as points, lie the further apart the fewer they are.
    covering = np.prod(sides(boxes[chief].T), axis=0).sum() > 0.05 * width**2
    labels = _linked(boxes, width * (_GAP if covering else max(_GAP, 3 / len(chief) ** 0.5)))
    if labels.max() > _MOST_GROUPS:
        return [np.arange(len(boxes))]
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    shares = np.bincount(labels[chief], minlength=len(groups)) / len(chief)
    frames = np.array([union(boxes[group]) for group in groups])
    in_main = _main_body(frames, shares)
    remote = [group for group, stays in zip(groups, in_main, strict=True) if not stays]
    return [np.flatnonzero(in_main[labels]), *_merged(remote, boxes, owners)]


def _coarse(boxes: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the few distinct boxes that cover these on a grid, and which covers each."""
    cells = np.floor(boxes / step) + np.array([0, 0, 1, 1])
    which = pd.DataFrame(cells).groupby([0, 1, 2, 3], sort=False).ngroup().to_numpy()
    return cells[np.unique(which, return_index=True)[1]] * step, which


def _linked(boxes: np.ndarray, gap: float) -> np.ndarray:
    """Label the groups within which steps shorter than the gap lead from any part to any other."""
    cells, which = _coarse(boxes, gap / 5)
    around = shapely.box(*(cells + gap * np.array([-1, -1, 1, 1])).T)
    pairs = shapely.STRtree(shapely.box(*cells.T)).query(around)
    pairs = pairs.compress(pairs[0] < pairs[1], axis=1)
    first, second = (cells.T.take(side, axis=1) for side in pairs)
    apart = np.maximum(np.maximum(first[:2] - second[2:], second[:2] - first[2:]), 0)
    pairs = pairs.compress((apart**2).sum(axis=0) <= (0.8001 * gap) ** 2, axis=1)
    links = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (len(cells), len(cells)))
    return np.asarray(connected_components(links.tocsr(), directed=False)[1][which])


def _main_body(frames: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Say which groups make the main body: the largest, and those that shrink it little."""
    chosen = np.arange(len(frames)) == shares.argmax()

    def joined_lengths() -> np.ndarray:
        body = union(frames[chosen])
        spans = np.maximum(frames[:, 2:], body[2:]) - np.minimum(frames[:, :2], body[:2])
        return np.asarray(np.hypot(*spans.T))

    def length() -> float:
        return float(joined_lengths()[chosen][0])

    chosen |= (shares >= _LARGE_SHARE) & (joined_lengths() < _LARGE_GAIN * length())
    # Among scattered towns none is the main body, so the nearest join until they are most.
    scattered = shares.max() < 0.5 - 1e-9
    while scattered and shares[chosen].sum() < 0.8:
        chosen[np.where(chosen, np.inf, joined_lengths()).argmin()] = True
    longest = (_SCATTERED_GAIN if scattered else _LEAST_GAIN) * length()
    while (near := ~chosen & (joined_lengths() <= longest)).any():
        chosen[np.where(near, joined_lengths(), np.inf).argmin()] = True
    return chosen | (longest == 0)


def _merged(groups: list[np.ndarray], boxes: np.ndarray, owners: np.ndarray) -> list[np.ndarray]:
    """Put one place's islets together, and then the nearest groups, until few enough are left."""
    by_places: dict[bytes, list[np.ndarray]] = {}
    for group in groups:
        by_places.setdefault(np.unique(owners[group]).tobytes(), []).append(group)
    groups = [np.concatenate(parts) for parts in by_places.values()]
    if len(groups) > MAX_INSETS:
        frames = np.array([union(boxes[group]) for group in groups])
        tree = linkage((frames[:, :2] + frames[:, 2:]) / 2, "complete")
        labels = fcluster(tree, MAX_INSETS, "maxclust")
        members = (np.flatnonzero(labels == label) for label in np.unique(labels))
        groups = [np.concatenate([groups[i] for i in chosen]) for chosen in members]
    return sorted(groups, key=lambda group: -sides(union(boxes[group])).max())


class Room:
    """The empty parts of a map's frame. The frame grows only for what finds no room in it."""

    def __init__(self, frame: np.ndarray, boxes: np.ndarray) -> None:
        self.frame, self._step = frame, sides(frame).max() / 100
        self._shapes = self._taken = _coarse(boxes, self._step)[0]

    def clear(self) -> None:
        """Give back all that was taken. The frame stays as it has grown."""
        self._taken = self._shapes

    def take(self, size: np.ndarray, right: bool = False, beside: bool = False) -> np.ndarray:
        """Return a free box along the lower edge, or `beside` the map, and keep it."""
        along, across = (1, 0) if beside else (0, 1)
        spare = max(sides(self.frame)[along] - size[along], 0)
        slides = np.linspace(0, spare, 30)
        pushes = np.linspace(0, size[across] + 3 * self._step, 12)
        # Growing the frame costs more than leaving the corner.
        for slide, push in sorted(
            itertools.product(slides, pushes), key=lambda at: at[0] + 5 * at[1]
        ):
            corner = self.frame[:2].copy()
            corner[along] += spare - slide if right else slide
            corner[across] -= push
            box = np.r_[corner, corner + size]
            if not overlap(self._taken, padded(box, self._step)).any():
                break
        self._taken = np.vstack([self._taken, box])
        self.frame = union(np.vstack([self.frame, box]))
        return box
