"""Surfaces from their saved state.

Compiled code checks no bounds, so every shape and size that reaches it is checked here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from geogwen.engine import status
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.kriging import Layout
from geogwen.engine.passes.model import Model, Prior
from geogwen.engine.passes.rows import Rows
from geogwen.engine.surfaces.blocks import Block, BlockSurface, Level
from geogwen.engine.surfaces.drift import Drift
from geogwen.engine.surfaces.multiscale import MultiscaleSurface
from geogwen.engine.surfaces.noise import NOISE_KEYS, Noise, Whitening
from geogwen.engine.surfaces.panel import (
    PanelSurface,
    in_periods,
    precise,
)
from geogwen.engine.surfaces.periods import Period, Timing
from geogwen.engine.surfaces.place_means import PlaceMeans
from geogwen.engine.surfaces.protocol import Surface
from geogwen.engine.surfaces.search import Range
from geogwen.engine.surfaces.single import Held, SingleSurface, without
from geogwen.engine.surfaces.term import Freedom, Scale
from geogwen.engine.surfaces.timed import Knot, PeriodTerms, TimedSurface
from geogwen.engine.surfaces.whitened import WhitenedSurface


def restore(rows: Rows, model: Model, state: dict[str, Any]) -> Surface:
    """Return the surface, or raise ValueError if the state does not suit these rows."""
    expect(len(rows.places.points) >= 3 and 0 < model.alpha <= 1)
    readers: dict[str, Callable[..., Surface]] = {
        "single": _single,
        "whitened": _whitened,
        "multiscale": _multiscale,
        "timed": _timed,
        "panel": _panel,
    }
    return readers[state["kind"]](rows, model, state)


def expect(condition: object) -> None:
    if not condition:
        raise ValueError("the saved parts do not agree")


def _single(rows: Rows, model: Model, state: dict[str, Any]) -> SingleSurface:
    held = _held(state["held"], model, rows.x.shape[1])
    gradients = float(state["gradients"])
    expect(0 <= gradients <= 1 and (gradients or model.method != "lagr"))
    expect(rows.ones is not None or not model.guarded)
    bandwidth = _bandwidth(rows, model, state["bandwidth"])
    return SingleSurface(without(rows, held, model.family), model, bandwidth, gradients, held)


def _held(saved: list[Any], model: Model, p: int) -> Held:
    """Return the held terms among p, and check that the model's priors are for the others."""
    held = {j: (float(value), float(variance)) for j, value, variance in saved}
    expect(all(isinstance(j, int) and 0 <= j < p for j in held))
    expect(len(model.borrowed) in (0, p - len(held)) and min(model.borrowed, default=0) >= 0)
    expect(len(model.priors) == (p - len(held)) * model.settles)
    expect(all(np.isfinite(prior).all() and prior.precision >= 0 for prior in model.priors))
    return held


def priors_from(saved: list[Any]) -> tuple[Prior, ...]:
    return tuple(Prior(int(term), *map(float, numbers)) for term, *numbers in saved)


def _whitened(rows: Rows, model: Model, state: dict[str, Any]) -> WhitenedSurface:
    noise = _noise(state)
    rows = _working(rows, model, state)
    whitening = Whitening.of(rows, Layout.of(rows.places, rows.tree.sphere), noise, Runner.serial())
    gaussian = replace(model, family="gaussian")
    if "blocks" in state:
        models: SingleSurface | BlockSurface = _blocks(whitening, gaussian, state)
    else:
        models = _single(whitening.rows, gaussian, state)
    return WhitenedSurface(whitening, models, model.family, _status(state))


def _blocks(whitening: Whitening, model: Model, state: dict[str, Any]) -> BlockSurface:
    rows, gradients = whitening.rows, float(state["gradients"])
    held, blocks = _held(state["held"], model, rows.x.shape[1]), []
    local = [j for saved in state["blocks"] for j in saved["terms"]]
    expect(sorted([*held, *local]) == list(range(rows.x.shape[1])) and 0 <= gradients <= 1)
    expect([prior.term for prior in model.priors] in ([], sorted(local)))
    for saved in state["blocks"]:
        expect(saved["partial"].shape == (rows.n,))
        given = saved["partial"][rows.source], _bandwidth(rows, model, saved["bandwidth"])
        blocks.append(Block.of(rows, model, tuple(saved["terms"]), *given, gradients))
    level = None
    if state["level"]:
        value, variance = map(float, state["level"])
        level = Level(value, variance, whitening.centre[:-1])
    return BlockSurface(rows, model, tuple(blocks), gradients, held, level)


def _noise(state: dict[str, Any], name: str = "noise") -> Noise:
    noise = Noise(*(float(state[name][key]) for key in NOISE_KEYS))
    expect(noise.reach > 0 and all(0 <= value < 1e300 for value in noise))
    return noise


def _timed(rows: Rows, model: Model, state: dict[str, Any]) -> TimedSurface:
    times, gradients = np.array(state["times"], float), float(state["gradients"])
    expect(rows.times is not None and np.ptp(rows.times) > 0 and 0 <= state["span"] < np.inf)
    expect(
        times.ndim == 1 and len(times) and np.isfinite(times).all() and (np.diff(times) > 0).all()
    )
    expect(0 <= gradients <= 1 and (gradients or model.method != "lagr"))
    expect(state["noise"] or not model.guarded)
    timing = Timing(rows, None, model, float(state["span"]))
    if state["noise"]:
        timing = timing._replace(
            source=_working(rows, model, state),
            noise=_noise(state),
            passing=_noise(state, "passing"),
        )
    bandwidth, knots = _bandwidth(rows, model, state["bandwidth"]), []
    for time, saved in zip(times.tolist(), state["periods"], strict=True):
        period = Period.around(timing, time) if saved else None
        if period:
            period = replace(period, drift=_drift(saved["drift"], int(period.terms.sum())))
            priors, borrowed = priors_from(saved["priors"]), tuple(map(float, saved["borrowed"]))
            own = replace(model, priors=priors, borrowed=borrowed)
            terms = PeriodTerms(_held(saved["held"], own, period.terms.sum()), priors, borrowed)
        knots.append(
            Knot.of(period, bandwidth, gradients, Runner.serial(), terms) if period else None
        )
    return TimedSurface(timing, bandwidth, gradients, times, tuple(knots), _status(state))


def _panel(rows: Rows, model: Model, state: dict[str, Any]) -> PanelSurface:
    p, terms = rows.x.shape[1], np.array(state["means"]["terms"], int)
    starts, shifts, reliability = (
        state["means"][key] for key in ("starts", "shifts", "reliability")
    )
    expect(rows.times is not None and ((terms >= 0) & (terms < p)).all())
    expect(shifts.shape == (len(starts), len(terms)) and reliability.shape == terms.shape)
    expect(state["columns"].shape == (p + len(terms) + 1, rows.n) and state["extra"] >= 0)
    source = _working(rows, model, state)
    own = precise(source, state["extra"]).with_columns(state["columns"][:, rows.source])
    lasting = _whitened(own, replace(model, family="gaussian"), state["lasting"])
    means = PlaceMeans(terms, starts, shifts, reliability)
    changing, timed = np.array(state["changing"], bool).reshape(p), None
    if state["timed"]:
        left = np.vstack([source.x.T[changing], state["left"].reshape(rows.n)[rows.source]])
        timed = _timed(own.with_columns(left), in_periods(model), state["timed"])
    lasting = replace(lasting, family=model.family)
    return PanelSurface(source, state["extra"], lasting, means, changing, timed, _status(state))


def _drift(saved: list[Any] | None, p: int) -> Drift | None:
    if not saved:
        return None
    steps, levels, slopes = (np.array(part, float) for part in saved)
    return Drift(steps.ravel(), levels.reshape(len(steps) or 2, p + 1), slopes.reshape(p))


def _multiscale(rows: Rows, model: Model, state: dict[str, Any]) -> MultiscaleSurface:
    scales, p = tuple(Scale(*scale) for scale in state["scales"]), rows.x.shape[1]
    expect(len(scales) == p + 1 and state["partials"].shape == (p + 1, rows.n))
    for scale in scales:
        if np.isfinite(scale.bandwidth):
            _bandwidth(rows, model, scale.bandwidth)
    partials, centre = state["partials"][:, rows.source], state["centre"].reshape(p)
    rows, noise = _working(rows, model, state), float(state["noise"])
    freedoms = tuple(_freedom(rows, model, choice) for choice in state["choices"])
    expect(len(freedoms) in (0, p + 1) and state["criterion"] in ("cv", "aicc"))
    rest = _status(state), freedoms, state["criterion"]
    return MultiscaleSurface(rows, model, scales, centre, partials, noise, *rest)


def _freedom(rows: Rows, model: Model, choice: dict[str, Any]) -> Freedom:
    span = Range(*choice["span"]) if choice["span"] else None
    if span:
        expect(_bandwidth(rows, model, span.lower) <= _bandwidth(rows, model, span.upper))
        expect(span.power in (1, 2))
    forms = tuple((bool(linear), bool(sparse)) for linear, sparse in choice["forms"])
    return Freedom(span, forms, bool(choice["constant"]), bool(choice["absent"]))


def _bandwidth(rows: Rows, model: Model, value: float) -> float:
    low, high = {"neighbors": (1, rows.n), "distance": (0, 1e300)}.get(model.bandwidth_type, (0, 1))
    expect(low < value <= high)
    return float(value)


def _working(rows: Rows, model: Model, state: dict[str, Any]) -> Rows:
    if model.family != "gaussian":
        expect(state["working"].shape == (2, rows.n) and (state["working"][1] > 0).all())
        y, prior = state["working"][:, rows.source]
        rows = rows.changed(y=y, prior=prior, size=np.ones(rows.n))
    return rows


def _status(state: dict[str, Any]) -> int:
    expect(state["status"] in (status.OK, *status.MEANINGS))
    return int(state["status"])
