"""One regression for the whole map, with the errors of the fit."""

import numpy as np
import pandas as pd
from scipy import special

from geogwen.engine.noise.whitening import whiten
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.surfaces.base import Surface
from geogwen.engine.surfaces.overall import overall
from geogwen.fitting.outcome import Fit
from geogwen.fitting.tables import OVERDISPERSED


def global_model(fit: Fit) -> pd.DataFrame:
    family, given, chosen = fit.family, fit.options.dispersion, fit.surface.description
    spatial = fit.errors == "spatial"

    def dispersion(estimate: float) -> float:
        if family.is_gaussian or given is None:
            return estimate
        if spatial:
            return 1.0
        if family.estimates_scale:
            return estimate
        # The fit's own allowance for overdispersion must not be lost here.
        return estimate if chosen.whitened and estimate > OVERDISPERSED * given else given

    rows, noise = (fit.surface.rows, chosen.noise) if spatial else (fit.data.rows, None)
    estimates, errors, freedom = overall(rows, family, noise, dispersion)
    if not family.is_gaussian:  # A normal test, but for a term that counts periods.
        freedom = np.where(freedom == freedom.max(), np.inf, freedom)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimates / errors
    p = 2 * special.stdtr(freedom, -np.abs(t))
    columns = {"estimate": estimates, "std_error": errors, "t": t, "p": p}
    return pd.DataFrame(columns, pd.Index(fit.names, name="term"))


def whitened(surface: Surface, runner: Runner) -> Rows:
    """Return all the Gaussian rows of a surface, whitened together for its noise."""
    return whiten(surface.rows, surface.description.noise, runner).rows
