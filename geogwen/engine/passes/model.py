"""The parts of a local model."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from geogwen.engine.families import GAUSSIAN, Family
from geogwen.engine.local.plan import Selector
from geogwen.engine.neighbors.kernels import KERNELS, Kernel

# For each term that is held constant, by its position among the covariates: its value and variance.
# An absent term is held at 0, with no variance.
Held = dict[int, tuple[float, float]]


class Prior(NamedTuple):
    """What the whole map says of a term that is selected place by place."""

    term: int  # its position among the formula's covariates
    mean: float
    precision: float  # σ²/τ², where τ² is the coefficient's variance over the map
    usual: float  # the size of effect that a zero must rule out: 0 keeps the term everywhere


@dataclass(frozen=True)
class Model:
    """All but the size of the bandwidth and the share of the gradients. By default, plain GWR."""

    family: Family = GAUSSIAN
    selector: Selector = field(default_factory=Selector)
    kernel: Kernel = KERNELS["bisquare"]
    bandwidth_type: str = "neighbors"
    dispersion: float = 0.0  # 0 for the local estimate
    least_dispersion: float = 0.0
    priors: tuple[Prior, ...] = ()  # for each covariate that is not held, or for none
    legacy: bool = False  # guarded as in `legacy_guards.py`, in place of those priors
    borrowed: tuple[float, ...] = ()  # if so, the rows' worth of the whole map for each covariate
    fewest: int = 0  # and the neighbours that a search starts from, if more than usual

    @property
    def settles(self) -> bool:
        """Whether the whole-map test decides which terms the local models get."""
        return self.selector.guarded and not self.legacy

    def unselected(self) -> "Model":
        """Return the same model, with any guards and priors, but every term kept everywhere."""
        return replace(self, selector=Selector(guarded=self.selector.guarded))


GUARDED = Model(selector=Selector(guarded=True))
