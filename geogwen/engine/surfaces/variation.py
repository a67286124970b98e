"""The test that a coefficient is the same all over the map.

It is the score test of a variance component (Lin, 1997) in the whole-map model. Its variances come
from the residuals, so the noise may be uneven.
"""

import numpy as np
from scipy import special

from geogwen.engine.surfaces.mixed import ROUNDING, MixedModel


def p_variation(model: MixedModel) -> np.ndarray:
    """Return each covariate's p-value (p,), from a model in which every term has a pattern."""
    sums, (q, k) = model.sums, model.theta.shape
    # Each term is taken clear of the others, whose patterns then hardly show in its scores.
    gram = sums.grams[:, :q, :q].sum(axis=0) / sums.rows.n
    contrasts = np.linalg.inv(gram + ROUNDING * np.eye(q))
    contrasts /= np.sqrt(np.diag(contrasts))
    patterns = [slice(j * k + 1, (j + 1) * k) for j in range(q)]
    # Holding a term's own pattern at 0 moves every unknown by these gains (qk, k - 1).
    gains = [np.linalg.solve(model.inverse[own, own], model.inverse[own]).T for own in patterns]
    nulls = np.array(
        [model.theta - (gains[j] @ model.theta[j, 1:]).reshape(q, k) for j in range(q)]
    )
    scores, variances = _scores(model, contrasts, nulls)
    found = np.ones(q)
    for j in range(1, q):
        along = sums.grams[:, :q, :q] @ contrasts[j]
        information, cross = along @ contrasts[j], sums.spread(along)
        solved = cross @ model.inverse
        fitted = (solved - solved[:, patterns[j]] @ gains[j].T) @ cross.T
        known = information > ROUNDING * sums.rows.n
        noise = variances[:, j] / np.where(known, information, np.inf) + ROUNDING
        covariance = (np.diag(information) - fitted) * np.sqrt(np.outer(noise, noise))
        p = np.sort(
            [_p_value(scores[:, j], covariance, kernel) for kernel in sums.cells.covariances]
        )
        found[j] = (p * len(p) / np.arange(1, len(p) + 1)).min()  # Simes's rule, over the scales.
    return found[1:]


def _scores(
    model: MixedModel, contrasts: np.ndarray, nulls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's scores (C, q) without its own pattern, and their variances.

    `nulls` (q, q, k) has the unknowns of each of those models. Places count as independent.
    """
    sums, places = model.sums, model.sums.rows.places
    place = places.to_rows(np.arange(len(places.points)))
    scores, variances = np.zeros((2, len(sums.basis), len(contrasts)))
    for c, (at, columns) in enumerate(sums.by_cell()):
        residuals = columns[:, -1:] - columns[:, :-1] @ (nulls @ sums.basis[c]).T
        products = columns[:, :-1] @ contrasts * residuals
        by_place = np.add.reduceat(products, np.flatnonzero(np.diff(place[at], prepend=-1)))
        scores[c], variances[c] = by_place.sum(axis=0), (by_place**2).sum(axis=0)
    return scores, variances * sums.rows.n / model.freedom


def _p_value(scores: np.ndarray, covariance: np.ndarray, kernel: np.ndarray) -> float:
    """Return the chance of so large a g'Ag, by a χ² with its first three cumulants.

    A is the kernel without its diagonal: only agreement between cells counts, so that one wild
    cell is no pattern.
    """
    form = kernel - np.diag(np.diag(kernel))
    product = form @ covariance
    variance = 2 * np.sum(product * product.T)
    if not variance > 1e-100:
        return 1.0
    skewness = 8 * np.sum(product @ product * product.T) / variance**1.5
    z = (scores @ form @ scores - np.trace(product)) / np.sqrt(variance)
    freedom = 8 / max(skewness, 1e-3) ** 2
    return float(special.chdtrc(freedom, max(freedom + z * np.sqrt(2 * freedom), 0)))
