"""Everything that a fit produced, as arrays. `Result` is its public face."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geogwen.engine.families import Family
from geogwen.engine.host import on_one_blas_thread
from geogwen.engine.neighbors.tree import Places
from geogwen.engine.passes import Runner
from geogwen.engine.passes.glm import overdispersion
from geogwen.engine.surfaces.base import Estimates, Surface
from geogwen.engine.surfaces.scoring import aicc
from geogwen.engine.whole_map.mixed import MixedModel
from geogwen.engine.whole_map.nonlinear import Nonlinear
from geogwen.engine.whole_map.verdicts import Verdicts
from geogwen.geo.units import format_length
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options


class Tables(NamedTuple):
    """A row for each of the layer's."""

    coefficients: np.ndarray  # (n, p + 1)
    std_errors: np.ndarray  # (n, p + 1)
    mean: np.ndarray  # the fitted value for one unit of size
    leverage: np.ndarray
    dispersion: np.ndarray  # the one behind the standard errors
    local_r2: np.ndarray
    radius: np.ndarray
    status: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    data: Observations
    options: Options
    surface: Surface
    search: pd.DataFrame
    tables: Tables
    trace: float  # of the hat matrix
    notes: list[str]
    verdicts: Verdicts | None = None  # of the whole-map test, if the surface obeys them
    whole_map: MixedModel | None = None  # behind those. It is not stored: see `basis.whole_map`.
    n_jobs: int | None = None
    progress: bool | None = None

    def runner(self) -> Runner:
        return Runner(self.n_jobs, self.progress)

    @property
    def family(self) -> Family:
        return self.surface.model.family

    @property
    def names(self) -> list[str]:
        return ["const", *self.data.terms.names]

    @property
    def nonlinear(self) -> Nonlinear:
        return self.surface.description.nonlinear

    @cached_property
    def nonlinear_part(self) -> np.ndarray:
        """What the curves and products add to the intercept of each of the layer's rows."""
        return np.nan_to_num(self.nonlinear(self.data.x))

    @property
    def errors(self) -> str:
        return "spatial" if self.surface.description.noise.is_spatial else "independent"

    @property
    def span(self) -> float | None:
        """The bandwidth in time: infinite if the times are pooled, and None if there are none."""
        return self.surface.description.span if self.options.time else None

    @property
    def changes(self) -> bool:
        """Whether the coefficients depend on the time."""
        return self.surface.description.span < np.inf

    @property
    def places(self) -> Places:
        """The fitted rows, gathered by their coefficients."""
        return self.data.rows.occasions if self.changes else self.data.rows.places

    def describe_span(self, span: float) -> str:
        if 0 < span < np.inf and self.data.clock:
            return self.data.clock.describe_span(span)
        return "no change over time" if span else "each period alone"

    @cached_property
    def memo(self) -> dict[str, Any]:
        """What tests and maps have worked out, so that the next one need not."""
        return {}

    @cached_property
    def r2(self) -> float:
        return self.explained(self.deviances(self.tables.mean[self.data.positions]))

    def explained(self, deviances: np.ndarray) -> float:
        """Return the share of the deviance about the overall mean that is not among these."""
        rows = self.data.rows
        known = np.isfinite(deviances)
        if not known.any():
            return np.nan
        overall = np.full(rows.n, np.average(rows.y[known], weights=rows.mass[known]))
        return float(1 - deviances[known].sum() / self.deviances(overall)[known].sum())

    def deviances(self, mean: np.ndarray) -> np.ndarray:
        """Return each fitted row's deviance, given its mean, in the engine's order."""
        rows = self.data.rows
        return rows.mass * self.family.deviance(rows.y, mean)

    @cached_property
    def overdispersion(self) -> np.ndarray:
        """How many times its family's variance the model allows each fitted row."""
        stored = self.surface.description.noise.inflation(self.surface.rows.mass)
        return overdispersion(self.data.rows, self.family) * stored

    @cached_property
    def aicc(self) -> float:
        deviances = self.deviances(self.tables.mean[self.data.positions])
        known = deviances[np.isfinite(deviances)]
        return aicc(self.family, float(known.sum() / self.family.unit), self.trace, len(known))

    @cached_property
    @on_one_blas_thread
    def left_out_estimates(self) -> Estimates:
        """Each fitted row's estimates without the rows at its location, in the engine's order."""
        return self.surface.left_out(self.runner())

    @cached_property
    def left_out_deviances(self) -> np.ndarray:
        return self.deviances(self.family.mean(self.left_out_estimates.eta))

    def describe_bandwidth(self, value: float) -> str:
        kind = self.options.bandwidth_type
        if not np.isfinite(value):
            return "absent" if np.isnan(value) else "constant"
        if kind == "distance":
            return format_length(value, self.data.space.in_metres)
        if kind == "neighbors":
            return f"{value:,.0f} neighbours"
        whole = "all rows' weight" if kind == "share" else "the global model's squared residuals"
        return f"{100 * value:.3g}% of {whole}"
