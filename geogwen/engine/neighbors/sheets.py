"""The weights of some nearby targets, side by side over the rows that any of them reaches."""

from typing import NamedTuple

import numpy as np

from geogwen.engine.compiling import entry
from geogwen.engine.neighbors.nearby import NO_ROOM, Near, find, offsets, target_at
from geogwen.engine.neighbors.tree import Tree


class Sheet(NamedTuple):
    columns: np.ndarray  # (rows of the tree,): 1 more than each one's column, or 0 if it has none
    weights: np.ndarray  # (targets, 6, capacity): w times 1, e, n, ee, en and nn, for the offsets
    offsets: np.ndarray  # (2, capacity): workspace


def allocate_sheet(rows: int, targets: int, capacity: int) -> Sheet:
    weights = np.zeros((targets, 6, capacity), np.float32)
    return Sheet(np.zeros(rows, np.int32), weights, np.empty((2, capacity)))


@entry
def fill_sheet(
    tree: Tree, points: np.ndarray, radii: np.ndarray, kernel: int, near: Near, sheet: Sheet
) -> bool:
    """Fill an empty sheet, and say whether it had room enough."""
    east, north, used = sheet.offsets[0], sheet.offsets[1], 0
    for t in range(len(points)):
        target, out = target_at(points, t), sheet.weights[t]
        count = find(tree, near, target, 0, radii[t], kernel, np.inf)[0]
        if count == NO_ROOM:
            return False
        offsets(tree, near, count, target, radii[t], east, north)
        for i in range(count):
            row, w, e, n = near.rows[i], near.kernel[i], east[i], north[i]
            if not sheet.columns[row]:
                sheet.columns[row] = used = used + 1
                if used > out.shape[1]:
                    return False
            c = sheet.columns[row] - 1
            out[0, c], out[1, c], out[2, c] = w, w * e, w * n
            out[3, c], out[4, c], out[5, c] = w * e * e, w * e * n, w * n * n
    return True
