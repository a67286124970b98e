"""From checked data and options to a fit: the bandwidth, the surface, then its tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.surfaces.protocol import Surface
from geogwen.engine.surfaces.search import (
    SAMPLE,
    WHITENED_SAMPLE,
    Search,
)
from geogwen.errors import InputError, warn
from geogwen.fitting import cautions
from geogwen.fitting.outcome import Fit, Tables
from geogwen.fitting.output import LEAST_SELECTED, shares_selected
from geogwen.fitting.robust import with_trust
from geogwen.fitting.scales import choose_scales
from geogwen.fitting.surface import Chosen, choose_surface, held_terms, local_model
from geogwen.fitting.tables import tabulate
from geogwen.geo.units import need_crs
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options


def choose_fit(
    data: Observations, options: Options, n_jobs: int | None, progress: bool | None
) -> Fit:
    runner, model = Runner(n_jobs, progress), local_model(data, options)
    _check_bandwidth(data, options)
    if data.clock and options.time_bandwidth is not None:
        options = replace(options, time_bandwidth=data.clock.span(options.time_bandwidth))
    cautions.warn_of_rounded_collinearity(data)
    notes: list[str] = []
    if options.robust:
        with runner.stage("Looking for outliers", 1):
            data = with_trust(data, options, runner)
        if options.bandwidth_type == "neighbors" and isinstance(options.bandwidth, list):
            # Asked for all the rows, a neighbourhood takes all that are left.
            options = replace(options, bandwidth=[min(k, data.rows.n) for k in options.bandwidth])
        _check_bandwidth(data, options)
        model = local_model(data, options)
    if options.multiscale:
        chosen, by_term = choose_scales(data, options, model, runner, notes)
        search = _search_tables(by_term, options.local_linear)
    else:
        chosen = _single(data, options, model, runner, notes)
        search = _search_table(chosen.search, options.local_linear)
        if chosen.search and chosen.search.spans:
            gradients = chosen.surface.description.gradients
            search = _search_over_time(chosen.search, options.local_linear, gradients)
    if len(search) and len(data.rows.places.points) > SAMPLE and not options.time:
        count = (
            WHITENED_SAMPLE
            if options.whitens and options.criterion not in ("aicc", "gcv")
            else SAMPLE
        )
        notes.append(f"Candidates were scored at a well-spread sample of {count:,} locations.")
    surface = chosen.surface
    tables, trace = tabulate(data, options, surface, runner)
    if mended := _with_blank_terms_kept(chosen, tables):
        surface, (tables, trace) = mended, tabulate(data, options, mended, runner)
    fit = Fit(
        data, options, surface, search, tables, trace, notes, chosen.verdicts, n_jobs, progress
    )
    cautions.warn_of_rows(fit)
    return fit


def _check_bandwidth(data: Observations, options: Options) -> None:
    given = options.bandwidth or []
    widest = max(given.values() if isinstance(given, dict) else given, default=0)
    if options.is_length and not data.space.in_metres:
        raise need_crs("The bandwidth")
    if options.bandwidth_type == "neighbors" and widest > data.rows.n:
        raise InputError(
            f"bandwidth={widest:.0f} asks for more neighbours than the {data.rows.n:,} rows that "
            'can be fitted. Give fewer, or for a distance add its unit: "50 km".'
        )


def _with_blank_terms_kept(chosen: Chosen, tables: Tables) -> Surface | None:
    """Return the surface with no zeros in a term that varies, but that next to no place selects.

    Its pattern is finer than the neighbourhoods, so their estimates of 0 are no evidence.
    """
    if chosen.verdicts is None:
        return None
    blank = chosen.verdicts.local() & (shares_selected(tables.coefficients) < LEAST_SELECTED)

    def keeping(models: Any) -> Any:
        priors = (
            one._replace(usual=0.0) if blank[one.term] else one for one in models.model.priors
        )
        return replace(models, model=replace(models.model, priors=tuple(priors)))

    return chosen.surface.remodelled(keeping) if blank.any() else None


def _single(
    data: Observations, options: Options, model: Model, runner: Runner, notes: list[str]
) -> Chosen:
    if 0 in held_terms(data, options):
        raise InputError('Holding the intercept ("const") constant needs multiscale=True.')
    surface, search, verdicts = chosen = choose_surface(data, model, options, runner)
    if confounded := [data.terms.names[j] for j in surface.description.within]:
        notes.append(
            f"Warning: the places' lasting levels go with {', '.join(confounded)}. So the effect "
            "is measured by what happens within a place when the term changes there. Differences "
            "between places, which one regression for the whole map uses too, are part of const."
        )
    if verdicts and not verdicts.local().any():
        notes.append("No term varies over the map, so the bandwidth is that of const alone.")
        return chosen
    bandwidth, spatial = surface.description.bandwidth, surface.description.noise.is_spatial
    if search is not None and options.bandwidth is None and len(search.candidates) > 1:
        if cautions.warns_of_few_places(data, options, surface):
            notes.append("The neighbourhoods hold only a few places, so the maps are mostly noise.")
        elif bandwidth == search.candidates[0]:
            notes.append("The bandwidth is the smallest that the search tries.")
            warn(
                f"The best bandwidth, {bandwidth:g}, is at the lower bound of the search, "
                "so the maps may be noisy. That happens when a strong local pattern is missing "
                "from the formula. "
                + ("Give a wider one with bandwidth=." if spatial else 'Add errors="spatial".')
            )
        elif bandwidth == search.candidates[-1] and _is_flat(search, options, surface):
            notes.append(
                "The widest bandwidth does as well as any: the relationship may be global."
            )
    return chosen


def _is_flat(search: Search, options: Options, surface: Surface) -> bool:
    """Say whether gradients add next to nothing at the widest bandwidth."""
    if not surface.description.gradients:
        return True
    scores = search.scores[-1]
    size = surface.rows.n if options.criterion == "aicc" else abs(scores.min())
    return not options.local_linear[0] and scores[0] - scores.min() < 0.005 * size


def _search_table(search: Search | None, refits: Sequence[float]) -> pd.DataFrame:
    """Return each candidate's best score without gradients, and with them."""
    candidates, scores = search[:2] if search else (np.empty(0), np.empty((0, len(refits))))
    linear = sorted({share > 0 for share in refits})
    scores = np.column_stack(
        [scores[:, (np.array(refits) > 0) == kind].min(axis=1) for kind in linear]
    )
    return pd.DataFrame(
        {
            "bandwidth": np.repeat(candidates, len(linear)),
            "local_linear": np.tile(linear, len(candidates)),
            "score": scores.ravel(),
        }
    )


def _search_over_time(search: Search, refits: Sequence[float], gradients: float) -> pd.DataFrame:
    """Return the search at each bandwidth in time. One of what lasts has no such bandwidth."""
    parts = [
        _search_table(part, refits if part.scores.shape[1] > 1 else [gradients]).assign(
            time_bandwidth=span
        )
        for span, part in search.spans
    ]
    if not any(part.scores is search.scores for _, part in search.spans) and len(search.scores):
        parts.insert(0, _search_table(search, refits))
    return pd.concat(parts, ignore_index=True)


def _search_tables(searches: dict[str, Search | None], refits: Sequence[float]) -> pd.DataFrame:
    tables = [_search_table(search, refits).assign(term=name) for name, search in searches.items()]
    return pd.concat(tables, ignore_index=True)
