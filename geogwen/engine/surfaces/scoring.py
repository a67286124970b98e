"""The scores that compare bandwidths and models. Lower is better."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geogwen.engine.local import families
from geogwen.engine.local.plan import Targets
from geogwen.engine.neighbors.kernels import UNBOUNDED
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_global, fit_local
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.windows import window

# A candidate may leave this share of the locations without an estimate, so that one island cannot
# force a huge bandwidth. Those are scored by the global model.
_UNFITTED_SHARE = 0.02


def aicc(family: str, deviance: float, trace: float, n: int) -> float:
    if not n - trace > 2:
        return np.inf
    if family != "gaussian":
        return deviance + 2 * trace + 2 * trace * (trace + 1) / (n - trace - 1)
    fit = n * np.log(2 * np.pi * max(deviance, 1e-300) / n)
    return float(fit + n * (n + trace) / (n - 2 - trace))


class Trial(NamedTuple):
    """Rows to predict, and what turns the local model's prediction into a score."""

    targets: Targets
    family: str
    y: np.ndarray
    mass: np.ndarray
    offset: np.ndarray | float = 0.0  # the rest of the linear predictor

    @classmethod
    def at(cls, rows: Rows, family: str, places: Places) -> "Trial":
        at = places.order
        offset = 0.0 if rows.offset is None else rows.offset[at]
        return cls(rows.targets(places), family, rows.y[at], rows.mass[at], offset)


class Scorer:
    """Scores bandwidths at some or all places, and remembers each pass."""

    def __init__(
        self, rows: Rows, model: Model, linear: tuple[float, ...], trial: Trial, runner: Runner
    ) -> None:
        self.rows, self.model, self.linear, self.runner = rows, model, linear, runner
        self.targets, self.family, self.y, self.mass, self.offset = trial
        self._passes: dict[tuple[float, bool], tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def scores(self, criterion: str, candidates: list[float]) -> np.ndarray:
        """Return the scores (candidates, refits). One that cannot be fitted is infinite."""
        leave_out = criterion not in ("gcv", "aicc")
        passes = [self._pass(candidate, leave_out) for candidate in candidates]
        errors, deviances, traces = (np.array(part) for part in zip(*passes, strict=True))
        n, mean = self.rows.n, deviances.mean(axis=-1)
        if criterion == "cv":
            scores = mean
        elif criterion == "cv_abs":
            scores = errors
        elif criterion == "scv":
            totals = np.nansum(deviances, axis=(0, 1))
            scores = (deviances / np.maximum(totals, 1e-300)).sum(axis=-1)
        elif criterion == "gcv":
            scores = mean * (n / np.where(traces < n - 1e-6, n - traces, np.nan)) ** 2
        else:
            with np.errstate(invalid="ignore"):
                scores = np.vectorize(aicc)(self.family, n * mean, traces, n)
        return np.where(np.isfinite(scores), scores, np.inf)

    def _pass(self, bandwidth: float, leave_out: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, for each refit, the mean absolute error, each row's deviance, and the trace."""
        if (bandwidth, leave_out) not in self._passes:
            rows, model = self.rows, self.model
            where = window(rows, model, bandwidth, self.targets.points, self.runner)
            out = fit_local(
                rows,
                model,
                where,
                self.targets,
                self.runner,
                linear=self.linear,
                leave_out=leave_out,
                rough=model.guarded,
            )
            eta, unit_leverage = out.predictions[..., 0], out.predictions[..., 2]
            unfitted = np.isnan(eta[:, self.targets.starts[:-1]]).sum(axis=1)
            if unfitted.any():
                tolerated = unfitted <= max(1, _UNFITTED_SHARE * len(self.targets.points))
                eta = np.where(np.isnan(eta) & tolerated[:, None], self._global_eta, eta)
            mu = families.mean(self.family, eta + self.offset)
            leverage = unit_leverage * self.mass * families.variance(self.family, mu)
            self._passes[bandwidth, leave_out] = (
                (self.mass * np.abs(self.y - mu)).mean(axis=1),
                self.mass * families.deviance(self.family, self.y, mu),
                np.nansum(leverage, axis=1) * rows.n / len(self.y),
            )
        return self._passes[bandwidth, leave_out]

    @cached_property
    def _global_eta(self) -> np.ndarray:
        beta = np.nan_to_num(fit_global(self.rows, self.model.family).coefficients[0, 0, 0])
        return beta[0] * self.targets.ones + self.targets.x @ beta[1:]


def global_left_out(rows: Rows, family: str) -> np.ndarray:
    """Return the global model's linear predictor with each location left out in turn.

    Exact for least squares, and one Newton step from the full fit for the other families.
    """
    eta = fit_global(rows, family).predictions[0, :, 0]
    mu = families.mean(family, eta)
    weight = rows.mass * families.variance(family, mu)
    design = np.column_stack([np.ones(rows.n), rows.x - rows.x.mean(axis=0)])
    basis = np.linalg.qr(design * np.sqrt(weight)[:, None])[0]
    residual = rows.mass * (rows.y - mu) / np.sqrt(weight)
    shift = np.zeros(rows.n)
    counts = rows.places.counts
    for count in np.unique(counts):
        at = rows.places.starts[:-1][counts == count, None] + np.arange(count)
        left, values, _ = np.linalg.svd(basis[at], full_matrices=False)
        # Where a location alone fixes a direction, leaving it out gives no estimate to move to.
        gain = np.where(values < 1 - 1e-9, values**2 / np.maximum(1 - values**2, 1e-12), 0)
        shift[at] = np.einsum(
            "lik,lk->li", left, gain * np.einsum("lik,li->lk", left, residual[at])
        )
    return eta - shift / np.sqrt(weight)


def typical_total(rows: Rows, model: Model, k: int, places: Places, runner: Runner) -> float:
    """Return the bandwidth, in the model's own type, that is typical of k nearest neighbours."""
    plain = replace(model.unselected(), bandwidth_type="neighbors", kernel="bisquare")
    where = window(rows, plain, k, places.points, runner)
    out = fit_local(rows, plain, where, rows.targets(places), runner, linear=(False,))
    if model.bandwidth_type == "distance":
        # The unbounded kernels gather a bisquare's weight within a smaller radius.
        return float(np.median(out.radius) / (np.sqrt(6) if model.kernel in UNBOUNDED else 1))
    share = float(np.median(out.weight) / rows.n)
    local = out.dispersion[0][out.dispersion[0] > 0]
    if model.bandwidth_type == "share" or not len(local):
        return share
    overall = fit_global(rows, model.family).dispersion[0, 0]
    return share * float(np.median(local) / overall) if overall > 0 else share
