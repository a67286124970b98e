"""The whole-map test for rows with times: all periods are judged together."""

import numpy as np

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.surfaces.change import Stretches, find_changes, without_change
from geogwen.engine.surfaces.hierarchy import Hierarchy
from geogwen.engine.surfaces.passing import take_off
from geogwen.engine.surfaces.periods import Timing
from geogwen.engine.surfaces.verdicts import LEVEL, Verdicts, settle, with_parts
from geogwen.engine.surfaces.whitening import whiten


def settle_in_time(pooled: Timing, hierarchy: Hierarchy, errors: str, runner: Runner) -> Verdicts:
    """Test all rows at once, less the whole map's change and the noise of single times."""
    stretches = Stretches.of(pooled.source or pooled.rows, pooled.noise.extra, runner)
    rows = without_change(stretches)
    if pooled.passing.is_spatial:
        take_off(rows, rows.mass, pooled.passing._replace(extra=0.0), np.nan, runner)
    verdicts = settle(whiten(rows, Model(tuning="refit_bic"), errors, runner), hierarchy)
    p_changing = with_parts(find_changes(stretches).p_values, hierarchy)
    verdicts = verdicts._replace(p_changing=p_changing)
    # A pattern that moves can average out over time, so a term that changes is tested in each.
    doubtful = verdicts.changing() & ~verdicts.local()
    for whitening in stretches.whitenings if doubtful.any() else []:
        own = settle(whitening, hierarchy)
        p_varying = own.p_varying * len(stretches.whitenings)
        clearer = doubtful & (p_varying <= LEVEL) & (p_varying < verdicts.p_varying)
        verdicts = verdicts._replace(
            p_nonzero=np.where(
                clearer, np.minimum(p_varying, verdicts.p_nonzero), verdicts.p_nonzero
            ),
            p_varying=np.where(clearer, p_varying, verdicts.p_varying),
            precision=np.where(clearer, own.precision, verdicts.precision),
            usual=np.where(clearer, own.usual, verdicts.usual),
        )
    return verdicts
