"""The last section of the summary: how well the model fits, and what to be wary of."""

import numpy as np
import pandas as pd

from geogwen.advice import reword
from geogwen.engine import status
from geogwen.fitting.outcome import Fit
from geogwen.inference.diagnostics import STRONG_VIF, local_collinearity, moran
from geogwen.inference.structure import any_findings
from geogwen.show.findings import how_the_map_differs
from geogwen.show.labels import Labels
from geogwen.show.text import Section, facts_table, p_value, percent


def checks(fit: Fit, labels: Labels) -> Section:
    clustering, spatial = moran(fit), fit.errors == "spatial"
    caveat = "" if fit.options.method == "gwr" else " (selection is not counted: do not compare it)"
    measure = "variation" if fit.family.is_gaussian else "deviance"
    left_out = fit.explained(fit.left_out_deviances)
    facts = {
        "R-squared": f"{fit.r2:.3f} of the {measure}, or {left_out:.3f} on places left out",
        "Effective parameters": f"{fit.trace:,.1f}",
        "AICc": f"{fit.aicc:,.1f}{caveat}",
        "Moran's I of residuals": "-"
        if np.isnan(clustering.statistic)
        else f"{clustering.statistic:.3f} ({p_value(clustering.p_value)} for clustering"
        + (", beyond the shared noise)" if spatial else ")"),
    }
    remarks = [*fit.notes, *_free_maps(fit, labels), *_clustering(fit, clustering.p_value)]
    remarks += [*_collinearity(fit, labels), *_shaky(fit, labels)]
    for code, count in enumerate(np.bincount(fit.tables.status)):
        if code and count:
            remarks.append(f"Status {code} in {count:,} row(s): {status.MEANINGS[code]}.")
    return Section("Checks", facts_table(facts), list(map(reword, remarks)))


def _free_maps(fit: Fit, labels: Labels) -> list[str]:
    if fit.verdicts or not (records := any_findings(fit)):
        return []
    maps, clauses = fit.tables.coefficients[fit.data.positions, 1:].T, []
    for name, found, values in zip(fit.names[1:], records, maps, strict=True):
        if differs := how_the_map_differs(found, values):
            clauses.append(f"{labels.term(name)} is {found.verdict}, but its map {differs}")
    if not clauses:
        return []
    return [
        "This model's maps are free of the whole-map test, and differ from its verdicts: "
        f"{'; '.join(clauses)}. The default model's maps obey them."
    ]


def _clustering(fit: Fit, p: float) -> list[str]:
    if not p < 0.01:
        return []
    if fit.errors == "independent" and not fit.surface.description.bandwidths:
        return [
            "Warning: nearby residuals are alike, so the maps may show effects that are not there, "
            'and tests will be too eager. Add errors="spatial", which allows for it.'
        ]
    return ["Warning: nearby residuals are still alike. A term may be missing from the formula."]


def _collinearity(fit: Fit, labels: Labels) -> list[str]:
    # The narrowest scale of a multiscale fit says nothing of terms at wider ones.
    if fit.surface.description.bandwidths:
        return []
    # Only the terms that are fitted locally can stand in for each other there.
    local = fit.verdicts.local() if fit.verdicts else np.ones(len(fit.names) - 1, bool)
    if local.sum() < 2:
        return []
    # A square follows its variable by design, so it is judged by what it adds to that.
    x = fit.data.rows.x - fit.data.rows.x.mean(axis=0)
    x = x @ fit.data.terms.hierarchy.orthogonaliser(x.T @ x)[:, local]
    factors = local_collinearity(fit, fit.places.sample(2000), x)[:, 1:]
    names = np.array([*map(labels.term, fit.names[1:])])[local]
    shares = dict(zip(names, (factors > STRONG_VIF).mean(axis=0), strict=True))
    strong = [f"{name} ({percent(share)})" for name, share in shares.items() if share >= 0.05]
    if not strong:
        return []
    return [
        f"Warning: strong local collinearity (VIF over {STRONG_VIF}) in these shares of places: "
        f"{', '.join(strong)}. There, one term can stand in for another."
    ]


def _shaky(fit: Fit, labels: Labels) -> list[str]:
    errors = pd.DataFrame(fit.tables.std_errors[:, 1:], columns=fit.names[1:])
    usual = errors.dropna(axis=1, how="all").median().reindex(errors.columns)
    counts = (errors > 10 * usual).sum().loc[lambda found: found > 0]
    if not len(counts):
        return []
    listed = ", ".join(f"{labels.term(name)} ({count:,})" for name, count in counts.items())
    shaky, parts = errors.columns.isin(counts.index), fit.data.terms.hierarchy.parts
    held = errors.columns[shaky | parts[:, shaky].any(axis=1)]  # A square goes with its variable.
    return [
        f"Warning: in some rows a standard error is over 10 times its usual size: {listed}. The "
        "term hardly varies near them, so ignore those coefficients, or give it one value with "
        f"constant={[*fit.options.constant, *held]}."
    ]
