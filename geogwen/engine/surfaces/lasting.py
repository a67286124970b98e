"""From rows with times to what lasts in them, and to the verdicts on every term."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.change import DRAWS, SEED, Changed, Stretches, find_changes
from geogwen.engine.surfaces.choosing import choose_whitened
from geogwen.engine.surfaces.hierarchy import Hierarchy
from geogwen.engine.surfaces.means import Means
from geogwen.engine.surfaces.mixed import CellSums, fit_mixed
from geogwen.engine.surfaces.noise import Noise, Whitening, global_fit, pool
from geogwen.engine.surfaces.panel import PanelSurface, PlaceMeans, precise, with_columns
from geogwen.engine.surfaces.passing import filtered
from geogwen.engine.surfaces.period_levels import PeriodLevels
from geogwen.engine.surfaces.periods import Timing, independent_terms
from geogwen.engine.surfaces.search import Choices, Search
from geogwen.engine.surfaces.verdicts import LEVEL, Verdicts, eliminate, settle, with_parts
from geogwen.engine.surfaces.whitening import whiten

_GAUSSIAN = Model(tuning="refit_bic")
_FEWEST = 20  # Places with several rows, for a panel.
# A term with less of its variance within places is a trait of the place. Its few changes are mostly
# error, or too brief to act, so they would show no effect where there is one.
_LEAST_WITHIN = 0.1
_HINT = 2.0  # Once one term is confounded beyond doubt, this t² will do for the others.
_MARGIN = (
    2.0  # Beyond the BIC's price, for a term's place means: they cost its slope much precision.
)


class Lasting(NamedTuple):
    pooled: Timing
    levels: PeriodLevels
    stretches: Stretches
    means: PlaceMeans
    whitening: Whitening  # of the p terms and the m means, less all that changes
    of_columns: Verdicts  # (p + m,)

    @classmethod
    def of(
        cls, pooled: Timing, hierarchy: Hierarchy, constant: list[int], errors: str, runner: Runner
    ) -> "Lasting":
        source = precise(pooled.source or pooled.rows, pooled.noise.extra)
        layout, levels = Layout.of(source.places, source.tree.sphere), PeriodLevels.of(source)
        period, passing = levels.of_times(source.times), pooled.passing._replace(extra=0.0)
        shifts = levels.shifts(source, layout.cells.of_places)
        apart = with_columns(source, source.table[:-2] - shifts[period].T)
        timely = levels.timely | _only_by_period(apart, source, levels.timely)
        levels, own = replace(levels, timely=timely), np.flatnonzero(~timely)
        apart = apart.without(np.flatnonzero(timely).tolist())
        first = whiten(filtered(apart, passing, runner)[0], _GAUSSIAN, errors, runner)

        stretches = Stretches.of(_without_patterns(apart, first), runner)
        changed = changes_of_all(stretches, timely)
        p_changing = with_parts(changed.p_values, hierarchy)
        p_changing[timely] = 1
        changes = _changes(changed, stretches)[:, own] * (p_changing[own] <= LEVEL)
        x = apart.x - apart.x.mean(axis=0)
        steady = apart.changed(y=apart.y - np.einsum("ij,ij->i", changes, x))
        rows = filtered(steady, passing, runner)[0]

        within, rows = _with_place_means(rows, steady, source.x[:, own], first, runner)
        if changes.any() or len(within):
            first = whiten(rows, _GAUSSIAN, errors, runner)
        found = global_fit(first.rows)
        slopes = found.coefficients[1 : len(own) + 1] + changes
        left = np.bincount(period, np.einsum("ij,ij->i", slopes, shifts[period][:, own]))
        floor = float(np.mean(found.residuals**2) / np.median(np.bincount(period, source.mass)))
        by_period = _ByPeriod.of(
            levels, source, shifts[:, -1] - left / np.bincount(period), floor, hierarchy, constant
        )

        # The timely terms return, with their own effects and no other change over time.
        columns = np.vstack([source.x.T, rows.table[len(own) : -2]])
        columns[own] = rows.x.T[: len(own)]
        columns[-1] += source.x[:, timely] @ by_period.effect[timely]
        whitening = Whitening.of(with_columns(rows, columns), layout, first.noise, runner)
        extra = list(range(len(timely), len(timely) + len(within)))
        verdicts = settle(
            whitening, hierarchy.extended(len(within)), [*constant, *np.flatnonzero(timely), *extra]
        )
        verdicts = by_period.into(verdicts)
        verdicts.p_changing[: len(timely)] = p_changing
        verdicts.p_shifting[: len(timely)] = changed.p_overall
        verdicts = _with_moving_patterns(verdicts, stretches, hierarchy, own)
        variances = (rows.x[:, len(own) :].var(axis=0), steady.x[:, within].var(axis=0))
        means = PlaceMeans(
            own[within], levels.starts, shifts[:, own[within]], np.divide(*variances)
        )
        return cls(pooled, levels, stretches, means, whitening, verdicts)

    @property
    def verdicts(self) -> Verdicts:
        return Verdicts._make(part[: len(self.levels.timely)] for part in self.of_columns)

    @property
    def passing(self) -> Noise:
        return self.pooled.passing._replace(extra=0.0)

    @property
    def needs_times(self) -> bool:
        """Whether a fit that ignores the times would misjudge a term, even if nothing changes."""
        return bool(self.levels.timely.any() or len(self.means.terms))

    def surface(
        self, model: Model, choices: Choices, runner: Runner
    ) -> tuple[PanelSurface, Search | None]:
        """Return the surface with nothing that changes yet, and the search for its bandwidth."""
        whitening, pooled = self.whitening, self.pooled
        if pooled.model.family != "gaussian":  # The weights have the dispersion in them.
            model = replace(model, dispersion=0.0)
        found, search = choose_whitened(
            whitening.source, whitening, model, choices, runner, verdicts=self.of_columns
        )
        found, source = replace(found, family=pooled.model.family), pooled.source or pooled.rows
        changing = self.verdicts.changing()
        return PanelSurface(source, pooled.noise.extra, found, self.means, changing), search


def changes_of_all(
    stretches: Stretches, timely: np.ndarray, n_boot: int = DRAWS, seed: int | None = SEED
) -> Changed:
    """Return the test of change for every term. One that follows the time alone cannot change."""
    found, p = find_changes(stretches, n_boot, seed), len(timely)
    p_values, values = np.ones((2, p)), np.full((len(found.times), p), np.nan)
    p_values[:, ~timely], values[:, ~timely] = found[:2], found.values
    return Changed(p_values[0], p_values[1], found.times, values)


def _only_by_period(apart: Rows, source: Rows, timely: np.ndarray) -> np.ndarray:
    """Say which terms the periods' levels and the earlier terms explain, as with an age."""
    rest = apart.without(np.flatnonzero(timely).tolist())
    found = np.zeros(len(timely), bool)
    found[~timely] = ~independent_terms(rest)[0]
    return np.asarray(found | (apart.x.std(axis=0) < 1e-4 * source.x.std(axis=0)))


def _without_patterns(rows: Rows, whitening: Whitening) -> Rows:
    """Take off how the slopes differ between places, which a moving survey would show as change."""
    cells = whitening.layout.cells
    sums = CellSums.of(whitening.rows, cells, Hierarchy.flat(rows.x.shape[1]))
    slopes = (fit_mixed(sums).coefficients @ sums.to_units.T)[:, 1:]
    patterns = (slopes - slopes.mean(axis=0))[rows.places.to_rows(cells.of_places)]
    return rows.changed(y=rows.y - np.einsum("ij,ij->i", patterns, rows.x - rows.x.mean(axis=0)))


def _changes(changed: Changed, stretches: Stretches) -> np.ndarray:
    """Return how far each slope (rows, p) is from its mean over time, in each row's stretch."""
    values = changed.values[stretches.of_rows]
    known = np.maximum(np.isfinite(values).sum(axis=0), 1)
    return np.asarray(np.nan_to_num(values - np.nansum(values, axis=0) / known))


def _with_place_means(
    rows: Rows, unfiltered: Rows, raw: np.ndarray, first: Whitening, runner: Runner
) -> tuple[np.ndarray, Rows]:
    """Return the terms whose means go with the places' levels, and the rows with those means.

    That is Hausman's test as Mundlak (1978) puts it, term by term, the weakest first.
    """
    places, p = rows.places, rows.x.shape[1]
    repeated = places.counts > 1
    if repeated.sum() < _FEWEST or places.to_rows(repeated).mean() < 0.5:
        return np.empty(0, int), rows
    means, plain = (
        places.to_rows(pool(x, rows.mass, places.starts, 0.0).means) for x in (unfiltered.x, raw)
    )

    def extended(terms: np.ndarray) -> Rows:
        return with_columns(rows, np.vstack([rows.x.T, means.T[terms], rows.y]))

    moves = (raw - plain).std(axis=0) > 1e-6 * raw.std(axis=0)
    inner = (unfiltered.x - means).var(axis=0) / unfiltered.x.var(axis=0)
    terms = np.flatnonzero(moves & (inner >= _LEAST_WITHIN))
    terms = terms[independent_terms(extended(terms))[0][p:]]
    with_means = Whitening.of(extended(terms), first.layout, first.noise, runner).rows
    cell, kept = places.to_rows(first.layout.cells.of_places), np.ones(p + len(terms), bool)
    chosen = terms[:0]
    while kept[p:].any():
        found = global_fit(with_means, kept)
        sandwich = [(np.bincount(cell, pull) ** 2).sum() for pull in found.influence.T[p:]]
        variances = np.diag(found.inverse)[p + 1 :] * np.mean(found.residuals**2)
        gains = found.coefficients[p + 1 :] ** 2 / np.maximum(variances, sandwich)
        if gains.min() > _HINT and not len(chosen):
            chosen = terms[kept[p:]]
        if gains.min() > np.log(len(places.points)) + _MARGIN:
            return chosen, extended(chosen)
        kept[np.flatnonzero(kept)[p + np.argmin(gains)]] = False
    return terms[:0], rows


class _ByPeriod(NamedTuple):
    """The test of the terms that follow the time alone. Arrays (p,)."""

    timely: np.ndarray
    p_nonzero: np.ndarray
    effect: np.ndarray  # 0 for an absent term
    estimate: np.ndarray
    error: np.ndarray
    given: np.ndarray

    @classmethod
    def of(
        cls,
        levels: PeriodLevels,
        rows: Rows,
        values: np.ndarray,
        floor: float,
        hierarchy: Hierarchy,
        constant: list[int],
    ) -> "_ByPeriod":
        timely = levels.timely
        given, (p, effect, estimate, error) = (
            np.isin(range(len(timely)), constant),
            np.zeros((4, len(timely))),
        )
        if timely.any():
            means, freedom = levels.regress(rows, values, floor)
            count, among = int(timely.sum()), hierarchy.among(timely)
            required = (given | hierarchy.parts[given].any(axis=0))[timely]
            p[timely], _, estimate[timely], error[timely] = eliminate(
                means, freedom, np.eye(count), np.ones(count), among, required
            )
            present = (p[timely] <= LEVEL) | required
            final: Means = means.without(np.flatnonzero(~present))
            at = np.flatnonzero(timely)[present]
            effect[at], error[at] = final.values[present], final.errors[present]
            estimate[at] = effect[at]
            # So that an interval on the cells' degrees of freedom has the width of these few.
            error *= special.stdtrit(freedom, 0.975) / special.ndtri(0.975)
        return cls(timely, p, effect, estimate, error, given)

    def into(self, verdicts: Verdicts) -> Verdicts:
        at, found = np.flatnonzero(self.timely), Verdicts._make(part.copy() for part in verdicts)
        found.p_nonzero[at], found.p_varying[at] = self.p_nonzero[at], 1.0
        found.effect[at], found.error[at], found.spread[at] = self.estimate[at], self.error[at], 0
        found.given[at], found.required[at] = self.given[at], self.effect[at] != 0
        return found


def _with_moving_patterns(
    verdicts: Verdicts, stretches: Stretches, hierarchy: Hierarchy, own: np.ndarray
) -> Verdicts:
    """A pattern that moves can average out over time, so a term that changes is tested in each."""
    doubtful = (verdicts.changing() & ~verdicts.local())[own]
    verdicts = Verdicts._make(part.copy() for part in verdicts)
    for whitening in stretches.whitenings if doubtful.any() else []:
        found = settle(whitening, hierarchy.among(own))
        p_varying = found.p_varying * len(stretches.whitenings)
        clearer = doubtful & (p_varying <= LEVEL) & (p_varying < verdicts.p_varying[own])
        at = own[clearer]
        verdicts.p_nonzero[at] = np.minimum(p_varying[clearer], verdicts.p_nonzero[at])
        verdicts.p_varying[at] = p_varying[clearer]
        for name in ("spread", "precision", "usual"):
            getattr(verdicts, name)[at] = getattr(found, name)[clearer]
    return verdicts
