"""Local t tests, corrected for the many places tested."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geogwen.engine.passes.blas import on_one_blas_thread
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.surfaces.search import bandwidth_range
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.fitting.outcome import Fit
from geogwen.fitting.tables import tabulate
from geogwen.inference.basis import basis
from geogwen.prepare.options import check_choice, check_share


@on_one_blas_thread
def significance(fit: Fit, level: float, correction: str) -> pd.DataFrame:
    check_share("level", level, 0.05)
    check_choice("correction", correction, ("effective", "fdr", "none"))
    if "local tests" not in fit.memo:
        fit.memo["local tests"] = _local_tests(fit)
    t, p, tests, whole_map = fit.memo["local tests"]
    corrected = level / tests if correction == "effective" else level
    columns: dict[str, np.ndarray] = {}
    for j, name in enumerate(fit.names):
        adjusted, known = p[:, j] * level / corrected, np.isfinite(p[:, j])
        if whole_map[j]:  # One test, which allows for the number of terms already.
            adjusted = p[:, j]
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


class _Tests(NamedTuple):
    t: np.ndarray  # (rows, p + 1)
    p: np.ndarray
    effective: float  # the effective number of tests of each local coefficient
    whole_map: np.ndarray  # (p + 1,): the terms that have the whole-map test in their place


def _local_tests(fit: Fit) -> _Tests:
    runner, selects, unevenness = fit.runner(), fit.options.method != "gwr", _unevenness(fit)
    surface, verdicts, tables, trace = fit.surface, fit.verdicts, fit.tables, fit.trace
    if selects or unevenness is not None:

        def change(models: SingleSurface, at: np.ndarray | slice) -> SingleSurface:
            models = _undersmoothed(models.unselected(), runner) if selects else models.unselected()
            if unevenness is None:
                return models
            already = 1.0 if models.rows.unevenness is None else models.rows.unevenness
            return replace(models, rows=replace(models.rows, unevenness=already * unevenness[at]))

        if fit.options.multiscale:  # Its terms share no neighbourhood to halve.
            surface, verdicts, _ = basis(fit)
        surface = surface.remodelled(change)
        tables, trace = tabulate(fit.data, fit.options, surface, runner, for_tests=True)
    with np.errstate(divide="ignore"):
        t = tables.coefficients / tables.std_errors
    p = 2 * special.stdtr(max(fit.data.rows.n - trace, 1), -np.abs(t))
    if verdicts or surface.description.noise.is_spatial:
        # Kriging and constant terms add to the trace, but make no local tests.
        trace = float(np.nansum(surface.at_whitened_rows(runner)[1]))
    whole_map, local = np.zeros(len(fit.names), bool), len(fit.names)
    if verdicts:
        steady = ~verdicts.local() & ~(verdicts.changing() & fit.changes)
        whole_map[1:], local = steady, 1 + int(verdicts.local().sum())
        at = np.ix_(np.isfinite(tables.coefficients[:, 0]), whole_map)
        t[at], p[at] = (verdicts.effect / verdicts.error)[steady], verdicts.p_nonzero[steady]
    return _Tests(t, p, max(trace / local, 1), whole_map)


def _unevenness(fit: Fit) -> np.ndarray | None:
    """Return each row's variance over what its weight implies, if the weights are no precisions.

    A survey's weights say how many people a row stands for, and nothing of its noise. The variance
    is taken as a mix of the two readings, in the shares that the residuals bear out.
    """
    prior = fit.data.rows.prior
    if np.ptp(prior) < 1e-9:
        return None
    squares = fit.left_out_deviances
    known = np.isfinite(squares)
    mixes = [1 - share + share * prior for share in (0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 1)]
    scores = [
        known.sum() * np.log(np.mean((squares / mix)[known])) + np.log(mix[known]).sum()
        for mix in mixes
    ]
    return mixes[int(np.argmin(scores))] if scores[0] - min(scores) > 4 else None


def _undersmoothed(surface: SingleSurface, runner: Runner) -> SingleSurface:
    """Halve the neighbourhoods, but not below the smallest that a search would try.

    A bandwidth that predicts best blurs an effect into the places beside it, and tests there
    would take the blur for an effect.
    """
    span = bandwidth_range(surface.rows, surface.model, surface.rows.x.shape[1], runner)
    half = max(surface.bandwidth * 0.5 ** (1 / span.power), min(span.lower, surface.bandwidth))
    return replace(surface, bandwidth=float(round(half)) if span.whole else half)
