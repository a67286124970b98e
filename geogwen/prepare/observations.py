"""A layer as the engine needs it: checked arrays, with a row for each of the layer's."""

from dataclasses import dataclass, replace
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd

from geogwen.engine import defaults, status
from geogwen.engine.passes import Rows
from geogwen.engine.whole_map.period_levels import PeriodLevels
from geogwen.errors import InputError, refuse_rows
from geogwen.geo.space import Space, as_crs, choose_space
from geogwen.geo.ways.survey import with_ways
from geogwen.prepare.columns import find_column, match_column, to_numbers
from geogwen.prepare.coordinates import points_from_columns
from geogwen.prepare.options import Options
from geogwen.prepare.response import check_response
from geogwen.prepare.spots import Spots
from geogwen.prepare.terms import Terms
from geogwen.prepare.times import Clock


@dataclass(frozen=True, eq=False)
class Observations:
    """Missing values are NaN."""

    layer: gpd.GeoDataFrame
    terms: Terms
    space: Space
    column_crs: str | None  # the CRS, as WKT, of coordinates that come from two columns
    coords: np.ndarray  # (n, 3)
    x: np.ndarray  # (n, p)
    y: np.ndarray
    size: np.ndarray  # trials or exposure, or else 1
    weight: np.ndarray  # the weights, as given
    clock: Clock | None = None
    times: np.ndarray | None = None
    robust: np.ndarray | None = None  # from 0 to 1: a robust fit's weight on each row

    @cached_property
    def status(self) -> np.ndarray:
        """Why each row cannot be fitted, or 0."""
        codes = np.where(np.isnan(self.y) | (self.weight == 0), status.IMPUTED, status.OK)
        if self.robust is not None:
            codes[self.robust == 0] = status.IMPUTED
        incomplete = np.isnan(self.x.sum(axis=1) + self.size + self.weight)
        incomplete |= self.times is not None and np.isnan(self.times)
        codes[(self.size == 0) & ~incomplete] = status.IMPUTED
        codes[incomplete] = status.MISSING_COVARIATE
        return np.where(np.isnan(self.coords[:, 0]), status.of_unplaced(self.coords), codes)

    @cached_property
    def used(self) -> np.ndarray:
        """The positions of the rows that are fitted."""
        return np.flatnonzero(self.status == status.OK)

    @cached_property
    def rows(self) -> Rows:
        at = self.used if len(self.used) < len(self.y) else slice(None)
        size, weight = self.size[at], self.weight[at]
        weight = weight / weight.mean() * (1 if self.robust is None else self.robust[at])
        table = np.vstack([self.x[at].T, self.y[at] / size, weight, size])
        spots, space = self.spots.take(at), self.space
        return Rows.build(spots.coords, table, space.sphere, space.horizon, spots.times)

    @property
    def spots(self) -> Spots:
        return Spots(self.coords, self.times)

    @cached_property
    def positions(self) -> np.ndarray:
        """The position in the layer of each of `rows`."""
        return self.used[self.rows.index]

    @cached_property
    def correlation(self) -> np.ndarray:
        centred = self.rows.x - self.rows.x.mean(axis=0)
        products = centred.T @ centred
        lengths = np.sqrt(np.diag(products))
        return products / np.outer(lengths, lengths)

    def is_beyond(self, x: np.ndarray) -> np.ndarray:
        """Say which covariates (rows, p) lie far outside those of the fitted rows."""
        low, high = self.rows.x.min(axis=0), self.rows.x.max(axis=0)
        margin = defaults.BEYOND_RANGE * (high - low)
        return np.asarray((x < low - margin) | (x > high + margin))

    def locate(self, layer: gpd.GeoDataFrame, location: str | list[str]) -> np.ndarray:
        """Return the coordinates of other places, found as these were."""
        if isinstance(location, str):
            return self.space.locate(layer.geometry, location)
        if all(match_column(name, layer.columns) for name in location):
            points = points_from_columns(layer, location, self.column_crs)
            return self.space.locate(points, "centroid")
        return self.space.locate(layer.geometry, "centroid")

    def straight(self, location: str | list[str]) -> "Observations":
        """Return the same rows as the crow flies."""
        if self.space.chart is None:
            return self
        plain = replace(self, space=self.space.straight)
        coords = plain.locate(self.layer, location)
        return replace(plain, coords=np.where(np.isnan(self.coords[:, :1]), self.coords, coords))


def observe(
    layer: gpd.GeoDataFrame,
    formula: str,
    options: Options,
    column_crs: object,
    time_format: str | None = None,
    ways: tuple[str, gpd.GeoSeries] | None = None,
) -> Observations:
    """Turn a layer into arrays, and refuse what cannot be fitted."""
    if not len(layer):
        raise InputError("The layer has no rows. Check the file, and any filter applied to it.")
    terms = Terms.learn(formula, layer)
    y, x = terms.response.evaluate(layer), terms.matrix(layer)
    size, weight = read_size(layer, options), read_weights(layer, options)
    check_response(layer, terms.response.text, y, size, options)
    geometry, location, wkt = layer.geometry, options.location, None
    if not isinstance(location, str):
        crs = layer.crs if column_crs is None else as_crs(column_crs)
        geometry = points_from_columns(layer, location, crs)
        _check_overlap(geometry, layer.geometry, location)
        location, wkt = "centroid", None if crs is None else crs.to_wkt()
    space = choose_space(geometry, options.distance)
    coords = space.locate(geometry, location)
    if ways:
        space, coords = with_ways(space, coords, *ways)
    clock, times = None, None
    if options.time:
        clock, times = Clock.learn(find_column(layer, options.time), time_format)
    data = Observations(layer, terms, space, wkt, coords, x, y, size, weight, clock, times)
    check_information(data, options)
    _check_curves(data, options)
    return data


def _check_curves(data: Observations, options: Options) -> None:
    rows = data.rows
    for j in data.terms.candidates.given:
        name = f"s({data.terms.products[j][0][0].text})"
        if not options.selector.guarded:
            raise InputError(
                f"Plain GWR and the published method have no curves, such as {name}. Use a method "
                'that selects, and with bandwidth= add tuning="refit_bic". Or write a square.'
            )
        if len(np.unique(rows.x[:, j])) < 3:
            raise InputError(f"{name} needs a number with three values or more. Leave out the s().")
        if rows.times is not None and PeriodLevels.of(rows).time_only[j]:
            raise InputError(
                f"{name} has one value at each time, and with time= each period has a level of its "
                "own, which follows any curve. Leave out the s()."
            )


def read_size(layer: pd.DataFrame, options: Options) -> np.ndarray:
    name = options.trials or options.exposure
    if name is None:
        return np.ones(len(layer))
    size = to_numbers(find_column(layer, name))
    if options.trials:
        refuse_rows(layer.index, size < 0, f"The trials, {name!r}, are negative", "Correct them.")
    else:
        remedy = "Give the population or area itself, not its logarithm, or make it missing."
        refuse_rows(layer.index, size < 0, f"The exposure, {name!r}, is negative", remedy)
    return size


def read_weights(layer: pd.DataFrame, options: Options) -> np.ndarray:
    if options.weights is None:
        return np.ones(len(layer))
    weight = to_numbers(find_column(layer, options.weights))
    fault = f"The weights, {options.weights!r}, are negative"
    refuse_rows(layer.index, weight < 0, fault, "Use 0 to leave a row out.")
    return weight


def _check_overlap(points: gpd.GeoSeries, geometry: gpd.GeoSeries, names: list[str]) -> None:
    """Coordinates that lie nowhere near the layer's own shapes are in some other CRS."""
    if geometry.crs is None or geometry.isna().all():
        return
    mine, theirs = points.to_crs(geometry.crs).total_bounds, geometry.total_bounds
    margin = (theirs[2:] - theirs[:2]).max()
    if (mine[:2] > theirs[2:] + margin).any() or (mine[2:] < theirs[:2] - margin).any():
        raise InputError(
            f"Taken in {points.crs.name}, the coordinates in {names[0]!r} and {names[1]!r} lie far "
            "from the layer's shapes. Put the east-west column first, and name their CRS with crs=."
        )


def check_information(data: Observations, options: Options) -> None:
    names, n = data.terms.names, len(data.used)
    needed = (3 if options.method == "lagr" else 1) * (len(names) + 1) + 3
    if n < needed:
        empty = [name for name, x in zip(names, data.x.T, strict=True) if np.isnan(x).all()]
        empty += [options.time or ""] * bool(data.times is not None and np.isnan(data.times).all())
        raise InputError(
            f"Too few rows: {n} of {len(data.y)} have a location, a response and every covariate, "
            f"and this model needs at least {needed}. "
            + (f"{empty[0]!r} is missing in every row." if empty else "Add rows, or drop terms.")
        )
    rows = data.rows
    if len(rows.places.points) < 3:
        raise InputError(
            f"The rows lie at only {len(rows.places.points)} distinct location(s), so nothing can "
            "vary over space. Check the geometry, or the coordinate columns."
        )
    if rows.times is not None and not np.ptp(rows.times):
        raise InputError(
            f"{options.time!r} is the same in every row that can be fitted, so nothing can change "
            "over time. Leave out time=, or give a layer with a row for each place and time."
        )
    for name, values in zip([data.terms.response.text, *names], [rows.y, *rows.x.T], strict=True):
        if np.abs(values).max() > 1e100:
            wrong = np.isin(np.arange(len(data.y)), data.positions[np.abs(values) > 1e100])
            refuse_rows(
                data.layer.index, wrong, f"{name!r} is beyond 1e100", "Declare such codes with na=."
            )
        if np.ptp(values) <= 1e-14 * abs(values[0]):
            raise InputError(
                f"{name!r} is constant: it is {values[0]:g} in every row that can be fitted. "
                "Use a column that varies."
            )
    for j in range(1, len(names)):
        earlier = np.linalg.solve(data.correlation[:j, :j], data.correlation[:j, j])
        if 1 - earlier @ data.correlation[:j, j] < 1e-10:
            others = ", ".join(repr(names[i]) for i in np.flatnonzero(np.abs(earlier) > 1e-6))
            remedy = ", as with shares that add up to 1. Leave one of these terms out."
            if data.terms.hierarchy.parts[j].any():
                remedy = (
                    ". If its variable lies far from 0, measure it from a value near its middle, "
                    "as in I(year - 2000)^2. If it has too few values for this term, leave it out."
                )
            raise InputError(
                f"{names[j]!r} is collinear with {others}: over all rows, it can be computed "
                f"from them{remedy}"
            )
