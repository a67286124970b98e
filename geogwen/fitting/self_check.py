"""A fit's check of itself: does it add up, and does it predict as well as one regression?"""

import numpy as np

from geogwen.engine.surfaces.one_regression import is_one_regression
from geogwen.engine.surfaces.overall import global_left_out
from geogwen.engine.surfaces.search import Search
from geogwen.fitting.gaps import Errors
from geogwen.fitting.outcome import Fit
from geogwen.fitting.response_checks import response_doubts

# Ratios of totals that no sound fit comes near. One that balancing has mended may be larger.
_FAR, _FAR_IF_MENDED = 1.25, 1.5
_WORSE = 0.1  # A smaller loss to one regression is no cause for alarm, however sure it is.
_LOOK = 'Look at plot("calibration").'


def doubts(fit: Fit, search: Search | None) -> list[str]:
    """Return a sentence or two for each check that the fit fails."""
    return [*response_doubts(fit), *_of_total(fit), *_of_predictions(fit, search)]


def _of_total(fit: Fit) -> list[str]:
    rows, family, mean = fit.data.rows, fit.family, fit.tables.mean[fit.data.positions]
    if family.balance:
        mean = family.mean(family.link(mean) - family.balance)
    mass = rows.mass * np.isfinite(mean)
    # Measurements can add up to 0, so the gap is set against their sizes.
    ratio = 1 + mass @ np.nan_to_num(mean - rows.y) / max(mass @ np.abs(rows.y), 1e-300)
    far = _FAR_IF_MENDED if family.balance else _FAR
    if 1 / far <= ratio <= far:
        return []
    fault = f"The fitted values add up to {ratio:.3g} times the observed total."
    if family.balance:
        fault = (
            f"The model's own total was {ratio:.3g} times the observed one. The fitted values were "
            "moved to agree with it."
        )
    return [
        f"{fault} So large a gap means that the model does not suit these data, or that a few "
        f"extreme rows sway it. {_LOOK}"
    ]


def _of_predictions(fit: Fit, search: Search | None) -> list[str]:
    """Plain GWR and the published method fit what they are asked to, and are not judged."""
    if not fit.verdicts or is_one_regression(fit.surface):
        return []
    rows, family, mass = fit.data.rows, fit.family.plain(), fit.data.rows.mass / fit.overdispersion
    # A search's errors spare a pass over all rows. With times, they are those of what lasts.
    if search and search.scored and (family.is_gaussian or not fit.options.time):
        (at, errors), rows = (
            search.scored,
            fit.surface.whitening.source if fit.options.time else rows,
        )
        own = np.full(rows.n, np.nan)
        own[at] = errors
        rows = rows.take(np.isin(np.arange(rows.n), at))
        own, mass = own[rows.index], mass[rows.index]
    else:
        own = fit.left_out_deviances / fit.overdispersion
    rival = mass * family.deviance(rows.y, family.mean(global_left_out(rows, family)))
    gap = Errors(rows.places, {"own": own, "rival": rival}).gap("own", "rival")
    if not (gap.share > _WORSE and gap.lower > 0):
        return []
    return [
        f"On places that were left out, this model has {1 + gap.share:.3g} times the error of one "
        "regression for the whole map. So its maps and predictions are doubtful, and "
        f"global_model() is the safer answer. {_LOOK}"
    ]
