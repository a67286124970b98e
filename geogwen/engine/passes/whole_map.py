"""What one regression on all rows says, as the guards of the local model need it."""

import numpy as np

from geogwen.engine.local.guards import WholeMap

# A coefficient is an extrapolation once its error, over a typical change in the term, is this many
# times a row's noise.
_ABSURD = 3.0
_MARGIN = 2.0  # Beyond the BIC's price, since a term that stays may be kept all over the map.


def describe_whole(
    columns: np.ndarray, ones: np.ndarray | None, mass: np.ndarray, shares: np.ndarray
) -> WholeMap:
    """`columns` (p + 1, rows) ends with the response. `shares` are as in `Rows.shares`."""
    p, n = len(columns) - 1, len(mass)
    ones = np.ones(n) if ones is None else ones
    levels = columns @ (mass * ones) / (mass @ ones**2)
    gram = np.zeros((p + 2, p + 2))
    for start in range(0, n, 50_000):  # In parts, to spare memory.
        at = slice(start, start + 50_000)
        centred = columns[:, at] - levels[:, None] * ones[at]
        gram[1:, 1:] += (centred * mass[at]) @ centred.T / n
    lengths = np.sqrt(np.maximum(np.diag(gram)[1:], 1e-300))
    correlation = gram[1:, 1:] / np.outer(lengths, lengths)
    inverse = np.linalg.inv(correlation[:p, :p] + 1e-11 * np.eye(p))
    information = lengths[:p] ** 2 / np.diag(inverse)
    values = _selected(inverse, correlation[p, :p], n) * lengths[p] / lengths[:p]
    # A typical change is two standard deviations, or for a 0/1 term the whole step.
    change = np.where(shares > 0, 1 / np.maximum(shares * (1 - shares), 1e-300), 4.0)
    limits = _ABSURD**2 * mass.mean() / (change * information)
    one_case = information * change * (shares > 0)
    parts = (np.append(0.0, part) for part in (values, information, one_case, limits, np.zeros(p)))
    return WholeMap._make([gram, *parts, n])


def _selected(inverse: np.ndarray, pull: np.ndarray, n: int) -> np.ndarray:
    """Return standardised coefficients, after dropping terms one by one that do not pay their price."""
    values, kept = inverse @ pull, np.ones(len(pull), bool)
    price = (np.log(n) + _MARGIN) * max(1 - values @ pull, 1e-12) / max(n - len(pull) - 1, 1)
    while kept.any():
        gains = np.where(kept, values**2 / np.where(kept, np.diag(inverse), 1), np.inf)
        j = int(np.argmin(gains))
        if gains[j] > price:
            break
        column = inverse[j] / inverse[j, j]
        values, inverse = values - column * values[j], inverse - np.outer(column, inverse[j])
        kept[j] = False
    return values * kept
