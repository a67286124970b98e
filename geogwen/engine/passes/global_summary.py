"""What one regression on all rows says, for the check of extrapolation and the legacy guards."""

import numpy as np

from geogwen.engine.local.plan import GlobalSummary
from geogwen.engine.regression import eliminate_backward

_UNSUPPORTED = 3.0  # A coefficient's error over a typical change in its term, in a row's noise.
_ODD = 3.0  # An effect of one deviation in a term, in deviations of the response.
_MARGIN = 2.0  # Beyond the BIC's price.


def summarise(
    columns: np.ndarray, ones: np.ndarray | None, mass: np.ndarray, shares: np.ndarray, count: float
) -> GlobalSummary:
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
    among = correlation[:p, :p] + 1e-11 * np.eye(p)
    information = lengths[:p] ** 2 / np.diag(np.linalg.inv(among))
    values = _selected(among, correlation[p, :p], count) * lengths[p] / lengths[:p]
    # A typical change is two standard deviations, or for a 0/1 term the whole step.
    change = np.where(shares > 0, 1 / np.maximum(shares * (1 - shares), 1e-300), 4.0)
    limits = _UNSUPPORTED**2 * mass.mean() / (change * information)
    one_case = information * change * (shares > 0)
    deviations = lengths / np.sqrt(mass.mean())
    # The quartiles keep one wild value from making every local slope look odd.
    sample = np.sort(columns[:p, :: n // 2_000 + 1])  # Sorting first is quicker.
    middle = np.subtract(*np.quantile(sample, [0.75, 0.25], axis=1)) / 1.35
    step = np.where(middle > 0, np.minimum(middle, deviations[:p]), deviations[:p])
    odd = np.where(shares > 0, 1 / np.sqrt(change) / deviations[:p], _ODD / step)
    parts = values, information, one_case, limits, deviations[p] * odd
    return GlobalSummary._make([gram, *(np.append(0.0, part) for part in parts), n])


def on_link_scale(summary: GlobalSummary, mass: np.ndarray) -> GlobalSummary:
    """Return what holds for counts and proportions, whose linear predictor varies by about 1.5."""
    deviation = np.sqrt(summary.gram[-1, -1] / mass.mean())
    plausible = summary.plausible * 1.5 / max(deviation, 1e-150)
    return summary._replace(values=0 * summary.values, plausible=plausible)


def _selected(correlation: np.ndarray, pull: np.ndarray, n: float) -> np.ndarray:
    """Return standardised coefficients (p,), after dropping the terms that do not pay."""

    def gains(kept: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(correlation[np.ix_(kept, kept)])
        return (inverse @ pull[kept]) ** 2 / np.diag(inverse)

    unexplained = max(1 - pull @ np.linalg.solve(correlation, pull), 1e-12)
    price = (np.log(n) + _MARGIN) * unexplained / max(n - len(pull) - 1, 1)
    kept, values = eliminate_backward(gains, np.arange(len(pull)), 0, price), np.zeros(len(pull))
    values[kept] = np.linalg.solve(correlation[np.ix_(kept, kept)], pull[kept])
    return values
