"""Local models on whitened rows, with a bandwidth for each block of coefficients.

A block is the intercept, or the terms of one variable. Each is the one local model, fitted to what
the others leave of the response. A block of terms has a local intercept too, which is thrown away:
it keeps the slopes from depending on the covariates' origin.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import status
from geogwen.engine.local.plan import Targets
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import global_fit
from geogwen.engine.surfaces.protocol import Change, Description, Estimates
from geogwen.engine.surfaces.single import Held, SingleSurface


class Block(NamedTuple):
    terms: tuple[int, ...]  # positions among the covariates. The intercept's block has none.
    models: SingleSurface  # of these terms, with the partial residuals as their response

    @classmethod
    def of(
        cls,
        rows: Rows,
        model: Model,
        terms: tuple[int, ...],
        partial: np.ndarray,
        bandwidth: float,
        linear: float,
    ) -> "Block":
        own = rows.without(_others(terms, rows.x)).changed(y=partial)
        priors = tuple(prior for prior in model.priors if prior.term in terms)
        return cls(terms, SingleSurface(own, replace(model, priors=priors), bandwidth, linear))

    def own(self, targets: Targets) -> Targets:
        """Return targets whose predictions are this block's part of the whole."""
        own = targets.without(_others(self.terms, targets.x))
        if not self.terms:
            return own
        zeros = own.zeros * (np.arange(own.zeros.shape[1]) > 0)
        return own._replace(ones=np.zeros(len(own.x)), zeros=zeros)


def _others(terms: tuple[int, ...], x: np.ndarray) -> list[int]:
    return [j for j in range(x.shape[1]) if j not in terms]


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
    linear: float
    held: Held
    level: Level | None = None  # in place of the intercept's block

    @property
    def description(self) -> Description:
        bandwidths = np.full(self.rows.x.shape[1] + 1, np.inf)
        bandwidths[[j + 1 for j, held in self.held.items() if not any(held)]] = np.nan
        for terms, models in self.blocks:
            bandwidths[np.add(terms, 1) if terms else 0] = models.bandwidth
        return Description(None, tuple(bandwidths.tolist()), float(self.linear))

    @cached_property
    def inflation(self) -> np.ndarray:
        """(p,): how far the other local terms raise each one's variance, beyond its own block."""

        def variances(terms: list[int]) -> np.ndarray:
            return np.diag(global_fit(self.rows, np.array(terms, int)).inverse)[1:]

        local = [j for block in self.blocks for j in block.terms]
        alone = [value for block in self.blocks for value in variances(list(block.terms))]
        factors = np.ones(self.rows.x.shape[1])
        factors[local] = variances(local) / alone
        return factors

    @property
    def narrowest(self) -> SingleSurface:
        """The local models whose neighbourhoods stand for the whole surface's."""
        widest = self.rows.n if self.model.bandwidth_type == "neighbors" else self.rows.extent
        level = Block.of(self.rows, self.model, (), self._unheld(), widest, 0.0)
        return min((b.models for b in self.blocks or [level]), key=lambda one: one.bandwidth)

    def _unheld(self) -> np.ndarray:
        values = [value for value, _ in self.held.values()]
        return self.rows.y - self.rows.x[:, list(self.held)] @ values

    def read(
        self, targets: Targets, runner: Runner, *, leave_out: bool = False, variances: bool = False
    ) -> Estimates:
        """Return the estimates at the rows of some targets: the sum of the blocks' parts."""
        options = {"leave_out": leave_out, "variances": variances}
        place = np.repeat(np.arange(len(targets.points)), np.diff(targets.starts))
        if self.level:
            targets = from_origin(targets, self.level.centre)
        parts = [b.models.read(b.own(targets), runner, **options) for b in self.blocks]
        if parts:
            local = parts[int(np.argmin([block.models.bandwidth for block in self.blocks]))]
        else:
            local = self.narrowest.read(targets.without(list(self.held)), runner, **options)
        beta, errors = np.zeros((2, len(place), targets.x.shape[1] + 1))
        eta, eta_variance, leverage = np.zeros((3, len(place)))
        held = np.array(list(self.held), int)
        beta[:, held + 1], errors[:, held + 1] = np.reshape(list(self.held.values()), (-1, 2)).T
        eta += targets.x[:, held] @ beta[0, held + 1] if len(place) else 0
        if len(targets.zeros):
            beta[:, 0] = np.einsum("ij,ij->i", targets.zeros[place], beta)
        if self.level:
            factor = targets.zeros[place, 0] if len(targets.zeros) else 1.0
            beta[:, 0] += self.level.value * factor
            errors[:, 0] += self.level.variance * factor**2
            eta += self.level.value * targets.ones
        codes = np.zeros(len(place), int)
        for (terms, _), part in zip(self.blocks, parts, strict=True):
            at = np.array(terms, int)
            # Every variance goes with the one dispersion that is reported.
            share = part.dispersion / np.maximum(local.dispersion, 1e-300)
            beta[:, 0] += part.coefficients[:, 0]
            beta[:, at + 1] = part.coefficients[:, 1:]
            errors[:, 0] += part.variances[:, 0] * share
            errors[:, at + 1] = part.variances[:, 1:] * share[:, None] * self.inflation[at]
            eta += part.eta
            eta_variance += part.eta_variance * share
            leverage += part.unit_leverage
            codes = status.gravest(codes, part.status)
        beta[np.isnan(beta[:, 0])] = np.nan
        found = beta, errors, eta, eta_variance, leverage
        return Estimates(*found, local.dispersion, local.radius, codes)

    def local_means(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        places: Places,
        radii: np.ndarray,
        runner: Runner,
    ) -> np.ndarray:
        return self.narrowest.local_means(mass, values, places, radii, runner)

    def local_models(self) -> None:
        return None

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        counts = np.zeros((len(places.points), self.rows.x.shape[1]))
        counts[:, [j for j, held in self.held.items() if any(held)]] = len(draws)
        for terms, models in self.blocks:
            if terms:
                counts[:, terms] = models.reselect(draws, places, runner)
        return counts

    def remodelled(self, change: Change) -> "BlockSurface":
        blocks = tuple(b._replace(models=b.models.remodelled(change)) for b in self.blocks)
        priors = sorted(prior for block in blocks for prior in block.models.model.priors)
        return replace(self, blocks=blocks, model=replace(self.model, priors=tuple(priors)))

    def at_whitened_rows(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        found = self.read(self.rows.targets(), runner)
        return self.rows.y - found.eta, found.unit_leverage

    def state(self) -> dict[str, Any]:
        # In the layer's order, so that a file does not depend on how the engine sorts rows.
        order = np.argsort(self.rows.source)
        return {
            "gradients": float(self.linear),
            "held": [[j, *values] for j, values in self.held.items()],
            "level": self.level and list(self.level[:2]),
            "blocks": [
                {
                    "terms": list(terms),
                    "bandwidth": models.bandwidth,
                    "partial": models.rows.y[order],
                }
                for terms, models in self.blocks
            ],
        }


def from_origin(targets: Targets, centre: np.ndarray) -> Targets:
    """Return whitened targets whose covariates are measured from 0, and not from this centre."""
    zeros = targets.zeros
    if len(zeros):
        zeros = zeros + np.outer(zeros[:, 0], np.append(0, centre))
    return targets._replace(x=targets.x + np.outer(targets.ones, centre), zeros=zeros)
