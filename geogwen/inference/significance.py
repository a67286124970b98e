"""Local t tests, corrected for the many places tested."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.surfaces.search import bandwidth_range
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.fitting.tables import tabulate
from geogwen.prepare.options import check_choice, check_share


def significance(fit: Fit, level: float, correction: str) -> pd.DataFrame:
    check_share("level", level, 0.05)
    check_choice("correction", correction, ("effective", "fdr", "none"))
    tables, trace = fit.tables, fit.trace
    if fit.options.method != "gwr":
        models = fit.surface.local_models()
        if models is None:
            raise InputError(
                "Standard errors are too small after selection, so tests need a fit without it. "
                'Fit again with method="gwr", multiscale=True.'
            )
        surface = fit.surface.around(_undersmoothed(models.unselected(), fit.runner()))
        tables, trace = tabulate(fit.data, fit.options, surface, fit.runner(), for_tests=True)
    with np.errstate(divide="ignore"):
        t = tables.coefficients / tables.std_errors
    p = 2 * stats.t.sf(np.abs(t), max(fit.data.rows.n - trace, 1))
    corrected = level * min(len(fit.names) / trace, 1) if correction == "effective" else level
    columns: dict[str, np.ndarray] = {}
    for j, name in enumerate(fit.names):
        adjusted, known = p[:, j] * level / corrected, np.isfinite(p[:, j])
        if correction == "fdr":
            adjusted[known] = stats.false_discovery_control(p[known, j])
        columns |= {f"t_{name}": t[:, j], f"p_{name}": p[:, j]}
        columns |= {f"p_adj_{name}": np.minimum(adjusted, 1), f"sig_{name}": adjusted <= level}
    table = pd.DataFrame(columns, index=fit.data.layer.index)
    table.attrs = {"basis": "the local fit without selection", "correction": correction}
    if correction != "fdr":
        table.attrs["corrected_level"] = corrected
    return table


def _undersmoothed(surface: SingleSurface, runner: Runner) -> SingleSurface:
    """Halve the neighbourhoods, but not below the smallest that a search would try.

    A bandwidth that predicts best blurs an effect into the places beside it, and tests there
    would take the blur for an effect.
    """
    span = bandwidth_range(surface.rows, surface.model, surface.rows.x.shape[1], runner)
    half = max(surface.bandwidth * 0.5 ** (1 / span.power), min(span.lower, surface.bandwidth))
    return replace(surface, bandwidth=float(round(half)) if span.whole else half)
