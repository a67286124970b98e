"""Each term's verdict in sentences that agree with its map and its tables."""

from typing import NamedTuple

import numpy as np

from geogwen.engine.surfaces.change import Changed
from geogwen.engine.surfaces.verdicts import LEVEL
from geogwen.fitting.outcome import Fit
from geogwen.fitting.output import LEAST_SELECTED
from geogwen.geo import sphere
from geogwen.inference.basis import changes
from geogwen.inference.global_model import global_model
from geogwen.inference.structure import (
    EVERYWHERE,
    MIN_LOCATIONS,
    Finding,
    can_be_tested,
    findings,
    is_weak,
)
from geogwen.show.certainty import mattering_effects
from geogwen.show.scale import UNCLEAR
from geogwen.show.text import number, p_value, percent

# Ninths of the map, by row from the south and by column from the west.
_PARTS = np.array(
    [
        ["south-west", "south", "south-east"],
        ["west", "centre", "east"],
        ["north-west", "north", "north-east"],
    ]
)


class Told(NamedTuple):
    label: str  # for the map's title
    text: str
    finding: Finding | None


def tell(fit: Fit) -> dict[str, Told]:
    names = fit.names[1:]
    if not can_be_tested(fit):
        reason = f"the tests need {MIN_LOCATIONS} locations, so its map may well be noise."
        return {
            name: Told(UNCLEAR, f"For {name} there is {UNCLEAR}: {reason}", None) for name in names
        }
    overall, parts, told = global_model(fit)["p"], _parts(fit), {}
    over_time = changes(fit) if fit.options.time else None
    for j, found in enumerate(findings(fit)):
        name, values = names[j], fit.tables.coefficients[fit.data.positions, j + 1]
        if found.verdict == "absent":
            label, text = _absent(fit, j, found, overall[name])
        elif found.verdict == "changing":
            label, text = "changing", f"{name} {found.sentence}"
        else:
            weak = is_weak(found._asdict())
            label = found.verdict + " (weak evidence)" * weak
            evidence = "weak evidence: " * weak + _p_values(found)
            text = f"{name} {found.sentence[:-1]} ({evidence})."
            together = _together(fit, j)
            if found.verdict == "constant":
                text += f" {_constant(found)}"
            elif not together:
                text += _varying(values, parts, fit.changes)
            text += together
        if over_time and (found.changing or found.verdict != "absent"):
            text += f" {_change(fit, j, found.p_changing, over_time)}"
            label += ", changing" * (found.changing and found.verdict != "changing")
        if not fit.verdicts and (differs := how_the_map_differs(found, values)):
            label += "; this map differs"
            text += f" This model's map is free of that test, and {differs}."
        told[name] = Told(label, text, found)
    return told


def how_the_map_differs(found: Finding, values: np.ndarray) -> str:
    """Say how a map that obeys no verdict departs from it, if it does."""
    values = values[np.isfinite(values)]
    if not len(values) or found.verdict == "changing":
        return ""
    share, even = float((values != 0).mean()), np.ptp(values) <= 1e-9 * np.abs(values).max()
    expected = {
        "absent": share == 0,
        "constant": share == 1,
        "varying": share >= EVERYWHERE,
        "regional": LEAST_SELECTED <= share < EVERYWHERE,
    }
    if not expected[found.verdict]:
        return f"selects it in {percent(share)} of places"
    if found.verdict == "constant" and not (even or found.changing):
        return f"runs from {number(values.min())} to {number(values.max())}"
    return "gives it one value" if even and found.verdict == "varying" else ""


def _together(fit: Fit, j: int) -> str:
    """The sign of one term of a curve says nothing of which way the curve runs."""
    parts = fit.data.terms.hierarchy.parts
    kept = (np.abs(fit.tables.coefficients[:, 1:]) > 0).any(axis=0)
    others = [fit.names[k + 1] for k in np.flatnonzero((parts[j] | parts[:, j]) & kept)]
    if not others:
        return ""
    return f" Read it together with {', '.join(others)}: alone, it does not give the effect."


def _change(fit: Fit, j: int, p_changing: float, found: Changed) -> str:
    p, known = p_value(p_changing), np.flatnonzero(np.isfinite(found.values[:, j]))
    if len(known) < 2 or fit.data.clock is None:
        return "There is too little data to tell whether it changed over time."
    if p_changing > LEVEL:
        return f"There is no sign that it changed over time ({p})."
    text = f"It changed over time ({'weak evidence: ' * (p_changing > 0.01)}{p})"
    hidden = "" if fit.changes else " The model pools all times, so its map hides that."
    if found.p_overall[j] > LEVEL:
        return f"{text}, in parts of the map but not over all of it.{hidden}"
    values = found.values[known, j]
    shown = known[sorted({0, int(values.argmin()), int(values.argmax()), len(known) - 1})]
    describe = fit.data.clock.describe
    steps = [f"{number(found.values[i, j])} around {describe(found.times[i])}" for i in shown]
    return f"{text}. One regression for each period gives {', '.join(steps)}.{hidden}"


def _p_values(found: Finding) -> str:
    return f"{p_value(found.p_nonzero)} for any effect, {p_value(found.p_varying)} for variation"


def _interval(found: Finding) -> str:
    return f"95% interval {number(found.lower)} to {number(found.upper)}"


def _absent(fit: Fit, j: int, found: Finding, overall: float) -> tuple[str, str]:
    name, p = fit.names[j + 1], p_value(found.p_nonzero)
    if found.p_nonzero <= 2 * LEVEL:
        label = "no clear effect"
        text = f"{name} shows only weak evidence of an effect ({p}; {_interval(found)})."
    elif max(-found.lower, found.upper) >= mattering_effects(fit)[j]:
        label = UNCLEAR
        text = f"For {name} there is {UNCLEAR} ({p}): its effect may be 0, or notable"
        text += f" ({_interval(found)})."
    else:
        label, text = (
            "no sign of an effect",
            f"{name} {found.sentence[:-1]} ({p}; {_interval(found)}).",
        )
    if overall <= LEVEL:
        text += (
            f" One regression for the whole map does find it ({p_value(overall)}), but that test "
            "is less cautious: it allows for neither uneven noise, nor terms that vary, nor their "
            "number."
        )
    return label, text


def _constant(found: Finding) -> str:
    start = "Over all times, its coefficient averages" if found.changing else "Its coefficient is"
    return f"{start} {number(found.effect)} ({_interval(found)})."


def _varying(values: np.ndarray, parts: np.ndarray, timed: bool) -> str:
    chosen = np.abs(values) > 0
    if not chosen.any():
        return ""
    clauses = []
    for sign, rows in (("positive", values > 0), ("negative", values < 0)):
        if rows.any():
            low, high = map(number, np.quantile(values[rows], [0.05, 0.95]))
            # Rows that some periods have all over the map lie in no part of it.
            partial = rows.mean() < 0.8 and not (timed and len(set(parts[rows])) > 6)
            where = " and times" * timed + f", mainly in the {_where(rows, parts)}" * bool(partial)
            clauses.append(
                f"{sign} in {percent(rows.mean())} of places{where} (mostly {low} to {high})"
            )
    text = f" It is {', and '.join(clauses)}."
    if chosen.mean() >= 0.8 and not timed:
        strong = np.abs(values) >= np.quantile(np.abs(values[chosen]), 0.8)
        text += f" It is strongest in the {_where(strong, parts)}."
    return text


def _parts(fit: Fit) -> np.ndarray:
    """Return the ninth of the map that each fitted row lies in. Remote rows set no boundary."""
    points = fit.data.rows.tree.points.T
    if fit.data.space.sphere:
        frame = sphere.frames(sphere.to_lonlat(np.median(points, axis=0)[None]))[0]
        points = points @ frame.T
    low, high = np.quantile(points[:, :2], [0.02, 0.98], axis=0)
    east, north = (
        np.clip(3 * (points[:, :2] - low) / np.maximum(high - low, 1e-300), 0, 2).astype(int).T
    )
    # Places along one line have no other direction.
    east, north = (
        np.ones_like(at) if high[i] - low[i] < 0.05 * (high - low).max() else at
        for i, at in enumerate((east, north))
    )
    return 3 * north + east


def _where(rows: np.ndarray, parts: np.ndarray) -> str:
    """Name the ninths that hold most of these rows, and a whole side by its own name."""
    counts = np.bincount(parts[rows], minlength=9)
    shares = counts / np.maximum(np.bincount(parts, minlength=9), 1)
    main = (shares >= 0.5) & (counts >= 0.03 * counts.sum())
    for part in np.argsort(-counts, kind="stable"):
        if counts[main].sum() < 0.7 * counts.sum():
            main[part] = True
    grid, left, names = main.reshape(3, 3), main.reshape(3, 3).copy(), []
    for name, side in (
        ("north", np.s_[2, :]),
        ("south", np.s_[0, :]),
        ("west", np.s_[:, 0]),
        ("east", np.s_[:, 2]),
    ):
        if grid[side].all():
            names.append(name)
            left[side] = False
    names += _PARTS[left].tolist()
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
