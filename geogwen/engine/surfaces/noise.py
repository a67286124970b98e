"""Noise that is correlated over space, and the filter that makes the rows independent again."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geogwen.engine.local.design import TABLE_PRIOR, TABLE_SIZE
from geogwen.engine.local.kriging import Field
from geogwen.engine.local.plan import Echoes, Targets
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.kriging import Layout, krige
from geogwen.engine.passes.rows import Rows

NOISE_KEYS = "range", "smooth", "place", "extra"  # As a stored fit names them.


class Noise(NamedTuple):
    """Variances in units of that of one row of weight 1."""

    reach: float = 1.0  # the smooth part's correlation is exp(-distance / reach)
    smooth: float = 0.0
    place: float = 0.0  # shared by the rows at one place
    extra: float = 0.0  # each row's own, whatever its weight: overdispersion

    @property
    def is_spatial(self) -> bool:
        return self.smooth + self.place > 0

    def inflation(self, mass: np.ndarray) -> np.ndarray:
        """Return by what factor `extra` raises the variance of rows of this mass."""
        return 1 + self.extra * mass

    def state(self) -> dict[str, float]:
        return dict(zip(NOISE_KEYS, self, strict=True))


class Pooled(NamedTuple):
    """The rows of each place, reduced to their weighted mean."""

    precision: np.ndarray  # (rows,)
    totals: np.ndarray  # (places,)
    means: np.ndarray  # (places, c)


def pool(
    columns: np.ndarray,
    mass: np.ndarray,
    starts: np.ndarray,
    extra: float,
    weights: np.ndarray | float = 1.0,
) -> Pooled:
    precision = weights * mass / (1 + extra * mass)
    if len(starts) > len(mass):
        return Pooled(precision, precision, columns)
    totals = np.add.reduceat(precision, starts[:-1])
    means = np.add.reduceat(columns * precision[:, None], starts[:-1]) / totals[:, None]
    return Pooled(precision, totals, means)


def centred_columns(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of the covariates and the response, and [1, x, y] about those means."""
    values = rows.table[: rows.x.shape[1] + 1]
    centre = values @ rows.mass / rows.mass.sum()
    columns = np.ones((rows.n, len(values) + 1))
    columns[:, 1:] = values.T - centre
    return centre, columns


class GlobalFit(NamedTuple):
    design: np.ndarray  # (rows, q)
    inverse: np.ndarray  # (X'X)⁻¹
    coefficients: np.ndarray
    residuals: np.ndarray

    @property
    def influence(self) -> np.ndarray:
        """Each row's pull (rows, p) on each slope. Their squares sum to a sandwich variance."""
        return (self.design @ self.inverse)[:, 1:] * self.residuals[:, None]


def global_fit(rows: Rows, terms: np.ndarray | slice = slice(None)) -> GlobalFit:
    """Regress whitened rows on the intercept and some terms."""
    design = np.column_stack(
        [np.ones(rows.n) if rows.ones is None else rows.ones, rows.x[:, terms]]
    )
    gram = design.T @ design
    scale = np.outer(*2 * [np.sqrt(np.diag(gram))])
    inverse = np.linalg.pinv(gram / scale, 1e-13, hermitian=True) / scale
    coefficients = inverse @ (rows.y @ design)
    return GlobalFit(design, inverse, coefficients, rows.y - design @ coefficients)


class Remainder(NamedTuple):
    """What is left for the local model once the noise at some targets is predicted."""

    targets: Targets  # their covariates and intercept, less the kriged ones
    level: np.ndarray  # (targets,): the kriged response
    variance: np.ndarray  # (targets,): of the noise that kriging misses


@dataclass(frozen=True, eq=False)
class Whitening:
    """Vecchia's approximation: each place is conditioned on the earlier ones near it."""

    source: Rows  # Gaussian, or the working response of another family
    layout: Layout
    noise: Noise
    centre: np.ndarray  # (p + 1,)
    field: Field
    rows: Rows  # whitened
    roots: np.ndarray  # (rows,): each whitened row's factor on its place's mean

    @classmethod
    def of(
        cls,
        source: Rows,
        layout: Layout,
        noise: Noise,
        runner: Runner,
        weights: np.ndarray | float = 1.0,
    ) -> "Whitening":
        """`weights`, up to 1, make rows count for less without saying that they are noisier."""
        places, (centre, columns) = source.places, centred_columns(source)
        precision, totals, means = pool(columns, source.mass, places.starts, noise.extra, weights)
        same = 1e-6 * source.extent
        field = Field(
            layout.tree.points,
            means,
            1 / totals,
            noise.smooth,
            noise.reach,
            noise.place,
            same,
        )
        predicted, missed, _ = krige(
            layout, field, places.points, layout.earlier(slice(None)), runner
        )
        place = places.of_rows()
        roots = np.sqrt(precision / (totals * missed + 1)[place])
        table = np.ones((len(source.table) + 1, source.n))
        table[TABLE_PRIOR], table[TABLE_SIZE] = weights, 1 / weights  # The mass stays 1.
        for c, white in enumerate(table[: columns.shape[1]]):
            # Within a place the rows are independent, and between places their means are filtered.
            within = np.sqrt(precision) * (columns[:, c] - means[place, c])
            white[:] = within + roots * (means[:, c] - predicted[:, c])[place]
        tree = source.tree._replace(chords=True)
        rows = replace(
            source, tree=tree, table=table[1:], ones=table[0], known_shares=source.shares
        )
        return cls(source, layout, noise, centre, field, rows, roots)

    def at(self, places: Places, x: np.ndarray, runner: Runner) -> Remainder:
        """Krige from all rows. x (rows, p) is in the order of `places`."""
        return self._remainder(places, x, self.layout.any(len(places.points)), runner)

    def from_others(self, chosen: np.ndarray, runner: Runner) -> Remainder:
        """Krige each of the chosen places from the others."""
        places = self.source.places.take(chosen)
        return self._remainder(
            places, self.source.x[places.order], self.layout.others(chosen), runner
        )

    def left_out(self, chosen: np.ndarray, terms: np.ndarray, runner: Runner) -> Remainder:
        """Also say how each place shows in the whitened rows, and in a global fit of `terms`."""
        places, found = self.source.places.take(chosen), self.from_others(chosen, runner)
        columns = self._filter_columns(chosen, runner)
        echoes = Echoes(
            columns.indptr.astype(np.int64), columns.indices.astype(np.int64), columns.data
        )
        targets = found.targets._replace(shifts=self._shifts(places, columns, terms))
        return found._replace(
            targets=targets._replace(echoes=echoes) if self.noise.smooth else targets
        )

    def _remainder(
        self, places: Places, x: np.ndarray, rule: np.ndarray, runner: Runner
    ) -> Remainder:
        values, variance, _ = krige(self.layout, self.field, places.points, rule, runner)
        zeros = np.append(1, -self.centre[:-1]) - values[:, :-1]
        by_row = places.to_rows(zeros)
        targets = Targets.of(places.points, places.starts, x + by_row[:, 1:])
        targets = targets._replace(ones=by_row[:, 0].copy(), zeros=zeros)
        return Remainder(targets, self.centre[-1] + values[:, -1], variance)

    def _filter_columns(self, chosen: np.ndarray, runner: Runner) -> sparse.csc_array:
        """Return how the mean of each chosen place enters the whitened rows (rows, chosen)."""
        places, count = self.source.places, len(self.layout.ranks)
        bare = self.field._replace(values=np.empty((count, 0)))
        rule = self.layout.earlier(slice(None))
        weights = krige(self.layout, bare, places.points, rule, runner, chosen)[2]
        own = sparse.csc_array(
            (np.ones(len(chosen)), chosen, np.arange(len(chosen) + 1)), weights.shape
        )
        to_rows = sparse.csc_array((self.roots, np.arange(self.source.n), places.starts))
        columns = to_rows @ (own - weights)
        columns.sort_indices()
        return columns

    def _shifts(self, places: Places, columns: sparse.csc_array, terms: np.ndarray) -> np.ndarray:
        """Return how leaving out each of these places moves the whole map's coefficients."""
        design, inverse, _, residuals = global_fit(self.rows, terms)
        along, lengths = columns.T @ design, columns.power(2).sum(axis=0)
        room = lengths - np.einsum("ij,ij->i", along @ inverse, along)
        pulls = along * (columns.T @ residuals / np.maximum(room, 1e-6 * lengths))[:, None]
        if len(places.order) > len(places.points):  # To first order, the contrasts within a place.
            at, roots = places.order, self.roots[places.order]
            between = np.add.reduceat(roots * residuals[at], places.starts[:-1])
            between /= np.add.reduceat(roots**2, places.starts[:-1])
            within = residuals[at] - roots * np.repeat(between, places.counts)
            pulls += np.add.reduceat(design[at] * within[:, None], places.starts[:-1])
        shifts = np.zeros((len(places.points), len(terms)))
        shifts[:, terms] = -(pulls @ inverse)[:, 1:]
        return shifts
