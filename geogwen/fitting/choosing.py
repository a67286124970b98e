"""From checked data and options to a fit: the bandwidth, the surface, then its tables."""

from dataclasses import replace

import numpy as np
import pandas as pd

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.multiscale import MAX_SWEEPS, MultiscaleSurface, backfit
from geogwen.engine.surfaces.protocol import Surface
from geogwen.engine.surfaces.search import SAMPLE, Range, Search, bandwidth_range, search_bandwidth
from geogwen.engine.surfaces.single import SingleSurface, estimate_held, without
from geogwen.engine.surfaces.term import Freedom
from geogwen.errors import InputError, name_rows, warn
from geogwen.fitting.outcome import Fit
from geogwen.fitting.reading import warn_of_statuses, wide_radius
from geogwen.fitting.tables import tabulate
from geogwen.geo.units import need_crs
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options


def choose_fit(
    data: Observations, options: Options, n_jobs: int | None, progress: bool | None
) -> Fit:
    runner, model = Runner(n_jobs, progress), local_model(data, options)
    _check_bandwidth(data, options)
    notes: list[str] = []
    surface: Surface
    if options.multiscale:
        with runner.stage("Fitting each term at its own scale", 1):
            surface, search = _multiscale(data, options, model, runner, notes)
    else:
        surface, search = _single(data, options, model, runner, notes)
    if len(search) and len(data.rows.places.points) > SAMPLE:
        notes.append(f"Candidates were scored at a well-spread sample of {SAMPLE:,} locations.")
    tables, trace = tabulate(data, options, surface, runner)
    warn_of_statuses(tables.status, data.layer.index)
    remote = (tables.radius > 20 * wide_radius(tables.radius[data.used])) & (tables.status == 0)
    if remote.any() and options.bandwidth_type == "neighbors":
        warn(
            f"In {name_rows(data.layer.index[remote])}, the neighbours are over 20 times as far "
            "away as elsewhere. Check for a bad geocode, such as 0, 0."
        )
    return Fit(data, options, surface, search, tables, trace, notes, n_jobs, progress)


def local_model(data: Observations, options: Options) -> Model:
    alpha = options.alpha
    if alpha is None:
        alpha = max(1 - float(np.abs(np.triu(data.correlation, 1)).max(initial=0)), 0.05)
    return Model(
        options.method,
        options.family,
        options.kernel,
        options.bandwidth_type,
        options.tuning,
        alpha,
        options.refit,
        options.dispersion or 0.0,
    )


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


def _held(data: Observations, options: Options) -> list[int]:
    return sorted(
        {j for name in options.constant for j in data.terms.coefficients(name, "constant")}
    )


def _single(
    data: Observations, options: Options, model: Model, runner: Runner, notes: list[str]
) -> tuple[SingleSurface, pd.DataFrame]:
    rows, positions = data.rows, _held(data, options)
    if 0 in positions:
        raise InputError('Holding the intercept ("const") constant needs multiscale=True.')
    held = {}
    if positions:
        start = fit_global(rows, "gaussian").coefficients[0, 0, 0]
        held = {j - 1: (float(start[j]), 0.0) for j in positions}
    # Held values and the bandwidth depend on each other a little, so each is found twice.
    for _ in range(2 if held else 1):
        surface, search = choose_surface(without(rows, held), model, options, runner)
        if held:
            held = estimate_held(replace(surface, held=held), rows, runner)
            surface = replace(surface, rows=without(rows, held), held=held)
    if search is not None and options.bandwidth is None and len(search.candidates) > 1:
        if surface.bandwidth == search.candidates[0]:
            notes.append("The bandwidth is the smallest that the search tries.")
            warn(
                f"The best bandwidth, {surface.bandwidth:g}, is at the lower bound of the search, "
                "so the maps may be noisy. That happens when a strong local pattern is missing "
                "from the formula. Look at plot_search(), or set bandwidth= yourself."
            )
        elif surface.bandwidth == search.candidates[-1]:
            notes.append(
                "The bandwidth is at the upper bound of the search: the relationship may be global."
            )
    return surface, _search_table(search, options.local_linear)


def choose_surface(
    rows: Rows, model: Model, options: Options, runner: Runner
) -> tuple[SingleSurface, Search | None]:
    """Return the surface with the best bandwidth and refit, and the search if there was one."""
    linear = tuple(options.local_linear)
    candidates = sorted(set(options.bandwidth)) if isinstance(options.bandwidth, list) else None
    if candidates and len(candidates) == len(linear) == 1:
        return SingleSurface(rows, model, candidates[0], linear[0]), None
    search = search_bandwidth(rows, model, linear, options.criterion, candidates, runner)
    if not np.isfinite(search.scores).any() and len(search.candidates) > 1:
        raise InputError(
            "No candidate bandwidth leaves enough rows around each place to fit and score the "
            "model. Give wider candidates, or use fewer terms."
        )
    bandwidth, slot = search.best()
    return SingleSurface(rows, model, bandwidth, linear[slot]), search


def _search_table(search: Search | None, linear: list[bool]) -> pd.DataFrame:
    candidates, scores = search or (np.empty(0), np.empty(0))
    return pd.DataFrame(
        {
            "bandwidth": np.repeat(candidates, len(linear)),
            "local_linear": np.tile(linear, len(candidates)),
            "score": scores.ravel(),
        }
    )


def _multiscale(
    data: Observations, options: Options, model: Model, runner: Runner, notes: list[str]
) -> tuple[MultiscaleSurface, pd.DataFrame]:
    names, held = ["const", *data.terms.names], _held(data, options)
    given, selects = _given_scales(data, options, names), options.method != "gwr"
    whole = bandwidth_range(data.rows, model, 0, runner)
    if whole.whole:  # Wide neighbourhoods are summed over cells, so they cost no more.
        whole = whole._replace(upper=data.rows.n)
    freedoms = []
    for j in range(len(names)):
        span = Range(given[j], given[j], False, 1) if j in given else whole
        sparse = [False, True] if selects and j else [False]
        forms = tuple((linear, zeros) for linear in options.local_linear for zeros in sparse)
        freedoms.append(Freedom(None if j in held else span, forms, selects, selects and j > 0))
    surface, searches, converged = backfit(data.rows, model, freedoms, options.criterion, runner)
    if not converged:
        notes.append("The backfitting did not converge.")
        warn(
            f"The multiscale fit did not converge in {MAX_SWEEPS} rounds of backfitting, so its "
            "coefficients are unreliable. Some terms follow each other or the map too closely: "
            "drop one, or hold it with constant=."
        )
    tables = []
    for name, freedom, search in zip(names, freedoms, searches, strict=True):
        table = _search_table(search, [form[0] for form in freedom.forms])
        tables.append(table.groupby(["bandwidth", "local_linear"]).min().assign(term=name))
    return surface, pd.concat(tables).reset_index()


def _given_scales(data: Observations, options: Options, names: list[str]) -> dict[int, float]:
    given = options.bandwidth or {}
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
