"""What one regression on all rows says, for the check of extrapolation and the legacy guards."""

import numpy as np

from geogwen.engine.local.priors import WholeMap

_UNSUPPORTED = 3.0  # A coefficient's error over a typical change in its term, in a row's noise.
_ODD = 3.0  # An effect of one deviation in a term, in deviations of the response.
_MARGIN = 2.0  # Beyond the BIC's price.


def describe_whole(
    columns: np.ndarray, ones: np.ndarray | None, mass: np.ndarray, shares: np.ndarray, count: float
) -> WholeMap:
    """`columns` (p + 1, rows) ends with the response. `shares` are as in `Rows.shares`.

    `count` is how many rows' worth of evidence they hold.
    """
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
    values = _selected(inverse, correlation[p, :p], count) * lengths[p] / lengths[:p]
    # A typical change is two standard deviations, or for a 0/1 term the whole step.
    change = np.where(shares > 0, 1 / np.maximum(shares * (1 - shares), 1e-300), 4.0)
    limits = _UNSUPPORTED**2 * mass.mean() / (change * information)
    one_case = information * change * (shares > 0)
    deviations = lengths / np.sqrt(mass.mean())
    # The quartiles keep one wild value from making every local slope look odd.
    sample = np.sort(columns[:p, :: n // 2_000 + 1])  # Sorting first is quicker.
    middle = np.subtract(*np.quantile(sample, [0.75, 0.25], axis=1)) / 1.35
    step = np.where(middle > 0, np.minimum(middle, deviations[:p]), deviations[:p])
    plausible = deviations[p] * np.where(
        shares > 0, 1 / np.sqrt(change) / deviations[:p], _ODD / step
    )
    parts = values, information, one_case, limits, plausible
    return WholeMap._make([gram, *(np.append(0.0, part) for part in parts), n])


def on_link_scale(whole: WholeMap, mass: np.ndarray) -> WholeMap:
    """Return what holds for counts and proportions, whose linear predictor varies by about 1.5."""
    deviation = np.sqrt(whole.gram[-1, -1] / mass.mean())
    return whole._replace(
        values=0 * whole.values, plausible=whole.plausible * 1.5 / max(deviation, 1e-150)
    )


def _selected(inverse: np.ndarray, pull: np.ndarray, n: float) -> np.ndarray:
    """Return standardised coefficients, after dropping one by one the terms that do not pay."""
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
