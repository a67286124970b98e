"""Noise that nearby places share at one time only.

It shows in how each row differs from its place's mean. Those differences are kriged from the other
places at the same time, and taken off every column. Else only a short bandwidth in time could
follow such noise, and the coefficients would pay for it.
"""

from typing import NamedTuple

import numpy as np

from geogwen.engine.local.kriging import Field
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.kriging import Layout, krige
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import Noise, pool

FEWEST = 20  # Places at one time.


class Passing(NamedTuple):
    """The differences at one time."""

    layout: Layout
    field: Field

    def at(self, points: np.ndarray, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """Return the kriged covariates and response (points, p + 1), and the variance left."""
        return krige(self.layout, self.field, points, self.layout.any(len(points)), runner)[:2]


def differences(rows: Rows, precision: np.ndarray) -> Rows:
    """Return the rows less their place's mean, with these precisions.

    A row that is alone at its place has no difference to show, and gets next to no weight.
    """
    places, table = rows.places, rows.table.copy()
    columns = table[: rows.x.shape[1] + 1]
    columns -= places.to_rows(pool(columns.T, precision, places.starts, 0.0).means.copy()).T
    alone = places.to_rows(places.counts == 1)
    changed = Rows(
        places, rows.tree, table, rows.source, times=rows.times, known_shares=rows.shares
    )
    return changed.changed(prior=np.where(alone, 1e-9, 1.0) * rows.prior)


def take_off(
    rows: Rows, precision: np.ndarray, noise: Noise, runner: Runner
) -> dict[float, Passing]:
    """Filter the rows in place. Return the differences at each time that has enough of them."""
    apart, found, width = differences(rows, precision), {}, rows.x.shape[1] + 1
    for moment in np.unique(np.asarray(rows.times)):
        part = apart.take(rows.times == moment)
        if len(part.places.points) < FEWEST:
            continue
        values = np.ascontiguousarray(part.table[:width].T)
        _, totals, means = pool(values, part.mass, part.places.starts, noise.extra)
        layout = Layout.of(part.places, part.tree.sphere)
        field = Field(
            layout.tree.points, means, 1 / totals, noise.smooth, noise.reach, noise.place, 0.0
        )
        kriged = krige(layout, field, part.places.points, layout.others(slice(None)), runner)[0]
        rows.table[:width, part.source] -= part.places.to_rows(kriged).T
        found[float(moment)] = Passing(layout, field)
    return found


def filtered(rows: Rows, noise: Noise, runner: Runner) -> tuple[Rows, dict[float, Passing]]:
    """Return Gaussian rows less any such noise, and the differences at each time."""
    if not noise.is_spatial:
        return rows, {}
    rows = rows.changed()
    precision = rows.mass / noise.inflation(rows.mass)
    weighted = rows.changed(prior=precision, size=np.ones(rows.n))
    found = take_off(weighted, precision, noise._replace(extra=0.0), runner)
    rows.table[:-2] = weighted.table[:-2]
    return rows, found
