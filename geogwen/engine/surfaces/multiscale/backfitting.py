"""Backfitting: each term in turn becomes the local regression of what the others leave."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geogwen.engine.surfaces.multiscale.term import Scale, ScaleOptions, Smoother, by_local_bic
from geogwen.engine.surfaces.search import Search

MAX_SWEEPS = 500
_PLAIN_SWEEPS = 40  # If these do not settle it, the sweeps are extrapolated.
_MEMORY = 25  # From this many of the last ones, as far as `_ROOM` numbers hold them.
_ROOM = 30_000_000


@dataclass(eq=False)
class Backfitter:
    smoother: Smoother
    columns: np.ndarray  # (p + 1, rows)
    scales: list[Scale]
    dispersion: float  # 0 to estimate it anew before each term's selection

    def __post_init__(self) -> None:
        self.rows, q = self.smoother.rows, len(self.columns)
        self.kept = np.ones((q, len(self.rows.places.points)), bool)  # Where each term is not 0.
        self.searches: list[Search | None] = [None] * q
        self.estimates_dispersion = not self.dispersion

    def coefficient(self, j: int, partial: np.ndarray, points: np.ndarray) -> tuple[Any, Any]:
        """Return term j's coefficient after selection at each point, and the radius used."""
        x, scale = self.columns[j], self.scales[j]
        if not np.isfinite(scale.bandwidth):
            value = self.smoother.slopes(x, partial[:, None], scale, points)[:, 0] + 0.0
            return value, np.full(len(points), self.rows.extent)
        slopes, weight, near = self.smoother.local(
            x, partial, scale.bandwidth, points, scale.linear
        )
        beta = slopes[:, -1]
        if scale.sparse:
            beta = by_local_bic(beta, near.mass, weight, self.dispersion)
        return beta, near.radii

    def select(self, j: int, partial: np.ndarray) -> np.ndarray:
        """Refit term j with selection, and return its part (rows,) of the fit."""
        beta = self.coefficient(j, partial, self.rows.places.points)[0]
        self.kept[j] = beta != 0
        return self.columns[j] * self.rows.places.to_rows(np.nan_to_num(beta))

    def select_all(
        self, parts: np.ndarray, options: Sequence[ScaleOptions] = (), criterion: str = "cv"
    ) -> None:
        """Sweep once with selection, in `parts` (p + 1, rows). `options` renew the scales."""
        rows, residual = self.rows, self.rows.y - parts.sum(axis=0)
        for j, x in enumerate(self.columns):
            if self.estimates_dispersion:
                self.dispersion = max(rows.weight @ residual**2 / rows.n, 1e-12 * rows.y.var())
            partial = residual + parts[j]
            if options:
                chosen = self.smoother.choose(x, partial, options[j], criterion, self.dispersion)
                self.scales[j], self.searches[j] = chosen
            parts[j] = self.select(j, partial)
            residual = partial - parts[j]

    def settle(self, responses: np.ndarray, parts: np.ndarray, tolerance: float) -> list[int]:
        """Fit responses (rows, c) into parts (p + 1, rows, c), with the zeros frozen.

        Return the terms that did not settle. Terms that follow each other closely make plain
        sweeps crawl or swing, and Anderson's extrapolation then solves the same equations.
        """
        limit = tolerance**2 * np.sum((responses - responses.mean(axis=0)) ** 2)
        memory = int(np.clip(_ROOM // parts.size, 3, _MEMORY))
        ends: list[np.ndarray] = []
        steps: list[np.ndarray] = []
        for sweep in range(MAX_SWEEPS):
            before = parts.copy() if sweep >= _PLAIN_SWEEPS else None
            changes = self._sweep(responses, parts)
            if not changes.sum() > limit:
                return []
            if before is not None:
                ends, steps = [*ends[-memory:], parts.copy()], [*steps[-memory:], parts - before]
                parts[:] = _extrapolate(np.array(ends), np.array(steps))
            elif changes.sum() > 1e4 * limit / tolerance**2:  # It swings ever wider.
                parts[:] = 0
        return np.flatnonzero(changes >= 0.1 * changes.max()).tolist()

    def _sweep(self, responses: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Refit each term once, and return the squared change in each."""
        places, changes = self.rows.places, np.zeros(len(parts))
        residual = responses - parts.sum(axis=0)
        for j, x in enumerate(self.columns):
            residual += parts[j]
            beta = self.smoother.slopes(x, residual, self.scales[j], places.points)
            if (unknown := np.isnan(beta[:, :1])).any():
                beta = np.where(unknown, 0.0, beta)
            part = (x * places.to_rows(self.kept[j]))[:, None] * places.to_rows(beta)
            residual -= part
            parts[j] -= part
            changes[j], parts[j] = np.vdot(parts[j], parts[j]), part
        return changes


def _extrapolate(ends: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return, for each response, the mix of the last sweeps' ends whose steps cancel best."""
    count, responses = len(steps), steps.shape[-1]
    flat = np.ascontiguousarray(steps.reshape(count, -1, responses).transpose(2, 0, 1))
    gram = flat @ flat.transpose(0, 2, 1)
    ridge = 1e-12 * np.einsum("cii->c", gram)[:, None, None] + 1e-300
    mix = np.linalg.solve(gram + ridge * np.eye(count), np.ones((responses, count, 1)))[..., 0]
    return np.einsum("kjic,ck->jic", ends, mix / mix.sum(axis=1, keepdims=True))
