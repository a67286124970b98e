"""Each term's verdict in sentences that agree with its map and its tables."""

from typing import NamedTuple

import numpy as np

from geogwen.fitting.outcome import Fit
from geogwen.geo import sphere
from geogwen.inference.change import Changed, changes
from geogwen.inference.global_model import global_model
from geogwen.inference.structure import MIN_LOCATIONS, SENTENCES, Finding, findings, is_weak
from geogwen.show.text import number, p_value, percent

LEVEL = 0.05
UNKNOWN = "too little data to tell"
# Ninths of the map, by row from the south and by column from the west.
_PARTS = np.array(
    [
        ["south-west", "south", "south-east"],
        ["west", "centre", "east"],
        ["north-west", "north", "north-east"],
    ]
)
_MAPPED = 0.95  # A constant effect that is selected in fewer places than this looks patchy.
_NOTABLE = 0.25  # An effect of one deviation in a term, in deviations of the response.


class Told(NamedTuple):
    label: str  # for the map's title
    text: str
    finding: Finding | None


def tell(fit: Fit) -> dict[str, Told]:
    names = fit.names[1:]
    if len(fit.data.rows.places.points) < MIN_LOCATIONS:
        reason = f"the tests need {MIN_LOCATIONS} locations, so its map may well be noise."
        return {
            name: Told(UNKNOWN, f"For {name} there is {UNKNOWN}: {reason}", None) for name in names
        }
    overall, parts, told = global_model(fit)["p"], _parts(fit), {}
    over_time = changes(fit, 999, 0) if fit.options.time else []
    for j, found in enumerate(findings(fit, LEVEL, 999, 0, range(len(names)))):
        name, values = names[j], fit.tables.coefficients[fit.data.positions, j + 1]
        if found.verdict == "absent":
            label, text = _absent(fit, j, found, values, overall[name])
        elif found.verdict == "changing":
            label, text = "changing", f"{name} {SENTENCES['changing']}"
        else:
            weak = is_weak(found._asdict())
            label = found.verdict + _patchiness(found, values) + " (weak evidence)" * weak
            body = (
                _constant(found, values)
                if found.verdict == "constant"
                else _varying(found, values, parts, fit.changes)
            )
            evidence = "weak evidence: " * weak + _p_values(found)
            text = f"{name} {SENTENCES[found.verdict][:-1]} ({evidence}). {body}"
        if over_time and found.verdict != "absent":
            text += f" {_change(fit, over_time[j])}"
            label += ", changing" * (found.changing and found.verdict != "changing")
        told[name] = Told(label, text, found)
    return told


def _change(fit: Fit, found: Changed) -> str:
    p, known = p_value(found.p_value), np.flatnonzero(np.isfinite(found.values))
    if len(known) < 2 or fit.data.clock is None:
        return "There is too little data to tell whether it changed over time."
    if found.p_value > LEVEL:
        return f"There is no sign that it changed over time ({p})."
    text = f"It changed over time ({'weak evidence: ' * (found.p_value > 0.01)}{p})"
    hidden = "" if fit.changes else " The model pools all times, so its map hides that."
    if found.p_overall > LEVEL:
        return f"{text}, in parts of the map but not over all of it.{hidden}"
    values = found.values[known]
    shown = known[sorted({0, int(values.argmin()), int(values.argmax()), len(known) - 1})]
    steps = [
        f"{number(found.values[i])} around {fit.data.clock.describe(found.times[i])}" for i in shown
    ]
    return f"{text}. One regression for each period gives {', '.join(steps)}.{hidden}"


def _p_values(found: Finding) -> str:
    return f"{p_value(found.p_nonzero)} for any effect, {p_value(found.p_varying)} for variation"


def _interval(found: Finding) -> str:
    return f"95% interval {number(found.lower)} to {number(found.upper)}"


def _absent(
    fit: Fit, j: int, found: Finding, values: np.ndarray, overall: float
) -> tuple[str, str]:
    rows, name, p = fit.data.rows, fit.names[j + 1], p_value(found.p_nonzero)
    scale = rows.y.std() if fit.options.family == "gaussian" else 2.0
    largest = max(abs(found.lower), abs(found.upper)) * rows.x[:, j].std()
    if not np.isfinite(largest):
        label, text = UNKNOWN, f"For {name} there is {UNKNOWN}: nearby, it follows the other terms."
    elif found.p_nonzero <= 2 * LEVEL:
        label = "no clear effect"
        text = f"{name} shows only weak evidence of an effect ({p}; {_interval(found)})."
    elif largest > _NOTABLE * scale:
        label = UNKNOWN
        text = f"For {name} there is {UNKNOWN} ({p}): its effect may be 0, or notable"
        text += f" ({_interval(found)})."
    else:
        label, text = (
            "no sign of an effect",
            f"{name} {SENTENCES['absent'][:-1]} ({p}; {_interval(found)}).",
        )
    if share := (np.abs(values) > 0).mean():
        text += f" Its map is coloured in {percent(share)} of places, which may well be chance."
    if overall <= LEVEL:
        text += (
            f" One regression for the whole map does find it ({p_value(overall)}), but that test "
            "is less cautious: it assumes even noise, and that no other term varies."
        )
    return label, text


def _patchiness(found: Finding, values: np.ndarray) -> str:
    """Return what a title should say of a constant effect that is not selected everywhere."""
    share = (np.abs(values) > 0).mean()
    if found.verdict != "constant" or found.changing or share >= _MAPPED:
        return ""
    return ", too faint to map" if share < 0.5 else ", patchy by chance"


def _constant(found: Finding, values: np.ndarray) -> str:
    text, share = (
        f"Its coefficient is {number(found.effect)} ({_interval(found)}).",
        (np.abs(values) > 0).mean(),
    )
    if found.changing:
        return text.replace("Its coefficient is", "Over all times, its coefficient averages")
    if share == 0:
        return f"{text} That is too weak for selection to keep, so its map is blank."
    if share < _MAPPED:
        return (
            f"{text} Selection keeps it in only {percent(share)} of places, where chance made it "
            "stand out: those are no region, and their values are no guide."
        )
    return text + " The contrasts on its map may be noise." * bool(
        np.ptp(values[np.isfinite(values)]) > 0
    )


def _varying(found: Finding, values: np.ndarray, parts: np.ndarray, timed: bool) -> str:
    chosen = np.abs(values) > 0
    if not chosen.any():
        return "It is nowhere strong enough for selection to keep, so its map is blank."
    if np.ptp(values[np.isfinite(values)]) == 0:
        return f"This model gives it one value, {number(values[chosen][0])}, so its map hides that."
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
    text = f"It is {', and '.join(clauses)}."
    if chosen.mean() >= 0.8 and not timed:
        strong = np.abs(values) >= np.quantile(np.abs(values[chosen]), 0.8)
        text += f" It is strongest in the {_where(strong, parts)}."
    if found.verdict == "varying" and chosen.mean() < 0.9:
        text += " Where its map is blank it is too weak to select, but need not be 0."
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
