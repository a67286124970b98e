"""The search, with a bandwidth for each term."""

from dataclasses import replace

import numpy as np

from geogwen.engine.families import GAUSSIAN
from geogwen.engine.noise.rounds import Linearised
from geogwen.engine.noise.whitening import Whitening, regress_whitened
from geogwen.engine.passes import Model, Rows
from geogwen.engine.passes.bandwidths import Range, bandwidth_range
from geogwen.engine.passes.glm import fit_global
from geogwen.engine.passes.model import Held
from geogwen.engine.surfaces.multiscale.block_search import GivenScales, choose_blocks
from geogwen.engine.surfaces.multiscale.blocks import BlockSurface
from geogwen.engine.surfaces.multiscale.standard import backfit
from geogwen.engine.surfaces.multiscale.term import ScaleOptions
from geogwen.engine.surfaces.search import Search
from geogwen.engine.surfaces.whitened import WhitenedSurface, for_whitened
from geogwen.engine.whole_map.nonlinear import Nonlinear
from geogwen.errors import InputError, warn
from geogwen.fitting.task import Chosen, Task

_RUNAWAY = 1.5  # Times the squared residuals of one regression, which a sound fit is under.


def choose_scales(
    task: Task,
    model: Model,
    found: Linearised | None,
    held: Held,
    plain: bool,
    nonlinear: Nonlinear,
) -> Chosen:
    """If the fit is `plain`, even the intercept has one value."""
    if found:
        return _blocks(task, model, found, held, plain, nonlinear)
    with task.runner.stage("Fitting each term at its own scale"):
        return _standard(task)


def _blocks(
    task: Task, model: Model, found: Linearised, held: Held, plain: bool, nonlinear: Nonlinear
) -> Chosen:
    whitening = found.whitening
    if not model.settles:  # With no verdicts, the user's constants come from one regression.
        _, inverse, values, _ = regress_whitened(whitening.rows)
        held = {j: (values[j + 1], inverse[j + 1, j + 1]) for j in task.constant}
    models, by_term = search_blocks(task, whitening, for_whitened(task.rows, model), held, plain)
    surface = WhitenedSurface(whitening, models, model.family, found.status, nonlinear)
    return Chosen(surface, None, by_term=by_term)


def search_blocks(
    task: Task, whitening: Whitening, model: Model, held: Held, plain: bool = False
) -> tuple[BlockSurface, dict[str, Search | None]]:
    """Return Gaussian local models with a bandwidth for each variable, and each term's search."""
    scales = GivenScales(_given(task), plain or 0 in task.held_coefficients)
    terms, choices = task.data.terms, task.choices
    hierarchy, names = terms.hierarchy.extended(whitening.rows.p - task.rows.p), terms.names
    models, searches = choose_blocks(
        whitening, model, held, hierarchy, scales, choices, task.runner
    )
    by_term = dict[str, Search | None].fromkeys(["const", *names])
    for own, search in searches.items():
        if len(search.candidates) > 1:
            by_term |= dict.fromkeys([names[j] for j in own] or ["const"], search)
    return models, by_term


def _standard(task: Task) -> Chosen:
    rows, model, runner, given = task.rows, task.model, task.runner, _given(task)
    names, usual = ["const", *task.data.terms.names], bandwidth_range(rows, model, 0, runner)
    if usual.integer:  # Wide neighbourhoods are summed over cells, so they cost no more.
        usual = usual._replace(upper=rows.n)
    forms, options = tuple((bool(linear), False) for linear in task.options.local_linear), []
    for j in range(len(names)):
        bounds = Range(given[j], given[j], False, 1) if j in given else usual
        options.append(ScaleOptions(None if j in task.held_coefficients else bounds, forms))
    if not model.family.is_gaussian:
        # It brings the local model of an earlier release, which no other new fit needs.
        from geogwen.engine.surfaces.multiscale.standard_counts import as_gaussian

        rows, model = as_gaussian(rows, model, runner), replace(model, dispersion=0.0)
    surface, searches, unsettled = backfit(
        rows, model, tuple(options), task.options.criterion, runner
    )
    if not unsettled:
        _refuse_runaway(task, rows, surface.partials)
    chosen = Chosen(surface, None, by_term=dict(zip(names, searches, strict=True)))
    if moving := [names[j] for j in unsettled]:
        warn(
            f"The multiscale fit did not converge for {', '.join(map(repr, moving))}, so the "
            "coefficients are unreliable. These follow each other or the map too closely. Drop "
            f"one, or add constant={[*task.options.constant, moving[-1]]}."
        )
        return chosen._replace(
            notes=(f"The backfitting did not converge for {', '.join(moving)}.",)
        )
    return chosen


def _refuse_runaway(task: Task, rows: Rows, partials: np.ndarray) -> None:
    """Backfitting can settle on coefficients that only cancel each other, and fit nothing."""
    left = (partials.sum(axis=0) - rows.y) / len(partials[1:]) if rows.p else 0 * rows.y
    plain = rows.y - fit_global(rows, GAUSSIAN).eta
    if rows.weight @ left**2 > _RUNAWAY * rows.weight @ plain**2 + 1e-9 * rows.n * rows.y.var():
        held = [
            name for name, share in zip(task.data.terms.names, rows.shares, strict=True) if share
        ]
        raise InputError(
            "Standard multiscale GWR fits these data far worse than one regression does, because "
            "its terms stand in for each other. That happens with categories of whole regions, "
            f"such as states. Add constant={held or task.data.terms.names[-1:]}, or leave out "
            'method="gwr".'
        )


def _given(task: Task) -> dict[int, float]:
    """Return the bandwidths that the user gave, by coefficient."""
    terms = task.data.terms
    given, names = task.options.bandwidth or {}, ["const", *terms.names]
    if isinstance(given, dict):
        return {j: given[name] for name in given for j in terms.coefficients(name, "bandwidth")}
    if len(given) not in (1, len(names)):
        raise InputError(
            f"With multiscale=True, a list of bandwidths has one for each of {', '.join(names)}: "
            f"{len(names)} in all, not {len(given)}."
        )
    return dict(enumerate(given * (len(names) // len(given))))
