"""The stored form of a fit's barriers or network. docs/barriers.md describes it."""

from typing import Any

import geopandas as gpd
import numpy as np

from geogwen.engine.surfaces.storage import expect
from geogwen.export.archive import pack_table, unpack_table
from geogwen.geo.ways.chart import Chart
from geogwen.geo.ways.frame import Frame

_PLAIN = (
    *("option", "corners", "coords", "members", "starts", "tolerance", "horizon"),
    *("moved", "longest_move", "gaps", "parts", "errors"),
)


def store_chart(chart: Chart | None) -> dict[str, Any] | None:
    if chart is None:
        return None
    shapes = {"layer": chart.layer.array, "pieces": chart.pieces}
    packed = {key: pack_table(gpd.GeoDataFrame(geometry=value)) for key, value in shapes.items()}
    return {key: getattr(chart, key) for key in _PLAIN} | packed | {"frame": list(chart.frame)}


def restore_chart(stored: dict[str, Any] | None) -> Chart | None:
    if stored is None:
        return None
    layer, pieces = (
        gpd.GeoSeries(unpack_table(stored[key]).geometry) for key in ("layer", "pieces")
    )
    plain, frame = {key: stored[key] for key in _PLAIN}, Frame(*stored["frame"])
    chart = Chart(layer=layer, frame=frame, pieces=np.asarray(pieces.array), **plain)
    count, starts, members = len(chart.corners), chart.starts, chart.members
    expect(chart.option in ("barriers", "network") and len(chart.errors) == 3)
    expect(chart.corners.shape == (count, 2) and chart.coords.shape == (count, 3))
    expect(len(starts) == len(pieces) + 1 and starts[0] == 0 and starts[-1] == len(members))
    expect((np.diff(starts) > 0).all() and members.min() >= 0 and members.max() < count)
    expect(min(frame.side, chart.horizon, chart.tolerance) > 0)
    expect(np.isfinite(chart.corners).all() and not (np.abs(chart.coords) > 1e100).any())
    return chart
