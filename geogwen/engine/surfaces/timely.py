"""The verdicts on terms that follow the time alone, from a regression of the periods' levels."""

from typing import NamedTuple

import numpy as np
from scipy import special

from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.hierarchy import Hierarchy
from geogwen.engine.surfaces.period_levels import PeriodLevels
from geogwen.engine.surfaces.verdicts import LEVEL, Verdicts, eliminate


class ByPeriod(NamedTuple):
    """Arrays (p,)."""

    timely: np.ndarray
    p_nonzero: np.ndarray
    effect: np.ndarray  # 0 for an absent term
    estimate: np.ndarray
    error: np.ndarray
    given: np.ndarray

    @classmethod
    def of(
        cls,
        levels: PeriodLevels,
        rows: Rows,
        values: np.ndarray,
        floor: float,
        hierarchy: Hierarchy,
        constant: list[int],
    ) -> "ByPeriod":
        timely = levels.timely
        given, (p, effect, estimate, error) = (
            np.isin(range(len(timely)), constant),
            np.zeros((4, len(timely))),
        )
        if timely.any():
            means, freedom = levels.regress(rows, values, floor)
            count, among = int(timely.sum()), hierarchy.among(timely)
            # Its product with another term is judged later, and must not be left without it.
            required = (given | hierarchy.parts[given | ~timely].any(axis=0))[timely]
            p[timely], _, estimate[timely], error[timely] = eliminate(
                means, freedom, np.eye(count), np.ones(count), among, required
            )
            present = (p[timely] <= LEVEL) | required
            final = means.without(np.flatnonzero(~present))
            at = np.flatnonzero(timely)[present]
            effect[at], error[at] = final.values[present], final.errors[present]
            estimate[at] = effect[at]
            # So that an interval on the cells' degrees of freedom has the width of these few.
            error *= special.stdtrit(freedom, 0.975) / special.ndtri(0.975)
        return cls(timely, p, effect, estimate, error, given)

    def into(self, verdicts: Verdicts) -> Verdicts:
        at, found = np.flatnonzero(self.timely), Verdicts._make(part.copy() for part in verdicts)
        found.p_nonzero[at], found.p_varying[at] = self.p_nonzero[at], 1.0
        found.effect[at], found.error[at], found.spread[at] = self.estimate[at], self.error[at], 0
        found.given[at], found.required[at] = self.given[at], self.effect[at] != 0
        return found
