"""Which terms matter nowhere, everywhere alike, or differently from place to place.

For each term, the other terms are fitted locally, and taken out of both the response and the term.
The products of what is left are the term's scores. They have mean 0 everywhere if it has no effect,
and an error in the other terms' fit enters them only at second order. Their sums over
neighbourhoods of several sizes are compared with a wild bootstrap.
"""

from dataclasses import replace
from html import escape

import numpy as np
import pandas as pd

from geogwen.engine.local import families
from geogwen.engine.neighbors.tree import cuts
from geogwen.engine.passes.dispatch import Runner, cost
from geogwen.engine.passes.fits import fit_local
from geogwen.engine.passes.rows import Rows
from geogwen.engine.passes.windows import expected_neighbors, window
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import is_selected
from geogwen.prepare.options import check_count, check_share

MIN_LOCATIONS = 20
_CELLS = 256  # Scores are summed in this many compact cells, whose signs the bootstrap flips.
_REFITS = 12
_SCALES = (1.0, 1 / 4, 1 / 16)  # Neighbourhoods, as shares of the cells.
# A term is regional if this share of places lie in neighbourhoods that mostly drop it.
_EMPTY_SHARE, _MOSTLY = 0.1, 0.75
_COLUMNS = ["verdict", "p_nonzero", "p_varying", "share_selected"]

SENTENCES = {
    "absent": "shows no sign of an effect anywhere.",
    "constant": "has an effect, with no sign that it differs from place to place.",
    "varying": "has an effect that differs from place to place.",
    "regional": "matters in part of the map only.",
}


class Structure(pd.DataFrame):
    """A table of verdicts that prints each as a sentence."""

    def sentences(self) -> list[str]:
        verdicts = self["verdict"].items() if "verdict" in self else ()
        return [f"{term} {SENTENCES.get(verdict, verdict)}" for term, verdict in verdicts]

    def __repr__(self) -> str:
        return "\n".join([pd.DataFrame(self).round(3).to_string(), "", *self.sentences()])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(sentence)}</li>" for sentence in self.sentences())
        table = pd.DataFrame(self).round(3).to_html()
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}<ul>{items}</ul></div>'


def structure(fit: Fit, level: float, n_boot: int, seed: int | None) -> Structure:
    check_share("level", level, 0.05)
    check_count("n_boot", n_boot, int(np.ceil(1 / level)) - 1)
    rows, runner = fit.data.rows, fit.runner()
    # Terms that the fit holds constant are tested like the others.
    surface = replace(fit.local_models("structure()"), rows=rows, held={})
    if len(rows.places.points) < MIN_LOCATIONS:
        raise InputError(f"structure() needs at least {MIN_LOCATIONS} distinct locations.")
    edges = cuts(len(rows.places.points), min(_CELLS, len(rows.places.points)))
    kernels, starts = _cell_kernels(rows, edges), rows.places.starts[edges[:-1]]
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (len(starts), n_boot + 1))
    signs[:, 0] = 1  # The data as they are.
    one_pass = cost(
        len(rows.places.points), expected_neighbors(rows, surface.model, surface.bandwidth)
    )
    records = []
    with runner.stage("Testing each term", one_pass * ((3 + _REFITS) * rows.x.shape[1] + 3)):
        working = _working_surface(surface, runner)
        selected, empty = _selection(surface, runner)
        for j in range(rows.x.shape[1]):
            p_nonzero, p_varying = _test(working, j, starts, kernels, signs, runner)
            verdict = "regional" if empty[j] >= _EMPTY_SHARE else "varying"
            if p_nonzero > level or p_varying > level:
                verdict = "absent" if p_nonzero > level else "constant"
            records.append((verdict, p_nonzero, p_varying, selected[j]))
    return Structure(records, pd.Index(fit.names[1:], name="term"), _COLUMNS)


def _working_surface(surface: SingleSurface, runner: Runner) -> SingleSurface:
    """Return a Gaussian surface that stands for this one, linearised at its left-out fit."""
    family, rows = surface.model.family, surface.rows
    if family == "gaussian":
        return surface
    eta = surface.estimate(rows.places, rows.x, runner, leave_out=True).eta
    known = np.isfinite(eta)
    if not known.any():
        raise InputError("The bandwidth is too small to test anything. Fit with a wider one.")
    # A wild left-out value would give one row a huge working response, or weight.
    low, high = np.quantile(eta[known], [0.005, 0.995])
    eta = np.clip(np.where(known, eta, np.median(eta[known])), low, high)
    mean = families.mean(family, eta)
    variance = families.variance(family, mean)
    working = rows.changed(y=eta + (rows.y - mean) / variance, size=rows.size * variance)
    return replace(surface, rows=working, model=replace(surface.model, family="gaussian"))


def _test(
    surface: SingleSurface,
    j: int,
    starts: np.ndarray,
    kernels: list[np.ndarray],
    signs: np.ndarray,
    runner: Runner,
) -> tuple[float, float]:
    """Test that term j's coefficient is 0 everywhere, and that it has one value everywhere."""
    rows = surface.rows
    others = replace(surface, rows=rows.without([j]))

    def left_out(column: np.ndarray) -> np.ndarray:
        return others.local_residuals(column, runner, leave_out=True)

    lever = rows.mass * others.local_residuals(rows.x[:, j], runner)
    response, term = left_out(rows.y), left_out(rows.x[:, j])
    if not lever @ term > 0:
        return 1.0, 1.0
    noise = response - term * (lever @ response) / (lever @ term)

    def in_cells(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(lever[:, None] * values.reshape(rows.n, -1), starts)

    share = in_cells(term)[:, 0] / (lever @ term)
    # Nearby cells share the errors of the local fits, which flipping their scores cannot mimic. A
    # few draws are therefore refitted, to measure how much that adds.
    flips = np.repeat(signs[:, 1 : _REFITS + 1], np.diff([*starts, rows.n]), axis=0).T
    refitted = np.hstack([in_cells(left_out(noise * flip)) for flip in flips])
    flipped = in_cells(noise) * signs
    sizes = [
        sum(_mean_square(kernel, draws, share).sum() for kernel in kernels[1:])
        for draws in (refitted, flipped[:, 1 : _REFITS + 1])
    ]
    discount = np.ones(signs.shape[1])
    discount[0] = np.sqrt(min(sizes[1] / sizes[0], 1)) if sizes[0] > 0 else 1
    about_constant = flipped - share[:, None] * flipped.sum(axis=0)
    everywhere = np.ones((1, len(starts)))
    return (
        _p_value(in_cells(response) * signs * discount, share, [everywhere, *kernels]),
        _p_value(about_constant * discount, share, kernels),
    )


def _cell_kernels(rows: Rows, edges: np.ndarray) -> list[np.ndarray]:
    """Return bisquare weights between the cells, at each scale."""
    centres = np.add.reduceat(rows.places.points, edges[:-1]) / np.diff(edges)[:, None]
    squared = ((centres[:, None] - centres) ** 2).sum(axis=2)
    ranked = np.sort(squared, axis=1)
    limits = (ranked[:, [max(int(share * len(centres)), 4) - 1]] for share in _SCALES)
    return [np.maximum(1 - squared / limit, 0) ** 2 for limit in limits]


def _mean_square(kernel: np.ndarray, draws: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return each draw's mean squared local sum, with each sum scaled by its information."""
    variance = np.maximum(kernel**2 @ np.abs(share), 1e-12)
    return ((kernel @ draws) ** 2 / variance[:, None]).mean(axis=0)


def _p_value(draws: np.ndarray, share: np.ndarray, kernels: list[np.ndarray]) -> float:
    """Rank the first draw by its most striking scale."""
    statistics = []
    for kernel in kernels:
        # The cube root makes these sums of squares near normal, so scales can be compared.
        values = np.cbrt(_mean_square(kernel, draws, share))
        statistics.append((values - values.mean()) / max(values.std(), 1e-300))
    striking = np.max(statistics, axis=0)
    return float((striking >= striking[0]).mean())


def _selection(surface: SingleSurface, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's share of rows selected, and of places in a region that drops it."""
    rows, model = surface.rows, surface.model
    if model.method == "gwr":
        model = replace(model, method="gwal")
    where = window(rows, model, surface.bandwidth, rows.places.points, runner)
    out = fit_local(rows, model, where, rows.targets(), runner, linear=(surface.linear,))
    selected = np.repeat(is_selected(out.coefficients[0, :, 0]), rows.places.counts, axis=0)
    nearby = surface.local_means(
        np.ones(rows.n), 1.0 - selected, rows.places.points, out.radius, runner
    )
    return selected.mean(axis=0), (nearby >= _MOSTLY).mean(axis=0)
