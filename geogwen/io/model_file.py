"""The model file. docs/model-file.md describes the format; a change to it needs a new VERSION."""

import zipfile
import zlib
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
from pyproj.exceptions import CRSError
from shapely.errors import ShapelyError

import geogwen
from geogwen.engine.multiscale import MultiscaleSurface
from geogwen.engine.passes import Model
from geogwen.engine.surface import Surface, without
from geogwen.engine.term import Scale
from geogwen.errors import InputError
from geogwen.fitted import Fit, Tables
from geogwen.geo.space import Space
from geogwen.io.archive import pack_table, read_archive, read_header, unpack_table, write_archive
from geogwen.io.safely import check_path, staged
from geogwen.observations import Observations
from geogwen.options import CHOICES, Options
from geogwen.terms import Terms

FORMAT, VERSION = "geogwen model", 1
_ARRAYS = ("coords", "x", "y", "size", "prior")
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, CRSError),
    *(ShapelyError, ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)


def write_model(fit: Fit, path: str | PathLike[str], overwrite: bool) -> None:
    target, data, surface = check_path(path, overwrite), fit.data, fit.surface
    state: dict[str, Any]
    if isinstance(surface, MultiscaleSurface):
        # In the layer's order, so that the file does not depend on how the engine sorts rows.
        partials = surface.partials[:, np.argsort(data.rows.source)]
        state = {"scales": surface.scales, "centre": surface.centre, "partials": partials}
        state["noise"] = surface.noise
    else:
        held = [[j, *values] for j, values in surface.held.items()]
        state = {"bandwidth": surface.bandwidth, "linear": surface.linear, "held": held}
    content = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": geogwen.__version__,
        "options": asdict(fit.options),
        "terms": asdict(data.terms),
        "space": asdict(data.space),
        "layer": pack_table(data.layer),
        "geometry": data.layer.active_geometry_name,
        "column_crs": data.column_crs,
        "data": {name: getattr(data, name) for name in _ARRAYS},
        "model": asdict(surface.model),
        "surface": state,
        "search": pack_table(fit.search),
        "tables": fit.tables._asdict(),
        "trace": fit.trace,
        "notes": fit.notes,
    }
    with staged(target) as draft:
        write_archive(draft, content)


def read_model(path: str | PathLike[str]) -> Fit:
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {str(source)!r}. Check the folder and the name.")
    try:
        header = read_header(source)
        _expect(header["format"] == FORMAT and header["version"] >= 1)
        if header["version"] <= VERSION:
            return _rebuild(read_archive(source))
    except _DAMAGE as error:
        cause = f" {error}" if isinstance(error, InputError) else ""
        raise InputError(
            f"{source.name} is not a geogwen model file, or is damaged or cut short. Give a "
            f"whole file that save() or --save wrote.{cause}"
        ) from error
    raise InputError(
        f"{source.name} was saved by a newer geogwen, in format version {header['version']}. This "
        f"one reads up to version {VERSION}. Upgrade geogwen to open it."
    )


def _rebuild(content: dict[str, Any]) -> Fit:
    """Compiled code checks no bounds, so every shape and size that reaches it is checked here."""
    layer = gpd.GeoDataFrame(unpack_table(content["layer"]), geometry=content["geometry"])
    terms, space = Terms(**content["terms"]), Space(**content["space"])
    n, p = len(layer), len(terms.names)
    arrays = [np.asarray(content["data"][name], float) for name in _ARRAYS]
    _expect([array.shape for array in arrays] == [(n, 3), (n, p), (n,), (n,), (n,)])
    coords = arrays[0][~np.isnan(arrays[0][:, 0])]
    _expect(bool((np.abs(coords) < 1e100).all()) and (space.crs is not None) == space.in_metres)
    data = Observations(layer, terms, space, content["column_crs"], *arrays)
    tables, options = Tables(**content["tables"]), Options(**content["options"])
    _expect([table.shape for table in tables] == 2 * [(n, p + 1)] + 6 * [(n,)])
    model, state, rows = Model(**content["model"]), content["surface"], data.rows
    _expect(all(value in CHOICES.get(name, [value]) for name, value in asdict(model).items()))
    _expect(len(rows.places.points) >= 3 and 0 < model.alpha <= 1)
    surface: Surface | MultiscaleSurface
    if options.multiscale:
        scales = tuple(Scale(*scale) for scale in state["scales"])
        _expect(len(scales) == p + 1 and state["partials"].shape == (p + 1, rows.n))
        partials, centre = state["partials"][:, rows.source], state["centre"].reshape(p)
        surface = MultiscaleSurface(rows, model, scales, centre, partials, float(state["noise"]))
        bandwidths = [scale.bandwidth for scale in scales if np.isfinite(scale.bandwidth)]
    else:
        held = {j: (value, variance) for j, value, variance in state["held"]}
        bandwidths = [float(state["bandwidth"])]
        surface = Surface(without(rows, held), model, bandwidths[0], bool(state["linear"]), held)
        _expect(surface.linear or model.method != "lagr")
    low, high = {"neighbors": (1, rows.n), "distance": (0, 1e300)}.get(model.bandwidth_type, (0, 1))
    _expect(all(low < bandwidth <= high for bandwidth in bandwidths))
    search = unpack_table(content["search"])
    return Fit(data, options, surface, search, tables, float(content["trace"]), content["notes"])


def _expect(condition: bool) -> None:
    if not condition:
        raise ValueError("the file's parts do not agree")
