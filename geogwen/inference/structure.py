"""Which terms matter nowhere, everywhere alike, or differently from place to place."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geogwen.engine import defaults
from geogwen.engine.host import on_one_blas_thread
from geogwen.engine.whole_map.verdicts import with_parts
from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import is_selected
from geogwen.inference.basis import basis, changes
from geogwen.inference.table import Table
from geogwen.prepare.options import check_count, check_share

Ends = tuple[np.ndarray, np.ndarray]
MIN_LOCATIONS = 20
_COLUMNS = ["verdict", "p_nonzero", "p_varying", "share_selected", "effect", "lower", "upper"]

SENTENCES = {
    "absent": "shows no sign of an effect anywhere.",
    "constant": "has an effect, with no sign that it differs from place to place.",
    "varying": "has an effect that differs from place to place.",
    "regional": "matters in part of the map only.",
    "changing": "has an effect at some times, but no clear one over all of them.",
}
_GIVEN = "is held at one value, as asked."
_UNTESTED = "has an effect. The data are too few to test whether it differs from place to place."
_COMPANION = "stays with the other terms of its variable, and has one value, which may be 0."


def doubt(row: Mapping[Any, Any]) -> str:
    """Say which part of a verdict rests on a p-value near the usual level, if any does."""
    verdict = row["verdict"]
    claims = {"p_nonzero": "for any effect", "p_varying": "that it differs from place to place"}
    needed = {
        "absent": {},
        "constant": {"p_nonzero": claims["p_nonzero"]},
        "changing": {"p_changing": "that it changes over time"},
    }.get(verdict, claims)
    weak = [claim for name, claim in needed.items() if row.get(name, 0) > 0.01]
    return f"The evidence {weak[0]} is weak." if weak else ""


class Structure(Table):
    """A table of verdicts that prints each as a sentence."""

    def sentences(self) -> list[str]:
        rows = self.to_dict("index").items() if "verdict" in self else ()
        return [self._sentence(term, row) for term, row in rows]

    def _sentence(self, term: Any, row: Mapping[Any, Any]) -> str:
        verdict = row["verdict"]
        words = [
            str(term),
            self.attrs.get("sentences", {}).get(term) or SENTENCES.get(verdict, verdict),
        ]
        names = self.attrs.get("depends_on", {}).get(term, [])
        if term in names:
            words.append("Its effect is a curve.")
        if others := [name for name in names if name != term]:
            words.append(f"Its effect depends on {', '.join(others)}.")
        if row.get("changing") and verdict != "changing":
            words.append("It changes over time.")
        return " ".join([*words, doubt(row)]).rstrip()


class Finding(NamedTuple):
    verdict: str
    p_nonzero: float
    p_varying: float
    share_selected: float
    effect: float  # the mean over the map, and its 95% interval
    lower: float
    upper: float
    changing: bool
    p_changing: float
    sentence: str  # what follows the term's name


@on_one_blas_thread
def structure(fit: Fit, level: float, n_boot: int, seed: int | None) -> Structure:
    check_share("level", level, 0.05)
    check_count("n_boot", n_boot, int(np.ceil(1 / level)) - 1 if fit.options.time else 1)
    if not can_be_tested(fit):
        raise InputError(f"structure() needs at least {MIN_LOCATIONS} distinct locations.")
    records = findings(fit, level, n_boot, seed)
    columns = [*_COLUMNS, "changing", "p_changing"] if fit.options.time else _COLUMNS
    names = pd.Index(fit.names[1:], name="term")
    table = Structure([record[: len(columns)] for record in records], names, columns)
    table.attrs["depends_on"] = dict(zip(names, depends_on(fit), strict=True))
    table["depends_on"] = [", ".join(found) for found in table.attrs["depends_on"].values()]
    table.attrs["sentences"] = dict(zip(names, (one.sentence for one in records), strict=True))
    return table


def depends_on(fit: Fit) -> list[list[str]]:
    """Return, for each term, the variables that its effect depends on."""
    terms = fit.data.terms
    found: list[list[str]] = [[] for _ in terms.names]
    for shape in basis(fit).surface.description.nonlinear.shapes:
        for j in shape.terms:
            k = (shape.second if j in shape.first and shape.second else shape.first)[0]
            factor, level = terms.products[k][0]
            found[j].append(terms.names[k] if level is None else factor.name)
    return found


def can_be_tested(fit: Fit) -> bool:
    return len(fit.data.rows.places.points) >= MIN_LOCATIONS


def any_findings(fit: Fit) -> list[Finding]:
    """Return the findings, or none if the data are too few for the tests."""
    try:
        return findings(fit) if can_be_tested(fit) else []
    except InputError:  # Too few rows for the default model.
        return []


def findings(
    fit: Fit,
    level: float = defaults.LEVEL,
    n_boot: int = defaults.DRAWS,
    seed: int | None = defaults.SEED,
) -> list[Finding]:
    _, verdicts, shares = basis(fit)
    if fit.options.time and (n_boot, seed) != (defaults.DRAWS, defaults.SEED):
        p_changing = changes(fit, n_boot, seed).p_values
        verdicts = verdicts._replace(p_changing=with_parts(p_changing, fit.data.terms.hierarchy))
    beta, changing = fit.tables.coefficients[fit.data.positions], verdicts.changing(level)
    regional = (shares >= defaults.LEAST_SELECTED) & (shares < defaults.EVERYWHERE)
    local, present = verdicts.local(level), verdicts.present(level)
    names = np.select(
        [local & regional, local, present, changing & fit.changes],
        ["regional", "varying", "constant", "changing"],
        "absent",
    )
    effects, records = whole_map_effects(fit), []
    ends = whole_map_ends(fit, effects, verdicts.error, verdicts.unseen)
    for j, (verdict, share, effect, lower, upper) in enumerate(
        zip(names.tolist(), is_selected(beta).mean(axis=0), effects, *ends, strict=True)
    ):
        sentence = _GIVEN if verdicts.given[j] else SENTENCES[verdict]
        if verdict == "absent":  # One of many terms may well miss 0 by chance.
            lower, upper = min(lower, 0), max(upper, 0)
        elif verdict == "constant" and lower < 0 < upper and has_companions(fit, j):
            sentence = _GIVEN if verdicts.given[j] else _COMPANION
        elif verdict == "constant" and np.isnan(verdicts.p_varying[j]) and not verdicts.given[j]:
            sentence = _UNTESTED
        numbers = verdicts.p_nonzero[j], verdicts.p_varying[j], share, effect, lower, upper
        change = bool(changing[j]), float(verdicts.p_changing[j])
        records.append(Finding._make([verdict, *map(float, numbers), *change, sentence]))
    return records


def whole_map_ends(fit: Fit, values: Any, errors: Any, unseen: Any) -> Ends:
    """Return the 95% intervals of means over the map, which allow for `unseen` variation."""
    narrow, wide = (
        special.stdtrit(freedom(fit), 0.975) * np.hypot(errors, spread) for spread in (0, unseen)
    )
    return widened((values - narrow, values + narrow), (values - wide, values + wide))


def freedom(fit: Fit) -> int:
    return min(len(fit.data.rows.places.points), defaults.CELLS) - 1


def whole_map_effects(fit: Fit) -> np.ndarray:
    """Return each term's mean (p,). One that the user holds has the fit's own value."""
    verdicts = basis(fit).verdicts
    effects, own = verdicts.effect.copy(), fit.tables.coefficients[fit.data.positions, 1:]
    effects[verdicts.given] = np.nanmedian(own[:, verdicts.given], axis=0)
    return effects


def widened(tested: tuple[Any, Any], wider: tuple[Any, Any]) -> Ends:
    """Return intervals that hold both, but that agree with the test about 0.

    So an end that the test keeps clear of 0 moves at most halfway to it.
    """
    low, high = np.minimum(tested[0], wider[0]), np.maximum(tested[1], wider[1])
    return (
        np.where(tested[0] > 0, np.maximum(low, tested[0] / 2), low),
        np.where(tested[1] < 0, np.minimum(high, tested[1] / 2), high),
    )


def has_companions(fit: Fit, j: int) -> bool:
    variables, parts = fit.data.terms.hierarchy
    return bool(parts[:, j].any() or (variables == variables[j]).sum() > 1)
