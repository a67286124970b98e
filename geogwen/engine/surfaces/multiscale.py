"""Standard multiscale GWR, by backfitting one-term local regressions.

Its selection serves only the fits that releases up to 0.3 stored. New ones use `blocks.py`.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import status
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner, cost
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.backfitting import Backfitter
from geogwen.engine.surfaces.protocol import Assessment, Change, Description, Estimates
from geogwen.engine.surfaces.search import Search
from geogwen.engine.surfaces.term import Freedom, Scale, Smoother
from geogwen.engine.surfaces.working import saved_rows

EXACT_ERRORS = 600  # Up to this many rows standard errors are exact; beyond, from random probes.
_PROBES = 192
_FOLDS = 10
_RECHOOSE = 1_000  # Up to this many rows, choosing the scales flatters a fit, so each fold does it.
_SEARCH_ROUNDS = 6
_SELECTION_SWEEPS = 8  # Then the zeros are frozen: a hard threshold could flip forever.


@dataclass(frozen=True, eq=False)
class MultiscaleSurface:
    """Each coefficient is a local regression of that term's partial residual."""

    rows: Rows  # for counts and proportions, the working rows
    model: Model
    scales: tuple[Scale, ...]  # the intercept's first
    centre: np.ndarray  # (p,): subtracted from the covariates, so that their origin has no effect
    partials: np.ndarray  # (p + 1, rows)
    noise: float
    doubt: int = status.OK  # a status that holds for every estimate
    freedoms: tuple[Freedom, ...] = ()  # what the scales were chosen from, if that is known
    criterion: str = "cv"

    @property
    def description(self) -> Description:
        bandwidths = tuple(scale.bandwidth for scale in self.scales)
        return Description(None, bandwidths, float(any(scale.linear for scale in self.scales)))

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, *, variances: bool = False
    ) -> Estimates:
        smoother, place = Smoother(self.rows, self.model, runner), places.of_rows()
        parts = [
            smoother.coefficient(column, partial, scale, places.points, self.noise)
            for column, partial, scale in self._terms()
        ]
        beta = np.column_stack([part[0] for part in parts])[place]
        radius = np.min([part[1] for part in parts], axis=0)[place]
        known = np.nan_to_num(beta[:, 1:])
        eta = beta[:, 0] + np.where(known != 0, known * (x - self.centre), 0).sum(axis=1)
        beta[:, 0] -= known @ self.centre
        codes = np.where(np.isnan(beta).any(axis=1), status.NOT_ESTIMABLE, status.OK)
        codes = np.maximum(codes, self.doubt)
        codes[np.isnan(beta[:, 0])] = status.TOO_FEW_ROWS
        return Estimates.blank(*x.shape)._replace(
            coefficients=beta, eta=eta, radius=radius, status=codes
        )

    def assess(self, places: Places, x: np.ndarray, runner: Runner) -> Assessment:
        variances, leverage = self._uncertainty(places, runner)
        counts = self.model.family != "gaussian"
        variances = variances[places.of_rows()] * (self.noise if counts else 1)
        found = self.estimate(places, x, runner)._replace(variances=variances)
        return Assessment(found, 0, leverage, counts)

    def local_means(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        places: Places,
        radii: np.ndarray,
        runner: Runner,
    ) -> np.ndarray:
        """Return Σw·values / Σw·mass (points, c) at the narrowest of the terms' bandwidths."""
        points = places.points
        varying = [scale.bandwidth for scale in self.scales if np.isfinite(scale.bandwidth)]
        if not varying:
            return np.tile(values.sum(axis=0) / mass.sum(), (len(points), 1))
        smoother = Smoother(self.rows, self.model, runner)
        return smoother.means(mass, values, min(varying), points, (False,))[0][:, 0]

    def left_out(self, rows: Rows, runner: Runner) -> Estimates:
        """Fit again without each tenth of the places in turn."""
        places, eta = self.rows.places, np.zeros(self.rows.n)
        # Neighbours in tree order go to different folds, so no fold leaves a hole in the map.
        fold = np.repeat(np.arange(len(places.points)) % _FOLDS, places.counts)
        start = self._parts()
        for number in runner.each("Cross-validating", range(_FOLDS)):
            fitter, parts = self._reweighted(1.0 * (fold != number), runner), start.copy()
            for last in (False, True):  # Neither scales nor zeros may remember the rows left out.
                if last and self.rows.n <= _RECHOOSE:
                    for _ in range(2):
                        fitter.rechoose(parts, self.freedoms, self.criterion, self.noise)
                kept = fitter.reselect(parts, self.noise, 3)
                fitter.settle(kept, self.rows.y[:, None], parts[:, :, None], 1e-3)
            eta[fold == number] = parts.sum(axis=0)[fold == number]
        return Estimates.blank(*rows.x.shape)._replace(eta=eta)

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        return np.sum([self._selected(draw, places.points, runner) for draw in draws], axis=0)

    def _selected(self, weights: np.ndarray, points: np.ndarray, runner: Runner) -> np.ndarray:
        fitter, parts = self._reweighted(weights, runner), self._parts()
        fitter.reselect(parts, self.noise, 2)
        rows, selected = fitter.smoother.rows, []
        partials = rows.y - parts.sum(axis=0) + parts
        for x, partial, scale in list(zip(fitter.columns, partials, self.scales, strict=True))[1:]:
            if np.isfinite(scale.bandwidth):
                beta = fitter.smoother.coefficient(x, partial, scale, points, self.noise)[0]
            else:  # Constant or absent, by the price that chose between the two.
                gain = (rows.prior @ (x * partial)) ** 2 / (rows.prior @ x**2)
                beta = np.full(len(points), gain > self.noise * np.log(rows.n))
            selected.append(np.abs(beta) > 0)
        return np.array(selected, bool).reshape(-1, len(points)).T

    def _reweighted(self, weights: np.ndarray, runner: Runner) -> Backfitter:
        smoother = Smoother(self.rows.changed(prior=self.rows.prior * weights), self.model, runner)
        return Backfitter(smoother, _columns(self.rows, self.centre), list(self.scales))

    def _parts(self) -> np.ndarray:
        """Return each term's part (p + 1, rows) of the fit."""
        fitter = self._reweighted(np.ones(self.rows.n), Runner.serial())
        return np.array(
            [fitter.select(j, part, self.noise)[0] for j, part in enumerate(self.partials)]
        )

    def local_models(self) -> None:
        return None

    def remodelled(self, change: Change) -> "MultiscaleSurface":
        return self

    def at_whitened_rows(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        raise TypeError("A multiscale surface has no whitened rows.")

    def state(self) -> dict[str, Any]:
        # In the layer's order, so that a file does not depend on how the engine sorts rows.
        partials = self.partials[:, np.argsort(self.rows.source)]
        scales = [[scale.bandwidth, scale.linear, scale.sparse] for scale in self.scales]
        return {
            "kind": "multiscale",
            "scales": scales,
            "centre": self.centre,
            "partials": partials,
            "noise": self.noise,
            "working": saved_rows(self.rows, self.model.family),
            "status": self.doubt,
            "criterion": self.criterion,
            "choices": [
                {
                    "span": span and list(span),
                    "forms": forms,
                    "constant": constant,
                    "absent": absent,
                }
                for span, forms, constant, absent in self.freedoms
            ],
        }

    def _uncertainty(self, places: Places, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients' variances (places, p + 1) for σ² = 1, and the leverages.

        With its zeros fixed the fit is linear in the response, so fitting each unit vector gives
        both exactly, and fitting random signs estimates them. Either goes a few columns at a time.
        """
        rows, smoother = self.rows, Smoother(self.rows, self.model, runner)
        columns, own = _columns(rows, self.centre), rows.places.points
        kept = [smoother.coefficient(*term, own, self.noise)[0] != 0 for term in self._terms()]
        exact = rows.n <= EXACT_ERRORS
        total, random = rows.n if exact else _PROBES, np.random.default_rng(0)
        width = int(np.clip(2e7 / (rows.n * len(columns)), 8, 64))
        variances, leverage = np.zeros((len(places.points), len(columns))), np.zeros(rows.n)
        fitter = Backfitter(smoother, columns, list(self.scales))

        def draw(start: int) -> np.ndarray:
            count = min(width, total - start)
            probes = np.eye(rows.n, count, -start) if exact else _signs(random, rows.n, count)
            return probes / (np.sqrt(rows.prior)[:, None] * (1 if exact else np.sqrt(total)))

        def fit(probes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._probe(fitter, kept, probes, places.points, 1e-6 if exact else 3e-3)

        # Three at a time, where memory allows: one's sums go on beside the other's passes.
        small = 3 * width * rows.n * len(columns) <= 2e7
        together = 3 if small and runner.threads > 1 and not runner.client else 1
        starts = range(0, total, width)
        with ThreadPoolExecutor(together) as pool:
            for first in runner.each("Finding standard errors", range(0, len(starts), together)):
                batches = map(draw, starts[first : first + together])
                for squares, own_parts in (pool.map if together > 1 else map)(fit, batches):
                    variances += squares
                    leverage += own_parts
        return variances, leverage

    def _probe(
        self,
        fitter: Backfitter,
        kept: list[np.ndarray],
        probes: np.ndarray,
        points: np.ndarray,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit some responses (rows, c), and return what they add to the variances and leverages."""
        parts = np.zeros((len(fitter.columns), *probes.shape))
        fitter.settle(kept, probes, parts, tolerance)
        residual = probes - parts.sum(axis=0)
        squares, intercept = np.empty((len(points), len(parts))), 0.0
        for j, (x, scale) in enumerate(zip(fitter.columns, self.scales, strict=True)):
            beta = fitter.smoother.slopes(x, residual + parts[j], scale, points)
            squares[:, j] = (beta**2).sum(axis=1)
            intercept += np.nan_to_num(beta) * (-self.centre[j - 1] if j else 1)
        squares[:, 0] = np.square(intercept).sum(axis=1)
        return squares, self.rows.prior * (probes * (probes - residual)).sum(axis=1)

    def _terms(self) -> list[tuple[np.ndarray, np.ndarray, Scale]]:
        return list(zip(_columns(self.rows, self.centre), self.partials, self.scales, strict=True))


class Backfit(NamedTuple):
    surface: MultiscaleSurface
    searches: list[Search | None]  # each term's last
    unsettled: list[int]  # the coefficients that did not converge


def backfit(
    rows: Rows, model: Model, freedoms: list[Freedom], criterion: str, runner: Runner
) -> Backfit:
    """Choose each term's scale and fit them all, starting from the global model."""
    # An intercept that is held constant is the value at x = 0, so then the origin must stay.
    centre = rows.x.mean(axis=0) * (freedoms[0].span is not None)
    columns, smoother = _columns(rows, centre), Smoother(rows, model, runner)
    start = np.nan_to_num(fit_global(rows, "gaussian").coefficients[0, 0, 0])
    start[0] += start[1:] @ centre
    parts = columns * start[:, None]
    residual = rows.y - parts.sum(axis=0)
    scales: list[Scale] = [Scale(0.0)] * len(columns)
    searches: list[Search | None] = [None] * len(columns)
    kept = [np.ones(len(rows.places.points), bool)] * len(columns)
    fitter = Backfitter(smoother, columns, scales)
    searching, one_sweep = True, len(columns) * cost(len(rows.places.points), 50)
    for sweep in range(_SELECTION_SWEEPS):
        runner.expect(one_sweep * (40 * searching + 60))
        before = np.array([scale.bandwidth for scale in scales])
        for j, x in enumerate(columns):
            floor = 1e-12 * float(rows.y.var())
            noise = model.dispersion or max(float(rows.prior @ residual**2) / rows.n, floor)
            partial = residual + parts[j]
            if searching:
                scales[j], searches[j] = smoother.choose(x, partial, freedoms[j], criterion, noise)
            parts[j], kept[j] = fitter.select(j, partial, noise)
            residual = partial - parts[j]
        after = np.array([scale.bandwidth for scale in scales])
        steady = np.allclose(before, after, rtol=0.12, equal_nan=True)
        searching = searching and not steady and sweep + 1 < _SEARCH_ROUNDS
    unsettled = fitter.settle(kept, rows.y[:, None], parts[:, :, None], 1e-7)
    partials = rows.y - parts.sum(axis=0) + parts
    doubt = status.NOT_CONVERGED if unsettled else status.OK
    surface = MultiscaleSurface(
        rows, model, tuple(scales), centre, partials, noise, doubt, tuple(freedoms), criterion
    )
    return Backfit(surface, searches, unsettled)


def _columns(rows: Rows, centre: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones(rows.n), (rows.x - centre).T])


def _signs(random: np.random.Generator, *shape: int) -> np.ndarray:
    return 2.0 * random.integers(0, 2, shape) - 1
