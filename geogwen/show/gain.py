"""The summary's comparison: the fit's left-out error beside its rivals', and what slopes gain."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from geogwen.fitting.gaps import Errors
from geogwen.fitting.outcome import Fit
from geogwen.inference.basis import basis
from geogwen.inference.rivals import Rivals
from geogwen.inference.structure import can_be_tested
from geogwen.show.text import Section, change

OWN, BENT, KRIGED = "This model", "Global, with the curves", "Global, spatial errors"


class Gain(NamedTuple):
    section: Section
    errors: dict[str, float]


def gain(fit: Fit) -> Gain:
    errors = _left_out_errors(fit)
    means = pd.Series({name: errors.mean(name) for name in errors.sums})
    measure = "mean squared error" if fit.family.is_gaussian else "mean deviance"
    table = pd.DataFrame(
        {
            measure: means.map(lambda value: "-" if np.isnan(value) else f"{value:.3g}"),
            "against global": (means / means.iloc[-1] - 1).map(change),
        }
    )
    remarks = [_sentence(fit, errors), *_remarks(fit)]
    return Gain(Section("Left-out error", table, remarks), dict(means))


def _left_out_errors(fit: Fit) -> Errors:
    rows, family = fit.data.rows, fit.family
    rivals, etas = Rivals(rows, fit), {}
    is_plain = fit.options.method == "gwr" and fit.errors != "spatial"
    if not (is_plain and fit.surface.local_models()):
        name = f"Plain GWR ({fit.describe_bandwidth(rivals.gwr.bandwidth)})"
        etas[name] = rivals.plain_gwr_left_out()
    # In a model with independent errors, the local intercept does the work of kriging.
    own_noise = fit.errors == "spatial" or not can_be_tested(fit)
    surface = fit.surface if own_noise else basis(fit).surface
    if fit.nonlinear:
        etas[BENT] = rivals.kriged_left_out(fit.surface, fit.nonlinear)
    if surface.description.noise.is_spatial or surface.description.transient.is_spatial:
        etas[KRIGED] = rivals.kriged_left_out(surface)
    etas["Global OLS" if family.is_gaussian else "Global GLM"] = rivals.one_regression_left_out()
    found = {OWN: fit.left_out_deviances}
    found |= {name: fit.deviances(family.mean(eta)) for name, eta in etas.items()}
    return Errors(rows.places, {name: found[name] / fit.overdispersion for name in found})


def _sentence(fit: Fit, errors: Errors) -> str:
    """Say how much of the gain over one regression is due to local slopes."""
    if fit.options.selector.jackknife:
        return (
            "This model's figure is no honest score: the jackknife picked each penalty on these "
            "very errors, so it is too low."
        )
    plain = list(errors.sums)[-1]
    best = min({plain, KRIGED} & set(errors.sums), key=errors.mean)
    rival = "one regression" + " with spatial errors" * (best == KRIGED)
    saved, start = -errors.gap(best, plain).share, ""
    if best == KRIGED:
        start = f"Allowing for the noise that neighbours share saves about {saved:.0%}. "
    if fit.nonlinear:
        more = f"{max(-errors.gap(BENT, best).share, 0):.0%}" + " of the rest" * bool(start)
        start += f"The curves and products save about {more}. "
        best, rival = BENT, f"{rival} {'and' if best == KRIGED else 'with'} the same curves"
    verdicts = basis(fit).verdicts if can_be_tested(fit) else None
    if verdicts and not (verdicts.local() | verdicts.changing()).any():
        return f"{start}No slope varies, so local slopes gain nothing over {rival}."
    gap = errors.gap(OWN, best)
    found = f"{change(gap.share)}, 95% interval {change(gap.lower)} to {change(gap.upper)}"
    outcome = "seem to lower the error of" if gap.upper < 0 else "bring no clear gain over"
    outcome = "raise the error of" if gap.lower > 0 else outcome
    return f"{start}Local slopes {outcome} {rival} ({found})."


def _remarks(fit: Fit) -> list[str]:
    remarks = [
        "Each location is predicted without its own rows, and lower is better. The figures are "
        "approximate: a local model's choices saw those rows, so on a few hundred its figure can "
        "be a sixth too low. compare() holds places out of everything."
    ]
    if fit.options.time:
        remarks.append(
            "A location is left out at every time. The other models have a level for each period."
        )
    if fit.options.robust:
        remarks.append("Every model here is fitted and scored with the robust weights.")
    if fit.overdispersion.max() > 1.05:
        remarks.append(
            "The counts vary more than their family expects. The model allows for that, and so "
            "does each deviance here: else the largest places alone would decide."
        )
    if fit.options.bandwidth_type == "residual":
        remarks.append("Each row also helped to set its own radius.")
    return remarks
