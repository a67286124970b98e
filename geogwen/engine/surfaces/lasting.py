"""From rows with times to what lasts in them, and to the verdicts on every term."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.change import DRAWS, SEED, Changed, Stretches, find_changes
from geogwen.engine.surfaces.choosing import choose_whitened
from geogwen.engine.surfaces.hierarchy import Hierarchy
from geogwen.engine.surfaces.mixed import CellSums, fit_mixed
from geogwen.engine.surfaces.noise import Noise, Whitening, global_fit
from geogwen.engine.surfaces.panel import PanelSurface, precise
from geogwen.engine.surfaces.passing import filtered
from geogwen.engine.surfaces.period_levels import PeriodLevels
from geogwen.engine.surfaces.periods import Timing, independent_terms
from geogwen.engine.surfaces.place_means import PlaceMeans, with_place_means
from geogwen.engine.surfaces.search import Choices, Search
from geogwen.engine.surfaces.timely import ByPeriod
from geogwen.engine.surfaces.verdicts import LEVEL, Verdicts, settle, with_parts
from geogwen.engine.surfaces.whitening import whiten

_GAUSSIAN = Model(tuning="refit_bic")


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
        apart = source.with_columns(source.table[:-2] - shifts[period].T)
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

        within, rows = with_place_means(rows, steady, source.x[:, own], first, runner)
        if changes.any() or len(within):
            first = whiten(rows, _GAUSSIAN, errors, runner)
        found = global_fit(first.rows)
        slopes = found.coefficients[1 : len(own) + 1] + changes
        left = np.bincount(period, np.einsum("ij,ij->i", slopes, shifts[period][:, own]))
        floor = float(np.mean(found.residuals**2) / np.median(np.bincount(period, source.mass)))
        by_period = ByPeriod.of(
            levels, source, shifts[:, -1] - left / np.bincount(period), floor, hierarchy, constant
        )

        # The timely terms return, with their own effects and no other change over time.
        columns = np.vstack([source.x.T, rows.table[len(own) : -2]])
        columns[own] = rows.x.T[: len(own)]
        columns[-1] += source.x[:, timely] @ by_period.effect[timely]
        whitening = Whitening.of(rows.with_columns(columns), layout, first.noise, runner)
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


def _with_moving_patterns(
    verdicts: Verdicts, stretches: Stretches, hierarchy: Hierarchy, own: np.ndarray
) -> Verdicts:
    """A pattern that moves can average out over time, so a term that changes is tested in each.

    A term that changes in parts of the map only must also differ between places, at some time.
    """
    doubtful = (verdicts.changing() & ~verdicts.local())[own]
    if not (doubtful.any() and stretches.whitenings):
        return verdicts
    each = [settle(whitening, hierarchy.among(own)) for whitening in stretches.whitenings]
    p_values = np.array([found.p_varying for found in each])
    in_parts = np.where(verdicts.p_shifting > LEVEL, verdicts.p_changing, 1.0)[own]
    p_varying = np.minimum(p_values.min(axis=0) * len(each), in_parts)
    verdicts = Verdicts._make(part.copy() for part in verdicts)
    for i in np.flatnonzero(doubtful & (p_varying <= LEVEL)):
        j, clearest = own[i], each[np.argmin(p_values[:, i])]
        verdicts.p_varying[j] = p_varying[i]
        verdicts.p_nonzero[j] = min(p_varying[i], verdicts.p_nonzero[j])
        for name in ("spread", "precision", "usual"):
            getattr(verdicts, name)[j] = getattr(clearest, name)[i]
    return verdicts
