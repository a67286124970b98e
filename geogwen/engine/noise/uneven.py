"""Rows made ready for the whole-map test, which needs noise that is about even."""

from dataclasses import replace

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.noise.whitening import Whitening, whiten
from geogwen.engine.passes import Runner
from geogwen.engine.whole_map.hierarchy import Hierarchy
from geogwen.engine.whole_map.mixed import MixedModel, fit_mixed
from geogwen.engine.whole_map.sums import ROUNDING, CellSums, sum_cells
from geogwen.engine.whole_map.verdicts import Evened


def evened(
    whitening: Whitening,
    hierarchy: Hierarchy,
    cases: int | None,
    runner: Runner,
) -> Evened:
    """Return the sums with less weight on noisy rows. `cases` are as in `Family.cases`.

    Among working rows, noisy ones do not count for less, since they are those with events.
    """
    widths = whitening.widths
    model = fit_mixed(sum_cells(whitening.rows, hierarchy, cases, widths))
    if cases is not None:
        return Evened(_steadied(model))
    sums, source, squares = model.sums, whitening.source, model.residuals**2
    found = replace(sums, weights=1 / _by_cell(sums, squares))
    noise = _by_covariates(model, source.x)
    shares = noise[:, None] * (sums.table[:, 1:-1] * np.sqrt(found.weights)[:, None]) ** 2
    swayed = shares.sum(axis=0) ** 2 < defaults.FEWEST_EFFECTIVE_ROWS * (shares**2).sum(axis=0)
    if not (np.ptp(noise) and swayed.any()):
        return Evened(found)
    # Before the filter, or it would pass a noisy row's error to its neighbours.
    rows = whiten(source.weighted(source.mass / noise), whitening.noise, runner).rows
    sums, weights = sum_cells(rows, hierarchy, cases, widths), 1 / _by_cell(sums, squares / noise)
    return Evened(found, replace(sums, weights=weights, is_uneven=True), swayed)


def _steadied(model: MixedModel) -> CellSums:
    """Return the sums of working rows with a σ² of at least 1, unless they clearly show less.

    That is their σ² in theory. Skewed rows often show too little by chance, and the tests would
    then be too eager.
    """
    sums, squares = model.sums, model.residuals**2
    error = np.linalg.norm(sums.totals(squares - squares.mean())) / sums.rows.n
    shown = np.inf if sums.is_scarce else model.dispersion + 2 * error
    least = min(sums.transform[-1, -1] ** 2, shown)
    return replace(sums, least=max(float(least), ROUNDING))


def _by_cell(sums: CellSums, squares: np.ndarray) -> np.ndarray:
    """Return the noise (rows,) around each row's cell, over the average."""
    nearby, shares = sums.rows.layout.cells.nearby, squares / max(squares.mean(), ROUNDING)
    noise = nearby @ sums.totals(shares) + defaults.AVERAGE_ROWS
    noise /= nearby @ sums.totals(np.ones(len(shares))) + defaults.AVERAGE_ROWS
    return _floored(noise)[sums.rows.cell]


def _by_covariates(model: MixedModel, x: np.ndarray) -> np.ndarray:
    """Return each row's noise (rows,) over the median, from its covariates and its mean.

    It is a gamma regression of the squared studentised residuals, with terms added by the BIC.
    """
    sums, n = model.sums, len(x)
    leverages = model.predict(sums.table[:, :-1], sums.bases)[1]
    room = 1 - np.minimum(leverages, defaults.MOST_LEVERAGE)
    squares = model.residuals**2 / room
    if not squares.mean() > ROUNDING:
        return np.ones(n)
    means = model.theta[sums.by_coefficient[:, 0]] @ sums.to_units.T
    slopes = np.append(means[1:], (model.theta * sums.units)[sums.by_coefficient.size :])
    features = np.vstack([x.T[: len(means) - 1], x @ slopes])
    features -= np.median(features, axis=1, keepdims=True)
    features = np.arcsinh(
        features / np.maximum(np.abs(features).mean(axis=1, keepdims=True), 1e-300)
    )
    features = np.vstack([features, features**2])
    features -= features.mean(axis=1, keepdims=True)
    kept, logs = np.empty((0, n)), np.zeros(n)

    def excess() -> np.ndarray:
        ratios = squares * np.exp(-logs)
        return np.asarray(ratios / ratios.mean() - 1)

    for _ in range(defaults.NOISE_TERMS):
        left, lengths = excess(), np.einsum("ij,ij->i", features, features)
        tests = (features @ left) ** 2 / (np.maximum(lengths, 1e-6 * n) * np.mean(left**2))
        if not tests.max() > np.log(n * len(features)) + defaults.NOISE_MARGIN:
            break
        if not len(kept):  # A pattern can fit a very noisy row, which then shows only if left out.
            squares /= room
        kept = np.vstack([kept, features[tests.argmax()] / np.sqrt(lengths[tests.argmax()])])
        features -= np.outer(features @ kept[-1], kept[-1])
        for _ in range(8):  # Fisher scoring, in steps that a wild row cannot make too long.
            step = kept @ excess() @ kept
            logs += step / max(1, np.abs(step).max() / 1.5)
    return _floored(np.exp(logs - np.median(logs)))


def _floored(noise: np.ndarray) -> np.ndarray:
    return defaults.LEAST_NOISE + (1 - defaults.LEAST_NOISE) * noise
