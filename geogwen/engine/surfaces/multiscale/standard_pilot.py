"""The pilot behind the working rows of standard multiscale GWR. No other fit comes here.

That method's numbers are fixed, so this must not change. It is the default of release 0.3.0.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from geogwen.engine.local.plan import Selector
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.noise.pilot import Departures, LeftOut, Pilot
from geogwen.engine.noise.whitening import Whitening, regress_whitened
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.windows import Window
from geogwen.engine.surfaces.one_bandwidth import assemble, choose_bandwidth
from geogwen.engine.surfaces.scoring import Choices
from geogwen.engine.surfaces.single import SingleSurface

_SHARES = (1 / 2, 1 / 8, 1 / 32)  # Neighbourhoods, as shares of the rows.
_WIDEST, _TARGETS = 20_000, 1_000
_LEVEL = 0.05  # At each scale.
_SQUARES = 0.6  # Σw²/Σw under a bisquare.
# On fewer rows than about this, real variation often goes unseen, so no term is held firmly.
_AMPLE = 1_000
_CLEAR = 8.0  # An effect whose square is this many times its variance over the map is nowhere 0.
_TOWARD_ZERO = 20.0  # The most rows for a term that the whole map drops: a small spot must show.
_LASSO, _ROUGHLY = Selector(selects=True, guarded=True), Choices((0.5,), steps=(2.5, 10.0))


class StandardPilot(Pilot):
    """Local models under the legacy guards. The first whitening that it gets sets the bandwidth."""

    _models: SingleSurface | None = None

    def left_out(self, whitening: Whitening, sampled: np.ndarray) -> LeftOut:
        rows = whitening.rows
        kriged = whitening.left_out(rows.summary.values[1:] != 0, self.runner)
        found = self._on(whitening).read(kriged.targets, self.runner, leave_out=True)
        overall = kriged.targets.eta(regress_whitened(rows).coefficients)
        eta = np.where(np.isnan(found.eta), overall, found.eta)
        slopes = np.nan_to_num(found.coefficients[rows.places.starts[sampled], 1:])
        return LeftOut(kriged, eta, np.nan_to_num(found.unit_leverage), Departures(slopes))

    def _on(self, whitening: Whitening) -> SingleSurface:
        if self._models is None:
            model = Model(self.family, _LASSO, dispersion=float(not self.family.is_gaussian))
            surface = assemble(self.rows, _borrowing(model, whitening, self.runner), whitening, {})
            surface, _ = choose_bandwidth(surface, self.rows, _ROUGHLY, self.runner, _TARGETS)
            self._models = surface.local_models()
        return replace(self._models, rows=whitening.rows)


def _borrowing(model: Model, whitening: Whitening, runner: Runner) -> Model:
    """Return the model with the legacy guards, and with each term's prior as a weight in rows."""
    rows = whitening.rows
    scores, values = regress_whitened(rows).influence[:, 1:], rows.summary.values[1:]
    variation = _variation(scores, rows, runner)
    errors = (scores**2).sum(axis=0)  # The variances of the values, whatever the noise's own.
    with np.errstate(divide="ignore", invalid="ignore"):
        borrowed = np.minimum(_SQUARES * rows.n * errors / variation, rows.n**2 / _AMPLE)
    clear, supported = values != 0, regress_whitened(rows, values != 0)
    clear[values != 0] = supported.t_squared(supported.influence)[1:] > np.log(rows.n)
    clear &= values**2 > _CLEAR * variation
    # A term that matters, but may reach 0 somewhere, is left to the neighbourhood alone.
    most = min(_TOWARD_ZERO, rows.n / 16) if variation.any() else np.inf
    borrowed = np.nan_to_num(np.where(clear, borrowed, np.minimum(borrowed, most) * (values == 0)))
    # With no term that varies, a narrow bandwidth could only do kriging's work and mottle the maps.
    fewest = min(rows.n, _WIDEST) // 4 if whitening.noise.sill and not variation.any() else 0
    return replace(model, legacy=True, borrowed=tuple(borrowed.tolist()), fewest=fewest)


def _variation(scores: np.ndarray, rows: Rows, runner: Runner) -> np.ndarray:
    """Return each coefficient's variance over the map, or 0 if its scores do not cluster."""
    values, variation = np.column_stack([np.ones(rows.n), scores, scores**2]), np.zeros(rows.p)
    points = rows.places.points[rows.layout.sample(_TARGETS)]
    for k in {int(np.clip(share * rows.n, min(20, rows.n), _WIDEST)) for share in _SHARES}:
        where = Window.nearest(k, len(points))
        near = smooth(rows.tree, values, points, KERNELS["bisquare"], where, runner)
        means, squares = np.hsplit(near.means[:, 0], [rows.p])
        chance = _SQUARES * squares / near.mass[:, None]
        freedom = min(3 * rows.n / k, len(points) / 2)  # About how many of these are independent.
        ratio = np.mean(means**2 / np.maximum(chance, 1e-300), axis=0)
        clusters = ratio > special.chdtri(freedom - 1, _LEVEL) / freedom
        excess = np.where(clusters, (ratio - 1) * chance.mean(axis=0) * rows.n**2, 0.0)
        variation = np.maximum(variation, excess)
    return variation
