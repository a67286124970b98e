"""One generalised linear model of all the rows, for any family."""

from typing import NamedTuple

import numpy as np

from geogwen.engine import status
from geogwen.engine.families import Family
from geogwen.engine.local.irls import RUNAWAY
from geogwen.engine.local.linalg import DEPENDENT
from geogwen.engine.passes.rows import Rows
from geogwen.engine.regression import dependent_columns, row_products, scaled_inverse

_MOST_STEPS, _CONVERGED = 25, 1e-6  # Newton's method squares the error of its last step.
_LONGEST = 2.0  # A step's root mean square on the link scale.


class GlobalFit(NamedTuple):
    coefficients: np.ndarray  # (p + 1,): NaN for a term that the earlier ones give
    variances: np.ndarray  # (p + 1,), if the rows vary as the family says
    eta: np.ndarray  # (rows,), without any offset
    dispersion: float  # Pearson's: how many times as much they do vary
    status: int


def fit_global(rows: Rows, family: Family) -> GlobalFit:
    """Maximise the quasi-likelihood. Separated outcomes are treated as in a local model."""
    ones = np.ones(rows.n) if rows.ones is None else rows.ones
    centre = (rows.mass * ones) @ rows.x / (rows.mass @ ones**2)
    design = np.column_stack([ones, rows.x - np.outer(ones, centre)])
    kept = ~dependent_columns(design.T * rows.mass @ design, DEPENDENT)
    design, y, code = design[:, kept], rows.y, status.OK
    if not np.ptp(y) and y[0] in family.limits:  # Such as a sample of rows with no event.
        y, code = np.abs(y - 0.5 / (rows.mass.sum() + 1)), status.ONE_OUTCOME
    beta, converged = _newton(rows, family, design, y)
    if not converged:
        share = kept.sum() / (kept.sum() + family.events(y, rows.mass))
        y = y + share * (np.average(y, weights=rows.mass) - y)
        beta, converged = _newton(rows, family, design, y)
        code = status.SEPARATION if converged else status.NOT_CONVERGED
    eta = design @ beta
    mu = family.mean(eta if rows.offset is None else eta + rows.offset)
    information = rows.weight * family.score_and_information(y, mu, rows.size)[1]
    to_origin = np.eye(len(beta))
    to_origin[0, 1:] = -centre[kept[1:]]
    covariance = to_origin @ scaled_inverse(design.T * information @ design) @ to_origin.T
    values, variances = np.full((2, len(kept)), np.nan)
    values[kept], variances[kept] = to_origin @ beta, np.diag(covariance)
    pearson = rows.weight @ ((y - mu) ** 2 / family.row_variance(mu, rows.size))
    return GlobalFit(values, variances, eta, float(pearson / rows.weight.sum()), code)


def with_finite_fit(rows: Rows, family: Family, eta: np.ndarray) -> Rows:
    """Return the rows with Firth's (1993) correction, given a fit of outcomes that are separated.

    It adds half an event for each term, to the rows that bear on that term.
    """
    mu = family.mean(eta)
    information = rows.weight * family.score_and_information(rows.y, mu, rows.size)[1]
    design = np.column_stack([np.ones(rows.n), rows.x - information @ rows.x / information.sum()])
    variance = row_products(design @ scaled_inverse(design.T * information @ design), design)
    bend = (family.link.slope(family.mean(eta + 1e-4)) - family.link.slope(mu)) / 1e-4
    return rows.changed(y=np.clip(rows.y + variance * bend / 2, *family.limits))


def overdispersion(rows: Rows, family: Family) -> np.ndarray:
    """Return what each row's deviance is divided by, when models are compared.

    Overdispersed counts say less than their size claims, or a few cities would decide. It is taken
    at one GLM's means, so that it favours no model.
    """
    if (
        family.estimates_scale
        or not family.can_be_overdispersed(rows.size)
        or not family.dispersion
    ):
        return np.ones(rows.n)
    return np.asarray(family.inflation(family.mean(fit_global(rows, family).eta), rows.size))


def score_and_curvature(
    family: Family, y: np.ndarray, eta: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's score, and how fast it falls. Fisher's steps would converge slowly."""
    score, information = family.score_and_information(y, family.mean(eta), size)
    if family.is_gaussian:
        return score, information
    further = family.score_and_information(y, family.mean(eta + 1e-5), size)[0]
    return score, np.maximum((score - further) / 1e-5, 1e-3 * information)


def _newton(
    rows: Rows, family: Family, design: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the coefficients of these columns, and whether they converged."""
    offset = np.zeros(rows.n) if rows.offset is None else rows.offset

    def deviance(eta: np.ndarray) -> float:
        return float(rows.weight @ family.row_deviance(y, family.mean(eta), rows.size))

    beta, mass = np.zeros(design.shape[1]), rows.mass / rows.mass.sum()
    beta[0] = family.link(np.asarray(mass @ y)) - mass @ offset
    eta = start = design @ beta + offset
    for _ in range(_MOST_STEPS):
        score, curvature = score_and_curvature(family, y, eta, rows.size)
        inverse = scaled_inverse(design.T * (rows.weight * curvature) @ design)
        step = inverse @ (rows.weight * score @ design)
        move = design @ step
        if family.is_gaussian or np.abs(move).max() < _CONVERGED:
            return beta + step, True
        # Where the likelihood is flat, a step can lower the deviance and still go much too far.
        while mass @ move**2 > _LONGEST**2 or (
            np.abs(move).max() > 1 and not deviance(eta + move) <= deviance(eta)
        ):
            step, move = step / 2, move / 2
        beta, eta = beta + step, eta + move
        if not mass @ np.abs(eta - start) < RUNAWAY:
            break
    return beta, False
