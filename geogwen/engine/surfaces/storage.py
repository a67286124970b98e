"""Surfaces as numbers, lists and arrays, and back. docs/model-file.md describes the keys.

Compiled code checks no bounds, so every shape and size that reaches it is checked here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from geogwen.engine import status
from geogwen.engine.families import GAUSSIAN
from geogwen.engine.noise.covariance import Noise
from geogwen.engine.noise.whitening import Whitening, whiten
from geogwen.engine.passes import Model, Rows, Runner
from geogwen.engine.passes.bandwidths import Range
from geogwen.engine.passes.model import Held, Prior
from geogwen.engine.surfaces.base import Surface
from geogwen.engine.surfaces.multiscale.blocks import BlockSurface, Level, block_of
from geogwen.engine.surfaces.multiscale.standard import StandardSurface
from geogwen.engine.surfaces.multiscale.term import Scale, ScaleOptions
from geogwen.engine.surfaces.single import SingleSurface
from geogwen.engine.surfaces.time.drift import Drift
from geogwen.engine.surfaces.time.panel import PanelSurface, in_periods
from geogwen.engine.surfaces.time.periods import Timing, period_around
from geogwen.engine.surfaces.time.place_means import PlaceMeans
from geogwen.engine.surfaces.time.timed import Knot, TimedSurface, assemble_knot
from geogwen.engine.surfaces.whitened import WhitenedSurface
from geogwen.engine.whole_map.nonlinear import STRAIGHT, Nonlinear, Part
from geogwen.engine.whole_map.shapes import Shape

State = dict[str, Any]
_NOISE_KEYS = "range", "smooth", "place", "extra", "level_rows"


def store(surface: Surface | BlockSurface) -> State:
    rows = surface.rows
    match surface:
        case SingleSurface():
            own: State = {"kind": "single", "bandwidth": surface.bandwidth}
            return own | {"gradients": float(surface.gradients), "held": _stored_held(surface)}
        case BlockSurface():
            return _store_blocks(surface)
        case WhitenedSurface():
            own = {"kind": "whitened", "noise": _stored_noise(surface.whitening.noise)}
            own = store(surface.models) | own
        case StandardSurface():
            own = _store_standard(surface)
        case TimedSurface():
            own = _store_timed(surface)
        case PanelSurface():
            own = _store_panel(surface)
        case _:
            raise TypeError(f"{type(surface).__name__} has no stored form.")
    chosen = surface.description
    is_working = not surface.model.family.is_gaussian and (chosen.whitened or chosen.bandwidths)
    working = rows.as_given(np.array([rows.y, rows.mass])) if is_working else None
    return own | {"working": working, "status": surface.status}


def restore(rows: Rows, model: Model, state: State, nonlinear: Nonlinear) -> Surface:
    """Return the surface, or raise ValueError if the state does not suit these rows."""
    expect(len(rows.places.points) >= 3 and 0 < model.selector.alpha <= 1)
    readers: dict[str, Callable[..., Surface]] = {"whitened": _whitened, "panel": _panel}
    if state["kind"] in readers:
        return readers[state["kind"]](rows, model, state, nonlinear)
    readers = {"single": _single, "multiscale": _standard, "timed": _timed}
    return readers[state["kind"]](rows, model, state)


def store_nonlinear(nonlinear: Nonlinear) -> list[State]:
    return [
        {"first": list(shape.first), "second": list(shape.second), "p_value": shape.p_value}
        | {"limits": shape.limits, "mixing": shape.mixing, "weights": weights, "spread": spread}
        for shape, weights, spread in nonlinear.parts
    ]


def restore_nonlinear(states: list[State], p: int) -> Nonlinear:
    parts = []
    for state in states:
        groups = tuple(state["first"]), tuple(state["second"])
        shape = Shape(*groups, state["limits"], state["mixing"], float(state["p_value"]))
        part = Part(shape, state["weights"].reshape(-1), state["spread"].reshape(shape.width, -1))
        expect(all(0 <= j < p for j in shape.terms) and (shape.limits[-1] > 0).all())
        expect(np.isfinite(shape.basis(np.zeros((1, p))) @ part.spread @ part.weights))
        parts.append(part)
    return Nonlinear(tuple(parts))


def expect(condition: object) -> None:
    if not condition:
        raise ValueError("the saved parts do not agree")


def with_stored_priors(model: Model, state: State) -> Model:
    priors = tuple(Prior(int(term), *map(float, numbers)) for term, *numbers in state["priors"])
    return replace(model, priors=priors, borrowed=tuple(map(float, state["borrowed"])))


def stored_priors(model: Model) -> State:
    return {"priors": [list(prior) for prior in model.priors], "borrowed": model.borrowed}


def _stored_held(models: SingleSurface | BlockSurface) -> list[Any]:
    return [[j, *values] for j, values in models.held.items()]


def _single(rows: Rows, model: Model, state: State) -> SingleSurface:
    expect(rows.ones is not None or not model.selector.guarded)
    held, bandwidth = _held(state, model, rows.p), _bandwidth(rows, model, state["bandwidth"])
    return SingleSurface(rows, model, held, bandwidth, _gradients(model, state))


def _whitened(rows: Rows, model: Model, state: State, nonlinear: Nonlinear) -> WhitenedSurface:
    source = nonlinear.removed_from(_working(rows, model, state))
    whitening = whiten(source, _noise(state["noise"]), Runner.local())
    gaussian = replace(model, family=GAUSSIAN)
    if "blocks" in state:
        models: SingleSurface | BlockSurface = _blocks(whitening, gaussian, state)
    else:
        models = _single(whitening.rows, gaussian, state)
    return WhitenedSurface(whitening, models, model.family, _status(state), nonlinear)


def _store_blocks(surface: BlockSurface) -> State:
    as_given, level = surface.rows.as_given, surface.level
    blocks = [
        {"terms": list(terms), "bandwidth": one.bandwidth, "partial": as_given(one.rows.y)}
        for terms, one in surface.blocks
    ]
    own = {"blocks": blocks, "level": level and [level.value, level.variance]}
    return own | {"gradients": float(surface.gradients), "held": _stored_held(surface)}


def _blocks(whitening: Whitening, model: Model, state: State) -> BlockSurface:
    rows, gradients, level = whitening.rows, _gradients(model, state), None
    held, blocks = _held(state, model, rows.p), []
    local = [j for saved in state["blocks"] for j in saved["terms"]]
    expect(sorted([*held, *local]) == list(range(rows.p)))
    expect([prior.term for prior in model.priors] in ([], sorted(local)))
    for saved in state["blocks"]:
        block = block_of(rows, model, tuple(saved["terms"]), _by_row(rows, saved["partial"]))
        blocks.append(block.with_bandwidth(_bandwidth(rows, model, saved["bandwidth"]), gradients))
    if state["level"]:
        value, variance = map(float, state["level"])
        level = Level(value, variance, whitening.centre[:-1])
    return BlockSurface(rows, model, tuple(blocks), gradients, held, level)


def _store_timed(surface: TimedSurface) -> State:
    def period(knot: Knot) -> State:
        drift, models = knot.period.drift, knot.surface.local_models()
        own = {"drift": drift and [part.tolist() for part in drift], "held": _stored_held(models)}
        return own | stored_priors(models.model)

    timing = surface.timing
    return {
        "kind": "timed",
        "bandwidth": surface.bandwidth,
        "gradients": float(surface.gradients),
        "span": timing.span,
        "times": surface.times.tolist(),
        "periods": [knot and period(knot) for knot in surface.knots],
        "noise": timing.source and _stored_noise(timing.noise),
        "passing": timing.source and _stored_noise(timing.transient),
    }


def _timed(rows: Rows, model: Model, state: State) -> TimedSurface:
    times, gradients = np.array(state["times"], float), _gradients(model, state)
    expect(rows.times is not None and np.ptp(rows.times) > 0 and 0 <= state["span"] < np.inf)
    expect(times.ndim == 1 and len(times) and np.isfinite(times).all() and all(np.diff(times) > 0))
    expect(state["noise"] or not model.selector.guarded)
    timing = Timing(rows, None, model, float(state["span"]))
    if state["noise"]:
        noises = _noise(state["noise"]), _noise(state["passing"])
        timing = Timing(rows, _working(rows, model, state), model, timing.span, *noises)
    bandwidth = _bandwidth(rows, model, state["bandwidth"])

    def knot(time: float, saved: State | None) -> Knot | None:
        if not saved or not (period := period_around(timing, time)):
            return None
        own, p, drift = with_stored_priors(model, saved), period.rows.p, None
        if saved["drift"]:
            steps, levels, slopes = (np.array(part, float) for part in saved["drift"])
            drift = Drift(steps.ravel(), levels.reshape(len(steps) or 2, p + 1), slopes.reshape(p))
        period, held = replace(period, drift=drift), _held(saved, own, p)
        found = assemble_knot(period, Runner.local(), (own, held))
        return found.with_bandwidth(bandwidth, gradients)

    knots = tuple(knot(*pair) for pair in zip(times.tolist(), state["periods"], strict=True))
    return TimedSurface(timing, bandwidth, gradients, times, knots, _status(state))


def _store_panel(surface: PanelSurface) -> State:
    rows, timed = surface.rows, surface.timed
    return {
        "kind": "panel",
        "extra": surface.extra,
        "lasting": store(surface.lasting),
        "columns": rows.as_given(surface.lasting.rows.columns),
        "means": surface.means._asdict() | {"terms": surface.means.terms.tolist()},
        "changing": surface.changing.tolist(),
        "timed": timed and store(timed),
        "left": timed and rows.as_given(timed.rows.y),
    }


def _panel(rows: Rows, model: Model, state: State, nonlinear: Nonlinear) -> PanelSurface:
    means = PlaceMeans(**state["means"] | {"terms": np.array(state["means"]["terms"], int)})
    p, m, extra = rows.p, len(means.terms), state["extra"]
    expect(rows.times is not None and ((means.terms >= 0) & (means.terms < p)).all() and extra >= 0)
    expect(means.shifts.shape == (len(means.starts), m) and means.reliability.shape == (m,))
    source, columns = _working(rows, model, state), _by_row(rows, state["columns"], p + m + 1)
    own = source.weighted(Noise(extra=extra).precision(source.mass)).with_columns(columns)
    lasting = _whitened(own, replace(model, family=GAUSSIAN), state["lasting"], STRAIGHT)
    changing, timed = np.array(state["changing"], bool).reshape(p), None
    if state["timed"]:
        left = own.with_columns(source.x.T[changing], _by_row(rows, state["left"]))
        timed = _timed(left, in_periods(model), state["timed"])
    parts = lasting, means, changing, timed, _status(state), extra, nonlinear
    return PanelSurface(source, model.family, *parts)


def _store_standard(surface: StandardSurface) -> State:
    choices = [
        {"span": bounds and list(bounds), "forms": forms, "constant": constant, "absent": absent}
        for bounds, forms, constant, absent in surface.options
    ]
    return {
        "kind": "multiscale",
        "scales": [list(scale) for scale in surface.scales],
        "centre": surface.centre,
        "partials": surface.rows.as_given(surface.partials),
        "noise": surface.dispersion,
        "criterion": surface.criterion,
        "choices": choices,
    }


def _standard(rows: Rows, model: Model, state: State) -> StandardSurface:
    scales, p, options = tuple(Scale(*scale) for scale in state["scales"]), rows.p, []
    for scale in scales:
        if np.isfinite(scale.bandwidth):
            _bandwidth(rows, model, scale.bandwidth)
    for choice in state["choices"]:
        if bounds := Range(*choice["span"]) if choice["span"] else None:
            expect(_bandwidth(rows, model, bounds.lower) <= _bandwidth(rows, model, bounds.upper))
            expect(bounds.power in (1, 2))
        forms = tuple((bool(linear), bool(sparse)) for linear, sparse in choice["forms"])
        simpler = bool(choice["constant"]), bool(choice["absent"])
        options.append(ScaleOptions(bounds, forms, *simpler))
    expect(len(scales) == p + 1 and len(options) in (0, p + 1))
    expect(state["criterion"] in ("cv", "aicc"))
    centre, partials = state["centre"].reshape(p), _by_row(rows, state["partials"], p + 1)
    rest = float(state["noise"]), tuple(options), state["criterion"], _status(state)
    return StandardSurface(_working(rows, model, state), model, scales, centre, partials, *rest)


def _held(state: State, model: Model, p: int) -> Held:
    """Return the held terms among p, and check that the model's priors are for the others."""
    held = {j: (float(value), float(variance)) for j, value, variance in state["held"]}
    expect(all(isinstance(j, int) and 0 <= j < p for j in held))
    expect(len(model.borrowed) in (0, p - len(held)) and min(model.borrowed, default=0) >= 0)
    expect(len(model.priors) == (p - len(held)) * model.settles)
    expect(all(np.isfinite(prior).all() and prior.precision >= 0 for prior in model.priors))
    return held


def _stored_noise(noise: Noise) -> State:
    return dict(zip(_NOISE_KEYS, noise, strict=True))


def _noise(state: State) -> Noise:
    noise = Noise._make(float(state[key]) for key in _NOISE_KEYS)
    expect(noise.range > 0 and all(0 <= value < 1e300 for value in noise))
    return noise


def _bandwidth(rows: Rows, model: Model, value: float) -> float:
    low, high = {"neighbors": (1, rows.n), "distance": (0, 1e300)}.get(model.bandwidth_type, (0, 1))
    expect(low < value <= high)
    return float(value)


def _gradients(model: Model, state: State) -> float:
    expect(0 <= state["gradients"] <= 1 and (state["gradients"] or not model.selector.grouped))
    return float(state["gradients"])


def _by_row(rows: Rows, values: np.ndarray, *shape: int) -> np.ndarray:
    """Return stored values (..., rows) in the engine's order."""
    expect(values.shape == (*shape, rows.n))
    return values[..., rows.index]


def _working(rows: Rows, model: Model, state: State) -> Rows:
    if model.family.is_gaussian:
        return rows
    y, mass = _by_row(rows, state["working"], 2)
    expect((mass > 0).all())
    return rows.changed(y=y).weighted(mass)


def _status(state: State) -> int:
    expect(state["status"] in (status.OK, *status.MEANINGS))
    return int(state["status"])
