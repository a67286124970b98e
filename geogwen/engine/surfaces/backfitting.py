"""Backfitting: each term in turn becomes the local regression of what the others leave."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geogwen.engine.surfaces.term import Freedom, Scale, Smoother

MAX_SWEEPS = 500
_PLAIN_SWEEPS = 40  # If these do not settle it, the sweeps are extrapolated.
_MEMORY = 25  # From this many of the last ones, as far as `_ROOM` numbers hold them.
_ROOM = 30_000_000


@dataclass(eq=False)
class Backfitter:
    smoother: Smoother
    columns: np.ndarray  # (p + 1, rows)
    scales: list[Scale]

    def select(self, j: int, partial: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """Refit term j with selection. Return its part of the fit, and the places that keep it."""
        places, x = self.smoother.rows.places, self.columns[j]
        beta = self.smoother.coefficient(x, partial, self.scales[j], places.points, noise)[0]
        return x * places.to_rows(np.nan_to_num(beta)), beta != 0

    def reselect(self, parts: np.ndarray, noise: float, sweeps: int) -> list[np.ndarray]:
        """Sweep with selection, in `parts` (p + 1, rows). Return the places that keep each term."""
        residual, kept = self.smoother.rows.y - parts.sum(axis=0), {}
        for j in sweeps * list(range(len(parts))):
            partial = residual + parts[j]
            parts[j], kept[j] = self.select(j, partial, noise)
            residual = partial - parts[j]
        return list(kept.values())

    def rechoose(
        self, parts: np.ndarray, freedoms: Sequence[Freedom], criterion: str, noise: float
    ) -> None:
        """Sweep once, in `parts`, and choose each term's scale anew on the way."""
        residual = self.smoother.rows.y - parts.sum(axis=0)
        for j, freedom in enumerate(freedoms):
            partial = residual + parts[j]
            self.scales[j] = self.smoother.choose(
                self.columns[j], partial, freedom, criterion, noise
            )[0]
            parts[j] = self.select(j, partial, noise)[0]
            residual = partial - parts[j]

    def settle(
        self, kept: list[np.ndarray], responses: np.ndarray, parts: np.ndarray, tolerance: float
    ) -> list[int]:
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
            changes = self._sweep(kept, responses, parts)
            if not changes.sum() > limit:
                return []
            if before is not None:
                ends, steps = [*ends[-memory:], parts.copy()], [*steps[-memory:], parts - before]
                parts[:] = _extrapolate(np.array(ends), np.array(steps))
            elif changes.sum() > 1e4 * limit / tolerance**2:  # It swings ever wider.
                parts[:] = 0
        return np.flatnonzero(changes >= 0.1 * changes.max()).tolist()

    def _sweep(
        self, kept: list[np.ndarray], responses: np.ndarray, parts: np.ndarray
    ) -> np.ndarray:
        """Refit each term once, and return the squared change in each."""
        places, changes = self.smoother.rows.places, np.zeros(len(parts))
        residual = responses - parts.sum(axis=0)
        for j, x in enumerate(self.columns):
            if np.isnan(self.scales[j].bandwidth):
                continue
            if np.isinf(self.scales[j].bandwidth) and kept[j].all():  # Its part is a multiple of x.
                step = self.smoother.slopes(x, residual, self.scales[j], places.points)[0]
                change = np.einsum("i,j->ij", x, step)
                residual -= change
                parts[j] += change
                changes[j] = (x @ x) * (step @ step)
                continue
            residual += parts[j]
            beta = self.smoother.slopes(x, residual, self.scales[j], places.points)
            if (unknown := np.isnan(beta[:, :1])).any():
                beta = np.where(unknown, 0.0, beta)
            part = (x * places.to_rows(kept[j]))[:, None] * places.to_rows(beta)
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
