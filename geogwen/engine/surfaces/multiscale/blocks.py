"""Local models on whitened rows, with a bandwidth for each block of coefficients.

A block is the intercept, or the terms of one variable. Each is the one local model, fitted to what
the others leave of the response. A block of terms has a local intercept too, which is thrown away:
it keeps the slopes from depending on the covariates' origin.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geogwen.engine.local.plan import Targets
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.noise.whitening import regress_whitened
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.model import Held
from geogwen.engine.surfaces.base import Change, Description, Estimates
from geogwen.engine.surfaces.single import SingleSurface, held_part


class Block(NamedTuple):
    terms: tuple[int, ...]  # positions among the covariates. The intercept's block has none.
    models: SingleSurface  # of these terms, with the partial residuals as their response

    def with_bandwidth(self, bandwidth: float, gradients: float) -> "Block":
        return self._replace(models=self.models.with_bandwidth(bandwidth, gradients))

    def own(self, targets: Targets) -> Targets:
        """Return targets whose predictions are this block's part of the whole."""
        own = targets.without([j for j in range(targets.x.shape[1]) if j not in self.terms])
        if not self.terms:
            return own
        zeros = own.zeros * (np.arange(own.zeros.shape[1]) > 0)
        return own._replace(ones=np.zeros(len(own.x)), zeros=zeros)


def block_of(rows: Rows, model: Model, terms: tuple[int, ...], partial: np.ndarray) -> Block:
    own = rows.only(np.isin(range(rows.p), terms)).changed(y=partial)
    priors = tuple(prior for prior in model.priors if prior.term in terms)
    return Block(terms, SingleSurface(own, replace(model, priors=priors)))


class Level(NamedTuple):
    """An intercept that is held at one value."""

    value: float  # where every covariate is 0, less the mean response
    variance: float
    centre: np.ndarray  # (p,): what the whitened covariates are measured from


@dataclass(frozen=True, eq=False)
class BlockSurface:
    rows: Rows  # whitened, with all terms
    model: Model
    blocks: tuple[Block, ...]
    gradients: float
    held: Held
    level: Level | None = None  # in place of the intercept's block

    @property
    def description(self) -> Description:
        bandwidths = np.full(self.rows.p + 1, np.inf)
        bandwidths[[j + 1 for j, held in self.held.items() if not any(held)]] = np.nan
        for terms, models in self.blocks:
            bandwidths[np.add(terms, 1) if terms else 0] = models.bandwidth
        uncounted = 0 if self.model.settles else len(self.held)
        return Description(None, float(self.gradients), tuple(bandwidths.tolist()), uncounted)

    @cached_property
    def inflation(self) -> np.ndarray:
        """(p + 1,): how far the other local terms raise a variance, beyond its own block."""

        def variances(terms: list[int]) -> np.ndarray:
            return np.diag(regress_whitened(self.rows, np.array(terms, int)).inverse)[1:]

        local = [j for block in self.blocks for j in block.terms]
        alone = [value for block in self.blocks for value in variances(list(block.terms))]
        factors = np.ones(self.rows.p + 1)
        factors[1:][local] = variances(local) / alone
        return factors

    @cached_property
    def narrowest(self) -> SingleSurface:
        """The local models whose neighbourhoods stand for the whole surface's."""
        if self.blocks:
            return min((block.models for block in self.blocks), key=lambda one: one.bandwidth)
        widest = self.rows.n if self.model.bandwidth_type == "neighbors" else self.rows.extent
        return SingleSurface(self.rows, self.model, self.held, widest)

    def read(self, targets: Targets, runner: Runner, **options: bool) -> Estimates:
        """Return the estimates at the rows of some targets: the sum of the blocks' parts."""
        if self.level:
            targets = from_origin(targets, self.level.centre)
        parts = {b.models: b.models.read(b.own(targets), runner, **options) for b in self.blocks}
        local = parts.get(self.narrowest) or self.narrowest.read(targets, runner, **options)
        found = Estimates.zeros(*targets.x.shape)
        found.dispersion[:], found.radius[:] = local.dispersion, local.radius
        beta, variances, eta = found.coefficients, found.variances, found.eta
        zeros = targets.zeros[targets.of_rows] if len(targets.zeros) else np.eye(1, self.rows.p + 1)
        for j, (value, variance) in self.held.items():
            beta[:, j + 1], variances[:, j + 1] = value, variance
        beta[:, 0] = held_part(self.held, zeros[:, 1:])
        eta += held_part(self.held, targets.x)
        if self.level:
            beta[:, 0] += self.level.value * zeros[:, 0]
            variances[:, 0] += self.level.variance * zeros[:, 0] ** 2
            eta += self.level.value * targets.ones
        for (terms, _), part in zip(self.blocks, parts.values(), strict=True):
            at = np.array([-1, *terms]) + 1
            # Every variance goes with the one dispersion that is reported.
            share = part.dispersion / np.maximum(local.dispersion, 1e-300)
            beta[:, at] += part.coefficients
            variances[:, at] += part.variances * share[:, None] * self.inflation[at]
            eta += part.eta
            found.eta_variance[:] += part.eta_variance * share
            found.unit_leverage[:] += part.unit_leverage
            found.flag(part.status)
        beta[np.isnan(beta[:, 0])] = np.nan
        return found

    def local_means(
        self, values: np.ndarray, places: Places, radii: np.ndarray, runner: Runner
    ) -> np.ndarray:
        return self.narrowest.local_means(values, places, radii, runner)

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        counts = np.zeros((len(places.points), self.rows.p))
        counts[:, [j for j, held in self.held.items() if any(held)]] = len(draws)
        for terms, models in self.blocks:
            if terms:
                counts[:, terms] = models.reselect(draws, places, runner)
        return counts

    def remodelled(self, change: Change) -> "BlockSurface":
        blocks = tuple(b._replace(models=b.models.remodelled(change)) for b in self.blocks)
        priors = sorted(prior for block in blocks for prior in block.models.model.priors)
        return replace(self, blocks=blocks, model=replace(self.model, priors=tuple(priors)))


def from_origin(targets: Targets, centre: np.ndarray) -> Targets:
    """Return whitened targets whose covariates are measured from 0, and not from this centre."""
    zeros = targets.zeros
    if len(zeros):
        zeros = zeros + np.outer(zeros[:, 0], np.append(0, centre))
    return targets._replace(x=targets.x + np.outer(targets.ones, centre), zeros=zeros)
