"""From rows and choices to the best surface with one bandwidth."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.model import Model, Prior
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces import legacy
from geogwen.engine.surfaces import search as searching
from geogwen.engine.surfaces.constants import Constants
from geogwen.engine.surfaces.noise import Remainder, Whitening, global_fit
from geogwen.engine.surfaces.scoring import Trial
from geogwen.engine.surfaces.search import Choices, Search, search_bandwidth
from geogwen.engine.surfaces.single import Held, SingleSurface, estimate_held, without
from geogwen.engine.surfaces.verdicts import Verdicts
from geogwen.engine.surfaces.whitened import WhitenedSurface, mean_level
from geogwen.engine.surfaces.working import can_be_overdispersed


def choose_single(
    rows: Rows,
    model: Model,
    choices: Choices,
    runner: Runner,
    constant: list[int] | None = None,
    trial: Callable[[Held], Trial] | None = None,
) -> tuple[SingleSurface, Search | None]:
    """Return the best surface, with the `constant` covariates held, and any search behind it."""
    held, search = {}, None
    if constant:
        start = fit_global(rows, model.family).coefficients[0, 0, 0]
        held = {j: (float(start[j + 1]), 0.0) for j in constant}
    free = without(rows, held, model.family)
    if choices.candidates and len(choices.candidates) == len(choices.linear) == 1:
        bandwidth, slot = choices.candidates[0], 0
    # Held values and the bandwidth depend on each other a little, so each is found twice.
    for _ in range(2 if held else 1):
        if not choices.candidates or len(choices.candidates) * len(choices.linear) > 1:
            if trial:
                scored = trial(held)
            else:
                scored = Trial.at(free, model.family, rows.places.sample(searching.SAMPLE))
            search = search_bandwidth(free, model, choices, scored, runner)
            bandwidth, slot = search.best()
        surface = SingleSurface(free, model, bandwidth, choices.linear[slot], held)
        if held:
            held = estimate_held(surface, rows, runner)
            free = without(rows, held, model.family)
    return replace(surface, rows=free, held=held), search


def choose_whitened(
    rows: Rows,
    whitening: Whitening,
    model: Model,
    choices: Choices,
    runner: Runner,
    constant: list[int] | None = None,
    verdicts: Verdicts | None = None,
    most: int | None = None,
) -> tuple[WhitenedSurface, Search | None]:
    """Do the same on whitened rows, scored at `most` places. Left-out errors are the real ones.

    With `verdicts`, only the terms that vary are fitted locally.
    """
    many = len(rows.places.points) > searching.SAMPLE
    chosen = whitening.layout.sample(
        most or (searching.WHITENED_SAMPLE if many else searching.SAMPLE)
    )
    gaussian, held = gaussian_model(rows, model), Held()
    if verdicts:
        held, priors = verdicts.split(np.arange(rows.x.shape[1]), verdicts.effect, verdicts.error)
        gaussian, constant = replace(gaussian, priors=priors), None
    elif model.legacy:
        borrowed, fewest = legacy.borrowing(whitening, runner)
        gaussian, choices = replace(gaussian, borrowed=borrowed), choices._replace(fewest=fewest)
    constants = Constants.of(whitening.rows, gaussian, held)
    left_out = cache(partial(whitening.left_out, chosen, constants.present, runner))

    def real_errors(estimated: Held) -> Trial:
        # Overdispersed counts say less than their size claims, or a few cities would decide.
        mass = rows.mass / whitening.noise.inflation(whitening.source.mass)
        trial = whitened_trial(rows, whitening, model.family, chosen, left_out(), mass)
        return holding(trial, held | estimated, constants)

    trial = None if choices.criterion in ("aicc", "gcv") else real_errors
    free = without(whitening.rows, held, "gaussian")
    models, search = choose_single(free, gaussian, choices, runner, constant, trial)
    return WhitenedSurface(
        whitening, replace(models, held=held | models.held), model.family
    ), search


def whitened_trial(
    rows: Rows,
    whitening: Whitening,
    family: str,
    chosen: np.ndarray,
    remainder: Remainder,
    mass: np.ndarray,
) -> Trial:
    """Return the rows of the chosen places, of which `remainder` has the left-out kriging."""
    places = rows.places.take(chosen)
    offset = np.repeat(mean_level(family, whitening, remainder), places.counts)
    return Trial(remainder.targets, family, rows.y[places.order], mass[places.order], offset)


def holding(trial: Trial, held: Held, constants: Constants) -> Trial:
    """Return the trial with the held terms moved into its offset."""
    targets = trial.targets
    known = targets.x[:, list(held)] @ [value for value, _ in held.values()]
    offset = trial.offset + known + constants.shift(targets)
    return trial._replace(targets=targets.without(list(held)), offset=offset)


def gaussian_model(rows: Rows, model: Model) -> Model:
    """Return the model for whitened rows."""
    if model.family == "gaussian":
        return model
    # Working rows have a dispersion of 1. A local one may be higher, except for a 0 or 1.
    known, least = float(not can_be_overdispersed(rows, model.family)), float(model.dispersion > 0)
    return replace(model, family="gaussian", dispersion=known, least_dispersion=least)


def held_terms_and_priors(
    whitening: Whitening, verdicts: Verdicts | None, constant: list[int]
) -> tuple[Held, tuple[Prior, ...]]:
    """Without verdicts, the `constant` terms get their values in one regression."""
    if verdicts:
        return verdicts.split(np.arange(len(verdicts.effect)), verdicts.effect, verdicts.error)
    found = global_fit(whitening.rows)
    return {j: (found.coefficients[j + 1], found.inverse[j + 1, j + 1]) for j in constant}, ()
