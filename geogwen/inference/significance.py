"""Local t tests, corrected for the many places tested."""

import numpy as np
import pandas as pd
from scipy import special

from geogwen.engine.host import on_one_blas_thread
from geogwen.fitting.outcome import Fit
from geogwen.inference.intervals import steady_terms, tested
from geogwen.inference.rough import Rough
from geogwen.prepare.options import check_choice, check_share


@on_one_blas_thread
def significance(fit: Fit, level: float, correction: str) -> pd.DataFrame:
    check_share("level", level, 0.05)
    check_choice("correction", correction, ("effective", "fdr", "none"))
    values, errors, freedom = tested(fit)
    values = values + np.outer(fit.nonlinear_part, np.arange(len(fit.names)) == 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        # An interval holds the mapped value, so a 0, or the other sign, is never significant.
        t = values / errors * np.maximum(np.sign(values * fit.tables.coefficients), 0) + 0.0
    p, selects = 2 * special.stdtr(freedom, -np.abs(t)), fit.options.selector.selects
    steady = steady_terms(fit) if selects else np.zeros(len(fit.names), bool)
    corrected = level / _effective_tests(fit) if correction == "effective" else level
    columns: dict[str, np.ndarray] = {}
    for j, name in enumerate(fit.names):
        adjusted, known = p[:, j] * level / corrected, np.isfinite(p[:, j])
        if steady[j]:  # One test for all places, whose verdict allows for the number of terms.
            overall = Rough.of(fit).verdicts.p_nonzero[j - 1] * (correction != "none")
            adjusted = np.maximum(p[:, j], overall)
        elif correction == "fdr":
            from scipy.stats import false_discovery_control  # Slow to import.

            adjusted[known] = false_discovery_control(p[known, j])
        columns |= {f"t_{name}": t[:, j], f"p_{name}": p[:, j]}
        columns |= {f"p_adj_{name}": np.minimum(adjusted, 1), f"sig_{name}": adjusted <= level}
    table = pd.DataFrame(columns, index=fit.data.layer.index)
    table.attrs = {"basis": "the local fit without selection", "correction": correction}
    if correction != "fdr":
        table.attrs["corrected_level"] = corrected
    return table


def _effective_tests(fit: Fit) -> float:
    """Return the local models' parameters for each local coefficient. Kriging makes no tests."""
    trace, local = fit.trace, len(fit.names)
    if fit.options.selector.selects:
        rough = Rough.of(fit)
        trace, local = np.nansum(rough.residuals_and_leverages[1]), 1 + rough.verdicts.local().sum()
    elif fit.errors == "spatial":
        trace = np.nansum(fit.surface.white_residuals(fit.runner())[1])
    return max(float(trace / local), 1.0)
