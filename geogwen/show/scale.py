"""The colours of a coefficient: diverging about zero, and deaf to a few outliers."""

import warnings
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import (
    BoundaryNorm,
    Colormap,
    LinearSegmentedColormap,
    ListedColormap,
    Normalize,
)

from geogwen.errors import InputError, suggest

# Places that show no value: a fill and a hatching for each.
NOT_SELECTED, NO_ESTIMATE, NOT_SIGNIFICANT = "not selected", "no estimate", "not significant"
BLANKS = {
    NOT_SELECTED: ("#c9c9c9", None),
    NOT_SIGNIFICANT: ("#ffffff", "...."),
    NO_ESTIMATE: ("#4a4a4a", "xxxx"),
}
_COVERED = 0.98  # The share of the values that the scale spans.


@dataclass(frozen=True)
class Scale:
    colours: Colormap
    norm: Normalize
    extend: str  # which ends have values beyond them, as a colour bar wants it

    def rgba(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.colours(self.norm(values)))


def diverging(
    values: np.ndarray, cmap: str | Colormap | None = None, scheme: str | None = None, k: int = 5
) -> Scale | None:
    """Return the scale for the values that are shown, or None if there are none."""
    if isinstance(cmap, str) and cmap not in colormaps:
        raise InputError(f"cmap={cmap!r} is not a colour map. {suggest(cmap, colormaps)}")
    if not len(values):
        return None
    # The darkest ends are cut, so that borders and the "no estimate" fill stand out against them.
    default = LinearSegmentedColormap.from_list(
        "", colormaps["RdBu_r"](np.linspace(0.05, 0.95, 65))
    )
    colours = default if cmap is None else colormaps.get_cmap(cmap)
    sizes = np.abs(values)
    top, bulk = np.quantile(sizes, [_COVERED, 0.75], method="lower")
    limit = float(min(top, 4 * bulk) or sizes.max() or 1)
    if np.ptp(values) == 0:  # One value gets a middle tone, not the scale's darkest.
        limit *= 2
    elif scheme is not None:
        return _classed(values, colours, scheme, k)
    beyond = int(values.min() < -limit) + 2 * int(values.max() > limit)
    return Scale(colours, Normalize(-limit, limit), ["neither", "min", "max", "both"][beyond])


def _classed(values: np.ndarray, colours: Colormap, scheme: str, k: int) -> Scale:
    """Return mapclassify's classes, split at zero so that a hue always means one sign."""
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
    edges = np.unique(np.clip([ranked[0], 0, *breaks, ranked[-1]], ranked[0], ranked[-1]))
    below = int((edges[1:] <= 0).sum())
    above = len(edges) - 1 - below
    ranks = np.r_[np.arange(-below, 0), np.arange(1, above + 1)]
    fills = colours(0.5 + 0.5 * ranks / max(below, above))
    return Scale(ListedColormap(fills), BoundaryNorm(edges, len(fills), clip=True), "neither")
