"""From values to colours. A hue always means one sign, and a few outliers cannot set a scale."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import (
    BoundaryNorm,
    Colormap,
    LinearSegmentedColormap,
    ListedColormap,
    LogNorm,
    Normalize,
)
from matplotlib.ticker import LogLocator, MaxNLocator

from geogwen.errors import InputError, suggest
from geogwen.inference.table import number


class Look(NamedTuple):
    fill: str
    hatch: str | None = None


# Places that show no value. All are paler than any selected effect, so none can pass for one.
NOT_SELECTED, NO_ESTIMATE, NOT_SIGNIFICANT = "not selected", "no estimate", "not significant"
ABOUT_ZERO, UNCLEAR = "about zero", "too little data to tell"
NO_TURN = "no such turn within the data"
BLANKS = {
    NOT_SELECTED: Look("#e8e8e8"),
    ABOUT_ZERO: Look("#e8e8e8"),
    NO_TURN: Look("#e8e8e8"),
    UNCLEAR: Look("#ffffff", "----"),
    NOT_SIGNIFICANT: Look("#ffffff", "...."),
    NO_ESTIMATE: Look("#ffffff", "xxxxx"),
}
DOUBTFUL, DOUBT_LOOK = "doubtful: see status", Look("none", "/////")
_PALEST = 0.66  # The luminance of the weakest selected effect. That of "not selected" is 0.81.
_TAIL = 0.01  # The share of the values that may lie beyond each end.
_CLEAR_CHANGE = 2 / 3  # A coefficient gets full contrast if it falls by this share of its largest.
_STEPS = 256


@dataclass(frozen=True)
class Scale:
    colours: Colormap
    norm: Normalize
    extend: str = "neither"  # which ends have values beyond them, as a colour bar wants it
    other_sign: np.ndarray | None = None  # on a scale of one sign, the colour of the other

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.norm.vmin or 0), float(self.norm.vmax or 0)

    @property
    def breaks(self) -> np.ndarray | None:
        return self.norm.boundaries if isinstance(self.norm, BoundaryNorm) else None

    def rgba(self, values: np.ndarray) -> np.ndarray:
        colours = np.array(self.colours(self.norm(np.clip(values, *self.ends))))
        if self.other_sign is not None:
            colours[values * sum(self.ends) < 0] = self.other_sign
        return colours

    def reaching(self, values: np.ndarray) -> "Scale":
        """Return the scale with an arrow at each end that some of these values lie beyond."""
        low, high = self.ends
        beyond = int((values < low).any()) + 2 * int((values > high).any())
        return replace(self, extend=["neither", "min", "max", "both"][beyond])

    def round_values(self, most: int) -> list[float]:
        """Return round numbers between the ends, with 0 among them if it lies there."""
        low, high = self.ends
        logarithmic = isinstance(self.norm, LogNorm)
        locator = LogLocator() if logarithmic else MaxNLocator(most, steps=[1, 2, 2.5, 5, 10])
        values = np.array([float(f"{value:.12g}") for value in locator.tick_values(low, high)])
        values[np.abs(values) < 1e-9 * (high - low) * (not logarithmic)] = 0
        return [float(value) for value in values if low < value < high]

    def ticks(self, inches: float, whole_numbers: bool) -> tuple[list[float], list[str]]:
        """Return where to label a colour bar, and how: its ends, and what has room between."""
        low, high = self.ends
        if whole_numbers:
            counts = MaxNLocator(10, integer=True).tick_values(0, high)
            ticks = [float(count) for count in counts if low < count < high]
            return ticks, labels(ticks)
        first, last = self._end_labels()
        if self.breaks is not None:
            ticks = [float(edge) for edge in self.breaks]
        else:
            ticks, room = [low, high], (0.12 + 0.068 * max(len(first), len(last))) / inches
            for value in sorted(self.round_values(5), key=bool):  # 0 has the first claim.
                apart = np.abs(self.norm(np.array(ticks)) - self.norm(value)).min()
                ticks += [value] if apart > room * (1 if value else 0.55) else []
            ticks.sort()
        return ticks, [first, *labels(ticks)[1:-1], last]

    def _end_labels(self) -> list[str]:
        low, high = labels(list(self.ends))
        below, above = self.extend in ("min", "both"), self.extend in ("max", "both")
        at_most, at_least = "< " if low == "0" else "\u2264 ", "> " if high == "0" else "\u2265 "
        return [at_most * below + low, at_least * above + high]


def labels(values: list[float]) -> list[str]:
    """Return short texts for numbers, with the digits that it takes to tell them apart."""
    texts = [number(value) for value in values]
    for digits in range(4, 16):
        if len(set(texts)) < len(set(values)):
            texts = [f"{value:.{digits}g}" for value in values]
    return [text.replace("-", "\u2212", text.startswith("-")) for text in texts]


def luminance(colours: np.ndarray) -> np.ndarray:
    """Return how light each colour (n, 4) is, from 0 for black to 1 for white."""
    rgb = colours[..., :3]
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    return np.asarray(linear @ [0.2126, 0.7152, 0.0722])


def palette(cmap: str | Colormap | None, default: str) -> np.ndarray:
    """Return the colours of the user's colour map, or of ours, from low to high."""
    if isinstance(cmap, str) and cmap not in colormaps:
        raise InputError(f"cmap={cmap!r} is not a colour map. {suggest(cmap, colormaps)}")
    # Our darkest ends are cut, so that borders and hatching stand out against them.
    cut = 0.06 if cmap is None else 0
    chosen = colormaps.get_cmap(default if cmap is None else cmap)
    return np.asarray(chosen(np.linspace(cut, 1 - cut, 2 * _STEPS)))


def diverging(
    values: np.ndarray,
    cmap: str | Colormap | None = None,
    scheme: str | None = None,
    k: int = 5,
    *,
    selecting: bool = False,
    relative: bool = True,
) -> Scale | None:
    """Return a coefficient's scale, or None without values.

    `selecting` keeps the colours darker than "not selected". `relative` says that a change is
    small or large beside the values themselves, which is not so for an intercept.
    """
    colours = palette(cmap, "RdBu_r")
    if not len(values):
        return None
    # Each half runs from 0 outwards.
    halves = [colours[:_STEPS][::-1], colours[_STEPS:]]
    if selecting:
        halves = [_without_pale(half) for half in halves]
    if scheme is not None and np.ptp(values) > 0:
        edges = _breaks(values, scheme, k, split=True)
        below = int((edges[1:] <= 0).sum())
        ranks = np.r_[np.arange(-below, 0), np.arange(1, len(edges) - below)]
        shares = ranks / np.abs(ranks).max()
        classes = _classes(_signed(halves, shares), edges)
        return replace(classes, other_sign=_other_sign(values, colours, halves))
    if values.min() < 0 < values.max():
        return _two_signs(values, halves).reaching(values)
    return _one_sign(values, colours, halves, relative).reaching(values)


def _two_signs(values: np.ndarray, halves: list[np.ndarray]) -> Scale:
    """Return a scale on which equal sizes are equally dark. The bar ends where the values do."""
    limit = _limit(values)
    # A sign that hardly occurs gets the bar's arrow, and not half of its length.
    low = max(values.min(), -limit) if (values < 0).mean() > _TAIL else 0.0
    high = min(values.max(), limit) if (values > 0).mean() > _TAIL else 0.0
    low, high = (low, high) if low < high else (-limit, limit)
    edges = np.linspace(low, high, 8 * _STEPS + 1) / limit
    shades = ListedColormap(_signed(halves, (edges[1:] + edges[:-1]) / 2))
    if low and high:
        return Scale(shades, Normalize(low, high))
    rare = _pick(halves[int(high == 0)], np.array(0.15))
    arrow = {"over" if high == 0 else "under": tuple(rare)}
    return Scale(shades.with_extremes(**arrow), Normalize(low, high), other_sign=rare)


def _one_sign(
    values: np.ndarray, colours: np.ndarray, halves: list[np.ndarray], relative: bool
) -> Scale:
    low, high = _range(values)
    positive = bool(values.max() > 0)
    # A nearly constant coefficient must look so, and not be stretched into a pattern.
    contrast = (high - low) / max(-low, high) / _CLEAR_CHANGE if relative else 1
    shares = 0.5 + np.linspace(-0.5, 0.5, _STEPS) * min(contrast, np.ptp(values) > 0)
    if _is_diverging(colours):
        shades = _pick(halves[positive], shares if positive else shares[::-1])
    else:
        shades = _pick(np.vstack([halves[0][::-1], halves[1]]), shares)
    other = _other_sign(values, colours, halves)
    return Scale(ListedColormap(shades), Normalize(low, high), other_sign=other)


def centred(
    values: np.ndarray, cmap: str | Colormap | None, scheme: str | None, k: int
) -> Scale | None:
    """Return the scale of residuals: as far below 0 as above, in hues that no coefficient has."""
    colours = LinearSegmentedColormap.from_list("", palette(cmap, "PuOr_r"))
    if scheme is not None or not len(values):
        return diverging(values, colours, scheme, k)
    limit = _limit(values)
    return Scale(colours, Normalize(-limit, limit)).reaching(values)


def sequential(
    values: np.ndarray, colours: np.ndarray, scheme: str | None, k: int, share: bool = False
) -> Scale | None:
    """Return a scale from pale to dark: from 0 to 1 for a `share`, and logarithmic for skew."""
    if not len(values):
        return None
    if scheme is not None and np.ptp(values) > 0:
        edges = _breaks(values, scheme, k, split=False)
        return _classes(_pick(colours, np.linspace(0, 1, len(edges) - 1)), edges)
    low, middle, high = np.quantile(values, [_TAIL, 0.5, 1 - _TAIL])
    share = share or bool(values.min() >= 0 and values.max() <= 1 and high - low > 0.8)
    if not share and low > 0 and high > 10 * middle and middle > 2 * low:
        norm: Normalize = LogNorm(low, high)
    else:
        low, high = (0, 1) if share else _range(values)
        norm = Normalize(low, high)
    return Scale(ListedColormap(colours), norm).reaching(values)


def counting(most: int, colours: np.ndarray) -> Scale:
    """Return a colour for each whole number from 0 up."""
    return _classes(_pick(colours, np.linspace(0, 1, most + 1)), np.arange(most + 2) - 0.5)


def _pick(colours: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return colours[np.rint(shares * (len(colours) - 1)).astype(int)]


def _signed(halves: list[np.ndarray], shares: np.ndarray) -> np.ndarray:
    negative, positive = (_pick(half, np.abs(shares)) for half in halves)
    return np.where(shares[:, None] < 0, negative, positive)


def _other_sign(
    values: np.ndarray, colours: np.ndarray, halves: list[np.ndarray]
) -> np.ndarray | None:
    """Return the palest colour of the sign that the values lack. A doubtful place may have it."""
    if values.min() < 0 < values.max() or not _is_diverging(colours):
        return None
    return np.asarray(halves[int(values.max() <= 0)][0])


def _without_pale(colours: np.ndarray) -> np.ndarray:
    dark = luminance(colours) <= _PALEST
    return colours[dark] if dark.mean() > 0.25 else colours


def _is_diverging(colours: np.ndarray) -> bool:
    first, middle, last = luminance(colours[[0, _STEPS, -1]])
    return bool((middle - first) * (middle - last) > 0)


def _limit(values: np.ndarray) -> float:
    sizes = np.abs(values)
    top, bulk = np.quantile(sizes, [1 - 2 * _TAIL, 0.75], method="lower")
    return float(min(top, 4 * bulk) or sizes.max() or 1)


def _range(values: np.ndarray) -> tuple[float, float]:
    """Return the ends of a scale. They differ, and keep the values' sign."""
    low, first, third, high = np.quantile(values, [_TAIL, 0.25, 0.75, 1 - _TAIL], method="nearest")
    if reach := 4 * (third - first):
        low, high = max(low, first - reach), min(high, third + reach)
    if low == high:
        low, high = values.min(), values.max()
    margin = (abs(low) / 2 or 1) * (low == high)
    return float(low - margin), float(high + margin)


def _classes(fills: np.ndarray, edges: np.ndarray) -> Scale:
    # A value on a break belongs to the class below it, as in mapclassify and in a GIS.
    inner = np.where(edges[1:-1] == 0, 0, np.nextafter(edges[1:-1], np.inf))
    norm = BoundaryNorm(np.r_[edges[0], inner, edges[-1]], len(fills), clip=True)
    return Scale(ListedColormap(fills), norm)


def _breaks(values: np.ndarray, scheme: str, k: int, split: bool) -> np.ndarray:
    """Return the edges of mapclassify's classes. `split` adds one at 0."""
    import mapclassify

    if scheme.replace("_", "").lower() not in map(str.lower, mapclassify.CLASSIFIERS):
        raise InputError(
            f"scheme={scheme!r} is not known. {suggest(scheme, mapclassify.CLASSIFIERS)}"
        )
    # Some schemes take quadratic time, and an even sample of the ranks gives them the same breaks.
    ranked = np.sort(values)[np.linspace(0, len(values) - 1, min(len(values), 2000)).astype(int)]
    state = np.random.get_state()  # noqa: NPY002 (some schemes draw from the global generator)
    try:
        with warnings.catch_warnings(action="ignore"):
            breaks = mapclassify.classify(ranked, scheme, k=min(k, len(np.unique(ranked)))).bins
    except (TypeError, ValueError) as error:
        raise InputError(f"scheme={scheme!r} with k={k!r} fails on these values: {error}") from None
    finally:
        np.random.set_state(state)  # noqa: NPY002
    edges = [ranked[0], *[0] * split, *breaks, ranked[-1]]
    return np.unique(np.clip(edges, ranked[0], ranked[-1]))
