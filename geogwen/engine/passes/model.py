"""The settings of the local model."""

from dataclasses import dataclass, replace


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
    borrowed: tuple[float, ...] = ()  # the rows' worth of the whole map that each covariate takes

    @property
    def guarded(self) -> bool:
        return self.tuning == "refit_bic"

    def unselected(self) -> "Model":
        """Return the same model, guarded or not, with every term kept everywhere."""
        tuning = self.tuning if self.guarded else "bic"
        return replace(self, method="gwr", tuning=tuning, refit=True, borrowed=())
