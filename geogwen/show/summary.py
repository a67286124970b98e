"""A fit in words and small tables, for a terminal, a notebook or the report."""

import numpy as np
import pandas as pd

from geogwen.engine.host import on_one_blas_thread
from geogwen.engine.surfaces.one_regression import is_one_regression
from geogwen.errors import name_rows
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import is_selected
from geogwen.geo.units import format_length
from geogwen.inference.global_model import global_model
from geogwen.inference.structure import findings
from geogwen.inference.table import Table, probability
from geogwen.show.captions import family_name, meaning, straight_parts
from geogwen.show.checks import checks
from geogwen.show.curve_words import curve_sentences
from geogwen.show.gain import gain
from geogwen.show.labels import Labels
from geogwen.show.text import Section, Summary, as_text, change, facts_table, listed, percent
from geogwen.show.ways import distance_facts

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


def overview(fit: Fit) -> list[Section]:
    """Return the sections that need no further fitting."""
    return [_settings(fit), terms_section(fit, Labels.of(fit))]


@on_one_blas_thread
def summarise(fit: Fit) -> Summary:
    comparison, whole_map, checked = gain(fit), _whole_map_table(fit), checks(fit, Labels.of(fit))
    told = [" ".join(lines) for lines in curve_sentences(fit, Labels.of(fit)).values()]
    curves = [Section("Curves and products", None, [*told, 'plot("curves") draws them.'])] * bool(
        told
    )
    sections = [*overview(fit), *curves, _whole_map(fit, whole_map), comparison.section, checked]
    summary, errors = Summary.of(sections), pd.Series(comparison.errors).rename_axis("model")
    summary.tables = {
        "settings": Table({"value": facts(fit)}),
        "terms": _terms_table(fit),
        "global": whole_map,
        "errors": Table({"error": errors, "against global": errors / errors.iloc[-1] - 1}),
        "checks": Table(checked.table).set_axis(["value"], axis=1),
    }
    summary.errors = comparison.errors
    return summary


def _settings(fit: Fit) -> Section:
    return Section("Geographically weighted regression", facts_table(facts(fit)), [])


def facts(fit: Fit) -> dict[str, str]:
    """Return what was fitted, and how."""
    data, options, chosen = fit.data, fit.options, fit.surface.description
    method = f"{options.method}: {METHODS[options.method]}"
    if options.method == "gwen" and chosen.bandwidth is not None:
        method += f" (alpha {fit.surface.model.selector.alpha:.2f})"
    family = [options.family]
    if power := getattr(fit.family, "power", None):
        family.append(f"power {power:.2f}")
    if fit.family.estimates_scale:
        family += ["shares with no totals"] * (options.family == "binomial")
        family.append(f"estimated dispersion {fit.family.dispersion:.3g}")
    for name in ("trials", "exposure", "weights"):
        if getattr(options, name) is not None:
            family.append(f"{name} {getattr(options, name)}")
    if options.dispersion is None and not fit.family.is_gaussian:
        family.append("local dispersion")
    elif options.dispersion and (options.dispersion != 1 or fit.family.is_gaussian):
        family.append(f"dispersion {options.dispersion:g}, as given")
    facts = {
        "Formula": data.terms.formula,
        **({"Event": event} if (event := data.terms.event(data.layer)) else {}),
        "Method": method,
        "Family": ", ".join(family),
        **({"Overdispersion": extra} if (extra := _overdispersion(fit)) else {}),
        "Rows": f"{data.rows.n:,} fitted of {len(data.layer):,}, at "
        f"{len(data.rows.places.points):,} locations",
        "Projection": data.space.description,
        **distance_facts(fit),
        "Kernel": fit.surface.model.kernel.name,
    }
    if is_one_regression(fit.surface):
        facts["Bandwidth"] = "the whole map: this is one regression"
    elif chosen.bandwidth is None:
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
    if options.time:
        facts["Time"] = _time(fit)
    facts["Errors"] = _errors(fit)
    if data.robust is not None:
        facts["Robust"] = _outliers(data.layer.index, data.robust)
    return facts


def _overdispersion(fit: Fit) -> str:
    rows, family = fit.data.rows, fit.family
    if family.estimates_scale or not family.can_be_overdispersed(rows.size):
        return ""
    expected = f"times the {family_name(fit)} variance"
    if fit.surface.description.whitened:
        beyond = " beyond the shared noise" * (fit.errors == "spatial")
        kind = "beta-binomial" if family.size == "trials" else "negative binomial"
        how = f" ({kind})" * (family.dispersion > 0)
        return f"{np.median(fit.overdispersion):,.1f} {expected}{beyond}, and allowed for{how}"
    mean = fit.tables.mean[fit.data.positions]
    pearson = rows.mass * (rows.y - mean) ** 2 / family.variance(mean)
    ratio = np.nansum(pearson) / max(np.isfinite(pearson).sum() - fit.trace, 1)
    assumed = fit.options.dispersion
    allowance = f"assumes {assumed:g}" if assumed else "estimates it at each place"
    return f"{ratio:,.1f} {expected}; the model {allowance}"


def _time(fit: Fit) -> str:
    clock, times, span = fit.data.clock, np.unique(np.asarray(fit.data.rows.times)), fit.span or 0.0
    first, last = (clock.describe(time) if clock else "" for time in times[[0, -1]])
    text = f"{fit.options.time}, with {len(times):,} times from {first} to {last}: "
    text += "a bandwidth of " * (0 < span < np.inf) + fit.describe_span(span)
    if fit.options.time_bandwidth is not None:
        return f"{text}, as given"
    scores = fit.search.groupby("time_bandwidth")["score"].min()
    rivals = [
        f"{change(scores[other] / scores[span] - 1, 1)} for {fit.describe_span(other)}"
        for other in (np.inf, 0.0)
        if other != span and np.isfinite(scores.get(other, np.nan))
    ]
    won = f" won on {CRITERIA[fit.options.criterion]}"
    return text + won + f" ({', '.join(rivals)})" * bool(rivals)


def _outliers(index: pd.Index, robust: np.ndarray) -> str:
    aside, less = index[robust < 0.01], int(((robust >= 0.01) & (robust < 1)).sum())
    text = f"{name_rows(aside, 20)} set aside" if len(aside) else "no row set aside"
    return text + f"; {less:,} more given less weight (see robust_w)" * bool(less)


def _local_fit(fit: Fit) -> str:
    options, gradients = fit.options, fit.surface.description.gradients
    text = "locally linear" if gradients else "locally constant"
    text += f", keeping {gradients:.0%} of each gradient" if 0 < gradients < 1 else ""
    if options.method == "gwr":
        return text
    if options.selector.guarded:
        scope = "terms that vary" if fit.verdicts else "terms"
        return f"{text}; {scope} chosen by the local BIC of their refit"
    refit = "refitted" if options.refit else "not refitted"
    return f"{text}; terms chosen by local {options.tuning.upper()}, {refit}"


def _errors(fit: Fit) -> str:
    noise, decided = fit.surface.description.noise, fit.options.errors == "auto"
    if not noise.is_spatial:
        return "independent" + (": nearby places show no sign of sharing noise" if decided else "")
    total = noise.sill + noise.nugget + noise.extra + 1 / fit.surface.rows.mass.mean()
    # At three times the range, the correlation is down to 5%.
    reach = format_length(float(f"{3 * noise.range:.2g}"), fit.data.space.in_metres)
    shared = percent(noise.sill / total)
    text = f"spatial: {shared} of the noise is shared with places within {reach}"
    if noise.nugget > 0.005 * total:
        text += f", and {percent(noise.nugget / total)} only by the rows at one place"
    return text


def _terms_table(fit: Fit) -> Table:
    beta = fit.tables.coefficients.copy()
    beta[:, 0] -= fit.nonlinear_part
    beta = beta[np.isfinite(beta[:, 0])]
    selected = np.column_stack([np.ones(len(beta), bool), is_selected(beta)])
    rows = [
        [
            chosen.mean(),
            *(np.quantile(values[chosen], [0, 0.5, 1]) if chosen.any() else 3 * [np.nan]),
        ]
        for values, chosen in zip(beta.T, selected.T, strict=True)
    ]
    table = Table(
        rows, pd.Index(fit.names, name="term"), ["selected", "lowest", "median", "highest"]
    )
    table["per SD"] = _per_deviation(fit, table["median"])
    if fit.verdicts:
        table.insert(0, "verdict", [np.nan, *(found.verdict for found in findings(fit))])
    if bandwidths := fit.surface.description.bandwidths:
        table["bandwidth"] = list(map(fit.describe_bandwidth, bandwidths))
    return table


def terms_section(fit: Fit, labels: Labels) -> Section:
    table = as_text(_terms_table(fit), selected=percent).rename(index=labels.term)
    remark = (
        f"{meaning(fit, labels.response)} The figures cover the places where the term is selected, "
        'and selected does not mean significant. "per SD" is the median for one standard deviation '
        "more, to compare terms by."
    )
    remarks = [remark]
    remarks += straight_parts(fit, fit.names, labels)
    if fit.changes:
        remarks.append("They cover all times together. plot() shows each.")
    if within := within_places(fit, labels):
        remarks.append(f"The slope of {within} comes from changes within places alone.")
    if fit.errors == "spatial":
        remarks.append("The noise that nearby places share is part of const.")
    return Section("Terms", table, remarks)


def within_places(fit: Fit, labels: Labels) -> str:
    """Name the terms whose means at each place are part of its level."""
    return listed([labels.term(fit.names[j + 1]) for j in fit.surface.description.within])


def _per_deviation(fit: Fit, values: pd.Series) -> pd.Series:
    return values * np.append(np.nan, fit.data.rows.x.std(axis=0, ddof=1))


def _whole_map_table(fit: Fit) -> Table:
    table = Table(global_model(fit)).rename(columns={"std_error": "std error"})
    return table.assign(**{"per SD": _per_deviation(fit, table["estimate"])})


def _whole_map(fit: Fit, table: Table) -> Section:
    remark = (
        "This is one regression, in which no coefficient varies. "
        + "It has straight lines only. " * bool(fit.nonlinear)
        + (
            "It has the same spatial errors."
            if fit.errors == "spatial"
            else "Its p-values take the errors to be independent."
        )
    )
    if fit.options.time:
        remark += " It has a level for each period, so a shared trend cannot pass for an effect."
    return Section("The whole map at once", as_text(table, p=probability), [remark])
