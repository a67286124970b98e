"""The settings of the local model."""

from dataclasses import dataclass, replace
from typing import NamedTuple


class Prior(NamedTuple):
    """What the whole map says of a term that is selected place by place."""

    term: int  # its position among the formula's covariates
    mean: float
    precision: float  # σ²/τ², where τ² is the coefficient's variance over the map
    usual: float  # the size of effect that a zero must rule out: 0 keeps the term everywhere


@dataclass(frozen=True)
class Model:
    """The settings of a local model, but for the size of its bandwidth and its kind of refit."""

    method: str = "gwr"
    family: str = "gaussian"
    kernel: str = "bisquare"
    bandwidth_type: str = "neighbors"
    tuning: str = "bic"
    alpha: float = 1.0
    refit: bool = True
    dispersion: float = 0.0  # 0 for the local estimate
    least_dispersion: float = 0.0
    priors: tuple[Prior, ...] = ()  # for each covariate, or for none
    legacy: bool = False  # guarded as in `local/legacy.py`, in place of those priors
    borrowed: tuple[float, ...] = ()  # if so, the rows' worth of the whole map for each covariate

    @property
    def guarded(self) -> bool:
        return self.tuning == "refit_bic"

    @property
    def settles(self) -> bool:
        """Whether the whole-map test decides which terms the local models get."""
        return self.guarded and not self.legacy

    def unselected(self) -> "Model":
        """Return the same model, guarded or not, with every term kept everywhere."""
        tuning = self.tuning if self.guarded else "bic"
        return replace(self, method="gwr", tuning=tuning, refit=True, priors=(), borrowed=())
