"""One regression for the whole map, with the errors of the fit."""

import numpy as np
import pandas as pd
from scipy import special

from geogwen.engine.local import families
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.surfaces.noise import Whitening, global_fit
from geogwen.engine.surfaces.protocol import Surface
from geogwen.fitting.outcome import Fit
from geogwen.fitting.tables import OVERDISPERSED


def global_model(fit: Fit) -> pd.DataFrame:
    rows, gaussian = fit.data.rows, fit.options.family == "gaussian"
    freedom = rows.n - len(fit.names)
    solve = _generalised if fit.errors == "spatial" else _independent
    estimates, variances, squares = solve(fit)
    dispersion = squares / freedom
    if not gaussian and fit.options.dispersion is not None:
        # The fit's own allowance for overdispersion must not be lost here.
        allowed = (
            fit.surface.description.whitened and dispersion > OVERDISPERSED * fit.options.dispersion
        )
        if fit.errors == "spatial":
            dispersion = 1.0
        elif not allowed:
            dispersion = fit.options.dispersion
    errors = np.sqrt(variances * dispersion)
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimates / errors
    p = 2 * (special.stdtr(freedom, -np.abs(t)) if gaussian else special.ndtr(-np.abs(t)))
    columns = {"estimate": estimates, "std_error": errors, "t": t, "p": p}
    return pd.DataFrame(columns, pd.Index(fit.names, name="term"))


def _independent(fit: Fit) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the estimates, their variances for a dispersion of 1, and the Pearson sum."""
    rows, family = fit.data.rows, fit.options.family
    out = fit_global(rows, family, variances=True)
    mean = families.mean(family, out.predictions[0, :, 0])
    squares = rows.mass @ ((rows.y - mean) ** 2 / families.variance(family, mean))
    return out.coefficients[0, 0, 0], out.coefficients[0, 0, 1], float(squares)


def whitened(surface: Surface, runner: Runner) -> Whitening:
    """Return all the Gaussian rows of a surface, whitened together for its noise."""
    layout = Layout.of(surface.rows.places, surface.rows.tree.sphere)
    return Whitening.of(surface.rows, layout, surface.description.noise, runner)


def _generalised(fit: Fit) -> tuple[np.ndarray, np.ndarray, float]:
    whitening = whitened(fit.surface, fit.runner())
    _, inverse, estimates, residuals = global_fit(whitening.rows)
    at_origin, variances = np.append(1, -whitening.centre[:-1]), np.diag(inverse).copy()
    estimates[0], variances[0] = (
        at_origin @ estimates + whitening.centre[-1],
        at_origin @ inverse @ at_origin,
    )
    return estimates, variances, float(residuals @ residuals)
