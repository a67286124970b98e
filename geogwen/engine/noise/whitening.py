"""The filter F that makes rows with spatial noise independent again: Vecchia's (1988).

Each place's mean is replaced by its error when kriged from the earlier places near it, over that
error's deviation. The contrasts within a place stay.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geogwen.engine.local.design import TABLE_SIZE, TABLE_WEIGHT, FilterColumns
from geogwen.engine.local.kriging import Field
from geogwen.engine.local.plan import Targets
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.noise.covariance import Noise, krige, pool
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.regression import Regression, least_squares, row_products
from geogwen.engine.whole_map.shapes import Shape, with_bases


class KrigedTargets(NamedTuple):
    """What is left for the local model once the noise at some targets is predicted."""

    targets: Targets  # their covariates and intercept, less the kriged ones
    level: np.ndarray  # (rows,): the kriged response
    variance: np.ndarray  # (rows,): of the noise that kriging misses


@dataclass(frozen=True, eq=False)
class Whitening:
    source: Rows  # Gaussian rows, or the working rows of another family
    noise: Noise
    centre: np.ndarray  # (p + 1,): the means of the covariates and the response
    field: Field
    rows: Rows  # F applied to 1, and to the centred columns
    roots: np.ndarray  # (rows,): each whitened row's factor on its place's mean
    shapes: Sequence[Shape] = ()  # whose bases are the last covariates

    @property
    def widths(self) -> list[int]:
        return [shape.width for shape in self.shapes]

    def without_shapes(self, weights: np.ndarray) -> "Whitening":
        """Return the whitening of the response less the bases with these weights (m,)."""
        p = self.source.p - len(weights)

        def less(columns: np.ndarray) -> np.ndarray:
            return np.concatenate([columns[:p], [columns[-1] - weights @ columns[p:-1]]])

        source, rows = (one.with_columns(less(one.columns)) for one in (self.source, self.rows))
        values = self.field.values
        field = self.field._replace(values=np.column_stack([values[:, 0], *less(values.T[1:])]))
        rows = replace(rows, known_shares=source.shares)
        return Whitening(source, self.noise, less(self.centre), field, rows, self.roots)

    def at(
        self, places: Places, x: np.ndarray, runner: Runner, rule: np.ndarray | None = None
    ) -> KrigedTargets:
        """Krige, from all rows or by a layout's rule. x (rows, p) is in the caller's order."""
        layout = self.source.layout
        rule = layout.any(len(places.points)) if rule is None else rule
        values, variance, _ = krige(layout, self.field, places.points, rule, runner)
        zeros = np.append(1, -self.centre[:-1]) - values[:, :-1]
        by_row, level = places.to_rows(zeros), places.to_rows(self.centre[-1] + values[:, -1])
        targets = Targets.of(places.points, places.starts, x[places.order] + by_row[:, 1:])
        targets = targets._replace(ones=by_row[:, 0].copy(), zeros=zeros)
        return KrigedTargets(targets, level, places.to_rows(variance))

    def from_others(
        self, runner: Runner, chosen: np.ndarray | slice = slice(None)
    ) -> KrigedTargets:
        """Krige each of the chosen places from the others."""
        source = self.source
        return self.at(source.places.take(chosen), source.x, runner, source.layout.others(chosen))

    def left_out(
        self, terms: np.ndarray, runner: Runner, chosen: np.ndarray | None = None
    ) -> KrigedTargets:
        """Also say how each place shows in the whitened rows, and in a global fit of `terms`."""
        chosen = np.arange(len(self.rows.places.points)) if chosen is None else chosen
        found, columns = self.from_others(runner, chosen), self._filter_columns(chosen, runner)
        shifts = self._shifts(self.rows.places.take(chosen), columns, terms)
        targets = found.targets._replace(shifts=shifts)
        if self.noise.sill:
            starts, rows = columns.indptr.astype(np.int64), columns.indices.astype(np.int64)
            targets = targets._replace(filter=FilterColumns(starts, rows, columns.data))
        return found._replace(targets=targets)

    def _filter_columns(self, chosen: np.ndarray, runner: Runner) -> sparse.csc_array:
        """Return how the mean of each chosen place enters the whitened rows (rows, chosen)."""
        layout, places, count = self.rows.layout, self.rows.places, len(chosen)
        bare = self.field._replace(values=np.empty((len(places.points), 0)))
        weights = krige(layout, bare, places.points, layout.earlier(), runner, chosen)[2]
        own = sparse.csc_array((np.ones(count), chosen, np.arange(count + 1)), weights.shape)
        to_rows = sparse.csc_array((self.roots, np.arange(self.rows.n), places.starts))
        return (to_rows @ (own - weights)).sorted_indices()

    def _shifts(self, places: Places, columns: sparse.csc_array, terms: np.ndarray) -> np.ndarray:
        """Return how leaving out each place moves one regression's slopes (places, p).

        With f its column of the filter, that is -(X'X)⁻¹X'f·f'e / (f'f - f'X(X'X)⁻¹X'f).
        """
        design, inverse, _, residuals = regress_whitened(self.rows, terms)
        along, lengths = columns.T @ design, columns.power(2).sum(axis=0)
        room = lengths - row_products(along @ inverse, along)
        pulls = along * (columns.T @ residuals / np.maximum(room, 1e-6 * lengths))[:, None]
        if len(places.order) > len(places.points):  # To first order, the contrasts within a place.
            at, roots = places.order, self.roots[places.order]
            between = places.totals(roots * residuals[at]) / places.totals(roots**2)
            within = residuals[at] - roots * places.to_rows(between)
            pulls += places.totals(design[at] * within[:, None])
        shifts = np.zeros((len(places.points), len(terms)))
        shifts[:, terms] = -(pulls @ inverse)[:, 1:]
        return shifts


def whiten(
    source: Rows, noise: Noise, runner: Runner, weights: Any = 1.0, shapes: Sequence[Shape] = ()
) -> Whitening:
    """Filter Gaussian rows for a known noise. With independent noise, F only applies the masses.

    `weights` (rows,), up to 1, make rows count for less without saying that they are noisier.
    """
    source = with_bases(source, shapes)
    layout, places, (centre, columns) = source.layout, source.places, centred_columns(source)
    precision = weights * noise.precision(source.mass)
    totals, means, _ = pooled = pool(columns, precision, places)
    field = noise.field(layout.tree.points, pooled, same=1e-6 * source.extent)
    predicted, missed, _ = krige(layout, field, places.points, layout.earlier(), runner)
    roots = np.sqrt(precision / places.to_rows(totals * missed + 1))
    table = np.ones((len(source.table) + 1, source.n))
    table[TABLE_WEIGHT], table[TABLE_SIZE] = weights, 1 / weights  # The mass stays 1.
    np.subtract(means, predicted, out=predicted)
    np.multiply(places.to_rows(predicted).T, roots, out=table[:TABLE_WEIGHT])
    at = np.flatnonzero(places.to_rows(places.counts > 1))
    within = columns[at] - means[places.to_rows(np.arange(len(means)))[at]]
    table[:TABLE_WEIGHT, at] += within.T * np.sqrt(precision[at])
    tree = source.tree._replace(chords=True)
    rows = replace(source, tree=tree, table=table[1:], ones=table[0], known_shares=source.shares)
    return Whitening(source, noise, centre, field, rows, roots, shapes)


def centred_columns(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return the means (p + 1,) of x and y, and [1, x, y] (rows, p + 2) about those means."""
    centre, columns = rows.columns @ rows.mass / rows.mass.sum(), np.ones((rows.n, rows.p + 2))
    columns[:, 1:] = rows.columns.T - centre
    return centre, columns


def regress_whitened(rows: Rows, terms: np.ndarray | slice = slice(None)) -> Regression:
    """Regress whitened rows on the intercept and some terms: generalised least squares."""
    return least_squares(np.column_stack([np.asarray(rows.ones), rows.x[:, terms]]), rows.y)
