"""A fit from top to bottom. docs/architecture.md follows it down to the local model."""

from dataclasses import replace
from typing import Any

from geogwen.engine import defaults
from geogwen.engine.passes import Runner
from geogwen.engine.surfaces.base import Surface
from geogwen.errors import InputError, warn
from geogwen.fitting import cautions
from geogwen.fitting.choosing import find_noise, search_bandwidths, settle_terms
from geogwen.fitting.outcome import Fit, Tables
from geogwen.fitting.output import shares_selected
from geogwen.fitting.over_time import choose_over_time
from geogwen.fitting.robust import with_robust_weights
from geogwen.fitting.searches import search_notes, search_table
from geogwen.fitting.self_check import doubts
from geogwen.fitting.tables import tabulate
from geogwen.fitting.task import Chosen, Task
from geogwen.geo.units import need_crs
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options


def fit_layer(
    data: Observations,
    options: Options,
    n_jobs: int | None,
    progress: bool | None,
    checks: bool = True,
) -> Fit:
    """Prepare, find the noise, settle the terms, search the bandwidths, estimate, and check."""
    task = prepare(data, options, Runner(n_jobs, progress))
    if options.time:
        chosen = choose_over_time(task)
    else:
        linearised = find_noise(task)
        settled = settle_terms(task, linearised)
        chosen = search_bandwidths(task, linearised, settled)
    fit = replace(estimate(task, chosen), n_jobs=n_jobs, progress=progress)
    if checks:
        cautions.warn_of_rows(fit)
        for doubt in doubts(fit, chosen.search):
            warn(doubt)
            fit.notes.append(f"Warning: {doubt[0].lower()}{doubt[1:]}")
    return fit


def prepare(data: Observations, options: Options, runner: Runner) -> Task:
    """Check the options against the data, and give any outliers their weights."""
    _check_bandwidth(data, options)
    if data.clock and options.time_bandwidth is not None:
        options = replace(options, time_bandwidth=data.clock.span(options.time_bandwidth))
    cautions.warn_of_rounded_collinearity(data)
    if options.robust:
        with runner.stage("Looking for outliers"):
            data = with_robust_weights(data, options, runner)
        options = options.within(data.rows.n)
    return Task(data, options, runner)


def estimate(task: Task, chosen: Chosen) -> Fit:
    """Read the surface at the layer's rows."""
    data, options = task.data, task.options
    notes = search_notes(task, chosen)
    surface, tables, trace = tabulate(data, options, chosen.surface, task.runner)
    if mended := _with_blank_terms_kept(chosen, tables):
        surface, tables, trace = tabulate(data, options, mended, task.runner)
    search = search_table(chosen, options.local_linear)
    return Fit(
        data, options, surface, search, tables, trace, notes, chosen.verdicts, chosen.whole_map
    )


def _check_bandwidth(data: Observations, options: Options) -> None:
    given = options.bandwidth or []
    widest = max(given.values() if isinstance(given, dict) else given, default=0)
    if options.is_length and not data.space.in_metres:
        raise need_crs("The bandwidth")
    if options.bandwidth_type == "neighbors" and widest > data.rows.n:
        raise InputError(
            f"bandwidth={widest:.0f} asks for more neighbours than the {data.rows.n:,} rows that "
            'can be fitted. Give fewer, or for a distance add its unit: "50 km".'
        )


def _with_blank_terms_kept(chosen: Chosen, tables: Tables) -> Surface | None:
    """Return the surface with no zeros in a term that varies, but that next to no place selects.

    Its pattern is finer than the neighbourhoods, so their estimates of 0 are no evidence.
    """
    if chosen.verdicts is None:
        return None
    shares = shares_selected(tables.coefficients)
    blank = chosen.verdicts.local() & (shares < defaults.LEAST_SELECTED)

    def keeping(models: Any) -> Any:
        priors = (
            one._replace(usual=0.0) if blank[one.term] else one for one in models.model.priors
        )
        return replace(models, model=replace(models.model, priors=tuple(priors)))

    return chosen.surface.remodelled(keeping) if blank.any() else None
