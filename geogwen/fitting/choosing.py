"""The middle steps, for rows without times: the noise, the verdicts and the bandwidths.

Each step is skipped where the options have no such part, as for plain GWR.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geogwen.engine import status
from geogwen.engine.noise.pilot import MixedPilot
from geogwen.engine.noise.rounds import Linearised, linearise
from geogwen.engine.noise.uneven import evened
from geogwen.engine.surfaces.one_bandwidth import (
    assemble,
    choose_bandwidth,
    choose_with_constants,
    obeying,
)
from geogwen.engine.surfaces.one_regression import shows_no_geography, with_equal_weights
from geogwen.engine.surfaces.search import Search
from geogwen.engine.whole_map.mixed import MixedModel
from geogwen.engine.whole_map.nonlinear import STRAIGHT, Nonlinear
from geogwen.engine.whole_map.verdicts import Verdicts, settle
from geogwen.errors import InputError
from geogwen.fitting.scales import choose_scales
from geogwen.fitting.task import Chosen, Task


def find_noise(task: Task) -> Linearised | None:
    """Its whitening has the bases of any curves and products that the noise is estimated about."""
    if not task.options.whitens:
        return None
    errors = task.options.errors
    pilot = MixedPilot(task.rows, task.runner, task.model.family, task.candidates)
    if errors == "auto" and 0 in task.held_coefficients:
        errors = "independent"  # Shared noise is part of the intercept, which must have one value.
    with task.runner.stage("Finding how the noise clusters"):
        return linearise(task.rows, task.model, errors, task.runner, pilot)


class Settled(NamedTuple):
    verdicts: Verdicts
    model: MixedModel  # the whole-map model that obeys them
    nonlinear: Nonlinear


def settle_terms(task: Task, found: Linearised | None) -> Settled | None:
    if not (found and task.model.settles):
        return None
    whitening, hierarchy = found.whitening, task.data.terms.hierarchy
    sums = evened(whitening, hierarchy, task.cases, task.runner)
    verdicts, model = settle(sums, hierarchy, task.constant, whitening.shapes)
    return Settled(verdicts, model, Nonlinear.of(model, whitening.shapes, whitening.source))


def search_bandwidths(task: Task, found: Linearised | None, settled: Settled | None) -> Chosen:
    rows, runner = task.rows, task.runner
    whitening, family, code = found or (None, task.model.family, status.OK)
    verdicts, whole_map, nonlinear = settled or (None, None, STRAIGHT)
    if whitening and nonlinear:  # From here on they are known, as the constant terms are.
        whitening = whitening.without_shapes(np.hstack([part.weights for part in nonlinear.parts]))
    model = replace(task.model, family=family)
    model, held = obeying(verdicts, model) if verdicts else (model, {})
    plain = _is_open(task) and shows_no_geography(whitening, verdicts, task.cases)
    if task.options.multiscale:
        found = Linearised(whitening, family, code) if whitening else None
        chosen = choose_scales(task, model, found, held, plain, nonlinear)
        return chosen._replace(verdicts=verdicts, whole_map=whole_map)
    surface = assemble(rows, model, whitening, held, code, nonlinear)
    if task.constant and not verdicts:
        surface, search = choose_with_constants(surface, rows, task.constant, task.choices, runner)
    else:
        surface, search = choose_bandwidth(surface, rows, task.choices, runner)
    refuse_unfitted(search)
    if plain:
        surface = surface.remodelled(with_equal_weights)
    return Chosen(surface, search, verdicts, whole_map=whole_map)


def _is_open(task: Task) -> bool:
    """Say whether the options leave the fit free to be one regression."""
    options = task.options
    by_size = options.bandwidth_type in ("neighbors", "distance")
    return options.bandwidth is None and by_size and not min(options.local_linear)


def choose_pooled(task: Task) -> Chosen:
    """Find the noise, settle the terms and search the bandwidths, with any times ignored."""
    found = find_noise(task)
    return search_bandwidths(task, found, settle_terms(task, found))


def refuse_unfitted(search: Search | None) -> None:
    searched = search and (len(search.candidates) > 1 or len(search.spans) > 1)
    if search and searched and len(search.scores) and not np.isfinite(search.scores).any():
        raise InputError(
            "No candidate bandwidth leaves enough rows around each place to fit and score the "
            "model. Give wider candidates, or use fewer terms."
        )
