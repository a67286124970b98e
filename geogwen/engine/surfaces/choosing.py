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
from geogwen.engine.surfaces.noise import Whitening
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
    chosen = whitening.layout.sample(most or searching.SAMPLE)
    left_out = cache(partial(whitening.left_out, chosen, runner))

    def real_errors(held: Held) -> Trial:
        remainder, places = left_out(), rows.places.take(chosen)
        x, at = remainder.targets.x, places.order
        offset = np.repeat(mean_level(model.family, whitening, remainder), places.counts)
        offset += sum(x[:, j] * value for j, (value, _) in held.items())
        targets = remainder.targets.without(list(held))
        # Overdispersed counts say less than their size claims, or a few cities would decide.
        mass = rows.mass / (1 + whitening.noise.extra * whitening.source.mass)
        return Trial(targets, model.family, rows.y[at], mass[at], offset)

    trial = None if choices.criterion in ("aicc", "gcv") else real_errors
    gaussian = replace(model, family="gaussian")
    if model.family != "gaussian":
        # Working rows have a dispersion of 1. A local one may be higher, except for a 0 or 1.
        known = float(not can_be_overdispersed(rows, model.family))
        gaussian = replace(gaussian, dispersion=known, least_dispersion=float(model.dispersion > 0))
    if model.guarded:
        borrowed, varies = rows_to_borrow(whitening.rows, whitening.layout, runner)
        if whitening.noise.smooth and not varies:
            # Then a narrow bandwidth could only do kriging's work again, and mottle the maps.
            choices = choices._replace(fewest=min(rows.n // 4, searching.WIDEST // 4))
        gaussian = replace(gaussian, borrowed=tuple(np.delete(borrowed, constant or []).tolist()))
    models, search = choose_single(whitening.rows, gaussian, choices, runner, constant, trial)
    return WhitenedSurface(whitening, models, model.family), search
