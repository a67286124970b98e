"""What the default falls back to where the data show neither shared noise nor any variation."""

from dataclasses import replace

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.noise.whitening import Whitening
from geogwen.engine.surfaces.base import Surface
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.whole_map.mixed import fit_mixed
from geogwen.engine.whole_map.sums import sum_cells
from geogwen.engine.whole_map.variation import p_variation
from geogwen.engine.whole_map.verdicts import Verdicts

_EVEN = KERNELS["boxcar"]


def shows_no_geography(
    whitening: Whitening | None, verdicts: Verdicts | None, cases: int | None
) -> bool:
    """Say whether even the intercept has no pattern. A search would then only fit chance."""
    if not (whitening and verdicts) or whitening.noise.is_spatial or verdicts.local().any():
        return False
    model = fit_mixed(sum_cells(whitening.rows, cases=cases), np.append(True, verdicts.present()))
    return bool(p_variation(model, [0])[0] > defaults.LEVEL)


def with_equal_weights(models: SingleSurface) -> SingleSurface:
    """Return local models whose every neighbourhood is the whole map."""
    rows, model = models.rows, replace(models.model, kernel=_EVEN)
    widest = rows.n if model.bandwidth_type == "neighbors" else 2 * rows.extent
    return replace(models, model=model, bandwidth=float(widest), gradients=0.0)


def is_one_regression(surface: Surface) -> bool:
    model, found, rows = surface.model, surface.description, surface.rows
    if not model.settles or model.priors or found.noise.is_spatial or found.span < np.inf:
        return False
    if found.bandwidth is None:
        return not np.isfinite(found.bandwidths).any()
    widest = rows.n if model.bandwidth_type == "neighbors" else rows.extent
    return model.kernel == _EVEN and found.bandwidth >= widest and not found.gradients
