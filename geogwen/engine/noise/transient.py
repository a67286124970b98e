"""Noise that nearby places share at one time only.

It shows in how each row differs from its place's mean. Those differences are kriged from the other
places at the same time, and taken off every column. Else only a short bandwidth in time could
follow such noise, and the coefficients would pay for it.
"""

from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.local.kriging import Field
from geogwen.engine.noise.covariance import Noise, krige, pool
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.passes.layout import Layout


class Transient(NamedTuple):
    """The differences at one time."""

    layout: Layout
    field: Field

    def at(self, points: np.ndarray, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """Return the kriged covariates and response (points, p + 1), and the variance left."""
        return krige(self.layout, self.field, points, self.layout.any(len(points)), runner)[:2]


def differences(rows: Rows, precision: np.ndarray) -> Rows:
    """Return the rows less their place's mean, which has these weights.

    A row that is alone at its place has no difference to show, and gets next to no weight.
    """
    places = rows.places
    apart = rows.changed(weight=np.where(places.to_rows(places.counts == 1), 1e-9, 1) * rows.weight)
    apart.columns[:] -= places.to_rows(pool(rows.columns.T, precision, places).means).T
    # What is left of a column that never changes is rounding, and would be fitted as a term.
    apart.columns[apart.columns.std(axis=1) < 1e-9 * rows.columns.std(axis=1)] = 0
    return apart


def remove_transient(
    rows: Rows, noise: Noise, runner: Runner, precision: np.ndarray | None = None
) -> tuple[Rows, dict[float, Transient]]:
    """Return Gaussian rows less any such noise, and the differences at each time with enough.

    A row counts in its place's mean by its `precision`, which by default is its mass.
    """
    if not noise.is_spatial:
        return rows, {}
    apart = differences(rows, rows.mass if precision is None else precision)
    rows, found = rows.changed(), {}
    for time in np.unique(np.asarray(rows.times)).tolist():
        part = apart.take(rows.times == time)
        layout, places = part.layout, part.places
        if len(places.points) >= defaults.PANEL_PLACES:
            pooled = pool(np.ascontiguousarray(part.columns.T), noise.precision(part.mass), places)
            found[time] = Transient(layout, noise.field(layout.tree.points, pooled))
            kriged = krige(layout, found[time].field, places.points, layout.others(), runner)[0]
            rows.columns[:, part.index] -= places.to_rows(kriged).T
    return rows, found
