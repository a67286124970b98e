"""From rows with times to what lasts in them, and to the verdicts on every term."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from geogwen.engine import defaults
from geogwen.engine.noise.estimation import estimate_noise, rough_noise
from geogwen.engine.noise.pilot import with_shapes
from geogwen.engine.noise.transient import remove_transient
from geogwen.engine.noise.uneven import evened
from geogwen.engine.noise.whitening import Whitening, regress_whitened, whiten
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.regression import independent_terms, row_products
from geogwen.engine.surfaces.time.change import Changed, Stretches, find_changes, whiten_stretches
from geogwen.engine.surfaces.time.local_trends import local_part, p_local_trends
from geogwen.engine.surfaces.time.noise_in_time import transient_noise
from geogwen.engine.surfaces.time.periods import Timing
from geogwen.engine.surfaces.time.place_means import PlaceMeans, with_place_means
from geogwen.engine.whole_map.hierarchy import Hierarchy
from geogwen.engine.whole_map.mixed import MixedModel, fit_mixed
from geogwen.engine.whole_map.nonlinear import STRAIGHT, Nonlinear
from geogwen.engine.whole_map.period_levels import PeriodLevels, period_of
from geogwen.engine.whole_map.shapes import Candidates
from geogwen.engine.whole_map.sums import sum_cells
from geogwen.engine.whole_map.verdicts import Verdicts, eliminate, settle, with_parts


class Lasting(NamedTuple):
    pooled: Timing
    time_only: np.ndarray  # (p,): the terms that depend on the time alone
    stretches: Stretches
    means: PlaceMeans
    whitening: Whitening  # of the p terms and the m means, less all that changes
    of_columns: Verdicts  # (p + m,)
    nonlinear: Nonlinear  # which the whitening's response lacks too

    @property
    def verdicts(self) -> Verdicts:
        return Verdicts._make(part[: len(self.time_only)] for part in self.of_columns)

    @property
    def needs_times(self) -> bool:
        """Whether a fit that ignores the times would misjudge a term, even if nothing changes."""
        return bool(self.time_only.any() or len(self.means.terms))


def find_lasting(
    pooled: Timing,
    hierarchy: Hierarchy,
    constant: list[int],
    candidates: Candidates,
    errors: str,
    runner: Runner,
) -> Lasting:
    """Take off all that changes, and settle the terms on what is left: methods.md, Time, 1 to 5."""
    source = pooled.source or pooled.rows
    p, cases, levels = source.p, pooled.model.family.cases(pooled.rows.y), PeriodLevels.of(source)

    def filtered(rows: Rows) -> Rows:
        return remove_transient(rows, pooled.transient, runner)[0]

    def whitened(rows: Rows) -> Whitening:
        """Working rows were made for one noise, and the mean would go wrong under another."""
        return whiten(rows, pooled.noise, runner) if cases else estimate_noise(rows, errors, runner)

    def prepared(rows: Rows) -> Rows:
        """A slope that changes over time would pass for a curve, so each may have a trend."""
        x, bases = np.hsplit(PeriodLevels.of(rows).removed_from(rows).columns.T, [p])
        x, times = x[:, ~time_only], np.asarray(rows.times)
        drifts = (x - x.mean(axis=0)).T * (times - times.mean())
        return filtered(rows.with_columns(x.T, drifts, bases.T))

    # 1. Each column loses its level in each period. The response also loses what the terms of the
    # time alone do to parts of the map, or that would pass for noise, and its curves and products.
    apart = levels.removed_from(source)
    time_only = _only_by_period(apart, source, levels.time_only)
    levels, apart = replace(levels, time_only=time_only), apart.only(~time_only)
    own, p_trends, trends = np.flatnonzero(~time_only), np.full(p, np.nan), np.zeros(source.n)
    if time_only.any():
        among = hierarchy.among(time_only)
        found = p_local_trends(apart, source.x[:, time_only], levels, among)
        # Either this test or that of its mean keeps a term, so the two share the level.
        p_trends[time_only] = with_parts(np.minimum(found / (1 - defaults.MEAN_SHARE), 1), among)
    if (varying := (p_trends <= defaults.LEVEL) & ~np.isin(range(p), constant)).any():
        trends = local_part(apart, source.x[:, varying], runner)
        source, apart = (rows.changed(y=rows.y - trends) for rows in (source, apart))
    if errors != "independent":
        pooled = pooled._replace(transient=transient_noise(pooled._replace(source=source), runner))
    nonlinear, noise = STRAIGHT, pooled.noise
    if any(candidates := candidates.without(time_only)):
        noise = noise if cases or errors == "independent" else rough_noise(filtered(apart), runner)
        nonlinear = with_shapes(source, noise, candidates, runner, cases, prepared)[1]
    source = nonlinear.removed_from(source)
    period, shifts = period_of(levels.starts, source.times), levels.shifts(source)
    apart = source.with_columns(source.columns - shifts[period].T).only(~time_only)
    whitening = whitened(filtered(apart))

    # 2. The response loses the changes in the slopes that pass the test.
    patterns = fit_mixed(sum_cells(whitening.rows))
    stretches = whiten_stretches(_without_slopes(apart, _departures(patterns)), runner)
    changed = find_changes(stretches, time_only)
    p_changing = with_parts(changed.p_values, hierarchy)
    changes = (_changes(changed, stretches) * (p_changing <= defaults.LEVEL))[:, own]
    steady = _without_slopes(apart, changes)

    # 3. A term's means at each place become a term, if the places' levels go with them.
    rows, raw = filtered(steady), source.x[:, own]
    within, rows = with_place_means(rows, steady, raw, whitening.noise, runner)
    if changes.any() or len(within):
        whitening = whitened(rows)
    between = rows.x[:, len(own) :].var(axis=0) / steady.x[:, within].var(axis=0)
    means = PlaceMeans(own[within], levels.starts, shifts[:, own[within]], between)

    # 4. The terms of the time alone explain what the others leave of the periods' levels.
    fitted = regress_whitened(whitening.rows)
    slopes = fitted.coefficients[1 : len(own) + 1] + changes
    explained = np.bincount(period, row_products(slopes, shifts[period][:, own]))
    left = shifts[:, -1] - explained / np.bincount(period)
    floor = float(np.mean(fitted.residuals**2) / np.median(np.bincount(period, source.mass)))
    by_period = _settle_time_only(levels, source, left, floor, hierarchy, constant, varying)

    # 5. The terms of the time alone are put back as columns, and their effects are put back into
    # the response. Then all terms are tested together, as if there were no times.
    columns = np.vstack([source.x.T, rows.columns[len(own) :]])
    columns[own] = rows.x.T[: len(own)]
    columns[-1] += source.x[:, time_only] @ (by_period["effect"] * by_period["required"]) + trends
    whitening = whiten(rows.with_columns(columns), whitening.noise, runner)
    held = [*constant, *np.flatnonzero(time_only & ~varying), *range(p, p + len(within))]
    extended = hierarchy.extended(len(within))
    sums = evened(whitening, extended, cases, runner)
    verdicts = settle(sums, extended, held, nonlinear.shapes)[0]
    verdicts = verdicts.updated(np.flatnonzero(time_only), **by_period)
    verdicts = _with_local_trends(verdicts, p_trends, time_only, varying)
    verdicts = verdicts.updated(range(p), p_changing=p_changing, p_shifting=changed.p_overall)
    verdicts = _with_moving_patterns(verdicts, stretches, hierarchy, own, cases, runner)
    return Lasting(pooled, time_only, stretches, means, whitening, verdicts, nonlinear)


def _only_by_period(apart: Rows, source: Rows, time_only: np.ndarray) -> np.ndarray:
    """Add the terms that the periods' levels and the earlier terms explain, as with an age."""
    found = time_only.copy()
    found[~time_only] = ~independent_terms(apart.x[:, ~time_only])[0]
    return found | (apart.x.std(axis=0) < 1e-4 * source.x.std(axis=0))


def _departures(model: MixedModel) -> np.ndarray:
    """Return how the slopes (rows, p) differ over the map: a moving survey shows that as change."""
    slopes = model.sums.rows.places.to_rows(model.at_places()[:, 1:])
    return slopes - slopes.mean(axis=0)


def _changes(changed: Changed, stretches: Stretches) -> np.ndarray:
    """Return how far each slope (rows, p) is from its mean over time, in each row's stretch."""
    values = changed.values[stretches.of_rows]
    known = np.maximum(np.isfinite(values).sum(axis=0), 1)
    return np.nan_to_num(values - np.nansum(values, axis=0) / known)


def _without_slopes(rows: Rows, slopes: np.ndarray) -> Rows:
    return rows.changed(y=rows.y - row_products(slopes, rows.x - rows.x.mean(axis=0)))


def _settle_time_only(
    levels: PeriodLevels,
    rows: Rows,
    values: np.ndarray,
    floor: float,
    hierarchy: Hierarchy,
    constant: list[int],
    varying: np.ndarray,
) -> dict[str, Any]:
    """Return the fields of those terms' verdicts, from a regression of the levels' `values`."""
    own, given = levels.time_only, np.isin(range(rows.p), constant)
    if not own.any():
        return {"effect": np.empty(0), "required": np.empty(0, bool)}
    (means, freedom), among = levels.regress(rows, values, floor), hierarchy.among(own)
    # Its product with another term is judged later, and must not be left without it.
    required = (given | varying | hierarchy.parts[given | ~own].any(axis=0))[own]
    p, _, effect, error = eliminate(means, freedom, among, required, np.ones(own.sum()))
    present = (p <= defaults.LEVEL) | required
    final = means.without(np.flatnonzero(~present))
    effect[present], error[present] = final.values[present], final.errors[present]
    # So that an interval on the cells' degrees of freedom has the width of these few.
    error *= special.stdtrit(freedom, 0.975) / special.ndtri(0.975)
    tests = {"p_nonzero": p, "given": given[own], "required": present}
    return tests | {"effect": effect, "error": error}


def _with_local_trends(
    verdicts: Verdicts, p_values: np.ndarray, time_only: np.ndarray, varying: np.ndarray
) -> Verdicts:
    """Give the terms of the time alone their own test of variation. No place drops one."""
    p_nonzero = verdicts.p_nonzero[: len(varying)]
    p_nonzero = np.where(varying, np.minimum(p_nonzero, p_values), p_nonzero)
    tests = {"p_nonzero": p_nonzero, "p_varying": np.maximum(p_values, p_nonzero)}
    tests |= {"spread": verdicts.spread[: len(varying)] * varying, "usual": 0 * p_nonzero}
    at = np.flatnonzero(time_only)
    return verdicts.updated(at, **{name: values[at] for name, values in tests.items()})


def _with_moving_patterns(
    verdicts: Verdicts,
    stretches: Stretches,
    hierarchy: Hierarchy,
    own: np.ndarray,
    cases: int | None,
    runner: Runner,
) -> Verdicts:
    """A pattern that moves can average out over time, so a term that changes is tested in each.

    A term that changes in parts of the map only must also differ between places, at some time.
    """
    doubtful = (verdicts.changing() & ~verdicts.local())[own]
    if not (doubtful.any() and stretches.whitened):
        return verdicts
    among = hierarchy.among(own)
    each = [settle(evened(one, among, cases, runner), among)[0] for one in stretches.whitened]
    p_values = np.array([found.p_varying for found in each])
    in_parts = np.where(verdicts.p_shifting > defaults.LEVEL, verdicts.p_changing, 1.0)[own]
    p_varying = np.minimum(p_values.min(axis=0) * len(each), in_parts)
    for i in np.flatnonzero(doubtful & (p_varying <= defaults.LEVEL)):
        j, clearest = own[i], each[np.argmin(p_values[:, i])]
        prior = {name: getattr(clearest, name)[i] for name in ("spread", "precision", "usual")}
        p_nonzero = min(p_varying[i], verdicts.p_nonzero[j])
        verdicts = verdicts.updated(j, p_varying=p_varying[i], p_nonzero=p_nonzero, **prior)
    return verdicts
