"""From rows and options to the best surface whose terms share their bandwidths."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geogwen.engine import status
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces import time_search
from geogwen.engine.surfaces.change import Stretches, find_changes
from geogwen.engine.surfaces.choosing import choose_single, choose_whitened
from geogwen.engine.surfaces.protocol import Surface
from geogwen.engine.surfaces.search import COARSE_STEPS, SAMPLE, WHITENED_STEPS, Choices, Search
from geogwen.engine.surfaces.time_verdicts import settle_in_time
from geogwen.engine.surfaces.timed import TimedSurface
from geogwen.engine.surfaces.verdicts import Verdicts, settle, with_parts
from geogwen.engine.surfaces.whitening import whiten
from geogwen.errors import InputError
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options


class Chosen(NamedTuple):
    surface: Surface
    search: Search | None
    verdicts: Verdicts | None = None  # if the surface obeys any


def local_model(data: Observations, options: Options) -> Model:
    alpha = options.alpha
    if alpha is None:
        alpha = max(1 - float(np.abs(np.triu(data.correlation, 1)).max(initial=0)), 0.05)
    return Model(
        options.method,
        options.family,
        options.kernel,
        options.bandwidth_type,
        options.tuning,
        alpha,
        options.refit,
        options.dispersion or 0.0,
    )


def default_options(options: Options) -> Options:
    """Return the options of the default model of the same data, whatever was asked for."""
    return replace(
        options,
        method="gwen",
        tuning="refit_bic",
        alpha=None,
        refit=True,
        dispersion=None if options.family == "gaussian" else options.dispersion,
        errors="auto",
        criterion="cv",
        bandwidth=None,
        bandwidth_type="neighbors",
        kernel="bisquare",
        local_linear=[False, 0.5, 0.9],
        time_bandwidth=None,
        multiscale=False,
    )


def search_choices(data: Observations, options: Options) -> Choices:
    many = len(data.rows.places.points) > SAMPLE
    steps = (COARSE_STEPS if many else WHITENED_STEPS) if options.whitens else None
    return Choices(tuple(options.local_linear), options.criterion, steps=steps)


def choose_surface(data: Observations, model: Model, options: Options, runner: Runner) -> Chosen:
    """Return the surface with the best errors, terms, bandwidths and refit."""
    candidates = sorted(set(options.bandwidth)) if isinstance(options.bandwidth, list) else None
    choices = search_choices(data, options)._replace(candidates=candidates)
    if options.time and options.time_bandwidth != np.inf:
        chosen = _timed(data, model, options, choices, runner)
    else:
        chosen = _pooled(data, model, options, choices, runner)
    search = chosen.search
    searched = search and (len(search.candidates) > 1 or len(search.spans) > 1)
    if search and searched and not np.isfinite(search.scores).any():
        raise InputError(
            "No candidate bandwidth leaves enough rows around each place to fit and score the "
            "model. Give wider candidates, or use fewer terms."
        )
    return chosen


def held_terms(data: Observations, options: Options) -> list[int]:
    """Return the coefficients that the user holds constant. The intercept is 0."""
    return sorted(
        {j for name in options.constant for j in data.terms.coefficients(name, "constant")}
    )


def _pooled(
    data: Observations, model: Model, options: Options, choices: Choices, runner: Runner
) -> Chosen:
    rows, hierarchy = data.rows, data.terms.hierarchy
    constant = [j - 1 for j in held_terms(data, options) if j]
    if not options.whitens:
        return Chosen(*choose_single(rows, model, choices, runner, constant))
    with runner.stage("Finding how the noise clusters", 1):
        whitening = whiten(rows, model, options.errors, runner)
    verdicts = settle(whitening, hierarchy, constant) if model.settles else None
    surface, search = choose_whitened(rows, whitening, model, choices, runner, constant, verdicts)
    if verdicts and options.time:  # The times are pooled, but a change is still to be reported.
        changed = find_changes(Stretches.of(whitening.source, whitening.noise.extra, runner))
        verdicts = verdicts._replace(p_changing=with_parts(changed.p_values, hierarchy))
    return Chosen(replace(surface, doubt=doubt_of(rows, options)), search, verdicts)


def _timed(
    data: Observations, model: Model, options: Options, choices: Choices, runner: Runner
) -> Chosen:
    rows, given, search = data.rows, options.time_bandwidth, None
    spans = time_search.candidate_spans(rows, model.kernel) if given is None else [float(given)]
    pooled = time_search.with_source(rows, model, options.whitens, runner)
    if options.errors != "independent":
        pooled = time_search.with_passing(pooled, runner)
    if model.settles:
        verdicts = settle_in_time(pooled, data.terms.hierarchy, options.errors, runner)
        pooled = pooled._replace(verdicts=verdicts)
    if choices.candidates and len(choices.candidates) == len(choices.linear) == len(spans) == 1:
        timing = time_search.with_span(pooled, spans[0], options.errors, runner)
        bandwidth, slot = choices.candidates[0], 0
    else:
        timing, search = time_search.search_both(pooled, spans, choices, options.errors, runner)
        bandwidth, slot = search.best()
    if timing.span == np.inf:
        settled = choices._replace(candidates=[bandwidth], linear=(choices.linear[slot],))
        return _pooled(data, model, options, settled, runner)._replace(search=search)
    surface = TimedSurface.of(timing, bandwidth, choices.linear[slot], runner)
    if not any(surface.knots):
        raise InputError(
            f"With time_bandwidth={timing.span:g}, no time has enough rows around it to fit the "
            "model. Give a wider one, or leave it out."
        )
    return Chosen(replace(surface, doubt=doubt_of(rows, options)), search, timing.verdicts)


def doubt_of(rows: Rows, options: Options) -> int:
    """Working rows would hide that the terms separate the outcomes."""
    if options.family == "gaussian" or not options.whitens:
        return status.OK
    code = int(fit_global(rows, options.family).status[0, 0])
    return code if code == status.SEPARATION else status.OK
