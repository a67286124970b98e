"""A fit in words and small tables, for a terminal, a notebook or the report."""

import textwrap
from dataclasses import replace
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from geogwen.engine import status
from geogwen.engine.local import families
from geogwen.engine.surfaces.scoring import global_left_out
from geogwen.errors import InputError
from geogwen.fitting.choosing import choose_surface, local_model
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import is_selected
from geogwen.geo.units import format_length
from geogwen.inference.diagnostics import STRONG_VIF, local_collinearity, moran

METHODS = {
    "gwen": "local selection by the adaptive elastic net",
    "gwal": "local selection by the adaptive lasso",
    "lagr": "local selection by the adaptive group lasso",
    "gwl": "local selection by the lasso",
    "gwr": "plain GWR, with no selection",
}
CRITERIA = {
    "cv": "left-out error",
    "cv_abs": "left-out absolute error",
    "scv": "row-standardised left-out error",
    "gcv": "generalised cross-validation",
    "aicc": "AICc",
}


class Section(NamedTuple):
    title: str
    table: pd.DataFrame | None  # of text; a table with one unnamed column is a list of facts
    remarks: list[str]

    def text(self) -> str:
        lines = [self.title, "-" * len(self.title)]
        if self.table is not None and list(self.table.columns) == [""]:
            width = max(map(len, self.table.index)) + 2
            lines += [f"{name:<{width}}{value}" for name, value in self.table[""].items()]
        elif self.table is not None:
            widths = [max(len(name), 7) + 2 for name in self.table]
            lines.append(self.table.to_string(col_space=dict(zip(self.table, widths, strict=True))))
        return "\n".join(lines + [textwrap.fill(remark, 96) for remark in self.remarks])

    def html(self) -> str:
        table = ""
        if self.table is not None:
            facts = list(self.table.columns) == [""]
            with pd.option_context("display.max_colwidth", None):
                table = self.table.to_html(header=not facts, border=0, classes="facts" * facts)
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self.remarks)
        return f"<h3>{escape(self.title)}</h3>{table}{remarks}"


class Summary(str):
    """Text that also displays well as the last line of a notebook cell."""

    sections: list[Section]
    errors: dict[str, float]  # the left-out errors, where they were compared

    @classmethod
    def of(cls, sections: list[Section]) -> "Summary":
        summary = cls("\n\n".join(section.text() for section in sections))
        summary.sections = sections
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        body = "".join(section.html() for section in self.sections)
        style = "<style>.geogwen .facts td, .geogwen tbody th {text-align: left}</style>"
        # The other two classes keep a notebook from reading $...$ in a name as mathematics.
        return f'<div class="geogwen tex2jax_ignore mathjax_ignore">{style}{body}</div>'


def overview(fit: Fit) -> list[Section]:
    """Return the sections that need no further fitting."""
    return [_settings(fit), _terms(fit)]


def summarise(fit: Fit) -> Summary:
    errors = _left_out_errors(fit)
    summary = Summary.of([*overview(fit), _comparison(fit, pd.Series(errors)), _checks(fit)])
    summary.errors = errors
    return summary


def number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"


def percent(share: float) -> str:
    """Return a share that rounds to none or all only when it is."""
    return f"{np.clip(share, 0.01, 0.99) if 0 < share < 1 else share:.0%}"


def _change(share: float) -> str:
    if np.isnan(share):
        return "-"
    return f"{share:+.0%}" if share < 10 else "over +1000%"


def _facts(facts: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame({"": facts})


def _settings(fit: Fit) -> Section:
    data, options, chosen = fit.data, fit.options, fit.surface.description
    method = f"{options.method}: {METHODS[options.method]}"
    if options.method == "gwen" and chosen.bandwidth is not None:
        method += f" (alpha {fit.surface.model.alpha:.2f})"
    family = [options.family]
    for name in ("trials", "exposure", "weights", "dispersion"):
        if getattr(options, name) is not None:
            family.append(f"{name} {getattr(options, name)}")
    if options.dispersion is None and options.family != "gaussian":
        family.append("local dispersion")
    facts = {
        "Formula": data.terms.formula,
        **({"Event": event} if (event := data.terms.event(data.layer)) else {}),
        "Method": method,
        "Family": ", ".join(family),
        "Rows": f"{data.rows.n:,} fitted of {len(data.layer):,}, at "
        f"{len(data.rows.places.points):,} locations",
        "Projection": data.space.description,
        "Kernel": options.kernel,
    }
    if chosen.bandwidth is None:
        facts["Bandwidth"] = "one for each term (multiscale)"
    else:
        radius = float(f"{np.median(fit.tables.radius[data.used]):.3g}")
        typical = format_length(radius, data.space.in_metres)
        searched = fit.search["bandwidth"].nunique() > 1 or options.bandwidth is None
        facts["Bandwidth"] = (
            fit.describe_bandwidth(chosen.bandwidth)
            + ("" if options.bandwidth_type == "distance" else f" (median radius {typical})")
            + (f", chosen by {CRITERIA[options.criterion]}" if searched else ", as given")
        )
        facts["Local fit"] = _local_fit(fit)
    facts["Errors"] = _errors(fit)
    return Section("Geographically weighted regression", _facts(facts), [])


def _local_fit(fit: Fit) -> str:
    options, gradients = fit.options, fit.surface.description.gradients
    text = "locally linear" if gradients else "locally constant"
    text += f", keeping {gradients:.0%} of each gradient" if 0 < gradients < 1 else ""
    if options.method == "gwr":
        return text
    if options.tuning == "refit_bic":
        return f"{text}; terms chosen by the local BIC of their refit"
    refit = "refitted" if options.refit else "not refitted"
    return f"{text}; terms chosen by local {options.tuning.upper()}, {refit}"


def _errors(fit: Fit) -> str:
    noise, decided = fit.surface.description.noise, fit.options.errors == "auto"
    if not noise.is_spatial:
        return "independent" + (": nearby places show no sign of sharing noise" if decided else "")
    total = noise.smooth + noise.place + noise.extra + 1 / fit.surface.rows.mass.mean()
    # At three times the range, the correlation is down to 5%.
    reach = format_length(float(f"{3 * noise.reach:.2g}"), fit.data.space.in_metres)
    shared = percent(noise.smooth / total)
    text = f"spatial: {shared} of the noise is shared with places within {reach}"
    if noise.place > 0.005 * total:
        text += f", and {percent(noise.place / total)} only by the rows at one place"
    return text


def _terms(fit: Fit) -> Section:
    beta = fit.tables.coefficients
    beta = beta[np.isfinite(beta[:, 0])]
    selected = np.column_stack([np.ones(len(beta), bool), is_selected(beta)])
    rows = []
    for values, chosen in zip(beta.T, selected.T, strict=True):
        extremes = np.quantile(values[chosen], [0, 0.5, 1]) if chosen.any() else [np.nan] * 3
        rows.append([percent(chosen.mean()), *map(number, extremes)])
    table = pd.DataFrame(rows, index=fit.names, columns=["selected", "lowest", "median", "highest"])
    if bandwidths := fit.surface.description.bandwidths:
        table["bandwidth"] = list(map(fit.describe_bandwidth, bandwidths))
    response = fit.data.terms.response.text
    scale = {"binomial": "the log odds of ", "poisson": "the log rate of "}.get(
        fit.options.family, ""
    )
    remark = (
        f"A coefficient is the change in {scale}{response} for one more unit of the term. The "
        "range covers the places where the term is selected. Selected does not mean significant."
    )
    remarks = [remark]
    if fit.errors == "spatial":
        remarks.append("The noise that nearby places share is part of const.")
    return Section("Terms", table, remarks)


def _left_out_errors(fit: Fit) -> dict[str, float]:
    """Return the mean left-out deviance of this model and its rivals, on the rows all can score."""
    rows, family, runner = fit.data.rows, fit.options.family, fit.runner()
    errors = {"This model": fit.left_out_deviances}
    if fit.options.method != "gwr" or fit.errors == "spatial" or fit.surface.description.bandwidths:
        # Overdispersed counts would mislead the AICc, and make plain GWR look worse than it is.
        criterion = "aicc" if family == "gaussian" else "cv"
        options = replace(fit.options, bandwidth=None, local_linear=[False], criterion=criterion)
        options = replace(options, method="gwr", tuning="bic", refit=True, errors="independent")
        try:
            plain = choose_surface(rows, local_model(fit.data, options), options, runner)[0]
        except InputError:  # Too few rows for any bandwidth of plain GWR.
            pass
        else:
            eta = plain.left_out(rows, runner).eta
            name = f"Plain GWR ({fit.describe_bandwidth(plain.description.bandwidth or 0)})"
            errors[name] = fit.deviances(families.mean(family, eta))
    name = "Global OLS" if family == "gaussian" else "Global GLM"
    errors[name] = fit.deviances(families.mean(family, global_left_out(rows, family)))
    table = pd.DataFrame(errors).div(fit.overdispersion, axis=0).dropna(axis=1, how="all").dropna()
    return {name: float(table[name].mean()) if name in table else np.nan for name in errors}


def _comparison(fit: Fit, errors: pd.Series) -> Section:
    measure = "mean squared error" if fit.options.family == "gaussian" else "mean deviance"
    table = pd.DataFrame(
        {
            measure: errors.map(lambda value: "-" if np.isnan(value) else f"{value:.4g}"),
            "against global": (errors / errors.iloc[-1] - 1).map(_change),
        }
    )
    remarks = ["Each location is predicted without its own rows. Lower is better."]
    if fit.overdispersion.max() > 1.05:
        remarks.append(
            "The counts vary more than their family expects. The model allows for that, and so "
            "does each deviance here: else the largest places alone would decide."
        )
    if fit.options.tuning == "jackknife":
        remarks.append(
            "This model's figure is no honest score: the jackknife picked each penalty on these "
            "very errors, so it is too low."
        )
    if fit.options.bandwidth_type == "residual":
        remarks.append("The local figures are a little low: each row helped to set its own radius.")
    if not fit.surface.description.exact_left_out:
        remarks.append("This model's figure is approximate: the terms' joint fit is not redone.")
    return Section("Left-out error", table, remarks)


def _checks(fit: Fit) -> Section:
    clustering, remarks = moran(fit), list(fit.notes)
    caveat = "" if fit.options.method == "gwr" else " (selection is not counted: do not compare it)"
    p_value = "p < 0.001" if clustering.p_value < 0.001 else f"p = {clustering.p_value:.3f}"
    facts = {
        "Effective parameters": f"{fit.trace:,.1f}",
        "AICc": f"{fit.aicc:,.1f}{caveat}",
        "Moran's I of residuals": "-"
        if np.isnan(clustering.statistic)
        else f"{clustering.statistic:.3f} ({p_value} for clustering)",
    }
    if clustering.p_value < 0.01:
        remarks.append(
            "Warning: nearby residuals are alike, so the maps may show effects that are not there, "
            "and tests will be too eager. "
            + (
                'Add errors="spatial", which allows for it.'
                if fit.errors == "independent" and fit.surface.local_models()
                else "A term may be missing."
            )
        )
    if fit.surface.local_models():
        factors = local_collinearity(fit, fit.data.rows.places.sample(2000))[:, 1:]
        shares = dict(zip(fit.names[1:], (factors > STRONG_VIF).mean(axis=0), strict=True))
        strong = [f"{name} ({percent(share)})" for name, share in shares.items() if share >= 0.05]
        if strong:
            remarks.append(
                f"Warning: strong local collinearity (VIF over {STRONG_VIF}) in these shares of "
                f"places: {', '.join(strong)}. There, one term can stand in for another."
            )
    errors = pd.DataFrame(fit.tables.std_errors[:, 1:], columns=fit.names[1:])
    shaky = (errors > 10 * errors.dropna(axis=1, how="all").median().reindex(errors.columns)).sum()
    if shaky.any():
        listed = ", ".join(f"{name} ({count:,})" for name, count in shaky[shaky > 0].items())
        remarks.append(
            f"Warning: in some rows a standard error is over 10 times its usual size: {listed}. "
            "The term hardly varies near them, so ignore those coefficients, or try constant= or "
            "local_linear=False."
        )
    for code, count in enumerate(np.bincount(fit.tables.status)):
        if code and count:
            remarks.append(f"Status {code} in {count:,} row(s): {status.MEANINGS[code]}.")
    return Section("Checks", _facts(facts), remarks)
