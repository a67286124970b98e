"""The model that the tests rest on."""

from dataclasses import replace

from geogwen.engine.surfaces.protocol import Surface
from geogwen.fitting.choosing import choose_surface, held_terms, local_model
from geogwen.fitting.outcome import Fit


def tested_surface(fit: Fit) -> Surface:
    """Return the fit's own surface, if its terms share a neighbourhood.

    A multiscale fit takes up clustered noise in its intercept. Its tests allow for the same noise
    through a model with one bandwidth, spatial errors as needed, and the same constant terms.
    """
    if fit.surface.local_models():
        return fit.surface
    if "tested" not in fit.memo:
        options = replace(
            fit.options,
            method="gwal",
            tuning="refit_bic",
            errors="auto",
            criterion="cv",
            bandwidth=None,
            bandwidth_type="neighbors",
            kernel="bisquare",
            local_linear=[False, 0.5],
        )
        constant = [j - 1 for j in held_terms(fit.data, options) if j]
        model = local_model(fit.data, options)
        fit.memo["tested"] = choose_surface(fit.data.rows, model, options, fit.runner(), constant)[
            0
        ]
    return fit.memo["tested"]
