"""The same steps for rows with times. They look for what changes, so they interlock."""

from dataclasses import replace
from typing import cast

import numpy as np

from geogwen.engine.families import GAUSSIAN
from geogwen.engine.surfaces.one_bandwidth import choose_bandwidth
from geogwen.engine.surfaces.overall import overall
from geogwen.engine.surfaces.scoring import Choices
from geogwen.engine.surfaces.search import Search
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.surfaces.time.lasting import Lasting, find_lasting
from geogwen.engine.surfaces.time.noise_in_time import pooled_timing, transient_noise, with_span
from geogwen.engine.surfaces.time.panel import PanelSurface, lasting_model, panel_of
from geogwen.engine.surfaces.time.periods import Timing
from geogwen.engine.surfaces.time.span_search import candidate_spans, search_spans
from geogwen.engine.surfaces.time.timed import TimedSurface, assemble_periods
from geogwen.engine.surfaces.whitened import WhitenedSurface
from geogwen.engine.whole_map.verdicts import Verdicts
from geogwen.errors import InputError
from geogwen.fitting.choosing import (
    Settled,
    choose_pooled,
    find_noise,
    refuse_unfitted,
    settle_terms,
)
from geogwen.fitting.scales import search_blocks
from geogwen.fitting.task import Chosen, Task


def choose_surface(task: Task) -> Chosen:
    """Return the best surface, for rows with times or without."""
    return choose_over_time(task) if task.options.time else choose_pooled(task)


def find_verdicts(task: Task) -> Verdicts:
    """Return those of a default model, with no more work than they need."""
    if task.options.time:
        return lasting_part(task).verdicts
    return cast(Settled, settle_terms(task, find_noise(task))).verdicts


def choose_over_time(task: Task) -> Chosen:
    if task.model.settles:
        return _lasting_and_changing(task)
    pools = task.options.time_bandwidth == np.inf
    return choose_pooled(task) if pools else _period_by_period(task)


def lasting_part(task: Task) -> Lasting:
    terms = task.data.terms.hierarchy, task.constant, task.candidates
    return find_lasting(_all_times(task), *terms, task.options.errors, task.runner)


def _lasting_and_changing(task: Task) -> Chosen:
    """The default: fit what lasts to all rows at once, and then what changes, period by period."""
    with task.runner.stage("Finding what changes over time"):
        lasting = lasting_part(task)
    verdicts, in_time = lasting.verdicts, None
    if task.options.time_bandwidth != np.inf or lasting.needs_times:
        surface, search, by_term = _fit_lasting(task, lasting)
        left = surface.what_is_left(verdicts, lasting.pooled.transient, task.runner)
        # The noise that lasts is gone, and any transient noise is known already.
        timed, in_time = _periods(task, left, _in_periods(task, surface), "independent")
        if timed or lasting.needs_times:
            surface = replace(surface, timed=timed)
            return Chosen(surface, _with_spans(search, in_time), verdicts, by_term)
    as_one = choose_pooled(task)
    changes = {"p_changing": verdicts.p_changing, "p_shifting": verdicts.p_shifting}
    plain = as_one.verdicts and as_one.verdicts._replace(**changes)
    return as_one._replace(search=_with_spans(as_one.search, in_time), verdicts=plain)


def _fit_lasting(
    task: Task, lasting: Lasting
) -> tuple[PanelSurface, Search | None, dict[str, Search | None] | None]:
    whitening, search, by_term = lasting.whitening, None, None
    model, held = lasting_model(lasting)
    if task.options.multiscale:
        models, by_term = search_blocks(task, whitening, model, held)
        surface = WhitenedSurface(whitening, models, GAUSSIAN)
    else:
        surface = WhitenedSurface(whitening, SingleSurface(whitening.rows, model, held), GAUSSIAN)
        surface, search = choose_bandwidth(surface, whitening.source, task.choices, task.runner)
        refuse_unfitted(search)
    return panel_of(lasting, surface), search, by_term


def _in_periods(task: Task, surface: PanelSurface) -> Choices:
    """What changes has the bandwidth of what lasts: if multiscale, the narrowest of its terms'."""
    found = surface.description
    own = np.array(found.bandwidths or [found.bandwidth])
    own = own[np.append(True, surface.changing)] if found.bandwidths else own
    return task.choices._replace(candidates=[float(np.nanmin(own))], gradients=(found.gradients,))


def _with_spans(search: Search | None, in_time: Search | None) -> Search | None:
    if not in_time:
        return search
    return (search or Search(np.empty(0), np.empty((0, 1))))._replace(spans=in_time.spans)


def _period_by_period(task: Task) -> Chosen:
    """Fit every term in each period, as GTWR does."""
    pooled = _all_times(task)
    if task.options.errors != "independent":
        pooled = pooled._replace(transient=transient_noise(pooled, task.runner))
    if task.constant:
        values, errors, _ = overall(task.rows, task.model.family)
        held = {j: (float(values[j + 1]), float(errors[j + 1] ** 2)) for j in task.constant}
        pooled = pooled._replace(held=held)
    surface, search = _periods(task, pooled, task.choices, task.options.errors)
    if surface:
        return Chosen(surface, search)
    if search:
        bandwidth, gradients = search.best(task.options.local_linear)
        options = replace(task.options, bandwidth=[bandwidth], local_linear=[gradients])
        task = replace(task, options=options)
    return choose_pooled(task)._replace(search=search)


def _all_times(task: Task) -> Timing:
    whitens, errors = task.options.whitens, task.options.errors
    return pooled_timing(task.rows, task.model, whitens, errors, task.runner, task.candidates)


def _periods(
    task: Task, pooled: Timing, choices: Choices, errors: str
) -> tuple[TimedSurface | None, Search | None]:
    """Return the best surface that changes over time, or None if pooling the times is best."""
    given, runner, search = task.options.time_bandwidth, task.runner, None
    if given == np.inf:
        return None, None
    spans = candidate_spans(pooled) if given is None else [float(given)]
    if choices.only and len(spans) == 1:
        timing, (bandwidth, gradients) = with_span(pooled, spans[0], errors, runner), choices.only
    else:
        timing, search = search_spans(pooled, spans, choices, errors, runner)
        refuse_unfitted(search)
        bandwidth, gradients = search.best(choices.gradients)
    if timing.span == np.inf:
        return None, search
    surface = assemble_periods(timing, bandwidth, gradients, runner)
    if not any(surface.knots):
        raise InputError(
            f"With time_bandwidth={timing.span:g}, no time has enough rows around it to fit the "
            "model. Give a wider one, or leave it out."
        )
    return surface, search
