"""The one local model, which serves fitting, cross-validation and prediction."""

from typing import NamedTuple

import numpy as np

from geogwen.engine import status as codes
from geogwen.engine.compiling import compiled, entry, variable
from geogwen.engine.design import (
    EAST,
    MASS,
    NORTH,
    SPARE,
    TERMS,
    WORKING,
    Local,
    Sums,
    add_products,
    load,
)
from geogwen.engine.linalg import cross_products, sandwich
from geogwen.engine.neighbors import NO_ROOM, Near, find, offsets
from geogwen.engine.penalties import Path
from geogwen.engine.regression import has_one_outcome, regress
from geogwen.engine.selection import (
    JACKKNIFE,
    Problem,
    Rule,
    choose_strength,
    fit_penalised,
    start_path,
    unscale,
)
from geogwen.engine.tree import Tree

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


@entry
def fit_targets(
    tree: Tree,
    table: np.ndarray,
    targets: Targets,
    plan: Plan,
    family: int | None,
    grouped: bool | None,
    near: Near,
    local: Local,
    path: Path,
    terms: np.ndarray,
    penalised: np.ndarray,
    out: Output,
    first: int,
) -> int:
    """Fit the targets from `first` on. Return where it stopped: early, if `near` needs more room.

    `terms` (p + 1,) and `penalised` (p + 1,) are workspaces for the outcome of selection.
    """
    jackknife = plan.selects and plan.rule.tuning == JACKKNIFE
    for t in range(first, len(targets.points)):
        target = targets.points[t, 0], targets.points[t, 1], targets.points[t, 2]
        count, out.radius[t] = find(tree, near, target, plan.k, out.radius[t], plan.kernel)
        if count == NO_ROOM:
            return t
        # The jackknife picks λ without the target's rows, then fits with them at that λ.
        leave_out, strength = plan.leave_out or jackknife, -1.0
        while True:
            sums = load(table, near, count, local, leave_out, family is None)
            if plan.linear:
                east, north = local.design[EAST], local.design[NORTH]
                offsets(tree, near, sums.rows, target, out.radius[t], east, north)
            status, pearson, strength = _select(
                local, path, sums, plan, strength, terms, penalised, family, grouped
            )
            if leave_out == plan.leave_out or status == codes.TOO_FEW_ROWS:
                break
            leave_out = plan.leave_out
        out.weight[t] = sums.weight
        if status == codes.TOO_FEW_ROWS:
            continue
        for slot in range(len(out.status)):
            linear = slot == 1 or not plan.constant
            q, outcome = len(terms), codes.OK
            if plan.selects or linear or status != codes.OK:
                q, pearson, outcome = _refit(local, sums, terms, linear, family)
            out.status[slot, t] = max(status, outcome)
            out.dispersion[slot, t] = _prepare_report(local, near, q, sums, pearson, plan, family)
            x = targets.x[targets.starts[t] : targets.starts[t + 1]]
            predictions = out.predictions[slot, targets.starts[t] : targets.starts[t + 1]]
            _report(local, q, plan, terms, penalised, x, out.coefficients[slot, t], predictions)
    return len(targets.points)


@compiled
def _select(
    local: Local,
    path: Path,
    sums: Sums,
    plan: Plan,
    strength: float,
    terms: np.ndarray,
    penalised: np.ndarray,
    family: int | None,
    grouped: bool | None,
) -> tuple[int, float, float]:
    """Mark each term, at a λ that is chosen unless given. Return a status, the Pearson sum, λ."""
    rule, width = plan.rule, variable(1 if grouped is None else 3)
    q = width * len(terms)
    if sums.weighted < 2 or (plan.selects and rule.tuning == JACKKNIFE and sums.own_stop == 0):
        return codes.TOO_FEW_ROWS, 0.0, strength
    for a in range(q):
        local.columns[a] = TERMS + a * (3 // width)
        if a > 0 and width == 3 and a % 3 == 0:
            add_products(local.design, TERMS + a, sums.rows)
    flat = has_one_outcome(local.design, sums.rows, family)
    rank, pearson, status = regress(local, q, sums.rows, family)
    if sums.weighted <= rank:
        return codes.TOO_FEW_ROWS, 0.0, strength
    for j in range(len(terms)):
        penalised[j] = local.beta[0] if j == 0 else 0.0
        terms[j] = DROPPED if j > 0 and (flat or plan.selects) else KEPT
        if local.factor[width * j, width * j] == 0:
            terms[j], status = DEPENDENT, max(status, codes.NOT_ESTIMABLE)
    if flat or not plan.selects:
        return codes.ONE_OUTCOME if flat else status, pearson, strength
    # An exact fit leaves only rounding, which must not pass for the noise level.
    dispersion = rule.dispersion or max(pearson, 1e-12 * local.gram[q, q]) / sums.weight
    problem = Problem(q, width, sums.rows, rule.alpha)
    largest, converged = start_path(local, path, problem, rule.adaptive, family), True
    given = strength >= 0
    if not given:
        strength, converged = choose_strength(
            local,
            path,
            problem,
            largest,
            rule.tuning,
            dispersion,
            plan.refit,
            sums,
            family,
            grouped,
        )
    if family is not None or given:  # IRLS must return to that step's working weights.
        converged &= fit_penalised(local, path, problem, strength, family, grouped)[1]
    unscale(local, path, path.b, problem)
    for j in range(len(terms)):
        penalised[j] = local.beta[width * j]
        if terms[j] == DROPPED and penalised[j] != 0:
            terms[j] = KEPT
    return status if converged else codes.NOT_CONVERGED, pearson, strength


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
    local: Local, near: Near, q: int, sums: Sums, pearson: float, plan: Plan, family: int | None
) -> float:
    """If variances are wanted, put the sandwich's filling in local.gram; return the dispersion."""
    if not plan.variances:
        return pearson / sums.weight
    design, weights = local.design, MASS if family is None else WORKING
    total = squares = 0.0
    for i in range(sums.rows):
        design[SPARE, i] = design[weights, i] * near.kernel[i]
        total, squares = total + near.kernel[i], squares + near.kernel[i] ** 2
    cross_products(design, local.columns, q, variable(SPARE), sums.rows, local.gram)
    return pearson / (sums.weight * max(1 - q * squares / total**2, 0.1))


@compiled
def _report(
    local: Local,
    q: int,
    plan: Plan,
    terms: np.ndarray,
    penalised: np.ndarray,
    x: np.ndarray,
    coefficients: np.ndarray,
    predictions: np.ndarray,
) -> None:
    """Write one target's coefficients (2, p + 1), and its predictions (rows, 3) at `x`."""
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
