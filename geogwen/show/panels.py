"""What a map of one result column shows. Figures, the web map and QGIS styles all start here."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from matplotlib.colors import Colormap, to_rgba

from geogwen.engine import status
from geogwen.errors import InputError, suggest
from geogwen.fitting.outcome import Fit
from geogwen.prepare.columns import find_column, fold, to_numbers
from geogwen.prepare.options import name_list
from geogwen.show import scale as scales
from geogwen.show.labels import DOMINANT, MEASURES, Labels
from geogwen.show.scale import (
    ABOUT_ZERO,
    BLANKS,
    NO_ESTIMATE,
    NOT_SELECTED,
    UNCLEAR,
    Look,
    Scale,
    labels,
)

# These say something of the row, or of another term. Any other status casts doubt on an estimate.
SOUND = (
    status.OK,
    status.IMPUTED,
    status.NOT_ESTIMABLE,
    status.MISSING_COVARIATE,
    status.BEYOND_COVARIATES,
)
# Neighbours in this list differ in lightness too, for print in grey and for colour-blind readers.
_STATUS_FILLS = ["#e69f00", "#0b559f", "#8fd0f2", "#a8325e", "#f0e442", "#1b1b1b", "#009e73"]
_STATUS_FILLS += ["#d9a3c5", "#7a4a12", "#7d7d7d", "#6f4fb0", "#b5e0b0"]
_CLEAN_FILL = "#e2ecdf"


class Colouring(NamedTuple):
    cmap: str | Colormap | None = None
    scheme: str | None = None
    k: int = 5


@dataclass
class Panel:
    title: str
    values: np.ndarray
    scale: Scale | None
    blanks: dict[str, np.ndarray]  # the places that show no value, by the reason
    doubtful: np.ndarray
    subtitle: str = ""
    classes: dict[str, tuple[Look, np.ndarray]] = field(default_factory=dict)  # if no scale
    whole_numbers: bool = False
    ends: tuple[np.ndarray, np.ndarray] | None = None  # of each value's interval
    has_bar: bool = True  # not if a panel beside it shows the same scale

    def colours(self) -> np.ndarray:
        """Return each place's fill (places, 4)."""
        values = np.nan_to_num(self.values)
        colours = np.zeros((len(values), 4)) if self.scale is None else self.scale.rgba(values)
        fills = [(BLANKS[label], chosen) for label, chosen in self.blanks.items()]
        under = colours.copy()
        for look, chosen in [*self.classes.values(), *fills]:
            colours[chosen] = to_rgba(look.fill)
        if self.ends:  # An unclear value shows under its hatching, or a weak map would be blank.
            shown = self.blanks[UNCLEAR] & (values != 0)
            colours[shown] = under[shown]
        return colours

    def remark(self) -> str:
        """Return the words that replace a colour bar, if there are no two values to tell apart."""
        selects = bool({NOT_SELECTED, ABOUT_ZERO} & set(self.blanks))
        unselected = (self.values == 0) & selects
        shown = self.values[np.isfinite(self.values) & ~unselected]
        if self.classes or _varies(shown):
            return ""
        if not len(shown):
            return "selected nowhere" if unselected.any() else NO_ESTIMATE
        return f"{labels([shown[0]])[0]} {'where selected' if unselected.any() else 'everywhere'}"


class Places:
    """Result columns by place. Rows with the same shape and coefficients are one place."""

    def __init__(
        self, geometry: gpd.GeoSeries, columns: Mapping[str, np.ndarray], merge: bool = True
    ) -> None:
        self._columns = columns
        self._beta = np.column_stack([columns[name] for name in columns if name.startswith("b_")])
        bounds = shapely.bounds(geometry.array)
        self._located = np.flatnonzero(np.isfinite(bounds).all(axis=1))
        keys = np.column_stack([bounds, shapely.length(geometry.array), self._beta])
        table = pd.DataFrame(keys[self._located] if merge else self._located)
        self._place = table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
        self.rows = self._located[np.unique(self._place, return_index=True)[1]]
        self.geometry = geometry.iloc[self.rows]
        self.estimated = np.isfinite(self._beta[self.rows]).any(axis=1)
        codes = columns.get("status", np.zeros(len(geometry)))
        doubts = np.where(np.isin(codes, SOUND), status.OK, codes)
        self.doubts = np.nan_to_num(self._gather(doubts, "max")).astype(int) * self.estimated

    @classmethod
    def in_layer(cls, layer: gpd.GeoDataFrame, found: Mapping[str, str]) -> "Places":
        """Return the places of a layer of results, given what `find_results` found in it."""
        columns = {name: to_numbers(find_column(layer, found[name])) for name in found}
        return cls(layer.geometry, columns)

    @property
    def coefficients(self) -> np.ndarray:
        return self._beta[self.rows]

    def _gather(self, values: np.ndarray, how: str) -> np.ndarray:
        return pd.Series(values[self._located]).groupby(self._place).agg(how).to_numpy(float)

    def panel(self, column: str, title: str, colouring: Colouring) -> Panel:
        """Return the map of a ``b_`` column, or of one of `MEASURES`."""
        if column == "status":
            return _status_panel(title, self._gather(self._columns[column], "max"))
        averaged = column in ("resid", "fitted") and len(self.rows) < len(self._located)
        values = self._columns[column]
        values = self._gather(values, "mean") if averaged else values[self.rows].astype(float)
        if column == "n_selected":
            values[~self.estimated] = np.nan
        blanks = {NOT_SELECTED: values == 0} if column.startswith("b_") else {}
        blanks[NO_ESTIMATE] = np.isnan(values)
        shown, doubtful = ~np.any(list(blanks.values()), axis=0), self.doubts > 0
        setting = shown & ~doubtful if _varies(values[shown & ~doubtful]) else shown
        scale = self._scale(column, values[setting], colouring)
        if scale is not None:
            scale = scale.reaching(values[shown])
        panel = Panel(title, values, scale, blanks, doubtful & ~blanks[NO_ESTIMATE])
        panel.subtitle = "the mean where rows share a place" * averaged
        panel.whole_numbers, term = column == "n_selected", column.removeprefix("b_")
        if column.startswith("b_") and f"lo_{term}" in self._columns:
            low, high = (self._columns[f"{end}_{term}"][self.rows] for end in ("lo", "hi"))
            panel.ends, zero = (low, high), blanks.pop(NOT_SELECTED)
            unclear = self._columns.get(f"unclear_{term}", np.zeros(len(self._beta)))[self.rows] > 0
            blanks |= {ABOUT_ZERO: zero & ~unclear, UNCLEAR: unclear & ~blanks[NO_ESTIMATE]}
        return panel

    def _scale(self, column: str, values: np.ndarray, colouring: Colouring) -> Scale | None:
        cmap, scheme, k = colouring
        if column == "resid":
            return scales.centred(values, *colouring)
        if column == "n_selected":
            return scales.counting(self._beta.shape[1] - 1, scales.palette(cmap, "BuPu"))
        if column in MEASURES:
            share = column == "local_r2"
            colours = scales.palette(cmap, "YlGn" if share else "viridis_r")
            return scales.sequential(values, colours, scheme, k, share)
        is_term = column != "b_const"
        selecting = is_term and bool((self._beta == 0).any())
        return scales.diverging(values, *colouring, selecting=selecting, relative=is_term)


def with_ends(panels: list[Panel], level: float, colouring: Colouring) -> list[Panel]:
    """Return maps of a term's lower ends, its values and its upper ends, all on one scale."""
    rows: list[list[Panel]] = [[], panels, []]
    for panel in panels:
        for row, values, side in zip(rows[::2], panel.ends or (), ("lower", "upper"), strict=True):
            blanks = {NO_ESTIMATE: np.isnan(values), UNCLEAR: np.isinf(values)}
            subtitle = ", ".join(filter(None, [panel.subtitle, f"{side} end, {100 * level:g}%"]))
            row.append(Panel(panel.title, values, None, blanks, panel.doubtful, subtitle))
        panel.subtitle = panel.subtitle or "estimate"
    every = [panel for row in rows for panel in row]
    values = np.concatenate([panel.values[np.isfinite(panel.values)] for panel in every])
    scale = scales.diverging(values, *colouring, selecting=False, relative=True)
    on_one_scale([*panels, *every], scale)  # The bar goes under the estimates.
    return every


def on_one_scale(panels: list[Panel], scale: Scale | None) -> list[Panel]:
    """Give maps one scale, and one bar. A map with one value names that value instead."""
    with_bar = next((panel for panel in panels if not panel.remark()), None)
    for panel in panels:
        panel.scale, panel.has_bar = scale, panel is with_bar
    return panels


def _varies(values: np.ndarray) -> bool:
    return bool(len(values) and np.ptp(values) > 0)


def _status_panel(title: str, codes: np.ndarray) -> Panel:
    panel = Panel(title, codes, None, {NO_ESTIMATE: np.isnan(codes)}, np.zeros(len(codes), bool))
    others = [int(code) for code in np.unique(codes[codes > status.OK])]
    fills = {code: _STATUS_FILLS[i % len(_STATUS_FILLS)] for i, code in enumerate(others)}
    for code, fill in ({status.OK: _CLEAN_FILL} | fills).items():
        panel.classes[describe_status(code)] = Look(fill), codes == code
    return panel


def describe_status(code: int) -> str:
    meaning = "a clean fit" if code == status.OK else status.MEANINGS.get(code, "not known")
    return f"status {code}: {meaning}"


def term_title(fit: Fit, j: int, labels: Labels) -> str:
    name, bandwidths = labels.term(fit.names[j]), fit.surface.description.bandwidths
    if bandwidths and np.isfinite(bandwidths[j]):
        return f"{name} ({fit.describe_bandwidth(bandwidths[j])})"
    return name


def find_results(layer: gpd.GeoDataFrame) -> dict[str, str]:
    """Return the column that holds each coefficient and measure of a fit or a prediction.

    Results follow the user's own columns, and are numbered where the user had the name first.
    """
    columns = [str(name) for name in layer.columns]
    starts = [i for i, name in enumerate(columns) if re.fullmatch(r"b_const(_\d+)?", name)]
    # A term that is itself named const comes after an intercept, with only b_ columns between.
    starts = [i for i in starts if i == starts[0] or not columns[i - 1].startswith("b_")]
    ours = columns[starts[-1] if starts else 0 :]
    found = {name: name for name in ours if name.startswith("b_")}
    if not found:
        raise InputError("The layer has no b_ columns. Give a saved model, or a layer of results.")
    if starts:
        found = {"b_const": found.pop(ours[0])} | found
    stems = {re.sub(r"_\d+$", "", column): column for column in reversed(ours)}
    return found | {name: stems[name] for name in MEASURES if name in stems}


def default_columns(columns: Iterable[str]) -> list[str]:
    """Return the coefficients that are mapped unless others are named: all but the intercept."""
    known = [name for name in columns if name.startswith("b_")]
    return [name for name in known if name != "b_const"] or known


def chosen_columns(
    fit: Fit, terms: str | Sequence[str] | None, labels: Labels
) -> list[tuple[str, str]]:
    """Return the result column and the title of each map. A term's name beats a measure's."""
    titles = {f"b_{name}": term_title(fit, j, labels) for j, name in enumerate(fit.names)}
    if terms is None:
        return [(column, titles[column]) for column in default_columns(titles)]
    names = name_list("terms", terms)
    if not names:
        raise InputError("terms= is empty. Name a term, or leave it out for all of them.")
    columns, results = [], [*MEASURES, DOMINANT]
    for name in names:
        try:
            columns += [f"b_{fit.names[j]}" for j in fit.data.terms.coefficients(name, "terms")]
        except InputError:
            if fold(name) not in results:
                raise InputError(
                    f"terms= names {name!r}, which is not a term of the model, or a result that "
                    f"can be mapped. {suggest(name, [*fit.names, *results])}"
                ) from None
            columns.append(fold(name))
    return [(column, titles.get(column) or labels.column(column)) for column in columns]
