"""Local models put together from their parts, and given the one bandwidth that scores best."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

from geogwen.engine import defaults, status
from geogwen.engine.noise.whitening import Whitening
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.glm import fit_global
from geogwen.engine.passes.model import Held
from geogwen.engine.surfaces.base import Surface
from geogwen.engine.surfaces.scoring import Choices, validation_of
from geogwen.engine.surfaces.search import Search, search_bandwidth
from geogwen.engine.surfaces.single import SingleSurface, estimate_held
from geogwen.engine.surfaces.whitened import WhitenedSurface, for_whitened
from geogwen.engine.whole_map.nonlinear import STRAIGHT, Nonlinear
from geogwen.engine.whole_map.verdicts import Verdicts

OneBandwidth = SingleSurface | WhitenedSurface
Kind = TypeVar("Kind", bound=Surface)


def assemble(
    rows: Rows,
    model: Model,
    whitening: Whitening | None,
    held: Held,
    code: int = status.OK,
    nonlinear: Nonlinear = STRAIGHT,
) -> OneBandwidth:
    """Return local models of the rows, or of the whitened rows. They have no bandwidth yet."""
    if whitening is None:
        return SingleSurface(rows, model, held)
    models = SingleSurface(whitening.rows, for_whitened(rows, model), held)
    return WhitenedSurface(whitening, models, model.family, code, nonlinear)


def obeying(verdicts: Verdicts, model: Model) -> tuple[Model, Held]:
    """Return the model with a prior for each term that varies, and the other terms' values."""
    held, priors = verdicts.split(range(len(verdicts.effect)), verdicts.effect, verdicts.error)
    return replace(model, priors=priors), held


def choose_bandwidth(
    surface: Kind, rows: Rows, choices: Choices, runner: Runner, most: int | None = None
) -> tuple[Kind, Search | None]:
    """Return the surface at its best, and any search behind that. `most` places are scored."""
    if choices.only:
        return surface.with_bandwidth(*choices.only), None
    whitened = isinstance(surface, WhitenedSurface) and choices.leave_out
    most = most or scored_places(rows, whitened)
    chosen = rows.layout.sample(most) if whitened else rows.places.spread(most)
    validation = validation_of(surface, rows, chosen, choices.leave_out, runner)
    search = search_bandwidth([validation], choices, runner)
    best = search.best(choices.gradients)
    if whitened:
        search = search._replace(
            scored=(rows.places.take(chosen).order, validation.errors(*best, choices))
        )
    return surface.with_bandwidth(*best), search


def scored_places(rows: Rows, whitened: bool) -> int:
    many = len(rows.places.points) > defaults.SEARCH_PLACES
    return defaults.WHITENED_SEARCH_PLACES if many and whitened else defaults.SEARCH_PLACES


def choose_with_constants(
    surface: OneBandwidth, rows: Rows, constant: list[int], choices: Choices, runner: Runner
) -> tuple[OneBandwidth, Search | None]:
    """Also estimate the `constant` terms, in a model with no whole-map test to give their values.

    They and the bandwidth depend on each other a little, so each is found twice.
    """
    models = surface.local_models()
    start = fit_global(models.rows, models.model.family).coefficients
    held = {j: (float(start[j + 1]), 0.0) for j in constant}
    surface = surface.remodelled(partial(replace, held=held))
    for _ in range(2):
        surface, search = choose_bandwidth(surface, rows, choices, runner)
        surface = surface.remodelled(partial(estimate_held, runner))
    return surface, search
