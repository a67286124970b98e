"""A bandwidth for each block of coefficients, and the backfitting of those blocks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from geogwen.engine import defaults
from geogwen.engine.noise.whitening import Whitening
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.model import Held
from geogwen.engine.regression import row_products
from geogwen.engine.surfaces.multiscale.blocks import (
    Block,
    BlockSurface,
    Level,
    block_of,
    from_origin,
)
from geogwen.engine.surfaces.scoring import Choices, Validation
from geogwen.engine.surfaces.search import Search, search_bandwidth
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.whole_map.hierarchy import Hierarchy
from geogwen.engine.whole_map.mixed import fit_mixed
from geogwen.engine.whole_map.sums import sum_cells

Terms = tuple[int, ...]


class GivenScales(NamedTuple):
    """What the user has fixed."""

    bandwidths: Mapping[int, float]  # by coefficient. The intercept is 0.
    level_is_held: bool


def choose_blocks(
    whitening: Whitening,
    model: Model,
    held: Held,
    hierarchy: Hierarchy,
    scales: GivenScales,
    choices: Choices,
    runner: Runner,
) -> tuple[BlockSurface, dict[Terms, Search]]:
    """Search each block's bandwidth about the whole-map model, then backfit from that model.

    So the result depends on the bandwidths alone, and not on the search.
    """
    rows, centre = whitening.rows, whitening.centre[:-1]
    targets, groups = rows.targets(), _groups(hierarchy, held, scales)
    maps = _whole_map_model(rows, held, hierarchy)
    if scales.level_is_held:
        targets, maps[:, 0] = from_origin(targets, centre), maps[:, 0] - maps[:, 1:] @ centre
    parts = {terms: (targets.x * maps[:, 1:])[:, terms].sum(axis=1) for terms in groups}
    parts[()] = targets.ones * maps[:, 0]
    residuals = rows.y - targets.ones * maps[:, 0] - row_products(targets.x, maps[:, 1:])

    def block(terms: Terms) -> Block:
        return block_of(rows, model, terms, residuals + parts[terms])

    searches = {terms: _search(block(terms), rows, scales, choices, runner) for terms in groups}
    # The blocks share one share of the gradients, so that the options can name it.
    totals = sum((found.scores.min(axis=0) for found in searches.values()), np.zeros(1))
    slot = int(np.argmin(totals))
    gradients, blocks, level = choices.gradients[slot], {}, None
    for _ in runner.each("Fitting each term at its own scale", range(defaults.BLOCK_SWEEPS)):
        for terms, found in searches.items():
            bandwidth = float(found.candidates[np.argmin(found.scores[:, slot])])
            one = blocks[terms] = block(terms).with_bandwidth(bandwidth, gradients)
            part = np.nan_to_num(one.models.read(one.own(targets), runner).eta)
            residuals, parts[terms] = residuals + parts[terms] - part, part
    if scales.level_is_held:
        information = float(targets.ones @ targets.ones)
        value = float(targets.ones @ (residuals + parts[()])) / information
        level = Level(value, 1 / information, centre)
    return BlockSurface(rows, model, tuple(blocks.values()), gradients, held, level), searches


def _groups(hierarchy: Hierarchy, held: Held, scales: GivenScales) -> list[Terms]:
    """Return each block's terms. A variable's stay together, unless given other bandwidths."""
    variables, parts = hierarchy
    linked = connected_components(parts | (variables[:, None] == variables), directed=False)[1]
    groups: dict[object, Terms] = {}
    for j in range(len(variables)):
        if j not in held:
            key = linked[j], scales.bandwidths.get(j + 1)
            groups[key] = (*groups.get(key, ()), j)
    return [*groups.values(), *([] if scales.level_is_held else [()])]


def _whole_map_model(rows: Rows, held: Held, hierarchy: Hierarchy) -> np.ndarray:
    """Return each row's coefficients (rows, p + 1), with a pattern for all that are not held."""
    free, maps = ~np.isin(range(rows.p), list(held)), np.empty((rows.n, rows.p + 1))
    sums = sum_cells(SingleSurface(rows, Model(), held).free, hierarchy.among(free))
    maps[:, np.append(True, free)] = rows.places.to_rows(fit_mixed(sums).at_places())
    maps[:, [j + 1 for j in held]] = [value for value, _ in held.values()]
    return maps


def _search(
    block: Block, rows: Rows, scales: GivenScales, choices: Choices, runner: Runner
) -> Search:
    """Score a block's own part of the prediction. Whitened rows can be left out as they are."""
    given = scales.bandwidths.get(block.terms[0] + 1 if block.terms else 0)
    choices = choices._replace(candidates=[given] if given else None)
    if choices.only:
        return Search(np.array([given]), np.zeros((1, 1)))
    places = rows.places.take(rows.layout.sample(defaults.WHITENED_SEARCH_PLACES))
    validation = Validation.at(block.models, places)
    validation.targets = block.own(rows.targets(places))
    return search_bandwidth([validation], choices, runner)
