"""From rows and options to a multiscale surface, with a bandwidth for each term."""

from dataclasses import replace

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.surfaces.block_search import Scales, choose_blocks
from geogwen.engine.surfaces.choosing import gaussian_model, held_terms_and_priors
from geogwen.engine.surfaces.multiscale import backfit
from geogwen.engine.surfaces.search import Range, Search, bandwidth_range
from geogwen.engine.surfaces.term import Freedom
from geogwen.engine.surfaces.verdicts import settle
from geogwen.engine.surfaces.whitened import WhitenedSurface
from geogwen.engine.surfaces.whitening import as_gaussian, whiten
from geogwen.errors import InputError, warn
from geogwen.fitting.surface import Chosen, doubt_of, held_covariates, held_terms, search_choices
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options

Searches = dict[str, Search | None]  # For each coefficient, by name.


def choose_scales(
    data: Observations, options: Options, model: Model, runner: Runner, notes: list[str]
) -> tuple[Chosen, Searches]:
    if options.whitens:
        return _on_whitened_rows(data, options, model, runner)
    with runner.stage("Fitting each term at its own scale", 1):
        return _standard(data, options, model, runner, notes)


def _on_whitened_rows(
    data: Observations, options: Options, model: Model, runner: Runner
) -> tuple[Chosen, Searches]:
    rows, hierarchy = data.rows, data.terms.hierarchy
    scales = Scales(_given(data, options), 0 in held_terms(data, options))
    # Shared noise is part of the intercept, which then would not have one value.
    errors = "independent" if scales.level_is_held and options.errors == "auto" else options.errors
    with runner.stage("Finding how the noise clusters", 1):
        whitening = whiten(rows, model, errors, runner)
    terms = held_covariates(data, options)
    verdicts = settle(whitening, hierarchy, terms) if model.settles else None
    held, priors = held_terms_and_priors(whitening, verdicts, terms)
    gaussian, choices = gaussian_model(rows, model), search_choices(data, options)
    models, searches = choose_blocks(
        whitening, replace(gaussian, priors=priors), held, hierarchy, scales, choices, runner
    )
    surface = WhitenedSurface(whitening, models, model.family, doubt_of(rows, options))
    searched = {
        j: search
        for block, search in searches.items()
        for j in [k + 1 for k in block] or [0]
        if len(search.candidates) > 1
    }
    by_name = {name: searched.get(j) for j, name in enumerate(["const", *data.terms.names])}
    return Chosen(surface, None, verdicts), by_name


def _standard(
    data: Observations, options: Options, model: Model, runner: Runner, notes: list[str]
) -> tuple[Chosen, Searches]:
    names, held = ["const", *data.terms.names], held_terms(data, options)
    rows, given = data.rows, _given(data, options)
    whole = bandwidth_range(rows, model, 0, runner)
    if whole.whole:  # Wide neighbourhoods are summed over cells, so they cost no more.
        whole = whole._replace(upper=rows.n)
    forms, freedoms = tuple((bool(linear), False) for linear in options.local_linear), []
    for j in range(len(names)):
        span = Range(given[j], given[j], False, 1) if j in given else whole
        freedoms.append(Freedom(None if j in held else span, forms, False, False))
    if options.family != "gaussian":
        rows, model = as_gaussian(rows, model, runner), replace(model, dispersion=0.0)
    surface, searches, unsettled = backfit(rows, model, freedoms, options.criterion, runner)
    if unsettled:
        moving = [names[j] for j in unsettled]
        notes.append(f"The backfitting did not converge for {', '.join(moving)}.")
        warn(
            f"The multiscale fit did not converge for {', '.join(map(repr, moving))}, so the "
            "coefficients are unreliable. These follow each other or the map too closely. Drop "
            f"one, or add constant={[*options.constant, moving[-1]]}."
        )
    return Chosen(surface, None), dict(zip(names, searches, strict=True))


def _given(data: Observations, options: Options) -> dict[int, float]:
    """Return the bandwidths that the user gave, by coefficient."""
    given, names = options.bandwidth or {}, ["const", *data.terms.names]
    if isinstance(given, dict):
        return {
            j: given[name] for name in given for j in data.terms.coefficients(name, "bandwidth")
        }
    if len(given) not in (1, len(names)):
        raise InputError(
            f"With multiscale=True, a list of bandwidths has one for each of {', '.join(names)}: "
            f"{len(names)} in all, not {len(given)}."
        )
    return dict(enumerate(given * (len(names) // len(given))))
