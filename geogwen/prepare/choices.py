"""The names that options take. `geogwen --help` reads them, so nothing is imported here."""

CHOICES = {
    "method": ("gwen", "gwal", "lagr", "gwl", "gwr"),
    "family": ("gaussian", "binomial", "poisson", "tweedie", "gamma"),
    "bandwidth_type": ("neighbors", "distance", "share", "residual"),
    "kernel": ("bisquare", "epanechnikov", "tricube", "boxcar", "gaussian", "exponential"),
    "criterion": ("auto", "cv", "cv_abs", "scv", "gcv", "aicc"),
    "tuning": ("auto", "bic", "aic", "aicc", "jackknife", "refit_bic"),
    "errors": ("auto", "spatial", "independent"),
    "distance": ("auto", "planar", "great_circle"),
}

# Families that people ask for by the start of another name, and the one that does their job.
_OTHER_NAMES = {
    ("zeroinfl", "zi", "hurdle", "delta", "compound", "twopart"): (
        'For counts with many zeros, use family="poisson": it finds how clumped they are. For '
        'amounts with many zeros, use family="tweedie".'
    ),
    ("neg", "nb", "quasipoisson"): (
        'Use family="poisson". It is negative binomial wherever the counts call for that.'
    ),
    ("betabin", "quasibinomial"): (
        'Use family="binomial", with any totals as trials=. It allows for overdispersion itself.'
    ),
    ("beta", "ordbeta", "fraction"): (
        'Use family="binomial" with no trials=. It takes shares from 0 to 1, ends included.'
    ),
}


def family_advice(given: object) -> str:
    """Return which family does the job of one that is asked for by another name, or ""."""
    name = "".join(filter(str.isalpha, str(given).casefold()))
    remedies = (remedy for starts, remedy in _OTHER_NAMES.items() if name.startswith(starts))
    return next((f"There is no family {given!r}. {remedy}" for remedy in remedies), "")
