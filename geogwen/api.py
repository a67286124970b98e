"""The front door: `fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from numbers import Integral
from os import PathLike
from typing import Any

import pandas as pd

from geogwen.engine.host import collection_paused, on_one_blas_thread
from geogwen.errors import InputError
from geogwen.files.layers import as_layer
from geogwen.files.side_layers import read_ways
from geogwen.fitting.steps import fit_layer
from geogwen.geo.space import as_crs
from geogwen.prepare.combinations import check_combination
from geogwen.prepare.formula import quote
from geogwen.prepare.observations import observe
from geogwen.prepare.options import name_list, resolve
from geogwen.prepare.times import split_time
from geogwen.result import Result

Bandwidth = float | str


@on_one_blas_thread
def fit(
    data: pd.DataFrame | str | PathLike[str],
    formula: str | None = None,
    *,
    y: str | None = None,
    x: Sequence[str] | None = None,
    method: str = "gwen",
    family: str = "gaussian",
    trials: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
    bandwidth: Bandwidth | Sequence[Bandwidth] | Mapping[str, Bandwidth] | None = None,
    bandwidth_type: str = "neighbors",
    kernel: str = "bisquare",
    criterion: str = "auto",
    local_linear: bool | float | str = "auto",
    tuning: str = "auto",
    alpha: float | str = "auto",
    refit: bool | str = "auto",
    dispersion: float | str = "auto",
    errors: str = "auto",
    nonlinear: bool | str = "auto",
    robust: bool = False,
    time: str | None = None,
    time_bandwidth: float | str | timedelta | None = None,
    multiscale: bool = False,
    constant: Sequence[str] | None = None,
    crs: Any = None,
    distance: str = "auto",
    barriers: Any = None,
    network: Any = None,
    location: str | Sequence[str] = "centroid",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a regression at each place, and select the terms that matter there.

    Parameters
    ----------
    data : GeoDataFrame, DataFrame or path
        The places and their attributes. For a file that needs options, call `geogwen.read` first.
    formula : str, optional
        Such as ``"logit(poverty) ~ graduate + log(density) + state"``.
    y, x : str and list of str, optional
        The response column and the covariate columns, in place of a formula.
    method : {"gwen", "gwal", "lagr", "gwl", "gwr"}
        Adaptive elastic net, adaptive lasso, grouped selection on the locally linear design, the
        plain lasso, or no selection.
    family : {"gaussian", "binomial", "poisson", "tweedie", "gamma"}
        For measurements; for 0/1, successes or shares; for counts; for amounts that can be 0; or
        for amounts above 0. The default allows for overdispersion in each.
    trials, exposure, weights : str, optional
        The columns with the binomial trials, the exposure of counts or amounts (not its
        logarithm), and each row's weight.
    bandwidth : number, str, list or dict, optional
        Searched for by default. A length such as ``"50 km"`` is a fixed distance. A list holds
        candidates. With ``multiscale=True``, a list or dict gives one for each term. Giving it
        asks for the published method, unless you add ``tuning="refit_bic"``.
    bandwidth_type : {"neighbors", "distance", "share", "residual"}
        What a plain number as `bandwidth` means.
    kernel : {"bisquare", "epanechnikov", "tricube", "boxcar", "gaussian", "exponential"}
        How the weights fall with distance.
    criterion : {"auto", "cv", "cv_abs", "scv", "gcv", "aicc"}
        The score of a bandwidth: by default "cv". It is "aicc" for "gwr", unless that has spatial
        errors, times, or counts with a dispersion.
    local_linear : bool, float or "auto"
        Let coefficients slope within a neighbourhood, which removes bias at edges. A number
        between 0 and 1 keeps about that share of each slope.
    tuning : {"auto", "refit_bic", "bic", "aic", "aicc", "jackknife"}
        How the terms are chosen at each place. "refit_bic", the default when the bandwidth is
        searched, first settles each term for the whole map. "bic" is the published method.
    alpha : float or "auto"
        The lasso's share of the elastic net. By default, 1 less the covariates' top correlation.
    refit : bool or "auto"
        Refit the selected terms without the penalty.
    dispersion : float, "local" or "auto"
        The noise level that selection assumes. Outside the default, use "local" for
        overdispersed counts.
    errors : {"auto", "spatial", "independent"}
        Whether nearby places share noise. "auto" lets the data decide with "refit_bic", and is
        "independent" otherwise, as for plain GWR or a given bandwidth.
    nonlinear : "auto" or False
        Whether to look for curves and for products of two terms, which would otherwise pass for
        differences between places. ``s(x)`` in the formula gives x a curve in any case. Plain GWR
        and the published method have neither.
    robust : bool
        Give outliers in the response less weight, or none.
    time : str, optional
        A column of years, numbers or dates. The coefficients may then change over time. If the
        column can be read in two ways, add its format: ``"sold=dmy"`` or ``"sold=mdy"``.
    time_bandwidth : number or str, optional
        How far a row's weight reaches in time: searched for by default. A number in the column's
        unit (days for dates), or a span such as ``"90 days"``. 0 fits each period alone.
    multiscale : bool
        Give each term that varies a bandwidth of its own.
    constant : list of str, optional
        Terms to hold at one value.
    crs : optional
        The CRS of data that has none, or of the two `location` columns.
    distance : {"auto", "planar", "great_circle"}
        By default, a projection that suits the data, or great circles over a continent or more.
    barriers, network : GeoDataFrame or path, optional
        Lines or polygons that cannot be crossed, such as a coast; or lines that must be followed,
        such as roads or rivers. Distance is then the shortest way. Any CRS will do.
    location : "centroid", "interior", or two column names
        The point that stands for each row.
    n_jobs : int, optional
        Threads to use: all cores by default.
    progress : bool, optional
        Show a bar on long work: by default in terminals and notebooks.

    Returns
    -------
    Result
        Tables on the input's index, with methods for maps, files, tests and prediction.

    Raises
    ------
    InputError
        If the data or an option cannot be used. The message gives the cause and the remedy.

    Examples
    --------
    >>> counties = geogwen.datasets.load_midwest()
    >>> result = geogwen.fit(counties, "logit(poverty) ~ hs_grad + graduate + log(density)")
    >>> print(result.summary())
    """
    given = dict(locals())
    for name in ("data", "formula", "y", "x", "crs", "barriers", "network", "n_jobs", "progress"):
        del given[name]
    options = resolve(given)
    check_combination(options, given)
    text = formula_text(formula, y, x)
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs={n_jobs!r} must be a number of threads, or -1 for all cores.")
    layer = as_layer(data, crs=crs, location=options.location)
    time, time_format = split_time(options.time, layer.columns)
    options = replace(options, time=time)
    ways = read_ways(barriers, network, layer.crs)
    with collection_paused():  # Moving the shapes makes an object for each.
        observations = observe(layer, text, options, crs, time_format, ways)
    if crs is not None:
        options = replace(options, crs=as_crs(crs).srs)
    return Result(fit_layer(observations, options, n_jobs, progress))


def formula_text(formula: object, y: object, x: object) -> str:
    if isinstance(formula, str) and y is None and x is None:
        return formula
    if formula is not None or y is None or x is None:
        raise InputError(
            'Give either a formula, such as "poverty ~ income + metro", or both y= and x=.'
        )
    response, terms = name_list("y", y), name_list("x", x)
    if len(response) != 1:
        raise InputError("y= takes one column name, and x= a list of names.")
    return f"{quote(response[0])} ~ {' + '.join(map(quote, terms)) or 1}"
