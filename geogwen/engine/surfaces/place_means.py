"""Places whose lasting levels go with a term: Mundlak's (1978) model, and its test."""

from typing import NamedTuple

import numpy as np

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.noise import Whitening, global_fit, pool
from geogwen.engine.surfaces.period_levels import period_of
from geogwen.engine.surfaces.periods import independent_terms

_FEWEST = 20  # Places with several rows, for a panel.
# A term with less of its variance within places is a trait of the place. Its few changes are mostly
# error, or too brief to act, so they would show no effect where there is one.
_LEAST_WITHIN = 0.1
_MARGIN = 2.0  # Beyond the BIC's price: a term's means cost its slope much precision.
_HINT = 2.0  # Once one term is confounded beyond doubt, this t² will do for the others.


class PlaceMeans(NamedTuple):
    """The m terms whose means at each place are part of its level."""

    terms: np.ndarray  # (m,)
    starts: np.ndarray  # (periods,): the first time in each
    shifts: np.ndarray  # (periods, m): how far each term is from usual then
    reliability: np.ndarray  # (m,): the share of its variance that lies between places

    def guess(self, x: np.ndarray, times: np.ndarray | None, centre: np.ndarray) -> np.ndarray:
        """Return the means (rows, m) that one row each suggests."""
        own = x[:, self.terms] - centre
        if times is not None:
            own -= self.shifts[period_of(self.starts, times)]
        return np.asarray(centre + np.nan_to_num(own) * self.reliability)


def with_place_means(
    rows: Rows, unfiltered: Rows, raw: np.ndarray, first: Whitening, runner: Runner
) -> tuple[np.ndarray, Rows]:
    """Return the terms whose means go with the places' levels, and the rows with those means.

    The means come from the `unfiltered` rows, and `raw` has the terms as they were given.
    """
    places, p = rows.places, rows.x.shape[1]
    repeated = places.counts > 1
    if repeated.sum() < _FEWEST or places.to_rows(repeated).mean() < 0.5:
        return np.empty(0, int), rows
    means, plain = (
        places.to_rows(pool(x, rows.mass, places.starts, 0.0).means) for x in (unfiltered.x, raw)
    )

    def extended(terms: np.ndarray) -> Rows:
        return rows.with_columns(np.vstack([rows.x.T, means.T[terms], rows.y]))

    moves = (raw - plain).std(axis=0) > 1e-6 * raw.std(axis=0)
    inner = (unfiltered.x - means).var(axis=0) / unfiltered.x.var(axis=0)
    terms = np.flatnonzero(moves & (inner >= _LEAST_WITHIN))
    terms = terms[independent_terms(extended(terms))[0][p:]]
    with_means = Whitening.of(extended(terms), first.layout, first.noise, runner).rows
    cell, kept = places.to_rows(first.layout.cells.of_places), np.ones(p + len(terms), bool)
    chosen = terms[:0]
    while kept[p:].any():
        found = global_fit(with_means, kept)
        sandwich = [(np.bincount(cell, pull) ** 2).sum() for pull in found.influence.T[p:]]
        variances = np.diag(found.inverse)[p + 1 :] * np.mean(found.residuals**2)
        gains = found.coefficients[p + 1 :] ** 2 / np.maximum(variances, sandwich)
        if gains.min() > _HINT and not len(chosen):
            chosen = terms[kept[p:]]
        if gains.min() > np.log(len(places.points)) + _MARGIN:
            return chosen, extended(chosen)
        kept[np.flatnonzero(kept)[p + np.argmin(gains)]] = False
    return terms[:0], rows
