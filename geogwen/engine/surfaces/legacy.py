"""How far each term leans on the whole map under the guards of `local/legacy.py`.

The default does not come here. It serves the pilot models of plain GWR, of the published method and
of robust weights, whose numbers must not change.
"""

import numpy as np

from geogwen.engine.local.smoothing import MASS
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import Window
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import Whitening, global_fit

_SHARES = (1 / 2, 1 / 8, 1 / 32)  # Neighbourhoods, as shares of the rows.
_WIDEST, _TARGETS = 20_000, 1_000
_LEVEL = 0.05  # At each scale.
_SQUARES = 0.6  # Σw²/Σw under a bisquare.
# On fewer rows than about this, real variation often goes unseen, so no term is held firmly.
_AMPLE = 1_000
_CLEAR = 8.0  # An effect whose square is this many times its variance over the map is nowhere 0.
_TOWARD_ZERO = 20.0  # The most rows for a term that the whole map drops: a small spot must show.


def borrowing(whitening: Whitening, runner: Runner) -> tuple[tuple[float, ...], int]:
    """Return each term's prior as a weight in rows, and the fewest neighbours worth trying."""
    rows, layout = whitening.rows, whitening.layout
    scores, values = global_fit(rows).influence, rows.whole_map.values[1:]
    variation = _variation(scores, rows, layout, runner)
    errors = (scores**2).sum(axis=0)  # The variances of the values, whatever the noise's own.
    with np.errstate(divide="ignore", invalid="ignore"):
        borrowed = np.minimum(_SQUARES * rows.n * errors / variation, rows.n**2 / _AMPLE)
    clear = _is_beyond_doubt(rows) & (values**2 > _CLEAR * variation)
    # A term that matters, but may reach 0 somewhere, is left to the neighbourhood alone.
    most = min(_TOWARD_ZERO, rows.n / 16) if variation.any() else np.inf
    doubtful = np.minimum(borrowed, most) * (values == 0)
    # With no term that varies, a narrow bandwidth could only do kriging's work and mottle the maps.
    wide = whitening.noise.smooth and not variation.any()
    fewest = min(rows.n, _WIDEST) // 4 if wide else 0
    return tuple(np.nan_to_num(np.where(clear, borrowed, doubtful)).tolist()), fewest


def _variation(scores: np.ndarray, rows: Rows, layout: Layout, runner: Runner) -> np.ndarray:
    """Return each coefficient's variance over the map, or 0 if its scores do not cluster."""
    from scipy.special import chdtri  # Slow to import, and many fits need none.

    values, p = np.hstack([scores, scores**2]), scores.shape[1]
    points, variation = rows.places.points[layout.sample(_TARGETS)], np.zeros(p)
    for k in sorted({int(np.clip(share * rows.n, min(20, rows.n), _WIDEST)) for share in _SHARES}):
        where = Window(k, np.zeros(len(points)), k)
        means, facts = smooth(rows.tree, np.ones(rows.n), values, points, "bisquare", where, runner)
        squares, chance = means[:, 0, :p] ** 2, _SQUARES * means[:, 0, p:] / facts[:, [MASS]]
        freedom = min(3 * rows.n / k, len(points) / 2)  # About how many of these are independent.
        ratio = np.mean(squares / np.maximum(chance, 1e-300), axis=0)
        clusters = ratio > chdtri(freedom - 1, _LEVEL) / freedom
        excess = np.where(clusters, (ratio - 1) * chance.mean(axis=0) * rows.n**2, 0.0)
        variation = np.maximum(variation, excess)
    return variation


def _is_beyond_doubt(rows: Rows) -> np.ndarray:
    """Say which terms the whole map supports even if the noise's variance is uneven."""
    supported = rows.whole_map.values[1:] != 0
    fit = global_fit(rows, supported)
    plain = np.diag(fit.inverse)[1:] * np.mean(fit.residuals**2)
    variances = np.maximum(plain, (fit.influence**2).sum(axis=0))
    supported[supported] = fit.coefficients[1:] ** 2 > np.log(rows.n) * variances
    return supported
