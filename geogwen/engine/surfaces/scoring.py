"""The scores that compare bandwidths and models. Lower is better."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.families import Family
from geogwen.engine.local.plan import Targets
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.passes.bandwidths import at_most_all, in_large_parts, window
from geogwen.engine.passes.fits import fit_local
from geogwen.engine.passes.glm import fit_global, overdispersion
from geogwen.engine.surfaces.base import Surface
from geogwen.engine.surfaces.single import SingleSurface, held_part
from geogwen.engine.surfaces.whitened import WhitenedSurface
from geogwen.engine.whole_map.nonlinear import Shift


def aicc(family: Family, deviance: float, trace: float, n: int) -> float:
    """Return n·log(2π·RSS/n) + n(n + ν)/(n - 2 - ν), or D + 2ν + 2ν(ν + 1)/(n - ν - 1)."""
    if not n - trace > 2:
        return np.inf
    if not family.is_gaussian:
        return deviance + 2 * trace + 2 * trace * (trace + 1) / (n - trace - 1)
    fit = n * np.log(2 * np.pi * max(deviance, 1e-300) / n)
    return float(fit + n * (n + trace) / (n - 2 - trace))


class Choices(NamedTuple):
    """What a search may choose from, and by which score."""

    gradients: tuple[float, ...]
    criterion: str = "cv"
    candidates: list[float] | None = None  # None for the whole range
    steps: tuple[float, float] | None = None  # the scan's ratio, and the gap that ends bisection

    @property
    def leave_out(self) -> bool:
        return self.criterion not in ("gcv", "aicc")

    @property
    def only(self) -> tuple[float, float] | None:
        """The bandwidth and the share of the gradients, if there is nothing to choose."""
        if self.candidates and len(self.candidates) == len(self.gradients) == 1:
            return self.candidates[0], self.gradients[0]
        return None


@dataclass(eq=False)
class Validation:
    """Rows that some local models are to predict, at one bandwidth after another."""

    models: SingleSurface
    targets: Targets  # without the held terms
    family: Family
    y: np.ndarray
    mass: np.ndarray
    offset: np.ndarray | float = 0.0  # the rest of the linear predictor
    unseen: np.ndarray | float = 0.0  # the variance of the noise in it that kriging misses
    shift: Shift | None = None  # of the curves and products
    share: float = 1.0  # of a score that has several such parts

    def __post_init__(self) -> None:
        self._passes: dict[Any, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    @classmethod
    def at(cls, models: SingleSurface, places: Places) -> "Validation":
        """Return the models' own rows at some places."""
        rows, at, family = models.free, places.order, models.model.family
        offset = 0.0 if rows.offset is None else rows.offset[at]
        return cls(models, rows.targets(places), family, rows.y[at], rows.mass[at], offset)

    def scores(self, candidates: list[float], choices: Choices, runner: Runner) -> np.ndarray:
        """Return the scores (candidates, refits). One that cannot be fitted is infinite."""
        keys = [(candidate, choices.gradients, choices.leave_out) for candidate in candidates]
        self._passes |= {key: self._pass(*key, runner) for key in keys if key not in self._passes}
        errors, deviances, traces = map(np.array, zip(*map(self._passes.get, keys), strict=True))
        n, scores = self.models.rows.n, deviances.mean(axis=-1)
        with np.errstate(invalid="ignore"):
            if choices.criterion == "cv_abs":
                scores = errors
            elif choices.criterion == "scv":
                totals = np.nansum(deviances, axis=(0, 1))
                scores = (deviances / np.maximum(totals, 1e-300)).sum(axis=-1)
            elif choices.criterion == "gcv":
                scores = scores * (n / np.where(traces < n - 1e-6, n - traces, np.nan)) ** 2
            elif choices.criterion == "aicc":
                scores = np.vectorize(partial(aicc, self.family))(n * scores, traces, n)
            return np.where(np.isfinite(scores * self.share), scores * self.share, np.inf)

    def errors(self, bandwidth: float, gradients: float, choices: Choices) -> np.ndarray:
        """Return each row's deviance at a candidate that was scored."""
        deviances = self._passes[bandwidth, choices.gradients, choices.leave_out][1]
        return np.asarray(deviances[choices.gradients.index(gradients)])

    def _pass(
        self, bandwidth: float, gradients: tuple[float, ...], leave_out: bool, runner: Runner
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, for each refit, the mean absolute error, each row's deviance, and the trace."""
        rows, model, targets = self.models.free, self.models.model, self.targets
        where = window(rows, model, at_most_all(rows, model, bandwidth), targets.points, runner)
        options = {"leave_out": leave_out, "blurred": model.selector.guarded}
        out = fit_local(rows, model, where, targets, runner, gradients, **options)
        eta = np.ascontiguousarray(out.eta.T)
        unfitted = np.isnan(eta[:, targets.starts[:-1]])
        if unfitted.any():
            unfitted = (unfitted & in_large_parts(rows, targets.points)).sum(axis=1)
            tolerated = unfitted <= max(1, defaults.UNFITTED_SHARE * len(targets.points))
            beta = np.nan_to_num(fit_global(rows, model.family).coefficients)
            eta = np.where(np.isnan(eta) & tolerated[:, None], targets.eta(beta), eta)
        eta = eta + self.offset
        eta += self.shift(eta) if self.shift else 0
        mu = self.family.mean(eta + self.family.mean_shift(eta, self.unseen))
        leverage = out.unit_leverage.T * self.mass * self.family.link.slope(mu)
        errors = (self.mass * np.abs(self.y - mu)).mean(axis=1)
        trace = np.nansum(leverage, axis=1) * rows.n / len(self.y)
        return errors, self.mass * self.family.deviance(self.y, mu), trace


def validation_of(
    surface: Surface, rows: Rows, chosen: np.ndarray, leave_out: bool, runner: Runner
) -> Validation:
    """Return the rows of the chosen places, as a surface's local models are scored on them."""
    if isinstance(surface, WhitenedSurface) and leave_out:
        return _unwhitened(surface, rows, chosen, runner)
    return Validation.at(surface.local_models(), rows.places.take(chosen))


def _unwhitened(
    surface: WhitenedSurface, rows: Rows, chosen: np.ndarray, runner: Runner
) -> Validation:
    """Return the unwhitened rows of the chosen places, each to be predicted from all others."""
    whitening, models, constants = surface.whitening, surface.local_models(), surface.constants
    kriged = whitening.left_out(constants.present, runner, chosen)
    targets, at = kriged.targets, rows.places.take(chosen).order
    offset = kriged.level + held_part(models.held, targets.x) + constants.shift(targets)
    offset += surface.nonlinear(rows.x[at])
    noise, free = whitening.noise, targets.without(list(models.held))
    mass = rows.mass / overdispersion(rows, surface.family) / noise.inflation(whitening.source.mass)
    unseen = kriged.variance + noise.extra
    shift = surface.nonlinear.left_out(surface.rows, at) if surface.nonlinear else None
    return Validation(models, free, surface.family, rows.y[at], mass[at], offset, unseen, shift)
