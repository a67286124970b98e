"""The map of which term matters most at each place."""

import numpy as np

from geogwen.fitting.outcome import Fit
from geogwen.prepare.columns import fold
from geogwen.show.labels import DOMINANT, Labels
from geogwen.show.panels import Panel, Places
from geogwen.show.scale import NO_ESTIMATE, NOT_SELECTED, Look

# Okabe and Ito's colours come first. All are darker than "not selected".
_FILLS = ["#56b4e9", "#d55e00", "#f0e442", "#009e73", "#0b559f", "#e69f00", "#cc79a7", "#5a3a10"]
_OTHERS = Look("#7d7d7d")


def dominant_panels(fit: Fit, each: list[Places], labels: Labels) -> list[Panel]:
    """Return a map for each time. A term has one colour in all of them."""
    groups = _groups(fit)
    slopes = np.vstack([places.coefficients[:, 1:] for places in each])
    winners = _winners(fit, slopes)
    counts = np.bincount(winners[winners >= 0], minlength=len(groups))
    ranked = [group for group in np.argsort(-counts, kind="stable") if counts[group]]
    classes = {
        _name(fit, groups[group], slopes[winners == group], labels): (Look(fill), winners == group)
        for group, fill in zip(ranked, _FILLS, strict=False)
    }
    if rare := ranked[len(_FILLS) :]:
        classes["another term"] = _OTHERS, np.isin(winners, rare)
    panels, title = [], labels.column(DOMINANT, "Largest effect for one standard deviation")
    for places, at in zip(each, np.split(np.arange(len(winners)), len(each)), strict=True):
        blanks = {
            NOT_SELECTED: places.estimated & (winners[at] < 0),
            NO_ESTIMATE: ~places.estimated,
        }
        own = {name: (look, chosen[at]) for name, (look, chosen) in classes.items()}
        panels.append(Panel(title, 1.0 * winners[at], None, blanks, places.doubts > 0, classes=own))
    return panels


def is_contested(fit: Fit) -> bool:
    """Say whether different terms matter most at different places."""
    return len(set(np.unique(_winners(fit, fit.tables.coefficients[:, 1:]))) - {-1}) > 1


def _winners(fit: Fit, slopes: np.ndarray) -> np.ndarray:
    """Return each place's dominant group of terms, or -1 where none has an effect."""
    sizes = _sizes(fit, _groups(fit), np.nan_to_num(slopes))
    return np.where(sizes.any(axis=1), sizes.argmax(axis=1), -1)


def _groups(fit: Fit) -> list[list[int]]:
    """Return the terms that count as one: those of a curve, or the levels of a category."""
    groups: dict[frozenset[str], list[int]] = {}
    for j, columns in enumerate(fit.data.terms.columns):
        groups.setdefault(frozenset(map(fold, columns)), []).append(j)
    return list(groups.values())


def _sizes(fit: Fit, groups: list[list[int]], slopes: np.ndarray) -> np.ndarray:
    """Return the standard deviation (places, groups) of each group's part, under a place's slopes.

    A product counts only for what its parts leave, or the origins of the columns would decide.
    """
    if not groups:
        return np.zeros((len(slopes), 1))
    covariance = np.atleast_2d(np.cov(fit.data.rows.x.T))
    transform = fit.data.terms.hierarchy.orthogonaliser(covariance)
    slopes, covariance = (
        np.linalg.solve(transform, slopes.T).T,
        transform.T @ covariance @ transform,
    )
    variances = [
        ((slopes[:, terms] @ covariance[np.ix_(terms, terms)]) * slopes[:, terms]).sum(axis=1)
        for terms in groups
    ]
    for shape, weights, _ in fit.nonlinear.parts:  # A curve is clear of its line, so the two add.
        if not shape.second:
            own = next(i for i, terms in enumerate(groups) if shape.first[0] in terms)
            variances[own] += np.var(shape.basis(fit.data.rows.x) @ weights)
    return np.sqrt(np.maximum(np.column_stack(variances), 0))


def _name(fit: Fit, terms: list[int], slopes: np.ndarray, labels: Labels) -> str:
    first = terms[0]
    if len(terms) > 1:
        columns = dict.fromkeys(fit.data.terms.columns[first])
        return " \u00d7 ".join(map(labels.column, columns)) + f": {len(terms)} terms together"
    is_tied = fit.data.terms.hierarchy.tied[first] or first in fit.nonlinear.terms
    signs = set() if is_tied else set(np.sign(slopes[:, first]))
    sign = "positive" if signs == {1} else "negative" if signs == {-1} else "either sign"
    return f"{labels.term(fit.names[first + 1])}: {sign}"
