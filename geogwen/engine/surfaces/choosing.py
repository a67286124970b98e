"""From rows and choices to the best surface with one bandwidth."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces import search as searching
from geogwen.engine.surfaces.borrowing import rows_to_borrow
from geogwen.engine.surfaces.noise import Remainder, Whitening
from geogwen.engine.surfaces.scoring import Trial
from geogwen.engine.surfaces.search import Choices, Search, search_bandwidth
from geogwen.engine.surfaces.single import Held, SingleSurface, estimate_held, without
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
    most: int | None = None,
) -> tuple[WhitenedSurface, Search | None]:
    """Do the same on whitened rows, scored at `most` places. Left-out errors are the real ones."""
    many = len(rows.places.points) > searching.SAMPLE
    chosen = whitening.layout.sample(
        most or (searching.WHITENED_SAMPLE if many else searching.SAMPLE)
    )
    left_out = cache(partial(whitening.left_out, chosen, runner))

    def real_errors(held: Held) -> Trial:
        # Overdispersed counts say less than their size claims, or a few cities would decide.
        mass = rows.mass / whitening.noise.inflation(whitening.source.mass)
        return whitened_trial(rows, whitening, model.family, chosen, left_out(), mass, held)

    trial = None if choices.criterion in ("aicc", "gcv") else real_errors
    gaussian, fewest = whitened_model(rows, whitening, model, runner)
    choices = choices._replace(fewest=fewest)
    if model.guarded:
        borrowed = np.delete(gaussian.borrowed, constant or [])
        gaussian = replace(gaussian, borrowed=tuple(borrowed.tolist()))
    models, search = choose_single(whitening.rows, gaussian, choices, runner, constant, trial)
    return WhitenedSurface(whitening, models, model.family), search


def whitened_trial(
    rows: Rows,
    whitening: Whitening,
    family: str,
    chosen: np.ndarray,
    remainder: Remainder,
    mass: np.ndarray,
    held: Held,
) -> Trial:
    """Return the rows of the chosen places, of which `remainder` has the left-out kriging."""
    places = rows.places.take(chosen)
    offset = np.repeat(mean_level(family, whitening, remainder), places.counts)
    offset += sum(remainder.targets.x[:, j] * value for j, (value, _) in held.items())
    at = places.order
    return Trial(remainder.targets.without(list(held)), family, rows.y[at], mass[at], offset)


def gaussian_model(rows: Rows, model: Model) -> Model:
    """Return the model for whitened rows."""
    if model.family == "gaussian":
        return model
    # Working rows have a dispersion of 1. A local one may be higher, except for a 0 or 1.
    known, least = float(not can_be_overdispersed(rows, model.family)), float(model.dispersion > 0)
    return replace(model, family="gaussian", dispersion=known, least_dispersion=least)


def whitened_model(
    rows: Rows, whitening: Whitening, model: Model, runner: Runner
) -> tuple[Model, int]:
    """Return that model with what its terms borrow, and the fewest neighbours worth trying."""
    gaussian = gaussian_model(rows, model)
    if not model.guarded:
        return gaussian, 0
    borrowed, varies = rows_to_borrow(whitening.rows, whitening.layout, runner)
    # With no term that varies, a narrow bandwidth could only do kriging's work and mottle the maps.
    wide = whitening.noise.smooth and not varies
    fewest = min(rows.n // 4, searching.WIDEST // 4) if wide else 0
    return replace(gaussian, borrowed=tuple(borrowed.tolist())), fewest
