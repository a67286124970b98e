"""The fitted curves and products, which are the same all over the map."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from geogwen.engine import defaults
from geogwen.engine.passes import Rows
from geogwen.engine.regression import row_products
from geogwen.engine.whole_map.mixed import MixedModel
from geogwen.engine.whole_map.shapes import Shape


class Part(NamedTuple):
    shape: Shape
    weights: np.ndarray  # (r,)
    # (r, r): their covariance, in a scale that makes the fitted rows' leverages add up to its
    # degrees of freedom. Much of the true one is a smooth error, which kriging takes back.
    spread: np.ndarray


class Shift(NamedTuple):
    """A row with the leverage h and the error e is left out by a move of -e·h/(1 - h)."""

    y: np.ndarray
    gain: np.ndarray

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return (eta - self.y) * self.gain


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """It is false if there are none."""

    parts: tuple[Part, ...] = ()

    @classmethod
    def of(cls, model: MixedModel, shapes: Sequence[Shape], rows: Rows) -> "Nonlinear":
        """Return those of the model's `shapes` that it has. `rows` are not whitened."""
        sums, parts = model.sums, []
        first = len(sums.to_units)
        for shape, own, ratio in zip(
            shapes, sums.components[first:], model.ratios[first:], strict=True
        ):
            if ratio:
                basis, spread = shape.basis(rows.x), model.inverse[np.ix_(own, own)]
                scale = model.spent[own].sum() / (rows.mass @ row_products(basis @ spread, basis))
                theta, freedom = model.theta[own], max(model.spent[own].sum(), 1)
                wald = theta @ np.linalg.solve(spread, theta) / model.dispersion
                shape = shape._replace(p_value=float(special.chdtrc(freedom, max(wald, 0))))
                parts.append(Part(shape, theta * sums.units[own], spread * scale))
        return cls(tuple(parts))

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def shapes(self) -> list[Shape]:
        return [part.shape for part in self.parts]

    @property
    def terms(self) -> set[int]:
        return {j for shape in self.shapes for j in shape.terms}

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return their sum (rows,) at the covariates x (rows, p), or NaN where one is missing."""
        total = np.zeros(len(x))
        for shape, weights, _ in self.parts:
            total += shape.mixed(weights[:, None]).basis(x)[:, 0]
        return total

    def variance(self, x: np.ndarray) -> np.ndarray:
        """Return what they add to the variance (rows,) of predictions, over σ²."""
        total = np.zeros(len(x))
        for shape, _, spread in self.parts:
            basis = shape.basis(x)
            total += row_products(basis @ spread, basis)
        return total

    def left_out(self, rows: Rows, at: np.ndarray | slice = slice(None)) -> "Shift":
        """Return how some rows' predictions move once they are estimated without that row."""
        leverage = np.minimum(self.variance(rows.x[at]) * rows.mass[at], defaults.MOST_LEVERAGE)
        return Shift(rows.y[at], leverage / (1 - leverage))

    def removed_from(self, rows: Rows) -> Rows:
        return rows.changed(y=rows.y - self(rows.x)) if self else rows

    def added_to(self, rows: Rows) -> Rows:
        return rows.changed(y=rows.y + self(rows.x)) if self else rows


STRAIGHT = Nonlinear()
