"""Fitted coefficient surfaces with one bandwidth, which can be read at any place."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from geogwen.engine.local import families
from geogwen.engine.local.plan import Targets
from geogwen.engine.local.smoothing import MASS
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import Window, fit_local
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.resampling import times_selected
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.windows import expected_neighbors, window
from geogwen.engine.surfaces.protocol import Assessment, Change, Description, Estimates

# For each term that is held constant, by its position among the covariates: its value and variance.
# An absent term is held at 0, with no variance.
Held = dict[int, tuple[float, float]]
_MAX_STEPS = 40


@dataclass(frozen=True, eq=False)
class SingleSurface:
    """Local models that share one bandwidth, beside any terms held constant over space."""

    rows: Rows  # without the held terms, whose part is taken off the response
    model: Model
    bandwidth: float
    linear: float  # the share of the gradients that is kept
    held: Held = field(default_factory=dict)

    @property
    def description(self) -> Description:
        return Description(self.bandwidth, (), float(self.linear))

    def estimate(
        self,
        places: Places,
        x: np.ndarray,
        runner: Runner,
        *,
        leave_out: bool = False,
        variances: bool = False,
    ) -> Estimates:
        targets = Targets.of(places.points, places.starts, x.take(places.order, axis=0))
        found = self.read(targets, runner, leave_out=leave_out, variances=variances)
        return found.take(np.argsort(places.order))

    def read(
        self, targets: Targets, runner: Runner, *, leave_out: bool = False, variances: bool = False
    ) -> Estimates:
        """Return the estimates at the rows of some targets, in their order."""
        held, x = sorted(self.held), targets.x
        free = targets.without(held)
        where = window(self.rows, self.model, self.bandwidth, targets.points, runner)
        options = {"leave_out": leave_out, "variances": variances}
        out = fit_local(
            self.rows, self.model, where, free, runner, linear=(self.linear,), **options
        )
        place = np.repeat(np.arange(len(targets.points)), np.diff(targets.starts))
        both = out.coefficients[0]
        eta, eta_variance, unit_leverage = out.predictions[0].T
        if held:
            values = np.array([self.held[j] for j in held])
            both = np.insert(both, np.subtract(held, range(len(held))) + 1, values.T, axis=2)
            eta += x[:, held] @ values[:, 0]
            if len(targets.zeros):
                both[:, 0, 0] += targets.zeros[:, np.add(held, 1)] @ values[:, 0]
        if (np.diff(targets.starts) != 1).any():
            both = both.take(place, axis=0)
        local = out.dispersion[0, place], out.radius[place], out.status[0, place]
        return Estimates(both[:, 0], both[:, 1], eta, eta_variance, unit_leverage, *local)

    def assess(self, places: Places, x: np.ndarray, runner: Runner) -> Assessment:
        return Assessment(self.estimate(places, x, runner, variances=True), len(self.held))

    def left_out(self, rows: Rows, runner: Runner) -> Estimates:
        return self.estimate(rows.places, rows.x, runner, leave_out=True, variances=True)

    def local_means(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        places: Places,
        radii: np.ndarray,
        runner: Runner,
    ) -> np.ndarray:
        return self.local_totals(mass, values, places.points, radii, runner)[0]

    def local_totals(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        points: np.ndarray,
        radii: np.ndarray,
        runner: Runner,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `local_means`, and Σw·mass (points,)."""
        where = Window(0, radii, expected_neighbors(self.rows, self.model, self.bandwidth))
        means, facts = smooth(
            self.rows.tree, mass, values, points, self.model.kernel, where, runner
        )
        return means[:, 0], facts[:, MASS]

    def local_models(self) -> "SingleSurface":
        return self

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        points = places.points
        where = window(self.rows, self.model, self.bandwidth, points, runner)
        counts = times_selected(self.rows, self.model, where, points, self.linear, draws, runner)
        for j in sorted(self.held):
            counts = np.insert(counts, j, len(draws) * any(self.held[j]), axis=1)
        return counts

    def remodelled(self, change: Change) -> "SingleSurface":
        return change(self)

    def at_whitened_rows(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        found = replace(self, held={}).read(self.rows.targets(), runner)
        return self.rows.y - found.eta, found.unit_leverage

    def state(self) -> dict[str, Any]:
        held = [[j, *values] for j, values in self.held.items()]
        return {
            "kind": "single",
            "bandwidth": self.bandwidth,
            "gradients": float(self.linear),
            "held": held,
        }

    def unselected(self) -> "SingleSurface":
        """Return the same surface with every term kept everywhere."""
        return replace(self, model=self.model.unselected())

    def local_residuals(self, response: np.ndarray, runner: Runner) -> np.ndarray:
        """Return what unselected local least squares on these terms leaves of another column."""
        rows = self.rows.changed(y=response)
        model = replace(self.model.unselected(), family="gaussian")
        # The radii come from the real response, so that every column meets the same smoother.
        where = window(self.rows, self.model, self.bandwidth, rows.places.points, runner)
        out = fit_local(rows, model, where, rows.targets(), runner, linear=(self.linear,))
        return np.nan_to_num(response - out.predictions[0, :, 0])


def without(rows: Rows, held: Held, family: str) -> Rows:
    """Return the rows with the held terms moved into the response, or else into an offset."""
    if not held:
        return rows
    free, part = (
        rows.without(list(held)),
        rows.x[:, list(held)] @ [value for value, _ in held.values()],
    )
    return free.changed(y=rows.y - part) if family == "gaussian" else replace(free, offset=part)


def estimate_held(surface: SingleSurface, rows: Rows, runner: Runner) -> Held:
    """Regress what the local models leave of the response on what they leave of the held terms.

    For counts and proportions that is one step of IRLS, so it is repeated.
    """
    family, held = surface.model.family, surface.held
    if family == "gaussian":
        return _regress_held(surface, rows, surface.local_residuals(rows.y, runner), runner)
    for _ in range(_MAX_STEPS):
        free = without(rows, held, family)
        current = replace(surface.unselected(), rows=free, held=held)
        mean = families.mean(family, current.estimate(rows.places, rows.x, runner).eta)
        variance = np.nan_to_num(families.variance(family, mean))
        weighted = replace(current, rows=free.changed(size=rows.size * variance))
        steps = _regress_held(weighted, rows, np.nan_to_num((rows.y - mean) / variance), runner)
        held = {j: (held[j][0] + step, spread) for j, (step, spread) in steps.items()}
        if all(step**2 < 1e-14 * spread for step, spread in steps.values()):
            break
    return held


def _regress_held(surface: SingleSurface, rows: Rows, response: np.ndarray, runner: Runner) -> Held:
    x, roots = rows.x[:, list(surface.held)], np.sqrt(surface.rows.mass)
    left = np.column_stack([surface.local_residuals(column, runner) for column in x.T])
    solver = np.linalg.pinv(left * roots[:, None] / x.std(axis=0)) / x.std(axis=0)[:, None]
    values, variances = solver @ (roots * response), (solver**2).sum(axis=1)
    return {j: (float(values[i]), float(variances[i])) for i, j in enumerate(surface.held)}
