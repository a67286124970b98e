"""Models compared on places that are held out of the whole fit, with every choice in it."""

import warnings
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
def compare(fit: Fit) -> Comparison:
    refuse_jackknife(fit, "at places that are held out")
    if not can_be_tested(fit):
        raise InputError(f"compare() needs at least {MIN_LOCATIONS} distinct locations.")
    data, means = fit.data, dict[str, np.ndarray]()
    for held_out in fit.runner().each("Comparing models", folds(data)):
        for name, mean in _predict(fit, data.positions[held_out]).items():
            means.setdefault(name, np.full(data.rows.n, np.nan))[held_out] = mean
    by_model = {name: fit.deviances(mean) / fit.overdispersion for name, mean in means.items()}
    errors = Errors(data.rows.places, by_model)
    return Comparison(
        [[errors.mean(name), errors.std_error(name), *errors.gap(name, OWN)] for name in means],
        pd.Index(list(means), name="model"),
        ["error", "std_error", "gap", "gap_lower", "gap_upper"],
    )


def folds(data: Observations) -> list[np.ndarray]:
    """Return which rows each fold holds out. Each is spread over the whole map.

    A place that a term cannot be estimated without, such as a category's only one, is in none.
    Nor is one with the only event.
    """
    rows, found = data.rows, []
    number = rows.layout.ranks % FOLDS
    design = np.column_stack([np.ones(rows.n), (rows.x - rows.x.mean(axis=0)) / rows.x.std(axis=0)])
    for fold in range(FOLDS):
        rest = design[rows.places.to_rows(number != fold)]
        unknown = np.abs(design @ null_space(rest.T @ rest, 1e-12)).sum(axis=1) > 1e-4
        if not np.ptp(left := rows.y[rows.places.to_rows(number != fold)]):
            unknown |= rows.y != left[0]
        found.append(rows.places.to_rows((number == fold) & (rows.places.totals(1 * unknown) == 0)))
    return found


def _predict(fit: Fit, at: np.ndarray) -> dict[str, np.ndarray]:
    """Return each model's means at these rows of the layer, when it is fitted without them."""
    y, family = fit.data.y.copy(), fit.family
    y[at] = np.nan
    known = replace(fit.data, y=y)
    rivals, new = Rivals(known.rows, fit), (known.spots[at], known.x[at])
    overall = family.mean(rivals.one_regression(*new))
    means = {
        OWN: overall,
        "global": overall,
        "global, spatial errors": family.mean(rivals.kriged(*new)),
        "plain GWR": family.mean(rivals.plain_gwr(*new)),
    }
    for name, options in _local_models(fit.options).items():
        means[name] = _fitted(fit, replace(known, robust=None), options)[at]
    # A place that is too far away for one model is not dropped from every score.
    return {name: np.where(np.isnan(mean), overall, mean) for name, mean in means.items()}


def _local_models(options: Options) -> dict[str, Options]:
    """Return this model, and the default with the other kind of bandwidth unless it has times."""
    default = default_options(options)
    if options.multiscale and options.selector.selects and not options.whitens:
        options = replace(default, multiscale=True)  # An earlier release stored it.
    if options.time:
        return {OWN: options}
    constant = [name for name in options.constant if name != "const"]
    other = replace(default, multiscale=not options.multiscale, constant=constant)
    return {OWN: options, "multiscale" if other.multiscale else "one bandwidth": other}


def _fitted(fit: Fit, data: Observations, options: Options) -> np.ndarray:
    options = options.within(data.rows.n)
    with warnings.catch_warnings(action="ignore", category=GeogwenWarning):  # The fit gave them.
        return fit_layer(data, options, fit.n_jobs, False, checks=False).tables.mean
