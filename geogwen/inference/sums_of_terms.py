"""The interval of a weighted sum of the terms' means, and of the curves and products."""

import numpy as np

from geogwen.engine.whole_map.wald import Means
from geogwen.fitting.outcome import Fit
from geogwen.inference.basis import basis, whole_map


def errors_of_sums(fit: Fit, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some sums' standard errors (sums,), and the unseen variation to allow for in each.

    `weights` (sums, p + m) are on the terms, and then on the bases of the fit's shapes.
    """
    verdicts, p = basis(fit).verdicts, fit.data.rows.p
    weights = weights.copy()
    weights[:, :p] *= [counted(fit, row != 0) for row in weights[:, :p]]
    errors, overlap = verdicts.error, np.ones(len(weights))
    if weights.shape[1] > p or (np.count_nonzero(weights, axis=1) > 1).any():
        means = Means.of(whole_map(fit), with_bases=True).in_units()
        m, count = weights.shape[1] - p, len(means.values)
        means = means.transformed(np.eye(count)[np.r_[:p, count - m : count]])
        # A term of the time alone has more error than this model knows, so only a ratio is taken.
        apart = np.linalg.norm(weights * means.errors, axis=1)
        np.divide(means.transformed(weights).errors, apart, out=overlap, where=apart > 0)
        errors = np.append(errors, means.errors[p:])
    sizes = weights * errors, weights[:, :p] * verdicts.unseen
    error, unseen = (overlap * np.linalg.norm(size, axis=1) for size in sizes)
    return error, unseen


def counted(fit: Fit, moved: np.ndarray) -> np.ndarray:
    """Return the moved terms that are present. If none is, return those that have no part."""
    verdicts = basis(fit).verdicts
    present = moved & (verdicts.present() | (verdicts.changing() & fit.changes))
    # Each absent one was tested once its squares and products had been dropped.
    return (
        present if present.any() else moved & ~fit.data.terms.hierarchy.parts[:, moved].any(axis=1)
    )
