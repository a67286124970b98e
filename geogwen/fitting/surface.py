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
from geogwen.engine.surfaces.choosing import choose_single, choose_whitened
from geogwen.engine.surfaces.lasting import Lasting
from geogwen.engine.surfaces.overall import overall
from geogwen.engine.surfaces.periods import Timing
from geogwen.engine.surfaces.protocol import Surface
from geogwen.engine.surfaces.search import COARSE_STEPS, SAMPLE, WHITENED_STEPS, Choices, Search
from geogwen.engine.surfaces.timed import TimedSurface
from geogwen.engine.surfaces.verdicts import Verdicts, settle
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
    if options.time and model.settles:
        chosen = _over_time(data, model, options, choices, runner)
    elif options.time and options.time_bandwidth != np.inf:
        chosen = _timed(data, model, options, choices, runner)
    else:
        chosen = _pooled(data, model, options, choices, runner)
    search = chosen.search
    searched = search and (len(search.candidates) > 1 or len(search.spans) > 1)
    if search and searched and len(search.scores) and not np.isfinite(search.scores).any():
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


def held_covariates(data: Observations, options: Options) -> list[int]:
    """Return those but the intercept, by their positions among the covariates."""
    return [j - 1 for j in held_terms(data, options) if j]


def _pooled(
    data: Observations, model: Model, options: Options, choices: Choices, runner: Runner
) -> Chosen:
    rows, hierarchy = data.rows, data.terms.hierarchy
    constant = held_covariates(data, options)
    if not options.whitens:
        return Chosen(*choose_single(rows, model, choices, runner, constant))
    with runner.stage("Finding how the noise clusters", 1):
        whitening = whiten(rows, model, options.errors, runner)
    verdicts = settle(whitening, hierarchy, constant) if model.settles else None
    surface, search = choose_whitened(rows, whitening, model, choices, runner, constant, verdicts)
    return Chosen(replace(surface, doubt=doubt_of(rows, options)), search, verdicts)


def _over_time(
    data: Observations, model: Model, options: Options, choices: Choices, runner: Runner
) -> Chosen:
    """Fit what lasts to all rows at once, and then what changes, period by period."""
    with runner.stage("Finding what changes over time", 1):
        lasting = find_lasting(data, model, options, runner)
    verdicts = lasting.verdicts
    spans: tuple[tuple[float, Search], ...] = ()
    if options.time_bandwidth != np.inf or lasting.needs_times:
        surface, search = lasting.surface(replace(model, family="gaussian"), choices, runner)
        found, left = surface.description, surface.what_is_left(verdicts, lasting.passing, runner)
        same = choices._replace(candidates=[found.bandwidth or 0], linear=(found.gradients,))
        # The noise that lasts is gone, and any that passes is known already.
        timed, in_time = _periods(left, replace(options, errors="independent"), same, runner)
        spans = in_time.spans if in_time else ()
        if timed or lasting.needs_times:
            surface = replace(surface, timed=timed, doubt=doubt_of(data.rows, options))
            return Chosen(surface, _with_spans(search, spans), verdicts)
    as_one, search, plain = _pooled(data, model, options, choices, runner)
    changes = {"p_changing": verdicts.p_changing, "p_shifting": verdicts.p_shifting}
    return Chosen(as_one, _with_spans(search, spans), plain and plain._replace(**changes))


def _with_spans(search: Search | None, spans: tuple[tuple[float, Search], ...]) -> Search | None:
    if not spans:
        return search
    return (search or Search(np.empty(0), np.empty((0, 1))))._replace(spans=spans)


def find_lasting(data: Observations, model: Model, options: Options, runner: Runner) -> Lasting:
    constant = held_covariates(data, options)
    pooled = _all_times(data.rows, model, options, runner)
    return Lasting.of(pooled, data.terms.hierarchy, constant, options.errors, runner)


def _all_times(rows: Rows, model: Model, options: Options, runner: Runner) -> Timing:
    pooled = time_search.with_source(rows, model, options.whitens, runner)
    return pooled if options.errors == "independent" else time_search.with_passing(pooled, runner)


def _timed(
    data: Observations, model: Model, options: Options, choices: Choices, runner: Runner
) -> Chosen:
    """Fit every term period by period, as GTWR does."""
    pooled = _all_times(data.rows, model, options, runner)
    if constant := held_covariates(data, options):
        values, errors, _ = overall(data.rows, model.family)
        held = tuple((j, float(values[j + 1]), float(errors[j + 1] ** 2)) for j in constant)
        pooled = pooled._replace(held=held)
    surface, search = _periods(pooled, options, choices, runner)
    if surface:
        return Chosen(replace(surface, doubt=doubt_of(data.rows, options)), search)
    if search:
        bandwidth, slot = search.best()
        choices = choices._replace(candidates=[bandwidth], linear=(choices.linear[slot],))
    return _pooled(data, model, options, choices, runner)._replace(search=search)


def _periods(
    pooled: Timing, options: Options, choices: Choices, runner: Runner
) -> tuple[TimedSurface | None, Search | None]:
    """Return the best surface that changes over time, or None if pooling the times is best."""
    given, search = options.time_bandwidth, None
    if given == np.inf:
        return None, None
    kernel = pooled.model.kernel
    spans = time_search.candidate_spans(pooled.rows, kernel) if given is None else [float(given)]
    if choices.candidates and len(choices.candidates) == len(choices.linear) == len(spans) == 1:
        timing = time_search.with_span(pooled, spans[0], options.errors, runner)
        bandwidth, slot = choices.candidates[0], 0
    else:
        timing, search = time_search.search_both(pooled, spans, choices, options.errors, runner)
        bandwidth, slot = search.best()
    if timing.span == np.inf:
        return None, search
    surface = TimedSurface.of(timing, bandwidth, choices.linear[slot], runner)
    if not any(surface.knots):
        raise InputError(
            f"With time_bandwidth={timing.span:g}, no time has enough rows around it to fit the "
            "model. Give a wider one, or leave it out."
        )
    return surface, search


def doubt_of(rows: Rows, options: Options) -> int:
    """Working rows would hide that the terms separate the outcomes."""
    if options.family == "gaussian" or not options.whitens:
        return status.OK
    code = int(fit_global(rows, options.family).status[0, 0])
    return code if code == status.SEPARATION else status.OK
