"""What is to be fitted, and with which parts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.families import FAMILIES
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.surfaces.base import Surface
from geogwen.engine.surfaces.scoring import Choices
from geogwen.engine.surfaces.search import Search
from geogwen.engine.whole_map.mixed import MixedModel
from geogwen.engine.whole_map.shapes import Candidates
from geogwen.engine.whole_map.verdicts import Verdicts
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import DEFAULT_MODEL, Options
from geogwen.prepare.response import family_of


@dataclass(frozen=True, eq=False)
class Task:
    data: Observations
    options: Options
    runner: Runner

    @cached_property
    def model(self) -> Model:
        options, selector = self.options, self.options.selector
        if options.alpha is None:
            likeness = float(np.abs(np.triu(self.data.correlation, 1)).max(initial=0))
            selector = selector._replace(alpha=max(1 - likeness, defaults.LEAST_ALPHA))
        return Model(
            family=family_of(options, self.rows.y, selector.guarded),
            selector=selector,
            kernel=KERNELS[options.kernel],
            bandwidth_type=options.bandwidth_type,
            dispersion=options.dispersion or 0.0,
        )

    @property
    def rows(self) -> Rows:
        return self.data.rows

    @property
    def candidates(self) -> Candidates:
        """The curves and products that the fit has, or looks for."""
        found = self.data.terms.candidates if self.model.settles else Candidates()
        return found if self.options.nonlinear else Candidates(found.given)

    @property
    def cases(self) -> int | None:
        return self.model.family.cases(self.rows.y)

    @property
    def choices(self) -> Choices:
        options, steps = self.options, None
        if options.whitens:
            many = len(self.rows.places.points) > defaults.SEARCH_PLACES
            steps = defaults.COARSE_STEPS if many else defaults.WHITENED_STEPS
        candidates = sorted(set(options.bandwidth)) if isinstance(options.bandwidth, list) else None
        return Choices(tuple(options.local_linear), options.criterion, candidates, steps)

    @property
    def held_coefficients(self) -> list[int]:
        """Those that the user holds constant. The intercept is 0."""
        names, terms = self.options.constant, self.data.terms
        return sorted({j for name in names for j in terms.coefficients(name, "constant")})

    @property
    def constant(self) -> list[int]:
        """Those but the intercept, by their positions among the covariates."""
        return [j - 1 for j in self.held_coefficients if j]


class Chosen(NamedTuple):
    surface: Surface
    search: Search | None
    verdicts: Verdicts | None = None  # if the surface obeys any
    by_term: dict[str, Search | None] | None = None  # the searches of a multiscale fit
    notes: tuple[str, ...] = ()
    whole_map: MixedModel | None = None  # behind the verdicts


def default_options(options: Options) -> Options:
    """Return the options of the default model of the same data, whatever was asked for."""
    dispersion = None if FAMILIES[options.family].is_gaussian else options.dispersion
    return replace(options, **DEFAULT_MODEL, dispersion=dispersion)
