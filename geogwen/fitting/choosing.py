"""The middle steps, for rows without times: the noise, the verdicts and the bandwidths.

Each step is skipped where the options have no such part, as for plain GWR.
"""

import numpy as np

from geogwen.engine.noise.estimation import estimate_noise
from geogwen.engine.noise.whitening import Whitening
from geogwen.engine.surfaces.legacy_pilot import borrowing
from geogwen.engine.surfaces.one_bandwidth import (
    assemble,
    choose_bandwidth,
    choose_with_constants,
    obeying,
)
from geogwen.engine.surfaces.search import Search
from geogwen.engine.whole_map.verdicts import Verdicts, settle
from geogwen.errors import InputError
from geogwen.fitting.scales import choose_scales
from geogwen.fitting.task import Chosen, Task


def find_noise(task: Task) -> Whitening | None:
    if not task.options.whitens:
        return None
    errors = task.options.errors
    if errors == "auto" and 0 in task.held_coefficients:
        errors = "independent"  # Shared noise is part of the intercept, which must have one value.
    with task.runner.stage("Finding how the noise clusters"):
        return estimate_noise(task.rows, task.model, errors, task.runner, task.pilot)


def settle_terms(task: Task, whitening: Whitening | None) -> Verdicts | None:
    if not (whitening and task.model.settles):
        return None
    return settle(whitening.rows, task.data.terms.hierarchy, task.constant)


def search_bandwidths(task: Task, whitening: Whitening | None, verdicts: Verdicts | None) -> Chosen:
    rows, runner = task.rows, task.runner
    model, held = obeying(verdicts, task.model) if verdicts else (task.model, {})
    if task.options.multiscale:
        return choose_scales(task, model, whitening, held)._replace(verdicts=verdicts)
    if whitening and model.legacy:
        model = borrowing(model, whitening, runner)
    surface = assemble(rows, model, whitening, held, task.status)
    if task.constant and not verdicts:
        surface, search = choose_with_constants(surface, rows, task.constant, task.choices, runner)
    else:
        surface, search = choose_bandwidth(surface, rows, task.choices, runner)
    refuse_unfitted(search)
    return Chosen(surface, search, verdicts)


def choose_pooled(task: Task) -> Chosen:
    """Take all three, for a caller that needs the surface alone. Any times are ignored."""
    whitening = find_noise(task)
    return search_bandwidths(task, whitening, settle_terms(task, whitening))


def refuse_unfitted(search: Search | None) -> None:
    searched = search and (len(search.candidates) > 1 or len(search.spans) > 1)
    if search and searched and len(search.scores) and not np.isfinite(search.scores).any():
        raise InputError(
            "No candidate bandwidth leaves enough rows around each place to fit and score the "
            "model. Give wider candidates, or use fewer terms."
        )
