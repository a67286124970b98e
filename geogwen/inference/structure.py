"""Which terms matter nowhere, everywhere alike, or differently from place to place."""

from collections.abc import Mapping
from dataclasses import replace
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geogwen.engine.passes.blas import on_one_blas_thread
from geogwen.engine.passes.fits import Window
from geogwen.engine.passes.means import smooth
from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import is_selected
from geogwen.inference.basis import tested_surface
from geogwen.inference.change import changes
from geogwen.inference.scores import Tested, Tester
from geogwen.inference.significance import significance
from geogwen.prepare.options import check_count, check_share

MIN_LOCATIONS = 20
_REGION = 0.03  # The least share of the rows that counts as a region in the local tests.
# A term is regional if this share of rows lie in areas that mostly drop it, and its effect there
# is under a quarter of that elsewhere.
_EMPTY_SHARE, _MOSTLY, _FAINT = 0.1, 0.75, 0.25
_COLUMNS = ["verdict", "p_nonzero", "p_varying", "share_selected", "effect", "lower", "upper"]

SENTENCES = {
    "absent": "shows no sign of an effect anywhere.",
    "constant": "has an effect, with no sign that it differs from place to place.",
    "varying": "has an effect that differs from place to place.",
    "regional": "matters in part of the map only.",
    "changing": "has an effect at some times, but no clear one over all of them.",
}


def is_weak(row: Mapping[Any, Any]) -> bool:
    """Say whether a p-value that a verdict rests on is near the usual level."""
    needed = {"absent": [], "constant": ["p_nonzero"], "changing": ["p_changing"]}.get(
        row["verdict"], ["p_nonzero", "p_varying"]
    )
    return any(row.get(name, 0) > 0.01 for name in needed)


class Structure(pd.DataFrame):
    """A table of verdicts that prints each as a sentence."""

    def sentences(self) -> list[str]:
        rows = self.to_dict("index").items() if "verdict" in self else ()
        return [
            f"{term} {SENTENCES.get(row['verdict'], row['verdict'])}"
            + " It changes over time."
            * (row.get("changing", False) and row["verdict"] != "changing")
            + " The evidence is weak." * is_weak(row)
            + " It is too faint to be selected."
            * (row["verdict"] != "absent" and row.get("share_selected") == 0)
            for term, row in rows
        ]

    def __repr__(self) -> str:
        return "\n".join([pd.DataFrame(self).round(3).to_string(), "", *self.sentences()])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(sentence)}</li>" for sentence in self.sentences())
        table = pd.DataFrame(self).round(3).to_html()
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<ul>{items}</ul></div>'


class Finding(NamedTuple):
    verdict: str
    p_nonzero: float
    p_varying: float
    share_selected: float
    effect: float  # the best single value, and its 95% interval
    lower: float
    upper: float
    changing: bool = False
    p_changing: float = np.nan


@on_one_blas_thread
def structure(fit: Fit, level: float, n_boot: int, seed: int | None) -> Structure:
    check_share("level", level, 0.05)
    check_count("n_boot", n_boot, int(np.ceil(1 / level)) - 1)
    records = findings(fit, level, n_boot, seed, range(len(fit.names) - 1))
    columns = [*_COLUMNS, *["changing", "p_changing"] * bool(fit.options.time)]
    table = [record[: len(columns)] for record in records]
    return Structure(table, pd.Index(fit.names[1:], name="term"), columns)


def findings(fit: Fit, level: float, n_boot: int, seed: int | None, terms: range) -> list[Finding]:
    if len(fit.data.rows.places.points) < MIN_LOCATIONS:
        raise InputError(f"structure() needs at least {MIN_LOCATIONS} distinct locations.")
    runner, surface, at = fit.runner(), tested_surface(fit), fit.data.positions
    tester = Tester(surface.local_models(), surface.all_terms(fit.data.rows), n_boot, seed, runner)
    local, selected = significance(fit, level, "effective"), _selection(fit)
    dropped, records = _dropped_areas(fit, selected), []
    over_time = changes(fit, n_boot, seed) if fit.options.time else []
    for j, tested in zip(terms, tester.tests(terms), strict=True):
        adjusted = np.nan_to_num(local[f"p_adj_{fit.names[j + 1]}"].to_numpy()[at], nan=1)
        p_region = float(np.quantile(adjusted, _REGION, method="higher"))
        effect = tested.effect
        if j in tester.held:  # The fit's own value, so that the two agree.
            effect = float(np.nanmedian(fit.tables.coefficients[at, j + 1]))
        tested = tested._replace(p_nonzero=min(tested.p_nonzero, p_region))
        verdict, p_changing = _verdict(tested, dropped[:, j], level), np.nan
        ends = effect - tested.margin, effect + tested.margin
        if over_time and (p_changing := over_time[j].p_value) <= level:
            in_doubt = verdict == "absent" or (verdict == "regional" and tested.p_varying > level)
            verdict = "changing" if in_doubt else verdict
        share, change = float(selected[:, j].mean()), (p_changing <= level, p_changing)
        records.append(Finding(verdict, *tested[:2], share, effect, *ends, *change))
    return records


def _verdict(tested: Tested, dropped: np.ndarray, level: float) -> str:
    if tested.p_nonzero > level:
        return "absent"
    overall = abs(tested.effect) > tested.margin * -special.ndtri(level / 2) / 1.96
    if (
        tested.p_varying > level
    ):  # An effect that shows somewhere, but not overall, is not constant.
        return "constant" if overall else "regional"
    if dropped.mean() < _EMPTY_SHARE or dropped.all():
        return "varying"
    there, elsewhere = (np.abs(tested.scores[:, rows].sum(axis=1)) for rows in (dropped, ~dropped))
    return "regional" if there[0] * elsewhere[1] < _FAINT * elsewhere[0] * there[1] else "varying"


def _selection(fit: Fit) -> np.ndarray:
    """Return the terms (rows, p) that the fit selects, or that `gwal` would if it selects none."""
    if fit.options.method != "gwr":
        return is_selected(fit.tables.coefficients[fit.data.positions])
    models, places = tested_surface(fit).local_models(), fit.data.rows.places
    selecting = replace(models, model=replace(models.model, method="gwal"))
    chosen = selecting.reselect(np.ones((1, models.rows.n)), places, fit.runner()) > 0
    return np.repeat(chosen, places.counts, axis=0)


def _dropped_areas(fit: Fit, selected: np.ndarray) -> np.ndarray:
    """Return the rows (rows, p) around which most rows drop each term."""
    rows = fit.data.rows
    k = int(np.clip(rows.n / 20, min(20, rows.n), 500))
    where = Window(k, np.zeros(len(rows.places.points)), k)
    ones, points = np.ones(rows.n), rows.places.points
    nearby = smooth(rows.tree, ones, 1.0 - selected, points, "bisquare", where, fit.runner())[0][
        :, 0
    ]
    return np.repeat(nearby >= _MOSTLY, rows.places.counts, axis=0)
