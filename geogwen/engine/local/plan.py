"""What a pass of the local model is given, works in, and gives back."""

from typing import NamedTuple

import numpy as np

from geogwen.engine import status as codes
from geogwen.engine.local.design import FilterColumns, Local, allocate_local
from geogwen.engine.local.penalties import Path, allocate_path
from geogwen.engine.neighbors.nearby import Near, allocate_near

DROPPED, KEPT, DEPENDENT = range(3)
BIC, AIC, AICC = range(3)
Flag = bool | None  # True or None, since numba leaves out only the code that a None rules out.


class Selector(NamedTuple):
    """How terms are chosen at each place. By default they are not: that is plain GWR."""

    selects: bool = False
    grouped: bool = False  # a term enters with its two gradients, by the group lasso
    adaptive: bool = True  # the penalty goes by the unpenalised slopes, not by the local spread
    alpha: float = 1.0  # the lasso's share of the elastic net
    price: int = BIC
    jackknife: bool = False  # λ goes by the error on the target's own rows, and not by a price
    guarded: bool = False  # fits have the priors of `guards.py`, and a set is scored by its refit
    refit: bool = True

    @classmethod
    def named(cls, method: str, tuning: str, alpha: float, refit: bool) -> "Selector":
        """Translate the public options. No other part of the engine knows their names."""
        return cls(
            selects=method != "gwr",
            grouped=method == "lagr",
            adaptive=method != "gwl",
            alpha=float(alpha),
            price={"aic": AIC, "aicc": AICC}.get(tuning, BIC),
            jackknife=tuning == "jackknife",
            guarded=tuning == "refit_bic",
            refit=bool(refit),
        )


class Priors(NamedTuple):
    """A normal prior on each coefficient (p + 1,), and what it takes to set one to 0."""

    mean: np.ndarray
    precision: np.ndarray  # σ²/τ²
    usual: np.ndarray  # the size of effect that a zero must rule out
    least_t_squared: float  # of a value at the place itself
    legacy: bool  # the guards are those of `legacy_guards.py`


class GlobalSummary(NamedTuple):
    """One regression on all rows, for the check of extrapolation and for the legacy guards."""

    gram: np.ndarray  # (p + 2, p + 2): of one average row about the intercept, the response last
    values: np.ndarray  # (p + 1,): the coefficients, or 0 where the BIC drops the term
    information: np.ndarray  # (p + 1,): of one average row, beside the other terms
    one_case: np.ndarray  # (p + 1,): the information of one case of a 0/1 term, or 0 for others
    limits: np.ndarray  # (p + 1,): the (X'WX)⁻¹ beyond which a coefficient has next to no support
    plausible: np.ndarray  # (p + 1,): how far from `values` such a coefficient may still lie
    rows: int


class Plan(NamedTuple):
    """What to do at each target."""

    kernel: int
    k: int  # neighbours, or 0 to use the radii in `Output`
    selector: Selector
    dispersion: float  # 0 for the local estimate
    least_dispersion: float
    gradients: np.ndarray  # (slots,), rising: the share of each gradient that each refit keeps
    leave_out: bool
    variances: bool
    priors: Priors
    summary: GlobalSummary


class Work(NamedTuple):
    """Every workspace of one thread. The arrays (p + 1,) describe the terms at one target."""

    near: Near
    local: Local
    path: Path
    terms: np.ndarray  # DROPPED, KEPT or DEPENDENT
    penalised: np.ndarray  # the coefficients before any refit
    mean: np.ndarray  # of the prior
    precision: np.ndarray  # of the prior, as it is added to the Gram matrix
    forced: np.ndarray  # the term is kept, whatever the selection says
    flat: np.ndarray  # the term has no gradients


def allocate_work(p: int, capacity: int, far: tuple[int, ...]) -> Work:
    near, local = allocate_near(capacity), allocate_local(p, capacity, far)
    numbers, flags = np.zeros((3, p + 1)), np.zeros((2, p + 1), bool)
    return Work(near, local, allocate_path(3 * p), np.zeros(p + 1, np.int64), *numbers, *flags)


class Targets(NamedTuple):
    """Locations to fit at, and the rows to predict at each."""

    points: np.ndarray  # (targets, 3)
    starts: np.ndarray  # (targets + 1,): each target's rows of `x`
    x: np.ndarray  # (rows, p)
    ones: np.ndarray  # (rows,): the intercept's factor in each prediction
    filter: FilterColumns
    shifts: np.ndarray  # (targets, p) or empty: how leaving each out moves the whole map's values
    zeros: np.ndarray  # (targets, p + 1) or empty: `ones` and `x` where every covariate is 0

    @classmethod
    def of(cls, points: np.ndarray, starts: np.ndarray, x: np.ndarray) -> "Targets":
        unused = FilterColumns(np.zeros(len(starts), np.int64), np.empty(0, np.int64), np.empty(0))
        x, nothing = np.ascontiguousarray(x), np.empty((0, 0))
        return cls(points, starts, x, np.ones(len(x)), unused, nothing, nothing)

    @classmethod
    def without_rows(cls, points: np.ndarray, p: int) -> "Targets":
        return cls.of(points, np.zeros(len(points) + 1, np.int64), np.empty((0, p)))

    @property
    def of_rows(self) -> np.ndarray:
        """Each row's target."""
        return np.repeat(np.arange(len(self.points)), np.diff(self.starts))

    def eta(self, beta: np.ndarray) -> np.ndarray:
        """Return the rows' linear predictor under one set of coefficients (p + 1,)."""
        return beta[0] * self.ones + self.x @ beta[1:]

    def part(self, block: slice) -> "Targets":
        starts, rows = _rebased(self.starts, block)
        filter_starts, at = _rebased(self.filter.starts, block)
        columns = FilterColumns(filter_starts, self.filter.rows[at], self.filter.factors[at])
        points, x, ones = self.points[block], self.x[rows], self.ones[rows]
        return Targets(points, starts, x, ones, columns, self.shifts[block], self.zeros[block])

    def without(self, terms: list[int]) -> "Targets":
        """Return the same targets without these covariates."""

        def less(columns: np.ndarray, first: int = 0) -> np.ndarray:
            if not (terms and columns.shape[1]):
                return columns
            return np.ascontiguousarray(np.delete(columns, np.add(terms, first), axis=1))

        return self._replace(x=less(self.x), shifts=less(self.shifts), zeros=less(self.zeros, 1))


def _rebased(starts: np.ndarray, block: slice) -> tuple[np.ndarray, slice]:
    own = starts[block.start : block.stop + 1]
    return own - own[0], slice(own[0], own[-1])


class Far(NamedTuple):
    """For wide neighbourhoods, the sums over all but the rows nearest each target. Else empty."""

    totals: np.ndarray  # (targets, weights, columns): see `Local.far`
    origins: np.ndarray  # (targets, p + 1)
    inner: np.ndarray  # (targets,): the squared distance at which the sums begin


class Output(NamedTuple):
    """A slot for each refit. Variances are for a dispersion of 1. What has no estimate is NaN."""

    radius: np.ndarray  # (targets,)
    weight: np.ndarray  # (targets,): W
    status: np.ndarray  # (targets, slots)
    dispersion: np.ndarray  # (targets, slots): the local Pearson estimate
    coefficients: np.ndarray  # (targets, slots, p + 1)
    variances: np.ndarray  # (targets, slots, p + 1)
    eta: np.ndarray  # (rows, slots): the linear predictor
    eta_variance: np.ndarray  # (rows, slots)
    unit_leverage: np.ndarray  # (rows, slots): x'(X'WX)⁻¹x

    @classmethod
    def blank(cls, targets: Targets, slots: int, radius: np.ndarray) -> "Output":
        count, (rows, p) = len(targets.points), targets.x.shape
        status = np.full((count, slots), codes.TOO_FEW_ROWS)
        shapes = [(count, slots), *2 * [(count, slots, p + 1)], *3 * [(rows, slots)]]
        unknown = (np.full(shape, np.nan) for shape in shapes)
        return cls(radius.copy(), np.zeros(count), status, *unknown)

    def fill(self, block: slice, rows: slice, part: "Output") -> None:
        for whole, values, at in zip(self, part, 6 * [block] + 3 * [rows], strict=True):
            whole[at] = values
