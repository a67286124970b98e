"""Multiscale surfaces: a bandwidth for each term, by backfitting one-term local regressions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import status
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner, cost
from geogwen.engine.passes.fits import fit_global
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.protocol import Description, Estimates
from geogwen.engine.surfaces.search import Search
from geogwen.engine.surfaces.term import Freedom, Scale, Smoother

MAX_SWEEPS = 500
EXACT_ERRORS = 600  # Up to this many rows standard errors are exact; beyond, from random probes.
_PROBES = 192
_SEARCH_ROUNDS = 6
_SELECTION_SWEEPS = 8  # Then the zeros are frozen: a hard threshold could flip forever.


@dataclass(frozen=True, eq=False)
class MultiscaleSurface:
    """Each coefficient is a local regression of that term's partial residual."""

    rows: Rows
    model: Model
    scales: tuple[Scale, ...]  # the intercept's first
    centre: np.ndarray  # (p,): subtracted from the covariates, so that their origin has no effect
    partials: np.ndarray  # (p + 1, rows)
    noise: float

    @property
    def description(self) -> Description:
        bandwidths = tuple(scale.bandwidth for scale in self.scales)
        return Description(
            None, bandwidths, float(any(scale.linear for scale in self.scales)), False
        )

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
        codes[np.isnan(beta[:, 0])] = status.TOO_FEW_ROWS
        return _blank(*x.shape)._replace(coefficients=beta, eta=eta, radius=radius, status=codes)

    def assess(self, places: Places, x: np.ndarray, runner: Runner) -> tuple[Estimates, float]:
        variances, trace = self._uncertainty(places, runner)
        found = self.estimate(places, x, runner)
        return found._replace(variances=variances[places.of_rows()]), trace

    def local_means(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        points: np.ndarray,
        radii: np.ndarray,
        runner: Runner,
    ) -> np.ndarray:
        """Return Σw·values / Σw·mass (points, c) at the narrowest of the terms' bandwidths."""
        varying = [scale.bandwidth for scale in self.scales if np.isfinite(scale.bandwidth)]
        if not varying:
            return np.tile(values.sum(axis=0) / mass.sum(), (len(points), 1))
        smoother = Smoother(self.rows, self.model, runner)
        return smoother.means(mass, values, min(varying), points, (False,))[0][:, 0]

    def left_out(self, rows: Rows, runner: Runner) -> Estimates:
        """Return each row's prediction when every term leaves its location out.

        The other rows' partial residuals stay as they are, so this is an approximation.
        """
        smoother, places = Smoother(self.rows, self.model, runner), self.rows.places
        eta = np.zeros(self.rows.n)
        for x, partial, scale in self._terms():
            beta = smoother.left_out(x, partial, scale.bandwidth, (scale[1:],), places, self.noise)
            eta += x * np.repeat(beta[0][0], places.counts)
        return _blank(*rows.x.shape)._replace(eta=eta)

    def local_models(self) -> None:
        return None

    def around(self, models: None) -> "MultiscaleSurface":
        return self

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
        }

    def _uncertainty(self, places: Places, runner: Runner) -> tuple[np.ndarray, float]:
        """Return the coefficients' variances (places, p + 1) for σ² = 1, and the hat's trace.

        With its zeros fixed the fit is linear in the response, so fitting each unit vector gives
        both exactly, and fitting random signs estimates them. Either goes a few columns at a time.
        """
        rows, smoother = self.rows, Smoother(self.rows, self.model, runner)
        columns, own = _columns(rows, self.centre), rows.places.points
        kept = [smoother.coefficient(*term, own, self.noise)[0] != 0 for term in self._terms()]
        exact = rows.n <= EXACT_ERRORS
        total, random = rows.n if exact else _PROBES, np.random.default_rng(0)
        width = int(np.clip(2e7 / (rows.n * len(columns)), 8, 64))
        variances, trace = np.zeros((len(places.points), len(columns))), 0.0
        for start in runner.each("Finding standard errors", range(0, total, width)):
            count = min(width, total - start)
            probes = np.eye(rows.n, count, -start) if exact else _signs(random, rows.n, count)
            probes /= np.sqrt(rows.prior)[:, None] * (1 if exact else np.sqrt(total))
            parts = np.zeros((len(columns), rows.n, count))
            _settle(smoother, columns, self.scales, kept, probes, parts, 1e-6 if exact else 3e-3)
            residual = probes - parts.sum(axis=0)
            trace += float((rows.prior @ (probes * (probes - residual))).sum())
            intercept = np.zeros((len(places.points), count))
            for j, (x, scale) in enumerate(zip(columns, self.scales, strict=True)):
                beta = smoother.slopes(x, residual + parts[j], scale, places.points)
                variances[:, j] += (beta**2).sum(axis=1) if j else 0
                intercept += np.nan_to_num(beta) * (-self.centre[j - 1] if j else 1)
            variances[:, 0] += (intercept**2).sum(axis=1)
        return variances, trace

    def _terms(self) -> list[tuple[np.ndarray, np.ndarray, Scale]]:
        return list(zip(_columns(self.rows, self.centre), self.partials, self.scales, strict=True))


class Backfit(NamedTuple):
    surface: MultiscaleSurface
    searches: list[Search | None]  # each term's last
    converged: bool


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
            beta = smoother.coefficient(x, partial, scales[j], rows.places.points, noise)[0]
            kept[j] = beta != 0
            parts[j] = x * np.repeat(np.nan_to_num(beta), rows.places.counts)
            residual = partial - parts[j]
        after = np.array([scale.bandwidth for scale in scales])
        steady = np.allclose(before, after, rtol=0.12, equal_nan=True)
        searching = searching and not steady and sweep + 1 < _SEARCH_ROUNDS
    y = rows.y[:, None]
    converged = _settle(smoother, columns, tuple(scales), kept, y, parts[:, :, None], 1e-7)
    partials = rows.y - parts.sum(axis=0) + parts
    surface = MultiscaleSurface(rows, model, tuple(scales), centre, partials, noise)
    return Backfit(surface, searches, converged)


def _settle(
    smoother: Smoother,
    columns: np.ndarray,
    scales: tuple[Scale, ...],
    kept: list[np.ndarray],
    responses: np.ndarray,
    parts: np.ndarray,
    tolerance: float,
) -> bool:
    """Backfit responses (rows, c) into parts (p + 1, rows, c). Say whether that converged."""
    places = smoother.rows.places
    residual = responses - parts.sum(axis=0)
    size = np.sum((responses - responses.mean(axis=0)) ** 2)
    for _ in range(MAX_SWEEPS):
        change = 0.0
        for j, x in enumerate(columns):
            if np.isnan(scales[j].bandwidth):
                continue
            beta = smoother.slopes(x, residual + parts[j], scales[j], places.points)
            beta[~kept[j] | np.isnan(beta[:, 0])] = 0
            step = x[:, None] * np.repeat(beta, places.counts, axis=0) - parts[j]
            parts[j] += step
            residual -= step
            change += float(np.einsum("ij,ij->", step, step))
        if not change > tolerance**2 * size or not change < 1e12 * size:
            return change <= tolerance**2 * size
    return False


def _blank(rows: int, p: int) -> Estimates:
    shapes = 2 * [(rows, p + 1)] + 6 * [(rows,)]
    return Estimates(*(np.full(shape, np.nan) for shape in shapes))


def _columns(rows: Rows, centre: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones(rows.n), (rows.x - centre).T])


def _signs(random: np.random.Generator, *shape: int) -> np.ndarray:
    return 2.0 * random.integers(0, 2, shape) - 1
