"""Tests of whether a term matters anywhere, and of whether it varies.

For each term, the other terms are fitted locally, and taken out of both the response and the term.
The products of what is left are the term's scores. They have mean 0 everywhere if it has no effect,
and an error in the other terms' fit enters them only at second order. Their sums over
neighbourhoods of several sizes are compared with a wild bootstrap.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geogwen.engine.neighbors.tree import cuts
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.partialling import Residuals
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.windows import expected_neighbors
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.surfaces.working import linearised
from geogwen.errors import InputError

_CELLS = 256  # Scores are summed in this many compact cells, whose signs the bootstrap flips.
_REFITS = 12
_ROOM = 10_000_000  # Numbers in the columns that one pass takes.
_SCALES = (1.0, 1 / 4, 1 / 16)  # Neighbourhoods, as shares of the cells.
# With this many neighbours for each coefficient, the local fits' errors no longer matter. More
# would only take longer.
_AMPLE = 60


class Tested(NamedTuple):
    p_nonzero: float
    p_varying: float
    effect: float  # the best single value
    margin: float  # half its 95% interval, which holds 0 whenever `p_nonzero` is above 5%
    scores: np.ndarray  # (2, rows): their sums' ratio over any region is the effect there


class Tester:
    """Tests each term of some local models, whose rows have independent errors."""

    def __init__(
        self, models: SingleSurface, rows: Rows, n_boot: int, seed: int | None, runner: Runner
    ) -> None:
        """`rows` are those of the models, with the terms that they hold constant put back."""
        self.runner, self.held = runner, set(models.held)
        self.surface = _working_surface(models, rows, runner)
        ample, neighbors = (
            _AMPLE * (rows.x.shape[1] + 1),
            expected_neighbors(rows, models.model, models.bandwidth),
        )
        if models.model.bandwidth_type == "neighbors":
            # Spatial errors take care of broad patterns, so there a narrow fit only costs power.
            fewest = min(ample // 2, rows.n) if rows.ones is not None else 0
            neighbors = np.clip(neighbors, fewest, ample)
            self.surface = replace(self.surface, bandwidth=round(neighbors))
        self.refits = neighbors < ample
        edges = cuts(len(rows.places.points), min(_CELLS, len(rows.places.points)))
        self.kernels, self.starts = _cell_kernels(rows, edges), rows.places.starts[edges[:-1]]
        self.signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(self.starts), n_boot + 1))
        self.signs[:, 0] = 1  # The data as they are.

    def tests(self, terms: range) -> list[Tested]:
        """Test for each term that its coefficient is 0 everywhere, and that it has one value."""
        at_once = max(_ROOM // (self.surface.rows.n * (_REFITS + len(self.held))), 1)
        groups = [list(terms[first : first + at_once]) for first in range(0, len(terms), at_once)]
        steps = self.runner.each("Testing the terms", groups)
        return [tested for group in steps for tested in self._test_group(group)]

    def _test_group(self, terms: list[int]) -> list[Tested]:
        rows, starts = self.surface.rows, self.starts
        x = rows.x[:, terms, None]
        both = np.concatenate([np.broadcast_to(rows.y[:, None, None], x.shape), x], axis=2)
        found = self._remove_others(terms, both, True)
        responses, left = found.values.transpose(2, 1, 0)
        if self.refits or self.held or rows.n > len(rows.places.points):
            levers = rows.mass * self._remove_others(terms, x, False).values[:, :, 0].T
        else:  # Putting a lone row back only shrinks its residual, by its leverage.
            levers = rows.mass * left / (1 + rows.mass * found.unit_leverage.T)
        refitted = np.zeros((len(terms), len(starts), _REFITS))
        if self.refits:
            # Nearby cells share the errors of the local fits, which flipping their scores cannot
            # mimic. A few draws are therefore refitted, to measure how much that adds.
            with np.errstate(divide="ignore", invalid="ignore"):
                effects = (levers * responses).sum(axis=1) / (levers * left).sum(axis=1)
            noise = responses - left * np.nan_to_num(effects, posinf=0, neginf=0)[:, None]
            flips = np.repeat(self.signs[:, 1 : _REFITS + 1], np.diff([*starts, rows.n]), axis=0)
            draws = self._remove_others(terms, noise.T[:, :, None] * flips[:, None], True).values
            refitted = np.add.reduceat(draws * levers.T[:, :, None], starts).transpose(1, 0, 2)
        parts = zip(terms, levers, responses, left, refitted, strict=True)
        with ThreadPoolExecutor(self.runner.threads) as pool:
            return list(pool.map(lambda part: self._test(*part), parts))

    def _test(
        self,
        j: int,
        lever: np.ndarray,
        response: np.ndarray,
        term: np.ndarray,
        refitted: np.ndarray,
    ) -> Tested:
        """`response` and `term` are what the other terms leave when each place is left out."""
        rows, starts, kernels, signs = self.surface.rows, self.starts, self.kernels, self.signs
        scores, information = lever * np.array([response, term]), lever @ term
        if not information > 1e-9 * (rows.mass @ (rows.x[:, j] - rows.x[:, j].mean()) ** 2):
            return Tested(1.0, 1.0, np.nan, np.inf, scores)
        effect = lever @ response / information

        def in_cells(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(lever * values, starts)[:, None]

        share = in_cells(term)[:, 0] / information
        flipped, discount = in_cells(response - term * effect) * signs, np.ones(signs.shape[1])
        sizes = [
            sum(_mean_square(kernel, draws, share).sum() for kernel in kernels[1:])
            for draws in (refitted, flipped[:, 1 : _REFITS + 1])
        ]
        discount[0] = np.sqrt(min(sizes[1] / sizes[0], 1)) if sizes[0] > 0 else 1
        about_constant = flipped - share[:, None] * flipped.sum(axis=0)
        everywhere = np.ones((1, len(starts)))
        draws = in_cells(response) * signs * discount
        nonzero, means, spreads = _striking(draws, share, [everywhere, *kernels])
        varying = _striking(about_constant * discount, share, kernels)[0]
        # The overall sum that would be just striking enough, in the scores' standard deviations.
        critical = (means[0] + spreads[0] * np.quantile(nonzero, 0.95)) ** 1.5 * np.abs(
            share
        ).sum() ** 0.5
        deviations = critical / np.linalg.norm(in_cells(response))
        margin = deviations * np.linalg.norm(flipped[:, 0]) / information / discount[0]
        p_nonzero, p_varying = (
            float((ranked >= ranked[0]).mean()) for ranked in (nonzero, varying)
        )
        if p_nonzero > 0.05:
            margin = max(margin, critical / information / discount[0])
        return Tested(p_nonzero, p_varying, float(effect), float(margin), scores)

    def _remove_others(self, terms: list[int], columns: np.ndarray, leave_out: bool) -> Residuals:
        """Take all but terms[v] out of columns[:, v]: each term locally, unless it is held."""
        rows, held, count = self.surface.rows, sorted(self.held), columns.shape[2]
        free = [j for j in range(rows.x.shape[1]) if j not in held]
        constant = rows.x[:, None, held] / rows.x[:, held].std(axis=0)
        columns = np.concatenate([columns, constant.repeat(len(terms), axis=1)], axis=2)
        dropped = [free.index(j) if j in free else None for j in terms]
        others = replace(self.surface, rows=rows.without(held))
        left, leverage = others.residuals_without(
            dropped, columns, self.runner, leave_out=leave_out
        )
        roots = np.sqrt(rows.mass)[:, None]
        for v, j in enumerate(terms if held else []):
            rest = left[:, v, count:][:, np.array(held) != j]
            values = np.linalg.pinv(rest * roots) @ (roots * left[:, v, :count])
            left[:, v, :count] -= rest @ values
        return Residuals(left[:, :, :count], leverage)


def _working_surface(surface: SingleSurface, rows: Rows, runner: Runner) -> SingleSurface:
    """Return a Gaussian surface that stands for this one, linearised at its left-out fit."""
    family = surface.model.family
    if family == "gaussian":
        return replace(surface, rows=rows, held={})
    eta = surface.estimate(rows.places, rows.x, runner, leave_out=True).eta
    if not np.isfinite(eta).any():
        raise InputError("The bandwidth is too small to test anything. Fit with a wider one.")
    working = linearised(rows, family, eta)
    return replace(surface, rows=working, held={}, model=replace(surface.model, family="gaussian"))


def _cell_kernels(rows: Rows, edges: np.ndarray) -> list[np.ndarray]:
    """Return bisquare weights between the cells, at each scale."""
    centres = np.add.reduceat(rows.places.points, edges[:-1]) / np.diff(edges)[:, None]
    squared = ((centres[:, None] - centres) ** 2).sum(axis=2)
    ranked = np.sort(squared, axis=1)
    limits = (ranked[:, [max(int(share * len(centres)), 4) - 1]] for share in _SCALES)
    return [np.maximum(1 - squared / limit, 0) ** 2 for limit in limits]


def _mean_square(kernel: np.ndarray, draws: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return each draw's mean squared local sum, with each sum scaled by its information."""
    variance = np.maximum(kernel**2 @ np.abs(share), 1e-12)
    sums = kernel / np.sqrt(variance)[:, None] @ draws
    return np.einsum("ij,ij->j", sums, sums) / len(sums)


def _striking(
    draws: np.ndarray, share: np.ndarray, kernels: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each draw's z at its most striking scale, and each scale's mean and deviation."""
    # The cube root makes these sums of squares near normal, so scales can be compared.
    values = np.cbrt([_mean_square(kernel, draws, share) for kernel in kernels])
    means, spreads = values.mean(axis=1), np.maximum(values.std(axis=1), 1e-300)
    return ((values.T - means) / spreads).max(axis=1), means, spreads
