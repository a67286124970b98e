"""Local models that share one bandwidth, beside any terms that are held at one value."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from geogwen.engine.families import GAUSSIAN
from geogwen.engine.local.plan import Targets
from geogwen.engine.local.smoothing import Smoothed
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.bandwidths import expected_neighbors, window
from geogwen.engine.passes.fits import fit_local
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.model import Held
from geogwen.engine.passes.windows import Window, with_radii
from geogwen.engine.regression import least_squares
from geogwen.engine.surfaces.base import Change, Description, Estimates, Surface

_MAX_STEPS = 40


@dataclass(frozen=True, eq=False)
class SingleSurface(Surface):
    rows: Rows  # with all terms
    model: Model
    held: Held = field(default_factory=dict)
    bandwidth: float = np.nan  # until it is chosen
    gradients: float = 0.0  # the share of them that is kept

    @property
    def description(self) -> Description:
        uncounted = 0 if self.model.settles else len(self.held)
        return Description(self.bandwidth, float(self.gradients), uncounted=uncounted)

    @cached_property
    def free(self) -> Rows:
        """The rows that the local models see: the held terms are an offset."""
        if not self.held:
            return self.rows
        free = self.rows.only(~np.isin(range(self.rows.p), list(self.held)))
        return free.with_offset(held_part(self.held, self.rows.x), self.model.family)

    def window(self, points: np.ndarray, runner: Runner) -> Window:
        return window(self.free, self.model, self.bandwidth, points, runner)

    def read(self, targets: Targets, runner: Runner, **options: bool) -> Estimates:
        """Return the estimates at the rows of some targets. The options are `fit_local`'s."""
        held, where = sorted(self.held), self.window(targets.points, runner)
        free, gradients = targets.without(held), (self.gradients,)
        out = fit_local(self.free, self.model, where, free, runner, gradients, **options)
        beta, variances, eta = out.coefficients[:, 0], out.variances[:, 0], out.eta[:, 0]
        if held:
            at = np.subtract(held, range(len(held))) + 1
            values, of_held = np.transpose([self.held[j] for j in held])
            beta, variances = np.insert(beta, at, values, 1), np.insert(variances, at, of_held, 1)
            eta += held_part(self.held, targets.x)
            if len(targets.zeros):
                beta[:, 0] += held_part(self.held, targets.zeros[:, 1:])
        at = targets.of_rows if (np.diff(targets.starts) != 1).any() else slice(None)
        of_rows = eta, out.eta_variance[:, 0], out.unit_leverage[:, 0]
        local = out.dispersion[at, 0], out.radius[at], out.status[at, 0]
        return Estimates(beta[at], variances[at], *of_rows, *local, np.zeros(len(eta)))

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, variances: bool = False
    ) -> Estimates:
        targets = Targets.of(places.points, places.starts, x.take(places.order, axis=0))
        return self.read(targets, runner, variances=variances).take(np.argsort(places.order))

    def left_out(self, runner: Runner) -> Estimates:
        return self.read(self.rows.targets(), runner, leave_out=True, variances=True)

    def smooth(
        self, values: np.ndarray, places: Places, radii: np.ndarray, runner: Runner
    ) -> Smoothed:
        where = Window(0, radii, expected_neighbors(self.rows, self.model, self.bandwidth))
        return smooth(self.rows.tree, values, places.points, self.model.kernel, where, runner)

    def local_means(
        self, values: np.ndarray, places: Places, radii: np.ndarray, runner: Runner
    ) -> np.ndarray:
        return self.smooth(values, places, radii, runner).means[:, 0]

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        free, points = self.free, places.points
        where = with_radii(free.tree, self.window(points, runner), points, runner)
        targets, counts = Targets.without_rows(points, free.p), np.zeros((len(points), free.p))
        for draw in draws:
            drawn = free.changed(weight=free.weight * draw)
            out = fit_local(drawn, self.model, where, targets, runner, (self.gradients,))
            counts += np.abs(out.coefficients[:, 0, 1:]) > 0
        for j in sorted(self.held):
            counts = np.insert(counts, j, len(draws) * any(self.held[j]), axis=1)
        return counts

    def local_models(self) -> "SingleSurface":
        return self

    def remodelled(self, change: Change) -> Self:
        return change(self)


def held_part(held: Held, x: np.ndarray) -> np.ndarray:
    """Return what the held terms add to the linear predictor of covariates x (rows, p)."""
    return x[:, list(held)] @ [value for value, _ in held.values()]


def estimate_held(runner: Runner, models: SingleSurface) -> SingleSurface:
    """Regress (I - S)y on (I - S)x for the held terms x, where S is the others' local fit.

    For counts and proportions that is one step of IRLS, so it is repeated.
    """
    family, rows = models.model.family, models.rows
    if family.is_gaussian:
        return replace(models, held=_regress_held(models, models.free, None, runner))
    plain = replace(models, model=models.model.unselected())
    for _ in range(_MAX_STEPS):
        mean = family.mean(plain.read(rows.targets(), runner).eta)
        variance = np.nan_to_num(family.variance(mean))
        weighted = plain.free.changed(size=rows.size * variance)
        steps = _regress_held(plain, weighted, np.nan_to_num((rows.y - mean) / variance), runner)
        held = {j: (plain.held[j][0] + step, spread) for j, (step, spread) in steps.items()}
        plain = replace(plain, held=held)
        if all(step**2 < 1e-14 * spread for step, spread in steps.values()):
            break
    return replace(models, held=plain.held)


def _regress_held(
    models: SingleSurface, free: Rows, residuals: np.ndarray | None, runner: Runner
) -> Held:
    # The radii come from the real response, so that every column meets the same smoother.
    where = window(free, models.model, models.bandwidth, free.places.points, runner)
    plain, roots = replace(models.model.unselected(), family=GAUSSIAN), np.sqrt(free.mass)

    def left(column: np.ndarray) -> np.ndarray:
        rows = free.changed(y=column)
        out = fit_local(rows, plain, where, rows.targets(), runner, (models.gradients,))
        return np.nan_to_num(column - out.eta[:, 0])

    x = np.column_stack([left(models.rows.x[:, j]) for j in models.held])
    y = left(models.rows.y) if residuals is None else residuals
    _, inverse, values, _ = least_squares(x * roots[:, None], y * roots)
    return {j: (float(values[i]), float(inverse[i, i])) for i, j in enumerate(models.held)}
