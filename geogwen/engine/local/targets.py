"""The one local model, which serves fitting, cross-validation and prediction."""

from typing import NamedTuple

import numpy as np

from geogwen.engine import status as codes
from geogwen.engine.compiling import compiled, entry, variable
from geogwen.engine.local.design import (
    EAST,
    MASS,
    NORTH,
    SPARE,
    TERMS,
    WORKING,
    Local,
    Sums,
    add_products,
    allocate_local,
    load,
)
from geogwen.engine.local.linalg import cross_products, sandwich
from geogwen.engine.local.penalties import Path, allocate_path
from geogwen.engine.local.regression import has_one_outcome, regress
from geogwen.engine.local.selection import (
    JACKKNIFE,
    Problem,
    Rule,
    fit_penalised,
    least_own_error,
    least_score,
    price_of,
    start_path,
    unscale,
)
from geogwen.engine.neighbors.nearby import NO_ROOM, Near, allocate_near, find, offsets
from geogwen.engine.neighbors.tree import Tree

DROPPED, KEPT, DEPENDENT = range(3)


class Plan(NamedTuple):
    """What to do at each target."""

    kernel: int
    k: int  # neighbours, or 0 to use the radii in `Output`
    selects: bool
    rule: Rule
    refit: bool
    constant: bool  # which refits to report, each in a slot of its own, the constant one first
    linear: bool
    leave_out: bool
    variances: bool


class Data(NamedTuple):
    """The rows that are fitted."""

    tree: Tree
    table: np.ndarray  # (p + 3, rows)


class Work(NamedTuple):
    """Every workspace of one thread."""

    near: Near
    local: Local
    path: Path
    terms: np.ndarray  # (p + 1,): what selection made of each
    penalised: np.ndarray  # (p + 1,): their penalised coefficients


def allocate_work(p: int, capacity: int) -> Work:
    spaces = allocate_near(capacity), allocate_local(p, capacity), allocate_path(3 * p)
    return Work(*spaces, np.zeros(p + 1, np.int64), np.zeros(p + 1))


class Targets(NamedTuple):
    points: np.ndarray  # (targets, 3)
    starts: np.ndarray  # (targets + 1,): the rows of `x` to predict at each
    x: np.ndarray  # (rows, p)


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


class Selection(NamedTuple):
    """The outcome of selection at one target, besides `Work.terms`."""

    status: int
    pearson: float  # the Pearson sum of the fit with every term
    strength: float  # λ


@entry
def fit_targets(
    data: Data,
    targets: Targets,
    plan: Plan,
    family: int | None,
    grouped: bool | None,
    work: Work,
    out: Output,
    first: int,
) -> int:
    """Fit the targets from `first` on. Return where it stopped: early, if `work` needs more room.

    `family` and `grouped` stand alone because numba prunes only an argument that is None.
    """
    jackknife = plan.selects and plan.rule.tuning == JACKKNIFE
    for t in range(first, len(targets.points)):
        target = targets.points[t, 0], targets.points[t, 1], targets.points[t, 2]
        count, out.radius[t] = find(
            data.tree, work.near, target, plan.k, out.radius[t], plan.kernel
        )
        if count == NO_ROOM:
            return t
        # The jackknife picks λ without the target's rows, then fits with them at that λ.
        leave_out, strength = plan.leave_out or jackknife, -1.0
        while True:
            sums = load(data.table, work.near, count, work.local, leave_out, family is None)
            if plan.linear:
                east, north = work.local.design[EAST], work.local.design[NORTH]
                offsets(data.tree, work.near, sums.rows, target, out.radius[t], east, north)
            status, pearson, strength = _select(work, sums, plan, strength, family, grouped)
            if leave_out == plan.leave_out or status == codes.TOO_FEW_ROWS:
                break
            leave_out = plan.leave_out
        out.weight[t] = sums.weight
        if status == codes.TOO_FEW_ROWS:
            continue
        start, stop = targets.starts[t], targets.starts[t + 1]
        for slot in range(len(out.status)):
            linear = slot == 1 or not plan.constant
            q, outcome = len(work.terms), codes.OK
            if plan.selects or linear or status != codes.OK:
                q, pearson, outcome = _refit(work.local, sums, work.terms, linear, family)
            out.status[slot, t] = max(status, outcome)
            out.dispersion[slot, t] = _prepare_report(work, q, sums, pearson, plan, family)
            coefficients, predictions = out.coefficients[slot, t], out.predictions[slot, start:stop]
            _report(work, q, plan, targets.x[start:stop], coefficients, predictions)
    return len(targets.points)


@compiled
def _select(
    work: Work, sums: Sums, plan: Plan, strength: float, family: int | None, grouped: bool | None
) -> Selection:
    """Mark each term as kept, dropped or dependent, at a λ that is chosen unless it is given."""
    local, terms, rule = work.local, work.terms, plan.rule
    width = variable(1 if grouped is None else 3)
    q = width * len(terms)
    if sums.weighted < 2 or (plan.selects and rule.tuning == JACKKNIFE and sums.own_stop == 0):
        return Selection(codes.TOO_FEW_ROWS, 0.0, strength)
    for a in range(q):
        local.columns[a] = TERMS + a * (3 // width)
        if a > 0 and width == 3 and a % 3 == 0:
            add_products(local.design, TERMS + a, sums.rows)
    flat = has_one_outcome(local.design, sums.rows, family)
    rank, pearson, status = regress(local, q, sums.rows, family)
    if sums.weighted <= rank:
        return Selection(codes.TOO_FEW_ROWS, 0.0, strength)
    for j in range(len(terms)):
        work.penalised[j] = local.beta[0] if j == 0 else 0.0
        terms[j] = DROPPED if j > 0 and (flat or plan.selects) else KEPT
        if local.factor[width * j, width * j] == 0:
            terms[j], status = DEPENDENT, max(status, codes.NOT_ESTIMABLE)
    if flat or not plan.selects:
        return Selection(codes.ONE_OUTCOME if flat else status, pearson, strength)
    # An exact fit leaves only rounding, which must not pass for the noise level.
    dispersion = rule.dispersion or max(pearson, 1e-12 * local.gram[q, q]) / sums.weight
    problem = Problem(q, width, sums.rows, rule.alpha)
    largest, converged = start_path(local, work.path, problem, rule.adaptive, family), True
    given = strength >= 0
    if not given and rule.tuning == JACKKNIFE:
        strength, converged = least_own_error(
            local, work.path, problem, largest, sums, family, grouped
        )
    elif not given:
        price = price_of(rule.tuning, sums.weight, dispersion, plan.refit)
        strength, converged = least_score(
            local, work.path, problem, largest, price, family, grouped
        )
    if family is not None or given:  # IRLS must return to that step's working weights.
        converged &= fit_penalised(local, work.path, problem, strength, family, grouped)[1]
    unscale(local, work.path, work.path.b, problem)
    for j in range(len(terms)):
        work.penalised[j] = local.beta[width * j]
        if terms[j] == DROPPED and work.penalised[j] != 0:
            terms[j] = KEPT
    return Selection(status if converged else codes.NOT_CONVERGED, pearson, strength)


@compiled
def _refit(
    local: Local, sums: Sums, terms: np.ndarray, linear: bool, family: int | None
) -> tuple[int, float, int]:
    """Fit the kept terms, which come first. Return the columns, the Pearson sum and a status."""
    kept, status = 0, codes.OK
    for j in range(len(terms)):
        local.columns[kept] = TERMS + 3 * j
        kept += terms[j] == KEPT
    if linear and sums.weighted <= 3 * kept:
        linear, status = False, codes.CONSTANT_REFIT
    for a in range(kept if linear else 0):
        column = local.columns[a]
        local.columns[kept + 2 * a], local.columns[kept + 2 * a + 1] = column + 1, column + 2
        if a > 0:
            add_products(local.design, column, sums.rows)
    q = 3 * kept if linear else kept
    _, pearson, outcome = regress(local, q, sums.rows, family)
    return q, pearson, max(status, outcome)


@compiled
def _prepare_report(
    work: Work, q: int, sums: Sums, pearson: float, plan: Plan, family: int | None
) -> float:
    """If variances are wanted, put the sandwich's filling in local.gram; return the dispersion."""
    if not plan.variances:
        return pearson / sums.weight
    local, near = work.local, work.near
    design, weights = local.design, MASS if family is None else WORKING
    total = squares = 0.0
    for i in range(sums.rows):
        design[SPARE, i] = design[weights, i] * near.kernel[i]
        total, squares = total + near.kernel[i], squares + near.kernel[i] ** 2
    cross_products(design, local.columns, q, variable(SPARE), sums.rows, local.gram)
    return pearson / (sums.weight * max(1 - q * squares / total**2, 0.1))


@compiled
def _report(
    work: Work,
    q: int,
    plan: Plan,
    x: np.ndarray,
    coefficients: np.ndarray,
    predictions: np.ndarray,
) -> None:
    """Write one target's coefficients (2, p + 1), and its predictions (rows, 3) at `x`."""
    local, terms, penalised = work.local, work.terms, work.penalised
    p, kept, values, contrast = len(terms) - 1, 0, coefficients[0], local.beta
    for j in range(p + 1):
        if terms[j] == KEPT:
            values[j] = local.beta[kept] if plan.refit else penalised[j]
            kept += 1
        elif terms[j] == DROPPED:
            values[j] = 0.0
    for a in range(1, kept if plan.variances else 0):
        for b in range(q):
            contrast[b] = a == b
        variance = sandwich(local.factor, local.gram, q, contrast, plan.variances)[1]
        coefficients[1, (local.columns[a] - TERMS) // 3] = variance
    # The intercept is the prediction where every covariate is 0, so it comes as one more row.
    for row in range(len(x) + 1):
        eta = values[0] + local.origin[p]
        for a in range(q):
            contrast[a] = a == 0
        for a in range(1, kept):
            j = (local.columns[a] - TERMS) // 3
            contrast[a] = (x[row, j - 1] if row < len(x) else 0.0) - local.origin[j - 1]
            eta += values[j] * contrast[a]
        plain, variance = sandwich(local.factor, local.gram, q, contrast, plan.variances)
        if row < len(x):
            predictions[row, 0], predictions[row, 1], predictions[row, 2] = eta, variance, plain
        else:
            values[0], coefficients[1, 0] = eta, variance
