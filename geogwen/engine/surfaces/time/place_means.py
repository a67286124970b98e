"""Places whose lasting levels go with a term: Mundlak's (1978) model, and its test."""

from typing import NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.noise.covariance import Noise, pool
from geogwen.engine.noise.whitening import regress_whitened, whiten
from geogwen.engine.passes import Rows, Runner
from geogwen.engine.regression import eliminate_backward, independent_terms
from geogwen.engine.whole_map.period_levels import period_of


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
        return centre + np.nan_to_num(own) * self.reliability


def with_place_means(
    rows: Rows, unfiltered: Rows, raw: np.ndarray, noise: Noise, runner: Runner
) -> tuple[np.ndarray, Rows]:
    """Return the terms whose means go with the places' levels, and the rows with those means.

    The means come from the `unfiltered` rows, and `raw` has the terms as they were given.
    """
    places, p, repeated = rows.places, rows.p, rows.places.counts > 1
    if repeated.sum() < defaults.PANEL_PLACES or places.to_rows(repeated).mean() < 0.5:
        return np.empty(0, int), rows
    means, plain = (places.to_rows(pool(x, rows.mass, places).means) for x in (unfiltered.x, raw))

    def extended(terms: np.ndarray) -> Rows:
        return rows.with_columns(rows.x.T, means.T[terms], rows.y)

    moves = (raw - plain).std(axis=0) > 1e-6 * raw.std(axis=0)
    within = (unfiltered.x - means).var(axis=0) / unfiltered.x.var(axis=0)
    terms = np.flatnonzero(moves & (within >= defaults.LEAST_WITHIN))
    terms = terms[independent_terms(extended(terms).x)[0][p:]]
    whitened, cell = whiten(extended(terms), noise, runner).rows, rows.cell

    def t_squared(kept: np.ndarray) -> np.ndarray:
        found = regress_whitened(whitened, kept)
        by_cell = np.transpose([np.bincount(cell, pull) for pull in found.influence.T])
        return found.t_squared(by_cell)[1:]

    hinted = eliminate_backward(t_squared, np.arange(whitened.p), p, defaults.CONFOUNDING_HINT)
    price = np.log(len(places.points)) + defaults.CONFOUNDING_MARGIN
    if len(eliminate_backward(t_squared, hinted, p, price)) == p:
        return terms[:0], rows
    return terms[hinted[p:] - p], extended(terms[hinted[p:] - p])
