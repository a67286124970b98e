"""Which parts of a layer are remote, and where their insets find room. Boxes are (w, s, e, n)."""

import itertools

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

MAX_INSETS = 4
_GAP = 0.15  # Parts are apart across this share of the width of the middle 90% of the places.
_LEAST_GAIN = 1.3  # Insets must enlarge the main body this many times.
_LARGE_SHARE, _LARGE_GAIN = 0.2, 4.0  # A group with this share of the places must gain more.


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
    labels = _linked(boxes, _GAP * width)
    groups = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    shares = np.bincount(labels[chief], minlength=len(groups)) / len(chief)
    frames = np.array([union(boxes[group]) for group in groups])
    main = _main_body(frames, shares)
    remote = [group for i, group in enumerate(groups) if i not in main]
    if not remote:
        return [np.arange(len(boxes))]
    body = np.sort(np.concatenate([groups[i] for i in main]))
    # A group that is apart is not worth an inset if it is in the picture anyway.
    frame = union(boxes[body])
    inside = [group for group in remote if (union(np.vstack([frame, boxes[group]])) == frame).all()]
    remote = [group for group in remote if not any(group is other for other in inside)]
    return [np.sort(np.concatenate([body, *inside])), *_merged(remote, boxes, owners)]


def _coarse(boxes: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the few distinct boxes that cover these on a grid, and which covers each."""
    cells = np.floor(boxes / step) + np.array([0, 0, 1, 1])
    distinct, which = np.unique(cells, axis=0, return_inverse=True)
    return distinct * step, which.ravel()


def _linked(boxes: np.ndarray, gap: float) -> np.ndarray:
    """Label the groups within which steps shorter than the gap lead from any part to any other."""
    cells, which = _coarse(boxes, gap / 5)
    shapes = shapely.box(*cells.T)
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", 0.8 * gap)
    links = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (len(cells), len(cells)))
    return np.asarray(connected_components(links.tocsr(), directed=False)[1][which])


def _main_body(frames: np.ndarray, shares: np.ndarray) -> list[int]:
    """Return the group with most places, and those that can stay beside it at little cost."""
    main = [int(shares.argmax())]

    def length(chosen: list[int]) -> float:
        return float(np.hypot(*sides(union(frames[chosen]))))

    nearest_first = sorted(set(range(len(frames))) - {*main}, key=lambda i: length([main[0], i]))
    for i in nearest_first:
        if shares[i] >= _LARGE_SHARE and length([*main, i]) < _LARGE_GAIN * length(main):
            main.append(i)
    # Scattered groups have no main body, until they hold half of the places between them.
    for i in nearest_first:
        if i not in main and shares[main].sum() < 0.5 - 1e-9 and shares[main[0]] < _LARGE_SHARE:
            main.append(i)
    longest = _LEAST_GAIN * length(main)
    for i in nearest_first:
        if i not in main and length([*main, i]) <= longest:
            main.append(i)
    holds_most = shares[main].sum() >= (0.5 if len(frames) == 2 else 0.7) - 1e-9
    return main if holds_most and longest > 0 else list(range(len(frames)))


def _merged(groups: list[np.ndarray], boxes: np.ndarray, owners: np.ndarray) -> list[np.ndarray]:
    """Put one place's islets together, and then the nearest groups, until few enough are left."""
    by_places: dict[bytes, list[np.ndarray]] = {}
    for group in groups:
        by_places.setdefault(np.unique(owners[group]).tobytes(), []).append(group)
    groups = [np.concatenate(parts) for parts in by_places.values()]
    if len(groups) > MAX_INSETS:
        from scipy.cluster.hierarchy import cut_tree, linkage

        frames = np.array([union(boxes[group]) for group in groups])
        labels = cut_tree(linkage(frames[:, :2] + sides(frames.T).T / 2, "complete"), MAX_INSETS)
        pairs = list(zip(groups, labels.ravel(), strict=True))
        groups = [np.concatenate([g for g, at in pairs if at == i]) for i in range(MAX_INSETS)]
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
