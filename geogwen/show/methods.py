"""The methods paragraph of a report, its references, and the call that repeats the fit."""

import geogwen
from geogwen.engine.surfaces.one_regression import is_one_regression
from geogwen.fitting.outcome import Fit
from geogwen.fitting.settings import settings
from geogwen.inference.structure import any_findings
from geogwen.show.captions import family_name
from geogwen.show.labels import Labels
from geogwen.show.summary import CRITERIA, facts, within_places
from geogwen.show.text import listed
from geogwen.show.ways import distance_methods

# By how the paragraph cites them.
REFERENCES = {
    "Benjamini and Hochberg, 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false "
    "discovery rate. Journal of the Royal Statistical Society B 57.",
    "Brooks, 2012\u20132014": "Brooks, W. (2012\u20132014). Work on local variable selection in "
    "varying-coefficient models, University of Wisconsin\u2013Madison.",
    "Brunsdon and others, 1996": "Brunsdon, C., Fotheringham, A. S. and Charlton, M. (1996). "
    "Geographically weighted regression. Geographical Analysis 28.",
    "Eilers and Marx, 1996": "Eilers, P. H. C. and Marx, B. D. (1996). Flexible smoothing with "
    "B-splines and penalties. Statistical Science 11.",
    "Fotheringham and others, 2017": "Fotheringham, A. S., Yang, W. and Kang, W. (2017). "
    "Multiscale geographically weighted regression (MGWR). Annals of the American Association of "
    "Geographers 107.",
    "Hochberg, 1988": "Hochberg, Y. (1988). A sharper Bonferroni procedure for multiple tests of "
    "significance. Biometrika 75.",
    "Huang and others, 2010": "Huang, B., Wu, B. and Barry, M. (2010). Geographically and "
    "temporally weighted regression for modeling spatio-temporal variation in house prices. "
    "International Journal of Geographical Information Science 24.",
    "Lin, 1997": "Lin, X. (1997). Variance component testing in generalised linear models with "
    "random effects. Biometrika 84.",
    "Minka, 2001": "Minka, T. (2001). Expectation propagation for approximate Bayesian inference. "
    "Uncertainty in Artificial Intelligence 17.",
    "Mundlak, 1978": "Mundlak, Y. (1978). On the pooling of time series and cross section data. "
    "Econometrica 46.",
    "Murakami and others, 2017": "Murakami, D., Yoshida, T., Seya, H., Griffith, D. A. and "
    "Yamagata, Y. (2017). A Moran coefficient-based mixed effects approach to investigate "
    "spatially varying relationships. Spatial Statistics 19.",
    "Vecchia, 1988": "Vecchia, A. V. (1988). Estimation and model identification for continuous "
    "spatial processes. Journal of the Royal Statistical Society B 50.",
    "Wheeler, 2009": "Wheeler, D. C. (2009). Simultaneous coefficient penalization and model "
    "selection in geographically weighted regression. Environment and Planning A 41.",
    "Zou and Zhang, 2009": "Zou, H. and Zhang, H. H. (2009). On the adaptive elastic-net with a "
    "diverging number of parameters. Annals of Statistics 37.",
}
_PENALTIES = {
    "gwen": "the adaptive elastic net (Zou and Zhang, 2009; Brooks, 2012\u20132014)",
    "gwal": "the adaptive lasso (Brooks, 2012\u20132014)",
    "lagr": "the adaptive group lasso (Brooks, 2012\u20132014)",
    "gwl": "the lasso (Wheeler, 2009)",
}
_TUNINGS = {
    "refit_bic": "the local BIC of the refit",
    "bic": "the local BIC",
    "aic": "the local AIC",
    "aicc": "the local AICc",
    "jackknife": "the error on the place's own rows",
}


def methods(fit: Fit, labels: Labels) -> tuple[str, list[str]]:
    """Return a paragraph that describes this fit, and the works that it cites."""
    steps = [_model(fit, labels), _noise(fit), _curves(fit), _tests(fit), _selection(fit)]
    steps += [_neighbourhoods(fit), _time(fit, labels)]
    text = " ".join(sentence for step in steps for sentence in step)
    return text, [entry for cited, entry in REFERENCES.items() if cited in text]


def _model(fit: Fit, labels: Labels) -> list[str]:
    options, rows = fit.options, fit.data.rows
    link = {"logit": "logit", "log": "log link"}.get(fit.family.link.name)
    kind = f"{family_name(fit)} ({link}) " if link else ""
    sizes = [
        f"{labels.column(getattr(options, name))} as the {name}"
        for name in ("trials", "exposure", "weights")
        if getattr(options, name)
    ]
    sentences = [
        f"We modelled {labels.response} by {kind}geographically weighted "
        f"regression (Brunsdon and others, 1996), in geogwen {geogwen.__version__}"
        + (f", with {listed(sizes)}." if sizes else "."),
        f"The fit used {rows.n:,} of {len(fit.data.layer):,} rows, at "
        f"{len(rows.places.points):,} locations.",
        *distance_methods(fit),
    ]
    if not fit.family.is_gaussian and fit.surface.description.whitened:
        sentences.append(
            "The likelihood was approximated by expectation propagation (Minka, 2001)."
        )
    if fit.family.balance:
        sentences.append(
            "The intercept was then shifted so that the fitted total is the observed one."
        )
    if options.robust:
        sentences.append("Rows with outlying left-out residuals were given less weight, or none.")
    return sentences


def _noise(fit: Fit) -> list[str]:
    sentences = ["The errors were taken to be independent."]
    if fit.errors == "spatial":
        sentences = [
            "The errors had an exponential spatial covariance, estimated by Vecchia's "
            "approximation to the likelihood (Vecchia, 1988), and their kriged part was added to "
            "the intercept."
        ]
    if variance := facts(fit).get("Overdispersion"):
        sentences.append(f"The overdispersion was {variance}.")
    return sentences


def _curves(fit: Fit) -> list[str]:
    if not fit.verdicts or not (fit.options.nonlinear or fit.nonlinear):
        return []
    kind = "penalised splines (Eilers and Marx, 1996)"
    if not fit.options.nonlinear:
        return [f"The curves were {kind}."]
    products = sum(bool(shape.second) for shape in fit.nonlinear.shapes)
    return [
        f"Curves, as {kind}, and products of two terms competed with variation over the map, by "
        f"their Bayes factors. The model has {len(fit.nonlinear.parts) - products} curve(s) and "
        f"{products} such product(s)."
    ]


def _tests(fit: Fit) -> list[str]:
    if not any_findings(fit):
        return ["There were too few data to test the terms."]
    sentences = [
        "Each term was tested over the whole map, for any effect and for variation, in a mixed "
        "model with smooth random slopes (Murakami and others, 2017; Lin, 1997).",
        "The level was 5%, with Hochberg's procedure for the number of terms (Hochberg, 1988) and "
        "the false discovery rate for variation (Benjamini and Hochberg, 1995).",
        "Terms with no sign of an effect were set to 0, and those with no sign of variation were "
        "given one value."
        if fit.verdicts
        else "Those tests, and the intervals, come from geogwen's default model of the same data, "
        "and did not constrain the maps.",
    ]
    return sentences


def _selection(fit: Fit) -> list[str]:
    options, sentences = fit.options, []
    if options.constant:
        sentences.append(f"By choice, {listed(options.constant)} had one value over the map.")
    if fit.verdicts and not fit.verdicts.local().any():
        return [*sentences, "No slope varied over the map, so none was selected locally."]
    if options.method == "gwr":
        return [*sentences, "No term was selected locally."]
    scope = "the terms that vary" if fit.verdicts else "terms"
    if options.multiscale and not fit.verdicts:  # An earlier release stored it.
        return [*sentences, f"At each place, {scope} could be set to 0 by the local BIC."]
    refit = ", and refitted without that penalty" * options.refit
    refit += ", with each slope shrunk toward its mean over the map" * bool(fit.verdicts)
    return [
        *sentences,
        f"At each place, {scope} were selected by {_PENALTIES[options.method]}, tuned by "
        f"{_TUNINGS[options.tuning]}{refit}.",
    ]


def _neighbourhoods(fit: Fit) -> list[str]:
    options, chosen = fit.options, fit.surface.description
    form = "linear" if chosen.gradients else "constant"
    start = f"The local fits were locally {form}, with a {options.kernel} kernel and"
    if is_one_regression(fit.surface):
        sentences = ["Nothing was found to vary, so the fit is one regression for the whole map."]
    elif chosen.bandwidth is None:
        how = "as given" if options.bandwidth else f"chosen by {CRITERIA[options.criterion]}"
        sentences = [f"{start} a bandwidth for each term (Fotheringham and others, 2017), {how}."]
    else:
        sentences = [f"{start} a bandwidth of {facts(fit)['Bandwidth']}."]
    if options.method != "gwr" and any(
        one.verdict in ("varying", "regional") for one in any_findings(fit)
    ):
        sentences.append(
            "Local intervals come from a narrower, locally linear fit with no selection, and were "
            "widened to hold the mapped value."
        )
    return sentences


def _time(fit: Fit, labels: Labels) -> list[str]:
    if not fit.options.time:
        return []
    sentences = ["Each term's change over time was tested by a wild bootstrap of blocks of places."]
    local = "The local fits"
    if fit.verdicts:
        sentences.append("Terms with no sign of change were fitted to all times at once.")
        local = "The fits of the periods' levels, and of any other terms,"
    if within := within_places(fit, labels):
        sentences.append(
            f"Each place's mean of {within} was a covariate too, so that only changes within "
            "places decided that slope (Mundlak, 1978)."
        )
    if not fit.changes:
        return [*sentences, "All times were pooled."]
    if not fit.span:
        return [*sentences, f"{local} took each period alone."]
    return [
        *sentences,
        f"{local} weighted rows by their distance in time (Huang and others, 2010), with a "
        f"bandwidth of {fit.describe_span(fit.span)}.",
    ]


def repeating_call(fit: Fit) -> str:
    """Return the call that gives this fit again."""
    given = settings(fit)
    lines = [repr(given.pop("formula"))]
    for name in fit.data.space.settings:  # A layer goes by its name, as the data do.
        lines.append(f"{name}={name}")
        del given[name]
    lines += [
        f"{name}={_as_code(value)}"
        for name, value in given.items()
        if value not in (None, [], "auto")
    ]
    return "geogwen.fit(\n    " + ",\n    ".join(["layer", *lines]) + ",\n)"


def _as_code(value: object) -> str:
    return 'float("inf")' if value == float("inf") else repr(value)
