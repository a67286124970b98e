"""The lines under a sheet of maps: what the numbers mean, and the terms that need no map."""

import numpy as np

from geogwen.fitting.outcome import Fit
from geogwen.show.findings import Verdict
from geogwen.show.labels import Labels
from geogwen.show.panels import Panel
from geogwen.show.scale import labels as figures
from geogwen.show.text import listed


def is_flat(row: list[Panel]) -> bool:
    """Say whether a term has one value, which may be 0, all over each of its maps."""
    known = [panel.values[np.isfinite(panel.values)] for panel in row]
    known = [values for values in known if len(values)]
    return bool(known) and all(np.ptp(v) <= 1e-9 * np.abs(v).max() for v in known)


def family_name(fit: Fit) -> str:
    return fit.family.name.replace("poisson", "Poisson").replace("tweedie", "Tweedie")


def meaning(fit: Fit, response: str) -> str:
    scale = fit.family.scale and f"the {fit.family.scale} of "
    return f"A coefficient is the change in {scale}{response} for one more unit of the term."


def caption(
    fit: Fit,
    mapped: list[str],
    flat: dict[str, list[Panel]],
    verdicts: dict[str, Verdict],
    labels: Labels,
    confidence: float | None,
) -> list[str]:
    lines, shown, blank = [], [*mapped], dict[str, list[str]]()
    for name, row in flat.items():
        verdict = verdicts[name]
        if any((np.abs(panel.values) > 0).any() for panel in row):
            shown.append(name)
            value = _value(row, verdict, confidence)
            lines.append(f"{labels.term(name)}: {verdict.label}, {value}")
        else:
            absent = verdict.finding is not None and verdict.finding.verdict == "absent"
            heading = f"{'Absent' if absent else 'Selected nowhere'} ({verdict.label})"
            blank.setdefault(heading, []).append(labels.term(name))
    if blank:
        lines.append(" ".join(f"{start}: {', '.join(names)}." for start, names in blank.items()))
    if set(shown) - {"const"}:
        lines.append(" ".join([meaning(fit, labels.response), *_together(fit, shown, labels)]))
    lines += straight_parts(fit, shown, labels)
    return lines


def straight_parts(fit: Fit, shown: list[str], labels: Labels) -> list[str]:
    """Say of any terms that have a curve or a product what their coefficients leave out."""
    names = [fit.names[j + 1] for j in sorted(fit.nonlinear.terms)]
    names = [labels.term(name) for name in names if name in shown]
    text = (
        f"For {listed(names)}, that is only the straight-line part of the effect: see the curves."
    )
    return [text] * bool(names)


def _value(row: list[Panel], verdict: Verdict, confidence: float | None) -> str:
    """Return the one value with its interval, or each period's."""
    row = [panel for panel in row if np.isfinite(panel.values).any()]
    values = [float(np.nanmedian(panel.values)) for panel in row]
    found, is_steady = verdict.finding, np.ptp(values) <= 1e-9 * np.abs(values).max()
    text = figures(values)[0]
    if not is_steady:
        periods = zip(figures(values), row, strict=True)
        text = listed([f"{value} in {panel.subtitle}" for value, panel in periods])
    if found is None:
        return text
    level, ends = 0.95, [found.lower, found.upper]
    if is_steady and confidence and row[0].ends:
        level, ends = confidence, [np.nanmedian(end) for end in row[0].ends]
    of_mean = "" if is_steady else " of the mean over all times:"
    return f"{text} ({100 * level:g}% interval{of_mean} {' to '.join(figures(ends))})"


def _together(fit: Fit, shown: list[str], labels: Labels) -> list[str]:
    parts, among = fit.data.terms.hierarchy.parts, np.isin(fit.names[1:], shown)
    tied = (parts | parts.T)[:, among].any(axis=1) & among
    names = [labels.term(fit.names[j + 1]) for j in np.flatnonzero(tied)]
    return [f"Read {listed(names)} together: none gives an effect alone."] * bool(names)
