"""Where a map's intervals cannot tell no effect from a notable one."""

import numpy as np

from geogwen.fitting.outcome import Fit

_MATTERS = 0.25  # An effect of one deviation in a term, in deviations of the response.
_LINK_DEVIATION = 2.0  # That of a logit or a log rate.


def mattering_effects(fit: Fit) -> np.ndarray:
    """Return a size (p,) of each coefficient that would matter to the response."""
    rows = fit.data.rows
    scale = rows.y.std() if fit.family.is_gaussian else _LINK_DEVIATION
    return np.asarray(_MATTERS * scale / rows.x.std(axis=0))


def _notable_effects(fit: Fit) -> np.ndarray:
    """Return each term's usual size (p,) on its map, or for a blank map one that would matter."""
    sizes = np.abs(np.nan_to_num(fit.tables.coefficients[:, 1:]))
    totals = sizes.sum(axis=0)
    usual = (sizes**2).sum(axis=0) / np.where(totals > 0, totals, 1)
    return np.where(totals > 0, usual, mattering_effects(fit))


def unclear_columns(fit: Fit, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return, as ``unclear_<term>``, where an interval holds both 0 and a notable effect."""
    found = {}
    for name, size in zip(fit.names[1:], _notable_effects(fit), strict=True):
        low, high = columns[f"lo_{name}"], columns[f"hi_{name}"]
        found[f"unclear_{name}"] = (low <= 0) & (high >= 0) & (np.maximum(-low, high) >= size)
    return found
