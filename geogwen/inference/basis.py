"""The model that the verdicts come from."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from geogwen.engine import defaults
from geogwen.engine.noise.uneven import evened
from geogwen.engine.noise.whitening import whiten
from geogwen.engine.surfaces.base import Surface
from geogwen.engine.surfaces.time.change import Changed, find_changes, middles_of, stretches_of
from geogwen.engine.whole_map.mixed import MixedModel, fit_mixed
from geogwen.engine.whole_map.shapes import with_bases
from geogwen.engine.whole_map.verdicts import Verdicts
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import shares_selected
from geogwen.fitting.over_time import choose_surface, lasting_part
from geogwen.fitting.task import Task, default_options


class Basis(NamedTuple):
    surface: Surface
    verdicts: Verdicts
    shares: np.ndarray  # (p,): of the surface's places that select each term


def basis(fit: Fit) -> Basis:
    """Return the fit itself if it obeys the whole-map test, or else the default fit of its data."""
    if fit.verdicts:
        return Basis(fit.surface, fit.verdicts, shares_selected(fit.tables.coefficients))
    if "basis" not in fit.memo:
        options = replace(default_options(fit.options), time_bandwidth=fit.span)
        runner, places = fit.runner(), fit.places.sample(defaults.SEARCH_PLACES)
        chosen = choose_surface(Task(fit.data, options, runner))
        found = chosen.surface.estimate(places.in_order(), fit.data.rows.x[places.order], runner)
        shares, verdicts = shares_selected(found.coefficients), cast(Verdicts, chosen.verdicts)
        fit.memo["basis"] = Basis(chosen.surface, verdicts, shares)
    return cast(Basis, fit.memo["basis"])


def whole_map(fit: Fit) -> MixedModel:
    """Return the whole-map model that obeys the verdicts. A loaded fit makes it again."""
    if fit.whole_map is None and "whole map" not in fit.memo:
        (surface, verdicts, _), runner = basis(fit), fit.runner()
        found, nonlinear = surface.whitening, surface.description.nonlinear
        rows, source = fit.data.rows, found.source
        bases = with_bases(rows, nonlinear.shapes).x[:, rows.p :]
        wide = source.with_columns(source.x.T, bases.T, source.y + nonlinear(rows.x))
        found = replace(whiten(wide, found.noise, runner), shapes=nonlinear.shapes)
        more, cases = source.p - rows.p, fit.family.cases(rows.y)  # A panel has its places' means.
        sums = evened(found, fit.data.terms.hierarchy.extended(more), cases, runner).sums
        present = np.r_[
            True, verdicts.present() | (verdicts.changing() & fit.changes), [True] * more
        ]
        fit.memo["whole map"] = fit_mixed(
            sums, present, np.r_[True, verdicts.local(), [False] * more]
        )
    return fit.whole_map or cast(MixedModel, fit.memo["whole map"])


def changes(fit: Fit, n_boot: int = defaults.DRAWS, seed: int | None = defaults.SEED) -> Changed:
    """Return the test of change over time, with each stretch's mean coefficients."""
    if fit.changes and (n_boot, seed) == (defaults.DRAWS, defaults.SEED):  # The fit has it all.
        rows, verdicts = fit.data.rows, basis(fit).verdicts
        stretch, beta = stretches_of(rows), fit.tables.coefficients[fit.data.positions, 1:]
        values = pd.DataFrame(beta).groupby(stretch).mean().to_numpy()
        return Changed(verdicts.p_changing, verdicts.p_shifting, middles_of(rows, stretch), values)
    if "stretches" not in fit.memo:
        lasting = lasting_part(Task(fit.data, default_options(fit.options), fit.runner()))
        fit.memo["stretches"] = lasting.stretches, lasting.time_only
    stretches, time_only = fit.memo["stretches"]
    return find_changes(stretches, time_only, n_boot, seed)
