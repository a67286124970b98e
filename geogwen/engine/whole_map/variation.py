"""The test that a coefficient is the same all over the map.

It is the score test of a variance component (Lin, 1997) in the whole-map model. Its variances come
from the residuals, so the noise may be uneven.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from geogwen.engine import defaults
from geogwen.engine.whole_map.mixed import ROUNDING, MixedModel


def p_variation(model: MixedModel, tested: Sequence[int]) -> np.ndarray:
    """Return some coefficients' p-values, from a model in which each has a pattern."""
    sums, (q, k) = model.sums, model.theta.shape
    if sums.is_scarce:
        return np.ones(len(tested))
    # Each term is taken clear of the others, whose patterns then hardly show in its scores.
    gram = sums.grams[:, :q, :q].sum(axis=0) / sums.rows.n
    contrasts = np.linalg.inv(gram + ROUNDING * np.eye(q))
    contrasts /= np.sqrt(np.diag(contrasts))
    variances, found = _variances(model, contrasts), []
    kernels = sums.rows.layout.cells.covariances
    for j in tested:
        # Holding the term's own pattern at 0 moves every unknown by these gains (qk, k - 1).
        own = slice(j * k + 1, (j + 1) * k)
        gains = np.linalg.solve(model.inverse[own, own], model.inverse[own]).T
        without = model.theta - (gains @ model.theta[j, 1:]).reshape(q, k)
        scores = sums.scores(without) @ contrasts[:, j]
        # Their covariance (C, C) is that of the cells' own rows, less what the fit takes out.
        along = sums.grams[:, :q, :q] @ contrasts[:, j]
        information, cross = along @ contrasts[:, j], sums.by_basis(along)
        solved = cross @ model.inverse
        fitted = (solved - solved[:, own] @ gains.T) @ cross.T
        known = information > ROUNDING * sums.rows.n
        noise = variances[:, j] / np.where(known, information, np.inf) + ROUNDING
        even = np.diag(information) - fitted
        p = _over_scales(scores, even * np.sqrt(np.outer(noise, noise)), kernels)
        if p < defaults.DOUBTED_P and (sums.cases or sums.rows.n < defaults.FEW_ROWS):
            # The residuals understate the noise where no event happened, or if the pattern can fit
            # a few rows exactly. So it must also pass with the even noise of a model that lacks it.
            spent = k - 1 - np.trace(model.inverse[own, own]) / model.ratios[j]
            dispersion = max(sums.squares(without).sum() / (model.freedom + spent), sums.least)
            p = max(p, _over_scales(scores, even * dispersion, kernels))
        found.append(p)
    return np.array(found)


def _over_scales(scores: np.ndarray, covariance: np.ndarray, kernels: np.ndarray) -> float:
    """Join the scales' p-values by Simes's rule."""
    p = np.sort([_p_value(scores, covariance, kernel) for kernel in kernels])
    return float((p * len(p) / np.arange(1, len(p) + 1)).min())


def _variances(model: MixedModel, contrasts: np.ndarray) -> np.ndarray:
    """Return the variances (C, q) of each cell's scores. Places count as independent."""
    sums, places = model.sums, model.sums.rows.places
    place, variances = places.to_rows(np.arange(len(places.points))), []
    for cell, beta in enumerate(model.coefficients):
        at, columns = sums.members[cell], sums.columns(cell)
        residuals = columns[:, -1] - columns[:, :-1] @ beta
        products = columns[:, :-1] @ contrasts * residuals[:, None]
        by_place = np.add.reduceat(products, np.flatnonzero(np.diff(place[at], prepend=-1)))
        variances.append((by_place**2).sum(axis=0))
    return np.array(variances) * sums.rows.n / model.freedom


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
