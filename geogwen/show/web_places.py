"""What the web map knows of each place: its shape, its name and its own outcome."""

import json
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geogwen.fitting.outcome import Fit
from geogwen.geo import sphere
from geogwen.inference.effects import Measure
from geogwen.inference.table import number
from geogwen.prepare.columns import find_column, to_numbers
from geogwen.show.labels import Labels
from geogwen.show.periods import Periods

_MAX_CORNERS = 1_000_000


def shapes(geometry: gpd.GeoSeries, flat: bool) -> list[Any]:
    """Return GeoJSON in degrees, in one piece across the antimeridian, and light enough."""
    found = shapely.force_2d(np.asarray((geometry if flat else geometry.to_crs(4326)).array))
    corners = shapely.get_coordinates(found)
    if flat:
        corners = (corners - corners.min(axis=0)) / np.ptp(corners, axis=0).max() * 100
    else:
        centre, _, widest = sphere.middle(corners)
        if widest < 80:
            corners[:, 0] = (corners[:, 0] - centre + 180) % 360 - 180 + centre
    extent = np.ptp(corners, axis=0).max()
    found = shapely.set_coordinates(found, corners.round(int(6 - np.log10(extent))))
    for share in (1e-5, 1e-4, 1e-3):
        if shapely.get_num_coordinates(found).sum() > _MAX_CORNERS:
            found = shapely.simplify(found, share * extent)
    return [json.loads(text) for text in shapely.to_geojson(found)]


def names(fit: Fit, periods: Periods, label: str | None) -> dict[str, Any]:
    """Return each place's name, or without `label` the first few columns of text."""

    def texts(column: pd.Series) -> list[str]:
        return column.convert_dtypes().astype(object).where(column.notna(), "").map(str).tolist()

    layer = fit.data.layer.iloc[periods.first]
    if label is None:
        columns = layer.select_dtypes(["object", "string", "category"])
        if fit.options.time:  # That of a place's first row would contradict the time shown.
            columns = columns.drop(
                columns=find_column(layer, fit.options.time).name, errors="ignore"
            )
        return {"labels": [[str(name), texts(each)] for name, each in columns.iloc[:, :3].items()]}
    if label in layer.index.names and label not in layer.columns:
        return {"labels": [], "names": texts(layer.index.get_level_values(label).to_series())}
    return {"labels": [], "names": texts(find_column(layer, label, "the layer, for label="))}


def outcomes(fit: Fit, periods: Periods, labels: Labels) -> list[tuple[str, list[list[str]]]]:
    """Return the outcome, and any trials or exposure: a name, and texts (times, places).

    A place shows its rows that are nearest in time, and says so if that is another time.
    """
    data, observed = fit.data, _observed(fit, labels)
    keys = pd.DataFrame(np.column_stack([shapely.bounds(data.layer.geometry.array), data.coords]))
    place = keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
    shown = place[periods.first]
    times = np.asarray(data.times) if len(periods.times) else np.zeros(len(place))
    rows = pd.DataFrame(dict(enumerate(observed.values()))).assign(place=place, time=times)
    visits = rows.dropna(subset=0).groupby(["place", "time"])
    means = visits.mean().assign(count=visits.size()).reset_index("time")
    found: list[tuple[str, list[list[str]]]] = [(name, []) for name in observed]
    for time in periods.times if len(periods.times) else [0]:
        by_gap = means.iloc[np.argsort(np.abs(means["time"].to_numpy() - time), kind="stable")]
        nearest = by_gap[~by_gap.index.duplicated()].reindex(shown)
        notes = [_note(fit, time, *visit) for visit in nearest[["time", "count"]].to_numpy()]
        for j, (_, frames) in enumerate(found):
            texts = ["missing" if np.isnan(value) else number(value) for value in nearest[j]]
            frames.append(texts if j else list(map(str.__add__, texts, notes)))
    return found


def _observed(fit: Fit, labels: Labels) -> dict[str, np.ndarray]:
    """Return the response as the layer has it, before any logarithm, and then any size."""
    layer, subject = fit.data.layer, Measure.of(fit).subject
    name, *others = dict.fromkeys(subject.columns)
    if not others and pd.api.types.is_numeric_dtype(column := find_column(layer, name)):
        observed = {labels.column(name): to_numbers(column)}
    else:
        observed = {labels.expression(subject): subject.evaluate(layer)}
    if size := fit.options.trials or fit.options.exposure:
        observed.setdefault(labels.column(size), fit.data.size)
    return observed


def _note(fit: Fit, shown: float, time: float, count: float) -> str:
    notes = [f"mean of {count:,.0f} rows"] if count > 1 else []
    if fit.data.clock and count > 0 and time != shown:
        notes.append(f"at {fit.data.clock.describe(time)}")
    return f" ({' '.join(notes)})" if notes else ""
