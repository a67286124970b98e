"""What was observed, against what the model predicts for places that are left out."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import special

from geogwen.errors import InputError
from geogwen.fitting.outcome import Fit
from geogwen.fitting.prediction import refuse_jackknife
from geogwen.inference.table import number
from geogwen.show.canvas import new_figure
from geogwen.show.fonts import supply_fonts
from geogwen.show.labels import Labels

_GROUPS, _GROUP_ROWS = 12, 15  # At most so many, and at least so large.
_EVENTS = 5  # A group of rare events should expect so many, or its mean would say nothing.
_DOTS = 3_000
_INK = "#1f5c9e"


class Groups(NamedTuple):
    """Rows with about the same prediction. All are for one unit of size."""

    predicted: np.ndarray
    observed: np.ndarray
    lower: np.ndarray  # of the observed mean's 95% interval
    upper: np.ndarray


def calibration(fit: Fit) -> Groups:
    rows, family = fit.data.rows, fit.family
    mean = family.mean(fit.left_out_estimates.eta)
    order = np.argsort(mean, kind="stable")[: np.isfinite(mean).sum()]
    if len(order) < 4:
        raise InputError(
            "Too few places can be predicted once they are left out. Fit again with a wider "
            "bandwidth."
        )
    y, mean, mass = rows.y[order], mean[order], rows.mass[order]
    count, shares = len(y) // _GROUP_ROWS, np.full(len(y), 1 / len(y))
    if not family.is_gaussian:  # Where events are rare, a group needs more rows.
        room = np.minimum(mean - family.limits[0], family.limits[1] - mean)
        events = np.minimum(room**2 / family.row_variance(mean, rows.size[order]), 1)
        count = min(count, int(events.sum() / _EVENTS))
        shares = (shares + events / events.sum()) / 2
    count = int(np.clip(count, 2, _GROUPS))
    group = np.unique(((np.cumsum(shares) - shares / 2) * count).astype(int), return_inverse=True)[
        1
    ]
    total, sizes = np.bincount(group, mass), np.bincount(group)
    predicted, observed = (np.bincount(group, mass * values) / total for values in (mean, y))
    errors = y - mean - (observed - predicted)[group]
    freedom = np.maximum(sizes - 1, 1)
    variance = np.bincount(group, (mass * errors) ** 2) * sizes / freedom
    if not family.is_gaussian:  # A group with no event shows no scatter of its own.
        expected = mass**2 * family.row_variance(mean, rows.size[order]) / rows.weight[order]
        variance = np.maximum(variance, np.bincount(group, expected))
    margin = special.stdtrit(freedom, 0.975) * np.sqrt(variance) / total
    ends = np.clip([observed - margin, observed + margin], *family.limits)
    return Groups(predicted, observed, *ends)


def calibration_figure(fit: Fit, labels: Labels, ax: Axes | None = None) -> Figure:
    refuse_jackknife(fit, "at places that are left out")
    groups, rows = calibration(fit), fit.data.rows
    if ax is None:
        ax = new_figure(5.6, 5.6).add_subplot()
    values = np.concatenate([groups.predicted, groups.observed])
    positive = values[values > 0]
    is_log = not fit.family.is_gaussian and positive.max() > 20 * positive.min()
    if is_log:
        low, high = positive.min() / 2, min(positive.max() * 2, 1.1 * fit.family.limits[1])
        ax.set(xscale="log", yscale="log")
    else:
        low, high = min(values.min(), groups.lower.min()), max(values.max(), groups.upper.max())
        low, high = low - 0.08 * (high - low), high + 0.08 * (high - low)
    if len(np.unique(rows.y)) > 2:
        at = slice(None, None, rows.n // _DOTS + 1)
        mean = fit.family.mean(fit.left_out_estimates.eta[at])
        ax.plot(mean, rows.y[at], ".", color="0.75", ms=2.5, label="single rows", zorder=1)
        if is_log and (zero := rows.y[at] == 0).any():
            edge = np.full(zero.sum(), low)
            ax.plot(mean[zero], edge, "|", color="0.65", ms=12, mew=0.5, label="single rows of 0")
    ax.plot([low, high], [low, high], color="0.25", lw=1, ls="--", label="a right prediction")
    ax.vlines(groups.predicted, np.maximum(groups.lower, low), groups.upper, _INK, lw=1.3)
    label = "mean of similar rows, 95% interval"
    ax.plot(groups.predicted, groups.observed, "o", color=_INK, ms=5, label=label)
    if (none := groups.observed < low).any():  # A logarithmic axis has no 0.
        bottom = np.full(none.sum(), low)
        ax.plot(
            groups.predicted[none], bottom, "v", color=_INK, clip_on=False, label="such a mean of 0"
        )
    for axis in (ax.xaxis, ax.yaxis):
        if is_log:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(round(value, 12))))
        axis.set_minor_formatter(NullFormatter())
    ax.set(xlim=(low, high), ylim=(low, high), box_aspect=1)
    ax.set(xlabel="predicted, with the place left out", ylabel="observed")
    size = fit.options.trials or fit.options.exposure
    subject = labels.response + (f" / {labels.column(size)}" if size else "")
    ax.set_title(
        f"Are the predictions of {subject} right?", fontsize=11, parse_math=False, wrap=True
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize=9, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2)
    supply_fonts([ax.title])
    return ax.figure.figure
