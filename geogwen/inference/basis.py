"""The model that the verdicts come from."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from geogwen.engine.surfaces.change import DRAWS, SEED, Changed, middles_of, stretches_of
from geogwen.engine.surfaces.lasting import changes_of_all
from geogwen.engine.surfaces.protocol import Surface
from geogwen.engine.surfaces.search import SAMPLE
from geogwen.engine.surfaces.verdicts import Verdicts
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import shares_selected
from geogwen.fitting.surface import choose_surface, default_options, find_lasting, local_model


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
        runner, places = fit.runner(), fit.places.sample(SAMPLE)
        surface, _, verdicts = choose_surface(
            fit.data, local_model(fit.data, options), options, runner
        )
        x, places = (
            fit.data.rows.x[places.order],
            places._replace(order=np.arange(len(places.order))),
        )
        shares = shares_selected(surface.estimate(places, x, runner).coefficients)
        fit.memo["basis"] = Basis(surface, cast(Verdicts, verdicts), shares)
    return cast(Basis, fit.memo["basis"])


def changes(fit: Fit, n_boot: int = DRAWS, seed: int | None = SEED) -> Changed:
    """Return the test of change over time, with each stretch's mean coefficients."""
    if fit.changes and (n_boot, seed) == (DRAWS, SEED):  # The fit has it all.
        rows, verdicts = fit.data.rows, basis(fit).verdicts
        stretch, beta = stretches_of(rows), fit.tables.coefficients[fit.data.positions, 1:]
        values = pd.DataFrame(beta).groupby(stretch).mean().to_numpy()
        return Changed(verdicts.p_changing, verdicts.p_shifting, middles_of(rows, stretch), values)
    if "stretches" not in fit.memo:
        options = default_options(fit.options)
        lasting = find_lasting(fit.data, local_model(fit.data, options), options, fit.runner())
        fit.memo["stretches"] = lasting.stretches, lasting.levels.timely
    stretches, timely = fit.memo["stretches"]
    return changes_of_all(stretches, timely, n_boot, seed)
