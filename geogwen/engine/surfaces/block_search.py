"""A bandwidth for each block of coefficients, and the backfitting of those blocks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.model import Model
from geogwen.engine.surfaces import search as searching
from geogwen.engine.surfaces.blocks import Block, BlockSurface, Level, from_origin
from geogwen.engine.surfaces.hierarchy import Hierarchy
from geogwen.engine.surfaces.mixed import CellSums, fit_mixed
from geogwen.engine.surfaces.noise import Whitening
from geogwen.engine.surfaces.scoring import Trial
from geogwen.engine.surfaces.search import Choices, Search, search_bandwidth
from geogwen.engine.surfaces.single import Held, without

# The start is near the solution. A fixed number also keeps a zero from flipping for ever.
SWEEPS = 2
Terms = tuple[int, ...]


class Scales(NamedTuple):
    """What the user has fixed, by coefficient. The intercept is 0."""

    given: Mapping[int, float]
    level_is_held: bool


def choose_blocks(
    whitening: Whitening,
    model: Model,
    held: Held,
    hierarchy: Hierarchy,
    scales: Scales,
    choices: Choices,
    runner: Runner,
) -> tuple[BlockSurface, dict[Terms, Search]]:
    """Search each block's bandwidth about the whole-map model, then backfit from that model.

    So the result depends on the bandwidths alone, and not on the search.
    """
    rows, centre = whitening.rows, whitening.centre[:-1]
    targets, groups = rows.targets(), _groups(hierarchy, held, scales)
    maps = _whole_map_model(whitening, held, hierarchy)
    if scales.level_is_held:
        targets, maps[:, 0] = from_origin(targets, centre), maps[:, 0] - maps[:, 1:] @ centre
    parts = {terms: (targets.x * maps[:, 1:])[:, terms].sum(axis=1) for terms in groups}
    parts[()] = targets.ones * maps[:, 0]
    residuals = rows.y - targets.ones * maps[:, 0] - (targets.x * maps[:, 1:]).sum(axis=1)

    def block(terms: Terms, bandwidth: float, linear: float) -> Block:
        return Block.of(rows, model, terms, residuals + parts[terms], bandwidth, linear)

    searches = {
        terms: _search(block(terms, 0, 0), whitening, scales.given, choices, runner)
        for terms in groups
    }
    # The blocks share one share of the gradients, so that the options can name it.
    totals = sum((found.scores.min(axis=0) for found in searches.values()), np.zeros(1))
    slot, blocks, level = int(np.argmin(totals)), {}, None
    for _ in runner.each("Fitting each term at its own scale", range(SWEEPS)):
        for terms, found in searches.items():
            bandwidth = float(found.candidates[np.argmin(found.scores[:, slot])])
            one = blocks[terms] = block(terms, bandwidth, choices.linear[slot])
            part = np.nan_to_num(one.models.read(one.own(targets), runner).eta)
            residuals, parts[terms] = residuals + parts[terms] - part, part
    if scales.level_is_held:
        information = float(targets.ones @ targets.ones)
        value = float(targets.ones @ (residuals + parts[()])) / information
        level = Level(value, 1 / information, centre)
    surface = BlockSurface(rows, model, tuple(blocks.values()), choices.linear[slot], held, level)
    return surface, searches


def _groups(hierarchy: Hierarchy, held: Held, scales: Scales) -> list[Terms]:
    """Return each block's terms. A variable's stay together, unless given other bandwidths."""
    variables, parts = hierarchy
    linked = connected_components(parts | (variables[:, None] == variables), directed=False)[1]
    groups: dict[object, Terms] = {}
    for j in range(len(variables)):
        if j not in held:
            key = linked[j], scales.given.get(j + 1)
            groups[key] = (*groups.get(key, ()), j)
    return [*groups.values(), *([] if scales.level_is_held else [()])]


def _whole_map_model(whitening: Whitening, held: Held, hierarchy: Hierarchy) -> np.ndarray:
    """Return each row's coefficients (rows, p + 1), with a pattern for all that are not held."""
    rows, cells = whitening.rows, whitening.layout.cells
    free = np.array([j not in held for j in range(rows.x.shape[1])], bool)
    sums = CellSums.of(without(rows, held, "gaussian"), cells, hierarchy.among(free))
    maps = np.empty((len(sums.grams), len(free) + 1))
    maps[:, np.append(True, free)] = fit_mixed(sums).coefficients @ sums.to_units.T
    maps[:, [j + 1 for j in held]] = [value for value, _ in held.values()]
    return maps[rows.places.to_rows(cells.of_places)]


def _search(
    block: Block, whitening: Whitening, given: Mapping[int, float], choices: Choices, runner: Runner
) -> Search:
    """Score a block's own part of the prediction. Whitened rows can be left out as they are."""
    rows = block.models.rows
    bandwidth = given.get(block.terms[0] + 1 if block.terms else 0)
    if bandwidth and len(choices.linear) == 1:
        return Search(np.array([bandwidth]), np.zeros((1, 1)))
    places = rows.places.take(whitening.layout.sample(searching.WHITENED_SAMPLE))
    trial = Trial.at(rows, "gaussian", places)._replace(
        targets=block.own(whitening.rows.targets(places))
    )
    choices = choices._replace(candidates=[bandwidth] if bandwidth else None)
    return search_bandwidth(rows, block.models.model, choices, trial, runner)
