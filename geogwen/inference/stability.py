"""How often each term is selected at each place when the data are resampled."""

import numpy as np
import pandas as pd

from geogwen.engine.local.plan import Targets
from geogwen.engine.neighbors.tree import group
from geogwen.engine.passes.fits import fit_local
from geogwen.engine.passes.windows import window
from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import is_selected
from geogwen.fitting.reading import expand
from geogwen.prepare.options import check_count


def stability(fit: Fit, n_boot: int, seed: int | None) -> pd.DataFrame:
    check_count("n_boot", n_boot, 1)
    surface, runner = fit.local_models("stability()"), fit.runner()
    if fit.options.method == "gwr":
        raise InputError('method="gwr" keeps every term, so fit with a method that selects.')
    rows, random = surface.rows, np.random.default_rng(seed)
    estimated = np.isfinite(fit.tables.coefficients[:, 0])
    places = group(fit.data.coords[estimated])
    where = window(rows, surface.model, surface.bandwidth, places.points, runner)
    targets = Targets.of(
        places.points, np.zeros_like(places.starts), np.empty((0, rows.x.shape[1]))
    )
    counts = np.zeros((len(places.points), rows.x.shape[1]))
    for _ in runner.each("Resampling", range(n_boot)):
        # The Bayesian bootstrap: no location gets weight 0, so no neighbourhood runs short.
        draw = np.repeat(random.exponential(size=len(rows.places.points)), rows.places.counts)
        resampled = rows.changed(prior=rows.prior * draw)
        out = fit_local(resampled, surface.model, where, targets, runner, linear=(surface.linear,))
        counts += is_selected(out.coefficients[0, :, 0])
    for j in sorted(surface.held):
        counts = np.insert(counts, j, n_boot, axis=1)
    shares = expand(counts[places.of_rows()] / n_boot, estimated)
    return pd.DataFrame(shares, index=fit.data.layer.index, columns=fit.names[1:])
