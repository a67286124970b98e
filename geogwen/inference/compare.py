"""Models compared on places that are held out of the whole fit, with every choice in it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from geogwen.engine.host import on_one_blas_thread
from geogwen.errors import GeogwenWarning, InputError
from geogwen.fitting.gaps import Errors
from geogwen.fitting.outcome import Fit
from geogwen.fitting.prediction import refuse_jackknife
from geogwen.fitting.steps import fit_layer
from geogwen.fitting.task import default_options
from geogwen.inference.rivals import Rivals
from geogwen.inference.scoring import Scoring
from geogwen.inference.structure import MIN_LOCATIONS, can_be_tested
from geogwen.inference.table import Table
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options

FOLDS = 5
OWN = "this model"


class Comparison(Table):
    """A table of errors that prints each gap as a sentence."""

    def sentences(self) -> list[str]:
        rows = self.to_dict("index").items() if "gap_upper" in self else ()
        return [_sentence(name, row) for name, row in rows if name != OWN]


def _sentence(name: Any, row: dict[Any, Any]) -> str:
    if not (row["gap_lower"] > 0 or row["gap_upper"] < 0):
        return f"{name}: no clear difference from this model."
    side = "more" if row["gap"] > 0 else "less"
    return f"{name}: {abs(row['gap']):.0%} {side} error than this model."


@on_one_blas_thread
def compare(fit: Fit, others: Sequence[Fit] = ()) -> Comparison:
    for one in (fit, *others):
        refuse_jackknife(one, "at places that are held out")
    if not can_be_tested(fit):
        raise InputError(f"compare() needs at least {MIN_LOCATIONS} distinct locations.")
    data, scoring, named = fit.data, Scoring(fit, others), _named(others)
    number, means = folds(data), dict[str, np.ndarray]()
    for fold in fit.runner().each("Comparing models", range(FOLDS)):
        found = [(at := held_out(data, number == fold), _predict(fit, at))]
        for name, other in named.items():
            at = held_out(other.data, number == fold)
            found.append((at, {name: _fitted(other, _without(other.data, at), _own(other))[at]}))
        for at, by_name in found:
            for name, mean in by_name.items():
                means.setdefault(name, np.full(len(data.y), np.nan))[at] = mean
    by_model = {name: scoring.errors(named.get(name, fit), means[name], number) for name in means}
    errors = Errors(data.rows.places, by_model)
    return Comparison(
        [[errors.mean(name), errors.std_error(name), *errors.gap(name, OWN)] for name in means],
        pd.Index(list(means), name="model"),
        ["error", "std_error", "gap", "gap_lower", "gap_upper"],
    )


def _named(others: Sequence[Fit]) -> dict[str, Fit]:
    formulas = [other.data.terms.formula.strip() for other in others]
    names = (
        f"{text} ({i})" if formulas.count(text) > 1 else text for i, text in enumerate(formulas, 1)
    )
    return dict(zip(names, others, strict=True))


def folds(data: Observations) -> np.ndarray:
    """Return the fold of each of the layer's rows, or -1. Each is spread over the whole map."""
    number = np.full(len(data.y), -1)
    number[data.positions] = data.rows.places.to_rows(data.rows.layout.ranks % FOLDS)
    return number


def held_out(data: Observations, fold: np.ndarray) -> np.ndarray:
    """Return the positions of the fitted rows that can be held out, of those in a fold.

    A place that a term cannot be estimated without, such as a category's only one, stays in.
    So does one with the only event.
    """
    rows, chosen = data.rows, fold[data.positions]
    design = np.column_stack([np.ones(rows.n), (rows.x - rows.x.mean(axis=0)) / rows.x.std(axis=0)])
    unknown = (
        np.abs(design @ null_space(design[~chosen].T @ design[~chosen], 1e-12)).sum(axis=1) > 1e-4
    )
    if not np.ptp(left := rows.y[~chosen]):
        unknown |= rows.y != left[0]
    return data.positions[chosen & rows.places.to_rows(rows.places.totals(1 * unknown) == 0)]


def _without(data: Observations, at: np.ndarray) -> Observations:
    y = data.y.copy()
    y[at] = np.nan
    return replace(data, y=y)


def _predict(fit: Fit, at: np.ndarray) -> dict[str, np.ndarray]:
    """Return each model's means at these rows of the layer, when it is fitted without them."""
    known, family = _without(fit.data, at), fit.family
    rivals, new = Rivals(known.rows, fit), (known.spots.take(at), known.x[at])
    overall = family.mean(rivals.one_regression(*new))
    means = {
        OWN: overall,
        "global": overall,
        "global, spatial errors": family.mean(rivals.kriged(*new)),
        "plain GWR": family.mean(rivals.plain_gwr(*new)),
    }
    for name, options in _local_models(fit).items():
        means[name] = _fitted(fit, known, options)[at]
    if known.space.chart:
        means["straight lines"] = _fitted(fit, known.straight(fit.options.location), _own(fit))[at]
    # A place that is too far away for one model is not dropped from every score.
    return {name: np.where(np.isnan(mean), overall, mean) for name, mean in means.items()}


def _own(fit: Fit) -> Options:
    options = fit.options
    if options.multiscale and options.selector.selects and not options.whitens:
        return replace(default_options(options), multiscale=True)  # An earlier release stored it.
    return options


def _local_models(fit: Fit) -> dict[str, Options]:
    """Return this model, the same with no search for curves, and the other kind of bandwidth."""
    options = _own(fit)
    found = {OWN: options}
    if len(fit.nonlinear.parts) > len(fit.data.terms.candidates.given):
        found["nonlinear=False"] = replace(options, nonlinear=False)
    if options.time:
        return found
    constant = [name for name in options.constant if name != "const"]
    other = replace(default_options(options), multiscale=not options.multiscale, constant=constant)
    return found | {"multiscale" if other.multiscale else "one bandwidth": other}


def _fitted(fit: Fit, data: Observations, options: Options) -> np.ndarray:
    data = replace(data, robust=None)
    options = options.within(data.rows.n)
    with warnings.catch_warnings(action="ignore", category=GeogwenWarning):  # The fit gave them.
        return fit_layer(data, options, fit.n_jobs, False, checks=False).tables.mean
