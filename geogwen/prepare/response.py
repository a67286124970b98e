"""Whether a response suits its family, and what it says of that family."""

from functools import partial

import numpy as np
import pandas as pd

from geogwen.engine.families import FAMILIES, Family, Gaussian, Shares
from geogwen.errors import InputError, refuse_rows
from geogwen.prepare.options import Options

# So many values beyond twice the median show that 0 is a floor. If the response were free to go
# below it, as a temperature is, about as many would be negative.
_SKEWED_ROWS = 10


def family_of(options: Options, y: np.ndarray, is_default: bool) -> Family:
    """Return the family that was named, for the response y of the fitted rows."""
    family = FAMILIES[options.family]
    if family.is_gaussian and is_default:
        is_pressed = y.min() == 0 or (y > 2 * np.median(y)).sum() >= _SKEWED_ROWS
        return Gaussian(fitted=True, never_negative=bool(y.min() >= 0 and is_pressed))
    return Shares() if _is_shares(options, y).any() else family


def _is_shares(options: Options, y: np.ndarray) -> np.ndarray:
    return np.asarray((options.family == "binomial" and not options.trials) & (y > 0) & (y < 1))


def check_response(
    layer: pd.DataFrame, name: str, y: np.ndarray, size: np.ndarray, options: Options
) -> None:
    family, refuse = FAMILIES[options.family], partial(refuse_rows, layer.index)
    response = f"The response, {name!r},"
    remedy = (
        f"With family={family.name!r} it cannot be. If that is a code for no data, declare it with "
        'na= or --na. If the values are real, use family="gaussian".'
    )
    refuse(y < family.limits[0], f"{response} is negative", remedy.replace("'", '"'))
    if family.name == "gamma":
        remedy = (
            'family="gamma" is for amounts above 0. For amounts with zeros, use family="tweedie".'
        )
        refuse((y == 0) & (size != 0), f"{response} is 0", remedy)
    if options.trials:
        fault = f"There are more successes ({name!r}) than trials ({options.trials!r})"
        refuse(y > size, fault, "Check that the two columns are not swapped.")
        if np.nanmax(y, initial=0) <= 1 < np.nanmax(size, initial=0) and (y % 1 > 0).any():
            raise InputError(
                f"{response} looks like shares, but with trials= it must count the successes. "
                f"Write I({name} * {options.trials}) as the response."
            )
    elif options.exposure:
        fault = f"There are cases ({name!r}), but the exposure, {options.exposure!r}, is 0 or less"
        refuse((y > 0) & (size == 0), fault, "Correct it, or make it missing.")
    elif family.size == "trials":
        remedy = (
            f"For percentages, write I({name} / 100) as the response. For counts of successes, "
            'name the column of trials with trials=. For other counts use family="poisson", and '
            'for amounts family="tweedie".'
        )
        refuse(y > 1, f"{response} is not 0 or 1, or a share between them,", remedy)
        if not options.selector.guarded:
            remedy = (
                "Only the default method fits shares with no totals. Name the totals with trials=, "
                'or use a method that selects, with tuning="refit_bic".'
            )
            refuse(_is_shares(options, y), f"{response} is not 0 or 1", remedy)
        elif options.dispersion not in (None, 1):
            remedy = "The dispersion of shares is always estimated. Leave out dispersion=."
            refuse(_is_shares(options, y), f"{response} is a share", remedy)
