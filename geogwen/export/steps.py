"""Choosing one step on each dimension of a NetCDF variable that is not of the map."""

import re
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geogwen.errors import InputError, suggest, warn
from geogwen.export.decoding import xarray
from geogwen.export.grid_mapping import attribute
from geogwen.export.netcdf import Field
from geogwen.export.periods import Steps, asked_period, dated_steps, describe, written_steps
from geogwen.prepare.columns import fold, match_column
from geogwen.prepare.times import Clock

_TIME_NAMES = ("time", "t", "date", "year", "month")


class When(NamedTuple):
    """The `time=` argument, and the model's clock, which knows how its times are written."""

    time: Any = None
    clock: Clock | None = None


def is_time(axis: Any) -> bool:
    holds_dates = axis.dtype.kind == "M" or " since " in attribute(axis, "units")
    if axis.dtype.kind == "O" and axis.size:
        holds_dates = hasattr(axis.to_numpy().flat[0], "hour")
    return holds_dates or fold(axis.name) in _TIME_NAMES or attribute(axis, "axis") == "T"


def choose_steps(
    field: Field, of_map: tuple[str, ...], named: dict[str, str], when: When
) -> tuple[dict[str, int], bool]:
    """Return the index on each other dimension, and whether the variable has a time."""
    dimensions = [name for name in field.array.dims if name not in of_map]
    axes = _axes(field.array, dimensions)
    times = [name for name, axis in axes.items() if is_time(axis)]
    # A forecast has the time at which it was made, as well as the one that it is for.
    times.sort(key=lambda n: (not axes[n].dims, attribute(axes[n], "standard_name") != "time"))
    known = {fold(name): name for name in axes} | ({"time": times[0]} if times else {})
    if odd := [name for name in named if fold(name) not in known]:
        hint = suggest(odd[0], known) if known else "It has only one step."
        raise InputError(f"{field.label} has no dimension {odd[0]!r}. {hint}")
    chosen: dict[str, int] = {}
    for key, given in named.items():
        axis = axes[known[fold(key)]]
        if chosen.keys() & axis.dims:
            raise InputError(f"The path of {field.label} names {axis.dims[0]!r} twice. Drop one.")
        chosen |= dict.fromkeys(axis.dims, _Choice(field, axis).pick(given))
    if times and times[0] not in [known[fold(key)] for key in named]:
        axis = axes[times[0]]
        if not chosen.keys() & axis.dims:
            choice = _Choice(field, axis, when)
            chosen |= dict.fromkeys(axis.dims, choice.pick(when.time))
    for name in dimensions:
        if name not in chosen:
            chosen[name] = _Choice(field, axes[name]).pick(None)
    return chosen, bool(times)


def _axes(array: Any, dimensions: list[str]) -> dict[str, Any]:
    """Return the coordinates that can name a step. A dimension with none counts from 1."""
    others = {
        name: axis
        for name, axis in array.coords.items()
        if axis.ndim <= 1 and set(axis.dims) <= set(dimensions)
    }
    axes = {}
    for name in dimensions:
        counted = xarray().DataArray(np.arange(array.sizes[name]) + 1, dims=name, name=name)
        axes[name] = others.pop(name, counted)
    # Dates on a dimension that only counts them come before that dimension.
    dated = {name: axis for name, axis in others.items() if axis.ndim and is_time(axis)}
    return {n: a for n, a in dated.items() if a.dims[0] not in array.coords} | axes | others


class _Choice:
    """The steps along one coordinate. `when` is given if `time=` chooses among them."""

    def __init__(self, field: Field, axis: Any, when: When | None = None) -> None:
        self.field, self.axis, self.by_time = field, axis, when is not None
        self.clock = when.clock if when else None
        self.values = axis.to_numpy().ravel()
        if self.values.dtype.kind == "S":
            self.values = np.char.decode(self.values, "utf-8", "replace")
        # Values at an instant may come with bounds that only say where the next step takes over.
        methods = attribute(field.array, "cell_methods")
        self.is_instant = bool(re.search(rf"\b{re.escape(str(axis.name))}: +point", methods))

    @cached_property
    def dates(self) -> Steps | None:
        bounds = None if self.is_instant else self.field.bounds.get(self.axis.name)
        return dated_steps(self.axis, bounds, self.field.label)

    def pick(self, given: Any) -> int:
        everything = np.arange(len(self.values))
        if not len(everything):
            raise InputError(f"{self.field.label} has no step of {self.axis.name!r}. Cut it anew.")
        doubt = ""
        try:
            found = everything if given is None else self._matching(given)
        except InputError as error:
            found, doubt = everything[:0], f" {error}"
        if len(found) == 1:
            return int(found[0])
        if len(everything) == 1 and self.by_time:  # Heights have a date too.
            warn(
                f"{self.field.label} is for {self._names()[0]} only, and is used for {given} as "
                "well."
            )
            return 0
        raise self._unsettled(given, found if len(found) else everything, doubt)

    def _matching(self, given: Any) -> np.ndarray:
        steps, text = self.dates, str(given).strip()
        if steps is None:
            if len(found := self._equal(text)) or not is_time(self.axis):
                return found
            if " since " not in attribute(self.axis, "units"):
                steps = written_steps(self.values)
        if steps is None or not (period := asked_period(given, self.clock)):
            return np.arange(0)
        found = steps.matching(period)
        if len(found) == 1 and steps.stamps[found[0]] == period[0]:
            self._warn_of_lost_bounds(period[0])
        return found

    def _equal(self, text: str) -> np.ndarray:
        if self.values.dtype.kind not in "iuf":
            names = self._names()
            found = match_column(text, names)
            return np.flatnonzero([name in found for name in names])
        with suppress(ValueError):
            gaps = np.abs(self.values.astype(float) - float(text))
            rounding = min(2e-7 * abs(float(text)), 1e-3)  # as of 0.1 in single precision
            return np.flatnonzero(gaps <= (0 if (gaps == 0).any() else rounding))
        return np.arange(0)

    def _warn_of_lost_bounds(self, stamp: int) -> None:
        is_lost = attribute(self.axis, "bounds") and self.axis.name not in self.field.bounds
        if is_lost and not self.is_instant and describe(stamp).endswith("00:00:00"):
            warn(
                f"The bounds of {self.axis.name!r} did not come with {self.field.label}, so the "
                f"step stamped {describe(stamp)} is read. If steps are stamped at their end, that "
                "is the period before. Give the path of the file that has the bounds."
            )

    def _names(self) -> list[str]:
        if self.dates is not None:
            return self.dates.names()
        return [str(value).strip().removesuffix(".0") for value in self.values]

    def _unsettled(self, given: Any, among: np.ndarray, doubt: str) -> InputError:
        label, name = self.field.label, "time" if self.by_time else self.axis.name
        values = list(dict.fromkeys(np.array(self._names())[among]))
        if len(values) == 1 < len(among):
            return InputError(
                f"{label} has {len(among)} grids for {name} {values[0]}. Keep one, as with "
                ".drop_duplicates() in xarray."
            )
        listed = ", ".join(values if len(values) < 6 else [*values[:3], "...", values[-1]])
        fault = f"{label} needs one {name} to be chosen"
        if given is not None:
            fault = f"In {label}, {str(given)!r} does not pick out one {name}"
        way = f"in the path, as in '{label}/{name}={values[0]}'"
        if not self.field.in_file:
            way = f"with .sel() or .isel() on {self.axis.dims[0]!r}"
        option = "with time= or " if self.by_time else ""
        return InputError(f"{fault}. It has {listed}. Name one {option}{way}.{doubt}")
