"""The names that options take. `geogwen --help` reads them, so nothing is imported here."""

CHOICES = {
    "method": ("gwen", "gwal", "lagr", "gwl", "gwr"),
    "family": ("gaussian", "binomial", "poisson"),
    "bandwidth_type": ("neighbors", "distance", "share", "residual"),
    "kernel": ("bisquare", "epanechnikov", "tricube", "boxcar", "gaussian", "exponential"),
    "criterion": ("auto", "cv", "cv_abs", "scv", "gcv", "aicc"),
    "tuning": ("auto", "bic", "aic", "aicc", "jackknife", "refit_bic"),
    "errors": ("auto", "spatial", "independent"),
    "distance": ("auto", "planar", "great_circle"),
}
