"""The bases of curves and products: what a term can add to its straight line.

Each is clear of the straight lines of its terms, so their coefficients keep their meaning. The
terms are held at their tails in it, so beyond the data only a straight line goes on.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.passes import Rows

Group = tuple[int, ...]  # The terms of one variable: several for a category.


class Candidates(NamedTuple):
    """What the formula leaves open."""

    given: Group = ()  # the terms that have a curve, with no test
    curves: Group = ()
    products: tuple[tuple[Group, Group], ...] = ()

    def without(self, terms: np.ndarray) -> "Candidates":
        """Return those that have none of the terms that a mask (p,) chooses."""
        given, curves = (tuple(j for j in part if not terms[j]) for part in self[:2])
        products = (pair for pair in self.products if not terms[[*pair[0], *pair[1]]].any())
        return Candidates(given, curves, tuple(products))

    def among(self, shapes: "Sequence[Shape]") -> "Candidates":
        pairs = {(shape.first, shape.second) for shape in shapes}
        curves = tuple(j for j in self.curves if ((j,), ()) in pairs)
        return Candidates(
            self.given, curves, tuple(pair for pair in self.products if pair in pairs)
        )


NO_CANDIDATES = Candidates()


class Shape(NamedTuple):
    """A curve of the one `first` term, or the product of two variables."""

    first: Group
    second: Group
    limits: np.ndarray  # (4, terms): each term's lowest and highest value, its middle and its scale
    mixing: (
        np.ndarray
    )  # (1 + terms + features, r): on 1, the terms, and their products or B-splines
    p_value: float = 1.0  # that it is 0, once it has been fitted

    @property
    def terms(self) -> list[int]:
        return [*self.first, *self.second]

    @property
    def width(self) -> int:
        return int(self.mixing.shape[1])

    def basis(self, x: np.ndarray) -> np.ndarray:
        """Return the columns (rows, r) at the covariates x (rows, p)."""
        from scipy.interpolate import BSpline  # Slow to import, and plain GWR needs none.

        low, high, middle, scale = self.limits
        scaled = (x[:, self.terms] - middle) / scale
        ends, split = ((low - middle) / scale, (high - middle) / scale), len(self.first)
        held, (level, *slopes), rest = (
            np.clip(scaled, *ends),
            *np.split(self.mixing, [len(low) + 1]),
        )
        if self.second:
            bent = (held[:, :split, None] * held[:, None, split:]).reshape(len(x), len(rest)) @ rest
        else:  # On this scale a skewed term has knots among its many small values too.
            knots = (np.arange(len(rest) + 4) - 3) / (len(rest) - 3)
            start, end = np.arcsinh(ends).ravel()
            bent = BSpline(knots, rest, 3)((np.arcsinh(held[:, 0]) - start) / (end - start))
        return np.asarray(bent + np.dot(scaled, slopes) + level)

    def mixed(self, matrix: np.ndarray) -> "Shape":
        """Return the shape whose basis is this one's times a matrix."""
        return self._replace(mixing=self.mixing @ matrix)


def with_bases(rows: Rows, shapes: Sequence[Shape]) -> Rows:
    """Return the rows with the shapes' columns after their covariates."""
    if not shapes:
        return rows
    return rows.with_columns(rows.x.T, *(shape.basis(rows.x).T for shape in shapes), rows.y)


def learn_shapes(rows: Rows, candidates: Candidates) -> list[Shape]:
    """Return the candidates that these rows can show, with the given curves first."""
    x, (given, curves, products) = rows.x, candidates
    terms = {*given, *curves, *itertools.chain(*itertools.chain(*products))}
    limits = {j: _limits(x[:, j]) for j in terms}
    curves = tuple(j for j in curves if len(np.unique(x[:, j])) >= defaults.CURVE_VALUES)
    open_ = [*(((j,), ()) for j in curves), *products]
    if len(open_) > defaults.MOST_CANDIDATES:  # Curves come first, and then the strong variables.
        strength = np.abs(np.nan_to_num(np.corrcoef(rows.columns)[-1]))
        open_.sort(
            key=lambda pair: (bool(pair[1]), -min(strength[list(g)].max() for g in pair if g))
        )
    found, count = [], int(np.clip(round(defaults.SPLINE_RATE * rows.n**0.2), *defaults.SPLINES))
    x = x[rows.places.take(rows.layout.sample(defaults.SEARCH_PLACES)).order]
    for first, second in [*(((j,), ()) for j in given), *open_[: defaults.MOST_CANDIDATES]]:
        own = np.transpose([limits[j] for j in (*first, *second)])
        found.append(_learn(first, second, own, x, count))
    return [shape for shape in found if shape.width]


def _limits(values: np.ndarray) -> np.ndarray:
    low, middle, high = np.quantile(values, [defaults.TAIL, 0.5, 1 - defaults.TAIL])
    if not ((values > low) & (values < high)).any():  # Such as a rare category.
        low, high = values.min(), values.max()
    return np.array([low, high, middle, np.abs(np.clip(values, low, high) - middle).mean() or 1])


def _learn(first: Group, second: Group, limits: np.ndarray, x: np.ndarray, count: int) -> Shape:
    """Return the shape with a basis in which independent weights of one variance are its prior."""
    prior = np.eye(len(first) * len(second)) if second else _spline_prior(count)
    line = 1 + len(first) + len(second)
    shape = Shape(first, second, limits, np.eye(line + len(prior)))
    design = shape.basis(x)
    gram = design.T @ design / len(x)
    explained = np.linalg.lstsq(gram[:line, :line], gram[:line, line:], 1e-12)[0]
    mixing = np.vstack([-explained, np.eye(len(prior))]) @ prior
    sizes, directions = np.linalg.eigh(mixing.T @ gram @ mixing)
    kept = sizes > max(defaults.FAINTEST_COLUMN * sizes[-1], 1e-9)
    return shape.mixed(mixing @ directions[:, kept] / np.sqrt(sizes[kept].sum()))


def _spline_prior(count: int) -> np.ndarray:
    """Return a root of the coefficients' covariance: a P-spline's, and a slope as large as it."""
    bends = np.linalg.pinv(np.diff(np.eye(count), 2, axis=0))
    slope = np.linspace(-1, 1, count)
    return np.column_stack([bends, slope * np.linalg.norm(bends) / np.linalg.norm(slope)])
