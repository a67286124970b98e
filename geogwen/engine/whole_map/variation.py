"""The test that a coefficient is the same all over the map.

It is the score test of a variance component (Lin, 1997) in the whole-map model. Its variances come
from the residuals, so the noise may be uneven.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from geogwen.engine import defaults
from geogwen.engine.whole_map.mixed import MixedModel
from geogwen.engine.whole_map.sums import ROUNDING


def p_variation(model: MixedModel, tested: Sequence[int]) -> np.ndarray:
    """Return some coefficients' p-values, from a model in which each has a pattern."""
    sums, equations = model.sums, model.sums.equations
    if sums.is_scarce:
        return np.ones(len(tested))
    # Each term is taken clear of the others, whose patterns then hardly show in its scores.
    gram = equations.grams.sum(axis=0) / sums.rows.n
    contrasts = np.linalg.inv(gram + ROUNDING * np.eye(len(gram)))
    contrasts /= np.sqrt(np.diag(contrasts))
    kernels, found = sums.rows.layout.cells.covariances, []
    for j in tested:
        own, gains, contrast = sums.components[j], model.gains(j), contrasts[:, j]
        without = model.theta - gains @ model.theta[own]
        scores = sums.scores(without) @ contrast
        # Their covariance (C, C) is that of the cells' own rows, less what the fit takes out.
        along = equations.grams @ contrast
        information = along @ contrast
        cross = np.hstack([sums.by_basis(along), contrast @ equations.crosses])
        solved = cross @ model.inverse
        even = np.diag(information) - (solved - solved[:, own] @ gains.T) @ cross.T
        known = information > ROUNDING * sums.rows.n
        # A pattern can fit a few very noisy rows, and its own residuals would then hide them.
        residuals = sums.residuals(without) if sums.is_uneven else model.residuals
        variances = _variances(model, contrast, residuals)
        noise = variances / np.where(known, information, np.inf) + ROUNDING
        covariance = even * np.sqrt(np.outer(noise, noise))
        p = _over_scales(scores, covariance, kernels)
        if p < defaults.DOUBTED_P and (sums.cases or sums.rows.n < defaults.FEW_ROWS):
            # The residuals understate the noise where no event happened, or if the pattern can fit
            # a few rows exactly. So it must also pass with the even noise of a model that lacks it.
            squares, freedom = sums.residuals(without) ** 2, model.freedom + model.spent[own].sum()
            dispersion = max(squares.sum() / freedom, sums.least)
            p = max(p, _over_scales(scores, even * dispersion, kernels))
        found.append(p)
    return np.array(found)


def _over_scales(scores: np.ndarray, covariance: np.ndarray, kernels: np.ndarray) -> float:
    """Join the scales' p-values by Simes's rule."""
    p = np.sort([_p_value(scores, covariance, kernel) for kernel in kernels])
    return float((p * len(p) / np.arange(1, len(p) + 1)).min())


def _variances(model: MixedModel, contrast: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the variance (C,) of each cell's score. Places count as independent."""
    sums, rows = model.sums, model.sums.rows
    scores = sums.table[:, :-1] @ contrast * np.sqrt(sums.weights) * residuals
    squares = np.bincount(rows.layout.cells.of_places, rows.places.totals(scores) ** 2)
    return squares * rows.n / model.freedom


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
