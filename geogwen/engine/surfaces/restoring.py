"""Surfaces from their saved state.

Compiled code checks no bounds, so every shape and size that reaches it is checked here.
"""

from typing import Any

import numpy as np

from geogwen.engine.passes.model import Model
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.multiscale import MultiscaleSurface
from geogwen.engine.surfaces.protocol import Surface
from geogwen.engine.surfaces.single import SingleSurface, without
from geogwen.engine.surfaces.term import Scale


def restore(rows: Rows, model: Model, state: dict[str, Any]) -> Surface:
    """Return the surface, or raise ValueError if the state does not suit these rows."""
    expect(len(rows.places.points) >= 3 and 0 < model.alpha <= 1)
    return (_multiscale if "scales" in state else _single)(rows, model, state)


def expect(condition: object) -> None:
    if not condition:
        raise ValueError("the saved parts do not agree")


def _single(rows: Rows, model: Model, state: dict[str, Any]) -> SingleSurface:
    held = {j: (value, variance) for j, value, variance in state["held"]}
    expect(state["linear"] or model.method != "lagr")
    bandwidth = _bandwidth(rows, model, state["bandwidth"])
    return SingleSurface(without(rows, held), model, bandwidth, bool(state["linear"]), held)


def _multiscale(rows: Rows, model: Model, state: dict[str, Any]) -> MultiscaleSurface:
    scales, p = tuple(Scale(*scale) for scale in state["scales"]), rows.x.shape[1]
    expect(len(scales) == p + 1 and state["partials"].shape == (p + 1, rows.n))
    for scale in scales:
        if np.isfinite(scale.bandwidth):
            _bandwidth(rows, model, scale.bandwidth)
    partials, centre = state["partials"][:, rows.source], state["centre"].reshape(p)
    return MultiscaleSurface(rows, model, scales, centre, partials, float(state["noise"]))


def _bandwidth(rows: Rows, model: Model, value: float) -> float:
    low, high = {"neighbors": (1, rows.n), "distance": (0, 1e300)}.get(model.bandwidth_type, (0, 1))
    expect(low < value <= high)
    return float(value)
