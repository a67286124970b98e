"""How often each term is selected at each place when the data are resampled."""

import numpy as np
import pandas as pd

from geogwen.engine.host import on_one_blas_thread
from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.fitting.reading import as_needed, expand
from geogwen.prepare.options import check_count

_ROOM = 10_000_000  # Weights that are drawn at once.


@on_one_blas_thread
def stability(fit: Fit, n_boot: int, seed: int | None) -> pd.DataFrame:
    check_count("n_boot", n_boot, 1)
    if not fit.options.selector.selects:
        raise InputError('method="gwr" keeps every term, so fit with a method that selects.')
    rows, runner, random = fit.data.rows, fit.runner(), np.random.default_rng(seed)
    estimated = np.isfinite(fit.tables.coefficients[:, 0])
    places = as_needed(fit.data.spots, fit.surface).take(estimated).places()
    counts = np.zeros((len(places.points), rows.x.shape[1]))
    at_once = int(np.clip(_ROOM // rows.n, 1, 200))
    for first in runner.each("Resampling", range(0, n_boot, at_once)):
        # The Bayesian bootstrap: no location gets weight 0, so no neighbourhood runs short.
        draws = random.exponential(size=(min(at_once, n_boot - first), len(rows.places.points)))
        counts += fit.surface.reselect(draws.repeat(rows.places.counts, axis=1), places, runner)
    shares = expand(counts[places.of_rows()] / n_boot, estimated)
    return pd.DataFrame(shares, index=fit.data.layer.index, columns=fit.names[1:])
