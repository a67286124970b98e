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

    def unselected(self) -> "Model":
        return replace(self, method="gwr", tuning="bic", refit=True)
