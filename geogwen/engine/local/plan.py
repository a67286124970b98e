"""What a pass of the local model is given, works in, and gives back."""

from typing import NamedTuple

import numpy as np

from geogwen.engine import status as codes
from geogwen.engine.local.design import Local, allocate_local
from geogwen.engine.local.penalties import Path, allocate_path
from geogwen.engine.local.priors import LocalPriors, Priors, WholeMap
from geogwen.engine.local.selection import Rule
from geogwen.engine.neighbors.nearby import Near, allocate_near

DROPPED, KEPT, DEPENDENT = range(3)


class Plan(NamedTuple):
    """What to do at each target."""

    kernel: int
    k: int  # neighbours, or 0 to use the radii in `Output`
    selects: bool
    rule: Rule
    refit: bool
    gradients: np.ndarray  # (slots,), rising: the share of each gradient that each refit keeps
    leave_out: bool
    variances: bool
    priors: Priors
    whole: WholeMap


class Work(NamedTuple):
    """Every workspace of one thread."""

    near: Near
    local: Local
    path: Path
    terms: np.ndarray  # (p + 1,): what selection made of each
    penalised: np.ndarray  # (p + 1,): their penalised coefficients
    priors: LocalPriors


def allocate_work(p: int, capacity: int, far: tuple[int, ...] = (0, 0)) -> Work:
    spaces = allocate_near(capacity), allocate_local(p, capacity, far), allocate_path(3 * p)
    return Work(
        *spaces,
        np.zeros(p + 1, np.int64),
        np.zeros(p + 1),
        LocalPriors(*np.zeros((2, p + 1)), *np.zeros((2, p + 1), bool)),
    )


class Echoes(NamedTuple):
    """For each target, the whitened rows that hold a part of its own values."""

    starts: np.ndarray  # (targets + 1,)
    rows: np.ndarray
    factors: np.ndarray


class Targets(NamedTuple):
    points: np.ndarray  # (targets, 3)
    starts: np.ndarray  # (targets + 1,): the rows of `x` to predict at each
    x: np.ndarray  # (rows, p)
    ones: np.ndarray  # (rows,): the intercept's factor in each prediction
    echoes: Echoes
    shifts: np.ndarray  # (targets, p) or empty: how leaving each out moves the whole map's values
    zeros: np.ndarray  # (targets, p + 1) or empty: `ones` and `x` where every covariate is 0

    @classmethod
    def of(cls, points: np.ndarray, starts: np.ndarray, x: np.ndarray) -> "Targets":
        silence = Echoes(np.zeros(len(starts), np.int64), np.empty(0, np.int64), np.empty(0))
        x, nothing = np.ascontiguousarray(x), np.empty((0, 0))
        return cls(points, starts, x, np.ones(len(x)), silence, nothing, nothing)

    def part(self, block: slice) -> "Targets":
        starts, rows = _span(self.starts, block)
        echo_starts, at = _span(self.echoes.starts, block)
        echoes = Echoes(echo_starts, self.echoes.rows[at], self.echoes.factors[at])
        own = self.x[rows], self.ones[rows]
        return Targets(
            self.points[block], starts, *own, echoes, self.shifts[block], self.zeros[block]
        )

    def without(self, terms: list[int]) -> "Targets":
        """Return the same targets without these covariates."""
        if not terms:
            return self

        def less(columns: np.ndarray, first: int = 0) -> np.ndarray:
            if not columns.shape[1]:
                return columns
            return np.ascontiguousarray(np.delete(columns, np.add(terms, first), axis=1))

        return self._replace(x=less(self.x), shifts=less(self.shifts), zeros=less(self.zeros, 1))


def _span(starts: np.ndarray, block: slice) -> tuple[np.ndarray, slice]:
    own = starts[block.start : block.stop + 1]
    return own - own[0], slice(own[0], own[-1])


class Far(NamedTuple):
    """For wide neighbourhoods, the sums over all but the rows nearest each target. Else empty."""

    totals: np.ndarray  # (targets, weights, columns): see `Local.far`
    origins: np.ndarray  # (targets, p + 1)
    holes: np.ndarray  # (targets,): the squared distance at which the sums begin


NARROW = Far(np.empty((0, 0, 0)), np.empty((0, 0)), np.empty(0))


class Output(NamedTuple):
    """Variances are for a dispersion of 1. What cannot be estimated is left as it was."""

    radius: np.ndarray  # (targets,)
    weight: np.ndarray  # (targets,): W
    status: np.ndarray  # (slots, targets)
    dispersion: np.ndarray  # (slots, targets): the local Pearson estimate
    coefficients: np.ndarray  # (slots, targets, 2, p + 1): values, then variances
    predictions: np.ndarray  # (slots, rows, 3): linear predictor, its variance, and x'(X'WX)⁻¹x


def allocate_output(targets: Targets, slots: int, radius: np.ndarray) -> Output:
    count, (rows, p) = len(targets.points), targets.x.shape
    return Output(
        radius.copy(),
        np.zeros(count),
        np.full((slots, count), codes.TOO_FEW_ROWS),
        np.full((slots, count), np.nan),
        np.full((slots, count, 2, p + 1), np.nan),
        np.full((slots, rows, 3), np.nan),
    )
