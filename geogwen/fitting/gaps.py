"""How sure a difference between two models' errors is."""

from typing import NamedTuple

import numpy as np
from scipy import special

from geogwen.engine.neighbors.tree import Places, cuts

_GROUPS = 50  # Of nearby places. Neighbours' errors are alike, so only groups count as independent.


class Gap(NamedTuple):
    """The share by which one error exceeds another, with its 95% interval."""

    share: float
    lower: float
    upper: float


class Errors:
    """Each row's error (rows,) under several models, in the order of these places."""

    def __init__(self, places: Places, by_model: dict[str, np.ndarray]) -> None:
        """Only the rows that all models can score count. A model that scores none is NaN."""
        table = np.array(list(by_model.values()))
        known = np.isfinite(table[np.isfinite(table).any(axis=1)]).all(axis=0)
        starts = places.starts[cuts(len(places.points), min(_GROUPS, len(places.points)))[:-1]]
        self.counts = np.add.reduceat(1.0 * known, starts)
        sums = np.add.reduceat(np.where(known, table, 0), starts, axis=1)
        self.sums = dict(zip(by_model, sums, strict=True))

    def mean(self, model: str) -> float:
        return _ratio(self.sums[model], self.counts)[0]

    def std_error(self, model: str) -> float:
        return _ratio(self.sums[model], self.counts)[1]

    def gap(self, model: str, base: str) -> Gap:
        ratio, error = _ratio(self.sums[model], self.sums[base])
        if not ratio > 0:
            return Gap(ratio - 1, ratio - 1, ratio - 1)
        factor = np.exp(min(special.stdtrit(len(self.counts) - 1, 0.975) * error / ratio, 50))
        return Gap(ratio - 1, float(ratio / factor - 1), float(ratio * factor - 1))


def _ratio(above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
    """Return Σabove / Σbelow, and its standard error by the delta method."""
    if not below.sum() > 0:
        return np.nan, np.nan
    ratio = above.sum() / below.sum()
    return float(ratio), float(
        (above - ratio * below).std(ddof=1) / below.mean() / len(below) ** 0.5
    )
