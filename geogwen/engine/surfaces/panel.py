"""The default model of rows with times: what lasts, and what changes.

    y = Σⱼ βⱼ(s) xⱼ + Σₖ βₖ(s, t) xₖ + a(s) + δ(s, t) + ε

One fit of all rows gives the steady terms j and each place's lasting level a. What it leaves is
fitted period by period, for the changing terms k and the period's level δ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from geogwen.engine import status
from geogwen.engine.neighbors.tree import Places, group
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import Noise
from geogwen.engine.surfaces.periods import Timing
from geogwen.engine.surfaces.place_means import PlaceMeans
from geogwen.engine.surfaces.protocol import Assessment, Change, Description, Estimates
from geogwen.engine.surfaces.timed import TimedSurface
from geogwen.engine.surfaces.verdicts import Verdicts
from geogwen.engine.surfaces.whitened import WhitenedSurface
from geogwen.engine.surfaces.working import saved_rows


def precise(source: Rows, extra: float) -> Rows:
    """Return Gaussian rows whose weights allow for this overdispersion."""
    precision = source.mass / Noise(extra=extra).inflation(source.mass)
    return source.changed(prior=precision, size=np.ones(source.n))


def in_periods(model: Model) -> Model:
    return replace(model, family="gaussian", dispersion=0.0, least_dispersion=0.0, priors=())


@dataclass(frozen=True, eq=False)
class PanelSurface:
    rows: Rows  # Gaussian, or the working rows of another family
    extra: float  # their overdispersion
    lasting: WhitenedSurface  # of the p terms and then the m means
    means: PlaceMeans
    changing: np.ndarray  # (p,)
    timed: TimedSurface | None = None  # of the changing terms. None pools the times.
    doubt: int = status.OK  # a status that holds for every estimate

    @property
    def model(self) -> Model:
        return self.lasting.model

    @property
    def description(self) -> Description:
        found = self.lasting.description
        passing = self.timed.timing.passing if self.timed else Noise()
        return found._replace(
            noise=found.noise._replace(extra=self.extra),
            span=self.timed.timing.span if self.timed else np.inf,
            passing=passing._replace(extra=self.extra),
            within=tuple(self.means.terms.tolist()),
        )

    def what_is_left(self, verdicts: Verdicts, passing: Noise, runner: Runner) -> Timing:
        """Return the changing terms, and the response less all that lasts."""
        x, places = self.rows.x, self.rows.places
        columns = self._columns(places, x)
        beta = self.lasting.estimate(places, columns, runner).coefficients
        left = self.rows.y - np.nan_to_num(self._lasting_part(beta, columns))
        rows = self.lasting.rows.with_columns(np.vstack([x.T[self.changing], left]))
        return Timing(rows, rows, in_periods(self.model), np.inf, Noise(), passing, verdicts)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows.places.points)

    def _columns(self, places: Places, x: np.ndarray, known: bool = True) -> np.ndarray:
        """Return the covariates, then the means: a fitted place's own, or else a guess."""
        own = self.lasting.rows.x[self.rows.places.starts[:-1], x.shape[1] :]
        if not own.size:
            return x
        place = places.of_rows()
        times = None if places.times is None else places.times[place]
        means = self.means.guess(x, times, own.mean(axis=0))
        if known:
            gaps, nearest = self._tree.query(places.points)
            fitted = (gaps <= self.lasting.whitening.field.same)[place]
            means[fitted] = own[nearest[place[fitted]]]
        return np.hstack([x, means])

    def _lasting_part(self, beta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the linear predictor with the changing terms at their means.

        At 0, it would hold their pattern times those means, which is no part of any level.
        """
        usual = columns.copy()
        usual[:, np.flatnonzero(self.changing)] = self._centre
        return np.asarray(beta[:, 0] + np.einsum("ij,ij->i", beta[:, 1:], usual))

    @cached_property
    def _centre(self) -> np.ndarray:
        return np.asarray(self.rows.x[:, self.changing].mean(axis=0))

    def _joined(self, first: Estimates, second: Estimates | None, columns: np.ndarray) -> Estimates:
        """Add the estimates of what changes to those of what lasts."""
        p = len(self.changing)
        beta, variances = (part[:, : p + 1].copy() for part in first[:2])
        level = self.extra / 2 if self.model.family == "poisson" else 0.0  # As in `mean_level`.
        beta[:, 0] += level + np.einsum("ij,ij->i", first.coefficients[:, p + 1 :], columns[:, p:])
        found = first._replace(
            coefficients=beta,
            variances=variances,
            eta=beta[:, 0] + np.einsum("ij,ij->i", beta[:, 1:], columns[:, :p]),
            eta_variance=first.eta_variance + self.extra,
            status=status.gravest(first.status, np.full(len(beta), self.doubt)),
        )
        if second is None:
            return found
        at = np.append(0, np.flatnonzero(self.changing) + 1)
        # Every variance goes with the one dispersion that is reported.
        share = second.dispersion / np.maximum(first.dispersion, 1e-300)
        rest = np.maximum(1 - first.unit_leverage * np.median(self.lasting.rows.mass), 0)
        beta[:, 0] += beta[:, at[1:]] @ self._centre
        beta[:, at[1:]] = 0
        beta[:, at] += second.coefficients
        beta[np.isnan(beta[:, 0])] = np.nan
        variances[:, at] = np.nan_to_num(variances[:, at]) + second.variances * share[:, None]
        return found._replace(
            eta=level + self._lasting_part(first.coefficients, columns) + second.eta,
            eta_variance=found.eta_variance + np.nan_to_num(second.eta_variance * share),
            unit_leverage=first.unit_leverage + second.unit_leverage * rest,
            status=status.gravest(found.status, second.status),
        )

    def estimate(
        self, places: Places, x: np.ndarray, runner: Runner, *, variances: bool = False
    ) -> Estimates:
        columns = self._columns(places, x)
        first = self.lasting.estimate(_once_each(places), columns, runner, variances=variances)
        second = None
        if self.timed:
            second = self.timed.estimate(places, x[:, self.changing], runner, variances=variances)
        return self._joined(first, second, columns)

    def assess(self, places: Places, x: np.ndarray, runner: Runner) -> Assessment:
        return Assessment(self.estimate(places, x, runner, variances=True), 0)

    def left_out(self, rows: Rows, runner: Runner) -> Estimates:
        """A location is left out at all of its times."""
        first = self.lasting.left_out(self.lasting.rows, runner)
        second = self.timed.left_out(self.timed.rows, runner) if self.timed else None
        return self._joined(first, second, self._columns(rows.occasions, rows.x, known=False))

    def local_means(
        self,
        mass: np.ndarray,
        values: np.ndarray,
        places: Places,
        radii: np.ndarray,
        runner: Runner,
    ) -> np.ndarray:
        return self.lasting.local_means(mass, values, places, radii, runner)

    def local_models(self) -> None:
        return None

    def reselect(self, draws: np.ndarray, places: Places, runner: Runner) -> np.ndarray:
        counts = 1.0 * self.lasting.reselect(draws, places, runner)[:, : len(self.changing)]
        if self.timed and self.changing.any():
            counts[:, self.changing] = self.timed.reselect(draws, places, runner)
        return counts

    def remodelled(self, change: Change) -> "PanelSurface":
        timed = self.timed and self.timed.remodelled(change)
        return replace(self, lasting=self.lasting.remodelled(change), timed=timed)

    def at_whitened_rows(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        residuals, leverages = self.lasting.at_whitened_rows(runner)
        if self.timed and self.changing.any():
            leverages = np.maximum(leverages, self.timed.at_whitened_rows(runner)[1])
        return residuals, leverages

    def state(self) -> dict[str, Any]:
        # In the layer's order, so that a file does not depend on how the engine sorts rows.
        order = np.argsort(self.rows.source)
        return {
            "kind": "panel",
            "working": saved_rows(self.rows, self.model.family),
            "extra": self.extra,
            "lasting": replace(self.lasting, family="gaussian").state(),
            "columns": self.lasting.rows.table[:-2, order],
            "means": self.means._asdict() | {"terms": self.means.terms.tolist()},
            "changing": self.changing.tolist(),
            "timed": self.timed and self.timed.state(),
            "left": self.timed and self.timed.rows.y[order],
            "status": self.doubt,
        }


def _once_each(places: Places) -> Places:
    """Return places that come once for each time as one, so that each gets one local fit."""
    if places.times is None or not len(places.points):
        return places
    return group(places.points[places.of_rows()])
