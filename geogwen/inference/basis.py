"""The model that the tests rest on."""

from dataclasses import replace

from geogwen.engine.surfaces.protocol import Surface
from geogwen.fitting.choosing import held_terms
from geogwen.fitting.outcome import Fit
from geogwen.fitting.surface import choose_surface, local_model, reference_options
from geogwen.inference.change import without_change


def tested_surface(fit: Fit) -> Surface:
    """Return the fit's own surface, if its terms share a neighbourhood.

    A multiscale fit takes up clustered noise in its intercept. Its tests allow for the same noise
    through a model with one bandwidth, spatial errors as needed, and the same constant terms.
    A fit that changes over time is tested on all rows at once, less the whole map's change.
    """
    if fit.surface.local_models():
        return fit.surface
    if "tested" not in fit.memo:
        options, rows = replace(reference_options(fit.options), time=None), fit.data.rows
        if fit.changes:
            rows, options = (
                without_change(fit),
                replace(options, family="gaussian", dispersion=None),
            )
        constant = [j - 1 for j in held_terms(fit.data, options) if j]
        model = local_model(fit.data, options)
        fit.memo["tested"] = choose_surface(rows, model, options, fit.runner(), constant)[0]
    return fit.memo["tested"]
