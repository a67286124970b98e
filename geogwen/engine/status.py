"""The codes of the ``status`` column. The numbers are public and never change."""

import numpy as np

OK = 0
IMPUTED = 1
NOT_ESTIMABLE = 2
CONSTANT_REFIT = 3
ONE_OUTCOME = 4
SEPARATION = 5
NOT_CONVERGED = 6
MISSING_COVARIATE = 7
TOO_FEW_ROWS = 8
FAR_FROM_DATA = 9
NO_LOCATION = 10
EXTRAPOLATED = 11
BEYOND_COVARIATES = 12
STRANDED = 13
STRANDED_AT = np.nan, np.nan, 0.0  # Its coordinates. Those of a row with no location are all NaN.

MEANINGS = {
    IMPUTED: "the response is missing, or the weight or size is 0, so the row is only predicted",
    NOT_ESTIMABLE: "a term is constant or collinear nearby, so it has no estimate there",
    CONSTANT_REFIT: "too few rows nearby for the locally linear refit, so the constant one is used",
    ONE_OUTCOME: "the response has one value only nearby, so no term can explain it",
    SEPARATION: "the terms predict the outcome perfectly nearby, so the estimates are shrunk",
    NOT_CONVERGED: "the fit did not converge",
    MISSING_COVARIATE: "a covariate, size, weight or time is missing, so the row is not fitted",
    TOO_FEW_ROWS: "too few rows nearby for any estimate",
    FAR_FROM_DATA: "the place or time is too far from all data for an estimate",
    NO_LOCATION: "the geometry is missing or empty",
    EXTRAPOLATED: "an estimate rests on extrapolation from the rim of the neighbourhood or the "
    "nearest time, or on a term that hardly varies nearby, so it may be far off",
    BEYOND_COVARIATES: "a term is far outside its range in the fitted rows, so the fitted value is "
    "a guess",
    STRANDED: "the place is inside a barrier or off the network, or no way joins it to the data",
}
_DOUBTS = EXTRAPOLATED, BEYOND_COVARIATES


def of_unplaced(coords: np.ndarray) -> np.ndarray:
    """Return why rows have no coordinates (rows, 3)."""
    return np.where(np.isnan(coords[:, 2]), NO_LOCATION, STRANDED)


def gravest(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the code to report where two apply: the higher, but 11 and 12 rank under 2."""
    ranks = [
        np.where(np.isin(codes, _DOUBTS), IMPUTED + codes / 100, codes) for codes in (first, second)
    ]
    return np.where(ranks[0] >= ranks[1], first, second)
