"""The simpler models that a fit is set beside: one regression, with or without spatial errors."""

from dataclasses import replace

import numpy as np

from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import Remainder, Whitening, global_fit
from geogwen.engine.surfaces.whitened import mean_level
from geogwen.engine.surfaces.whitening import whiten_about_one_regression
from geogwen.prepare.options import Options


def plain_gwr(options: Options) -> Options:
    # Overdispersed counts, or a place's several rows, would mislead the AICc.
    criterion = "aicc" if options.family == "gaussian" and not options.time else "cv"
    return replace(
        options,
        method="gwr",
        tuning="bic",
        alpha=1.0,
        refit=True,
        errors="independent",
        criterion=criterion,
        bandwidth=None,
        local_linear=[False],
        time=None,
        time_bandwidth=None,
        multiscale=False,
        constant=[],
    )


def predict_global(rows: Rows, family: str, x: np.ndarray) -> np.ndarray:
    beta = np.nan_to_num(fit_global(rows, family).coefficients[0, 0, 0])
    return beta[0] + x @ beta[1:]


def predict_kriged(
    rows: Rows, model: Model, places: Places, x: np.ndarray, runner: Runner
) -> np.ndarray:
    """Return the linear predictor of one regression with spatial errors of its own."""
    whitening, eta = whiten_about_one_regression(rows, model, runner), np.empty(len(x))
    remainder = whitening.at(places, x[places.order], runner)
    eta[places.order] = _with_kriging(whitening, model.family, remainder)
    return eta


def left_out_kriged(whitening: Whitening, family: str, runner: Runner) -> np.ndarray:
    """Return the same for each of its rows, without the row's place."""
    places, p = whitening.source.places, whitening.rows.x.shape[1]
    remainder = whitening.left_out(np.arange(len(places.points)), np.ones(p, bool), runner)
    shift = np.einsum("ij,ij->i", places.to_rows(remainder.targets.shifts), remainder.targets.x)
    return _with_kriging(whitening, family, remainder) + shift


def _with_kriging(whitening: Whitening, family: str, remainder: Remainder) -> np.ndarray:
    targets, beta = remainder.targets, global_fit(whitening.rows).coefficients
    level = np.repeat(mean_level(family, whitening, remainder), np.diff(targets.starts))
    return level + beta[0] * targets.ones + targets.x @ beta[1:]
