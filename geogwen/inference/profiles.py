"""How the prediction changes along one variable, with the others as they are."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from geogwen.engine import defaults
from geogwen.engine.regression import row_products
from geogwen.fitting.outcome import Fit
from geogwen.inference.structure import any_findings, freedom
from geogwen.inference.sums_of_terms import errors_of_sums
from geogwen.inference.variables import Variable, of_term, variables

_GRID, _ROWS = 61, 1_000
_SLIGHT = 0.1  # Of a curve's height: a smaller rise or fall is not told.
_FLAT_RANGE, _FLAT_ROWS = 0.25, 0.1  # A flat end covers at least these shares.


class Product(NamedTuple):
    variable: Variable  # the one with more values
    other: Variable
    values: list[Any]  # of the other: its levels, or a low and a high value


def bending(fit: Fit) -> list[Variable]:
    """Return the variables with a curve: one that the fit has, or one that the formula spells."""
    known = variables(fit)
    fitted = [of_term(fit, known, one.first[0]) for one in fit.nonlinear.shapes if not one.second]
    names = {one.name for one in fitted}
    return fitted + [one for one in known if one.is_curve and one.name not in names]


def products(fit: Fit) -> list[Product]:
    known, found = variables(fit), []
    for shape in fit.nonlinear.shapes:
        if shape.second:
            pair = [of_term(fit, known, group[0]) for group in (shape.first, shape.second)]
            own, other = sorted(pair, key=lambda one: 0 if one.levels else -len(set(one.values)))
            found.append(Product(own, other, other.levels or _low_and_high(other.values)))
    return found


def _low_and_high(values: np.ndarray) -> list[float]:
    low, high = np.quantile(values, [0.1, 0.9], method="nearest")
    return [low, high] if low < high else [values.min(), values.max()]


def change(fit: Fit, at: Any, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how some rows' linear predictors change between two sets of covariates (rows, p).

    Also return the mean change (p + m,) in each term and basis, over the rows that have one.
    """
    beta = fit.tables.coefficients[fit.data.positions[at], 1:]
    moves = [end - start, *(one.basis(end) - one.basis(start) for one in fit.nonlinear.shapes)]
    by_row = row_products(np.where(moves[0] == 0, 0, beta), moves[0])
    for move, part in zip(moves[1:], fit.nonlinear.parts, strict=True):
        by_row += move @ part.weights
    known = np.isfinite(by_row)
    return by_row, np.concatenate([known @ np.nan_to_num(move) for move in moves]) / max(
        known.sum(), 1
    )


class Profile(NamedTuple):
    """Changes are on the scale of the coefficients, from each row's own values."""

    variable: Variable
    grid: np.ndarray  # its values, or a category's levels
    rows: np.ndarray  # a sample of the fitted ones
    changes: np.ndarray  # (grid, rows)
    weights: np.ndarray  # (grid, p + m): as `change` gives them

    @classmethod
    def of(
        cls, fit: Fit, variable: Variable, given: tuple[Variable, Any] | None = None
    ) -> "Profile":
        """Another variable may be `given` one value."""
        rows, at = fit.data.rows, np.flatnonzero(np.isfinite(fit.tables.mean[fit.data.positions]))
        at = at[np.isin(at, rows.places.take(rows.layout.sample(_ROWS)).order)]
        grid, start, own = _grid(variable), rows.x[at], variable.at(at)
        base = given[0].at(at).set(fit, start, given[1]) if given else start
        found = [change(fit, at, start, own.set(fit, base, value)) for value in grid]
        changes, weights = map(np.array, zip(*found, strict=True))
        known = np.isfinite(changes).all(axis=0)
        return cls(variable, grid, at[known], changes[:, known], weights)

    @property
    def heights(self) -> np.ndarray:
        return np.asarray(self.changes.mean(axis=1))

    def margins(self, fit: Fit, weights: np.ndarray) -> np.ndarray:
        """Return half the 95% intervals of some changes, or NaN if the data are too few to test."""
        if not any_findings(fit):
            return np.full(len(weights), np.nan)
        return np.asarray(special.stdtrit(freedom(fit), 0.975) * errors_of_sums(fit, weights)[0])


def _grid(variable: Variable) -> np.ndarray:
    if variable.levels:
        return np.array(variable.levels)
    distinct = np.unique(variable.values)
    low, high = np.quantile(variable.values, [defaults.TAIL, 1 - defaults.TAIL], method="nearest")
    if len(inside := distinct[(distinct >= low) & (distinct <= high)]) <= _GRID // 4:
        return inside if len(inside) > 2 else distinct
    even = (np.geomspace if variable.is_logged else np.linspace)(low, high, _GRID)
    # Half of the points lie where the rows do, so a skewed variable's small values show too.
    return np.unique(
        [*even[::2], *np.quantile(variable.values, np.linspace(0.02, 0.98, _GRID // 2))]
    )


class Course(NamedTuple):
    """A curve's rises and falls, without those that may be chance."""

    direction: int  # of the first: 1, -1, or 0 if there is none
    turns: list[float]
    flat_until: float | None
    flat_after: float | None
    steepens: bool  # toward the high values


def course(fit: Fit, profile: Profile) -> Course:
    heights, grid, values = profile.heights, profile.grid, profile.variable.values
    steps, slight = np.sign(np.diff(heights)), _SLIGHT * np.ptp(heights)
    points = [0, *(np.flatnonzero(steps[:-1] != steps[1:]) + 1), len(grid) - 1]
    while len(points) > 1:
        sizes = np.abs(np.diff(heights[points]))
        margins = profile.margins(fit, np.diff(profile.weights[points], axis=0))
        if not (doubtful := sizes <= np.fmax(margins, slight)).any():
            break
        i = int(np.argmin(np.where(doubtful, sizes, np.inf)))
        # Between two others, a leg goes with both of its ends. At an end, only that end goes.
        gone = [i] if i == 0 else [i + 1] if i == len(sizes) - 1 else [i, i + 1]
        points = [point for k, point in enumerate(points) if k not in gone]
    if len(points) < 2:
        return Course(0, [], None, None, False)
    scale = np.log(grid) if profile.variable.is_logged else grid
    shares = (scale - scale[0]) / np.ptp(scale)

    def flat(order: slice, beyond: Any) -> float | None:
        spread = np.maximum.accumulate(heights[order]) - np.minimum.accumulate(heights[order])
        last = int((spread <= slight).sum()) - 1
        is_wide = abs(shares[order][last] - shares[order][0]) >= _FLAT_RANGE
        value = float(grid[order][last])
        return value if is_wide and beyond(values, value).mean() >= _FLAT_ROWS else None

    ends = flat(slice(None), np.less_equal), flat(slice(None, None, -1), np.greater_equal)
    low, middle, high = np.interp([0, 0.5, 1], shares, heights)
    direction = int(np.sign(heights[points[1]] - heights[points[0]]))
    return Course(
        direction, grid[points[1:-1]].tolist(), *ends, abs(high - middle) > abs(middle - low)
    )
