"""From a layer of barriers or a network, and the rows' places, to a space that heeds them."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import shapely

from geogwen.errors import InputError, name_rows, warn
from geogwen.geo.space import WORLD, Space, check_degrees
from geogwen.geo.units import format_length
from geogwen.geo.ways import limits, mesh
from geogwen.geo.ways.chart import Chart, Pieces
from geogwen.geo.ways.embedding import embed
from geogwen.geo.ways.frame import Frame

_ON_IT = 1e-9  # Of the frame's side. A shorter move is rounding, and is not counted.


def with_ways(
    space: Space, coords: np.ndarray, option: str, layer: gpd.GeoSeries
) -> tuple[Space, np.ndarray]:
    """Return the space of shortest ways, and in it the rows that have these straight `coords`."""
    _check(space, option, layer)
    on_map = space.on_plane(coords)
    known = ~np.isnan(on_map[:, 0])
    places = np.unique(on_map[known], axis=0)
    if len(places) < 3:  # The fit refuses them.
        return space, coords
    frame = Frame.around(places, space.in_metres)
    shapes, places = frame.cut(layer, space.crs, space.unit), frame.inward(places)
    if not len(shapes):
        raise InputError(
            f"The layer in {option}= lies nowhere near the rows. Check the CRS of both, and that "
            "it covers the study area."
        )
    box = np.quantile(places, [limits.STRAY_PLACES, 1 - limits.STRAY_PLACES], axis=0)
    span = float(np.linalg.norm(box[1] - box[0]))
    gap, tolerance = limits.WIDEST_GAP * span, limits.TOLERANCE * span * frame.side
    ground = frame.on_globe if space.sphere else np.asarray
    if option == "barriers":
        found = mesh.around(shapes, places, gap, ground)
    else:
        found = mesh.along(shapes, span, gap, ground)
    points = frame.inward(on_map[known])
    piece, on = Pieces(found.pieces).find(points, tolerance / frame.side)
    _check_placed(piece, option, format_length(float(f"{tolerance:.2g}"), space.in_metres))
    rows = np.bincount(found.anchors[piece[piece >= 0]], minlength=len(found.nodes))
    embedding, moves = embed(found, rows, ground), np.linalg.norm(on - points, axis=1)
    chart = Chart(
        option,
        layer,
        frame,
        pieces=found.pieces,
        corners=found.corners,
        coords=found.blend @ embedding.coords * frame.side,
        members=found.members.indices,
        starts=found.members.indptr,
        tolerance=tolerance,
        horizon=embedding.horizon * frame.side,
        moved=int((moves > _ON_IT).sum()),
        longest_move=float(moves.max() * frame.side),
        gaps=found.gaps,
        parts=embedding.parts,
        errors=embedding.errors,
    )
    if chart.errors[1] > limits.POOR_EMBEDDING:
        warn(
            f"The ways that {option}= gives are too tangled to be kept faithfully: between nearby "
            f"places, one distance in twenty is off by over {chart.errors[1]:.0%}. Check with "
            "compare() that they help, or fit a smaller region."
        )
    coords = coords.copy()
    coords[known] = chart.place_on(piece, on)
    return replace(space, chart=chart), coords


def _check(space: Space, option: str, layer: gpd.GeoSeries) -> None:
    kinds, named = shapely.get_dimensions(layer.array), f"The layer in {option}="
    wanted = "lines or polygons" if option == "barriers" else "lines, such as roads or rivers"
    for kind, name in [(0, "points"), (2, "polygons")][: 1 + (option == "network")]:
        if len(wrong := layer.index[kinds == kind].unique()):
            raise InputError(f"{named} has {name} in {name_rows(wrong)}. Keep only {wanted}.")
    try:
        check_degrees(layer)
    except InputError as error:
        raise InputError(f"{named} cannot be placed. {error}") from None
    if space.sphere and space.crs == WORLD:
        raise InputError(
            f"{option}= needs rows that lie well within one hemisphere. Look for rows with wrong "
            'coordinates, or project the layer and add distance="planar".'
        )


def _check_placed(piece: np.ndarray, option: str, tolerance: str) -> None:
    if (piece < 0).mean() > limits.MOST_STRANDED:
        count = f"{(piece < 0).sum():,} of the {len(piece):,} rows lie over {tolerance}"
        raise InputError(
            f"{count} inside the polygons of barriers=. Give what cannot be crossed, such as the "
            "land for fish. If these polygons are the study area, give their .boundary."
            if option == "barriers"
            else f"{count} from the lines of network=. Check the CRS of both layers, and that "
            "the network has the small roads or streams too."
        )
