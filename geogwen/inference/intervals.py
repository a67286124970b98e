"""Confidence intervals for the mapped coefficients, and the local tests that agree with them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geogwen.engine.host import on_one_blas_thread
from geogwen.fitting.outcome import Fit
from geogwen.fitting.reading import as_needed, at_all_rows
from geogwen.inference.diagnostics import plain_residuals
from geogwen.inference.global_model import whitened
from geogwen.inference.rough import Rough, sandwich_ratios
from geogwen.inference.structure import freedom, whole_map_effects, widened
from geogwen.prepare.options import check_share
from geogwen.prepare.spots import Spots


class Tested(NamedTuple):
    """The estimates (rows, p + 1) that the local tests are made of."""

    values: np.ndarray
    errors: np.ndarray
    freedom: float


def steady_terms(fit: Fit) -> np.ndarray:
    """Say which coefficients (p + 1,) have the whole map's estimate at every place and time."""
    verdicts = Rough.of(fit).verdicts
    return np.append(False, ~verdicts.local() & ~(verdicts.changing() & fit.changes))


def _rough(fit: Fit, spots: Spots | None) -> Tested:
    rough, steady = Rough.of(fit), steady_terms(fit)
    values, errors = rough.at(spots)
    values[:, steady] = whole_map_effects(fit)[steady[1:]]
    errors[:, steady] = rough.verdicts.error[steady[1:]]
    return Tested(values, errors, freedom(fit))


def tested(fit: Fit, spots: Spots | None = None) -> Tested:
    """Plain GWR keeps its published test. A fit that selects is tested by the rough estimate."""
    if fit.options.selector.selects:
        return _rough(fit, spots)
    values, errors = fit.tables[:2] if spots is None else _own_estimates(fit, spots)
    if np.ptp(fit.data.rows.weight) > 1e-9:  # A survey's weights are no precisions.
        rows, leverages = whitened(fit.surface, fit.runner()), fit.tables.leverage
        ratios = sandwich_ratios(rows, plain_residuals(fit), leverages[fit.data.positions])
        errors = errors * np.sqrt(ratios)
    return Tested(values, errors, max(fit.data.rows.n - fit.trace, 1))


def _own_estimates(fit: Fit, spots: Spots) -> tuple[np.ndarray, np.ndarray]:
    spots, x = as_needed(spots, fit.surface), np.zeros((len(spots.coords), fit.data.rows.p))
    found, _, final = fit.surface.assess(spots.places(), spots.only(x), fit.runner())
    found, fitted = at_all_rows(found, spots, x), fit.tables.dispersion[fit.data.used]
    dispersion = found.dispersion[:, None] if np.ptp(fitted) else fitted[0]
    return found.coefficients, np.sqrt(found.variances * (1 if final else dispersion))


@on_one_blas_thread
def bounds(
    fit: Fit, level: float, mapped: np.ndarray, added: np.ndarray, spots: Spots | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends (rows, p + 1) of the `mapped` values, at some spots or at the layer's rows.

    An interval is the rough estimate's, stretched to hold the mapped value.
    """
    rough = _rough(fit, spots)
    rough = rough._replace(values=rough.values + added)
    test = rough if fit.options.selector.selects else tested(fit, spots)
    spread = np.append(0, Rough.of(fit).verdicts.unseen) * steady_terms(fit)
    wide = _ends(rough._replace(errors=np.hypot(rough.errors, spread)), level, mapped)
    low, high = widened(_ends(test, level, mapped), wide)
    unknown = np.isnan(mapped)
    return np.where(unknown, np.nan, low), np.where(unknown, np.nan, high)


def _ends(found: Tested, level: float, mapped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where there is no estimate to test, the ends are infinite."""
    margins = special.stdtrit(found.freedom, (1 + level) / 2) * found.errors
    low, high = (
        np.where(np.isnan(found.values + margins), side * np.inf, found.values + side * margins)
        for side in (-1, 1)
    )
    return np.minimum(low, mapped), np.maximum(high, mapped)


def interval_columns(
    fit: Fit, level: float, mapped: np.ndarray, nonlinear: Any, spots: Spots | None = None
) -> dict[str, np.ndarray]:
    """`nonlinear` is what curves and products add to the `mapped` intercepts."""
    added = np.zeros(mapped.shape)
    added[:, 0] = np.nan_to_num(nonlinear)
    low, high = bounds(fit, level, mapped, added, spots)
    return {
        f"{end}_{name}": values[:, j]
        for j, name in enumerate(fit.names)
        for end, values in (("lo", low), ("hi", high))
    }


def with_intervals(
    fit: Fit,
    columns: dict[str, np.ndarray],
    confidence: float | None,
    spots: Spots | None = None,
) -> dict[str, np.ndarray]:
    """Return result columns with any intervals, which follow the coefficients and their errors."""
    if confidence is None:
        return columns
    check_share("confidence", confidence, 0.95)
    mapped = np.column_stack([columns[f"b_{name}"] for name in fit.names])
    first = {name: values for name, values in columns.items() if name.startswith(("b_", "se_"))}
    ends = interval_columns(fit, confidence, mapped, columns.get("nonlinear", 0.0), spots)
    return first | ends | columns


def intervals(fit: Fit, level: float) -> pd.DataFrame:
    check_share("level", level, 0.95)
    columns = interval_columns(fit, level, fit.tables.coefficients, fit.nonlinear_part)
    return pd.DataFrame(columns, index=fit.data.layer.index)
