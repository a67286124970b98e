"""Standard multiscale GWR, by backfitting one-term local regressions.

Its selection serves only the fits that releases up to 0.3 stored. New ones use `blocks.py`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from geogwen.engine import status
from geogwen.engine.families import GAUSSIAN
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.glm import fit_global
from geogwen.engine.regression import row_products
from geogwen.engine.surfaces.base import Assessment, Description, Estimates, Surface
from geogwen.engine.surfaces.multiscale.backfitting import Backfitter
from geogwen.engine.surfaces.multiscale.term import Scale, ScaleOptions, Smoother
from geogwen.engine.surfaces.search import Search

EXACT_ERRORS = 600  # Up to this many rows standard errors are exact; beyond, from random probes.
_PROBES = 192  # Each standard error is then off by about 5%.
_FOLDS = 10
_RECHOOSE = 1_000  # Up to this many rows, choosing the scales flatters a fit, so each fold does it.
_SEARCH_ROUNDS = 6
_SELECTION_SWEEPS = 8  # Then the zeros are frozen: a hard threshold could flip forever.


@dataclass(frozen=True, eq=False)
class StandardSurface(Surface):
    """Each coefficient is a local regression of that term's partial residual."""

    rows: Rows  # for counts and proportions, the working rows
    model: Model
    scales: tuple[Scale, ...]  # the intercept's first
    centre: np.ndarray  # (p,): subtracted from the covariates, so that their origin has no effect
    partials: np.ndarray  # (p + 1, rows)
    dispersion: float
    options: tuple[ScaleOptions, ...]  # what the scales were chosen from, if that is known
    criterion: str
    status: int  # that holds for every estimate

    @property
    def description(self) -> Description:
        bandwidths, linear, _ = zip(*self.scales, strict=True)
        return Description(None, float(any(linear)), bandwidths)

    def _fitter(self, runner: Runner, weights: Any = 1.0) -> Backfitter:
        rows = self.rows.changed(weight=self.rows.weight * weights)
        smoother, columns = Smoother(rows, self.model, runner), _columns(rows, self.centre)
        return Backfitter(smoother, columns, list(self.scales), self.dispersion)

    def _parts(self, fitter: Backfitter) -> np.ndarray:
        """Return each term's part (p + 1, rows) of the fit. The fitter learns where they are 0."""
        return np.array([fitter.select(*term) for term in enumerate(self.partials)])

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, variances: bool = False
    ) -> Estimates:
        fitter = self._fitter(runner)
        found = [fitter.coefficient(*term, places.points) for term in enumerate(self.partials)]
        beta, radii = np.transpose(found, (1, 2, 0))[:, places.of_rows()]
        known = np.nan_to_num(beta[:, 1:])
        eta = beta[:, 0] + np.where(known != 0, known * (x - self.centre), 0).sum(axis=1)
        beta[:, 0] -= known @ self.centre
        codes = np.maximum(np.isnan(beta).any(axis=1) * status.NOT_ESTIMABLE, self.status)
        codes[np.isnan(beta[:, 0])] = status.TOO_FEW_ROWS
        blank = Estimates.blank(*x.shape)
        return blank._replace(coefficients=beta, eta=eta, radius=radii.min(axis=1), status=codes)

    def assess(self, places: Places, x: np.ndarray, runner: Runner) -> Assessment:
        variances, leverage = self._uncertainty(places.points, runner)
        final = not self.model.family.is_gaussian
        found = self.estimate(places, x, runner)
        found.variances[:] = variances[places.of_rows()] * (self.dispersion if final else 1)
        return Assessment(found, leverage, final)

    def local_means(
        self, values: np.ndarray, places: Places, radii: np.ndarray, runner: Runner
    ) -> np.ndarray:
        """They are at the narrowest of the terms' bandwidths."""
        varying = [scale.bandwidth for scale in self.scales if np.isfinite(scale.bandwidth)]
        if not varying:
            return np.tile(values[:, 1:].sum(axis=0) / values[:, 0].sum(), (len(radii), 1))
        smoother = Smoother(self.rows, self.model, runner)
        return smoother.smooth(values, min(varying), places.points).means[:, 0]

    def left_out(self, runner: Runner) -> Estimates:
        """Fit again without each tenth of the places in turn."""
        rows, eta, start = self.rows, np.zeros(self.rows.n), self._parts(self._fitter(runner))
        # Neighbours in tree order go to different folds, so no fold leaves a hole in the map.
        fold = rows.places.to_rows(np.arange(len(rows.places.points)) % _FOLDS)
        # Neither scales nor zeros may remember the rows left out.
        searches = 2 * [self.options] if self.options and rows.n <= _RECHOOSE else []
        for number in runner.each("Cross-validating", range(_FOLDS)):
            fitter, parts = self._fitter(runner, fold != number), start.copy()
            for first in ([], searches):
                for options in [*first, (), (), ()]:
                    fitter.select_all(parts, options, self.criterion)
                fitter.settle(rows.y[:, None], parts[:, :, None], 1e-3)
            eta[fold == number] = parts.sum(axis=0)[fold == number]
        return Estimates.blank(*rows.x.shape)._replace(eta=eta)

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        start = self._parts(self._fitter(runner))
        counts = np.zeros((len(places.points), self.rows.p + 1))
        for draw in draws:
            fitter, parts = self._fitter(runner, draw), start.copy()
            for _ in range(2):
                fitter.select_all(parts)
            for j, left in enumerate(self.rows.y - parts.sum(axis=0) + parts):
                if np.isfinite(self.scales[j].bandwidth):
                    counts[:, j] += np.abs(fitter.coefficient(j, left, places.points)[0]) > 0
                else:  # Constant or absent, by the price that chose between the two.
                    x, weight = fitter.columns[j], fitter.rows.weight
                    gain = (weight @ (x * left)) ** 2 / (weight @ x**2)
                    counts[:, j] += gain > self.dispersion * np.log(self.rows.n)
        return counts[:, 1:]

    def _uncertainty(self, points: np.ndarray, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients' variances (points, p + 1) for σ² = 1, and the leverages.

        With its zeros fixed the fit is linear in the response, so fitting each unit vector gives
        both exactly, and fitting random signs estimates them. Either goes a few columns at a time.
        """
        fitter, (n, q) = self._fitter(runner), self.partials.T.shape
        self._parts(fitter)
        exact = n <= EXACT_ERRORS
        total, width = n if exact else _PROBES, int(np.clip(2e7 / (n * q), 8, 64))
        variances, leverage = np.zeros((len(points), q)), np.zeros(n)
        signs = partial(np.random.default_rng(0).choice, [-1.0, 1.0])
        for start in runner.each("Finding standard errors", range(0, total, width)):
            count = min(width, total - start)
            probes = np.eye(n, count, -start) if exact else signs((n, count))
            probes /= np.sqrt(self.rows.weight * (1 if exact else total))[:, None]
            parts, intercept = np.zeros((q, n, count)), 0.0
            fitter.settle(probes, parts, 1e-6 if exact else 3e-3)
            residual = probes - parts.sum(axis=0)
            for j, (x, scale) in enumerate(zip(fitter.columns, self.scales, strict=True)):
                beta = fitter.smoother.slopes(x, residual + parts[j], scale, points)
                variances[:, j] += (beta**2).sum(axis=1) if j else 0
                intercept += np.nan_to_num(beta) * (-self.centre[j - 1] if j else 1)
            variances[:, 0] += np.square(intercept).sum(axis=1)
            leverage += self.rows.weight * row_products(probes, probes - residual)
        return variances, leverage


def backfit(
    rows: Rows, model: Model, options: tuple[ScaleOptions, ...], criterion: str, runner: Runner
) -> tuple[StandardSurface, list[Search | None], list[int]]:
    """Choose each term's scale and fit them all, starting from the global model.

    Also return each term's last search, and the terms that did not converge.
    """
    # An intercept that is held constant is the value at x = 0, so then the origin must stay.
    centre = rows.x.mean(axis=0) * (options[0].bounds is not None)
    start = np.nan_to_num(fit_global(rows, GAUSSIAN).coefficients)
    start[0] += start[1:] @ centre
    columns, scales = _columns(rows, centre), [Scale(0.0)] * len(start)
    fitter = Backfitter(Smoother(rows, model, runner), columns, scales, model.dispersion)
    parts, searching = columns * start[:, None], True
    for sweep in runner.each("Fitting each term at its own scale", range(_SELECTION_SWEEPS)):
        before = [scale.bandwidth for scale in scales]
        fitter.select_all(parts, options if searching else (), criterion)
        after = [scale.bandwidth for scale in scales]
        steady = np.allclose(before, after, rtol=0.12, equal_nan=True)
        searching = searching and not steady and sweep + 1 < _SEARCH_ROUNDS
    unsettled = fitter.settle(rows.y[:, None], parts[:, :, None], 1e-7)
    fitted = tuple(scales), centre, rows.y - parts.sum(axis=0) + parts, fitter.dispersion
    code = status.NOT_CONVERGED if unsettled else status.OK
    surface = StandardSurface(rows, model, *fitted, options, criterion, code)
    return surface, fitter.searches, unsettled


def _columns(rows: Rows, centre: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones(rows.n), (rows.x - centre).T])
