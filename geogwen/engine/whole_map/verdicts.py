"""The one whole-map test, which settles each term as absent, constant or local."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import defaults
from geogwen.engine.passes.model import Held, Prior
from geogwen.engine.whole_map.hierarchy import Hierarchy
from geogwen.engine.whole_map.mixed import MixedModel, fit_mixed
from geogwen.engine.whole_map.shapes import Shape
from geogwen.engine.whole_map.sums import CellSums
from geogwen.engine.whole_map.variation import p_variation
from geogwen.engine.whole_map.wald import Means


class Verdicts(NamedTuple):
    """Arrays (p,). The p-values allow for the number of terms."""

    p_nonzero: np.ndarray
    p_varying: np.ndarray  # never under `p_nonzero`. It is NaN if no test was made.
    p_changing: np.ndarray  # over time, or NaN
    p_shifting: np.ndarray  # the same for the mean over the map alone, and for no other term
    effect: np.ndarray  # the coefficient's mean over the map
    error: np.ndarray  # the standard error of that
    spread: np.ndarray  # τ. A term with one value has that of the model with every pattern.
    precision: np.ndarray  # σ²/τ²
    usual: np.ndarray  # its size where it has an effect, or 0 if it is never to be dropped
    given: np.ndarray  # the user holds it constant
    required: np.ndarray  # that, or it has a curve or a product, or it is a part of such a term

    def present(self, level: float = defaults.LEVEL) -> np.ndarray:
        return (self.p_nonzero <= level) | self.required

    def local(self, level: float = defaults.LEVEL) -> np.ndarray:
        return (self.p_varying <= level) & ~self.given

    def changing(self, level: float = defaults.LEVEL) -> np.ndarray:
        return (self.p_changing <= level) & ~self.given

    @property
    def unseen(self) -> np.ndarray:
        """The deviation over the map to allow for in a term that has one value.

        That is τ, weighted by the evidence of variation: 1 + e·p·log p, from the bound on a Bayes
        factor of Sellke, Bayarri and Berger (2001). It is 0 from p = 1/e up.
        """
        p = np.clip(np.nan_to_num(self.p_varying, nan=1), 1e-300, 1 / math.e)
        weight = np.maximum(1 + math.e * p * np.log(p), 0)
        return np.asarray(self.spread * np.sqrt(weight) * ~(self.given | self.local()))

    def updated(self, terms: Any, **fields: Any) -> "Verdicts":
        """Return a copy in which some terms have other values of these fields."""
        found = Verdicts._make(part.copy() for part in self)
        for name, values in fields.items():
            getattr(found, name)[terms] = values
        return found

    def split(
        self, terms: Sequence[int], means: np.ndarray, errors: np.ndarray
    ) -> tuple[Held, tuple[Prior, ...]]:
        """Return those of the `terms` that are held at their means, and the others' priors."""
        held, priors = {}, []
        kept, local = self.present() | self.changing(), self.local()
        for i, j in enumerate(terms):
            if local[j]:
                priors.append(Prior(j, *map(float, (means[i], self.precision[j], self.usual[j]))))
            else:
                held[i] = (float(means[i]), float(errors[i] ** 2)) if kept[j] else (0.0, 0.0)
        return held, tuple(priors)


class Evened(NamedTuple):
    """Sums in which noisy cells count for less."""

    sums: CellSums
    # Where the noise also goes with the covariates, these allow for that too. They serve only to
    # test the patterns of the terms that a few noisy rows would sway.
    for_patterns: CellSums | None = None
    swayed: np.ndarray = np.zeros(0, bool)  # (p,)


def settle(
    evened: Evened,
    hierarchy: Hierarchy,
    constant: Collection[int] = (),
    shapes: Sequence[Shape] = (),
) -> tuple[Verdicts, MixedModel]:
    """Test each term, and return the verdicts with the model that obeys them.

    A term that is in one of the `shapes` stays, and no place drops it.
    """
    sums, for_patterns, swayed = evened
    p, n = len(sums.to_units) - 1, sums.rows.n
    full = fit_mixed(sums)
    p_pattern = p_variation(full, range(1, p + 1))
    if for_patterns:
        p_pattern[swayed] = p_variation(
            fit_mixed(for_patterns), (np.flatnonzero(swayed) + 1).tolist()
        )
    given = np.isin(np.arange(len(p_pattern)), list(constant))
    is_shaped, p_shape = np.zeros(p, bool), np.ones(p)
    for shape in shapes:
        is_shaped[shape.terms] = True
        p_shape[shape.terms] = np.minimum(p_shape[shape.terms], p * shape.p_value)
    required = given | is_shaped
    required |= hierarchy.parts[required].any(axis=0)
    screened = fit_mixed(sums, True, np.append(True, (p_pattern <= defaults.LEVEL) & ~given))
    to_units, freedom = sums.to_units[1:, 1:], min(screened.freedom, len(sums.basis) - 1)
    found = eliminate(Means.of(screened), freedom, hierarchy, required, p_pattern)
    p_nonzero, by_pattern, effect, error = found
    by_pattern, p_nonzero = by_pattern & (p_nonzero <= p_shape), np.minimum(p_nonzero, p_shape)
    present = (p_nonzero <= defaults.LEVEL) | required
    p_varying = p_pattern.copy()
    p_varying[present] = _false_discovery_rates(p_pattern[present])
    # What stays for its pattern alone has no value to be held at.
    p_varying = np.where(by_pattern, p_nonzero, np.maximum(p_varying, p_nonzero))
    p_varying = np.maximum(with_parts(p_varying, hierarchy), p_nonzero)
    local = (p_varying <= defaults.LEVEL) & ~given
    final = fit_mixed(sums, np.append(True, present), np.append(True, local))
    means, maps = Means.of(final).in_units(), final.coefficients[:, 1:] @ to_units.T
    # Variation that the test has seen is not fainter than this, even if the patterns miss it.
    of_all = full.ratios[1 : p + 1]
    ratios = np.where(local, final.ratios[1 : p + 1], of_all)
    ratios = np.maximum(ratios, defaults.FAINT_VARIATION / n)
    scales = sums.transform[1:-1, 1:-1] ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        precision = 1 / (scales @ (ratios * local) + np.diag(scales) * ratios * ~local)
        usual = (maps**2).sum(axis=0) / np.abs(maps).sum(axis=0)
    # A square that was dropped would add to its term's spread, by how far that term is from 0.
    shares = to_units**2 * (present | np.eye(p, dtype=bool))
    verdicts = Verdicts(
        p_nonzero=p_nonzero,
        p_varying=np.full(p, np.nan) if sums.is_scarce else p_varying,
        p_changing=np.full(p, np.nan),
        p_shifting=np.full(p, np.nan),
        effect=np.where(present, means.values, effect),
        error=np.where(present, means.errors, error),
        spread=np.sqrt(full.dispersion * (shares @ np.where(local, ratios, of_all))),
        precision=precision,
        usual=np.where(local & ~hierarchy.tied & ~is_shaped, np.nan_to_num(usual), 0.0),
        given=given,
        required=required,
    )
    return verdicts, final


def with_parts(p_values: np.ndarray, hierarchy: Hierarchy) -> np.ndarray:
    """Return the p-values with each part's no higher than that of a term which it is in."""
    of_wholes = np.where(hierarchy.parts, p_values[:, None], np.inf).min(axis=0, initial=np.inf)
    return np.minimum(p_values, of_wholes)


def eliminate(
    means: Means,
    freedom: float,
    hierarchy: Hierarchy,
    required: np.ndarray,
    p_pattern: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Drop variables one by one, the weakest first, and never a part before its whole.

    The i-th to come up must pass at 1/i of the level, as in Hochberg's (1988) rule. Once one does,
    the rest stay. Return each term's p-value, whether that is its pattern's, and its mean and
    standard error when its turn came.
    """
    p_nonzero, effect, error = np.zeros((3, len(required)))
    waiting, by_pattern = np.ones(len(required), bool), np.zeros(len(required), bool)
    least, turn = 1.0, 0
    while waiting.any():
        candidates = []
        for variable in np.unique(hierarchy.variables[waiting]):
            own = hierarchy.variables == variable
            if not hierarchy.parts[np.ix_(waiting & ~own, own)].any():
                terms = np.flatnonzero(own)
                of_mean = means.p_value(terms, freedom) / defaults.MEAN_SHARE
                of_pattern = len(terms) * p_pattern[terms].min() / (1 - defaults.MEAN_SHARE)
                candidates.append((min(of_mean, of_pattern), of_pattern < of_mean, terms))
        p, for_pattern, terms = max(candidates, key=lambda candidate: candidate[0])
        turn, waiting[terms] = turn + 1, False
        least = min(least, p * turn)
        p_nonzero[terms] = least
        by_pattern[terms[np.argmin(p_pattern[terms])]] = for_pattern
        found = means.in_units()
        effect[terms], error[terms] = found.values[terms], found.errors[terms]
        if least > defaults.LEVEL and not required[terms].any():
            means = means.without(terms)
    return p_nonzero, by_pattern, effect, error


def _false_discovery_rates(p_values: np.ndarray) -> np.ndarray:
    """Return p-values adjusted as by Benjamini and Hochberg (1995)."""
    order, adjusted = np.argsort(-p_values), np.empty(len(p_values))
    ranks = np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum.accumulate(p_values[order] * len(order) / ranks)
    return adjusted
