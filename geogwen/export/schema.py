"""What a stored fit holds. docs/model-file.md describes it, and a change needs a new VERSION.

Every key is spelled here, beside the attribute that it fills, so classes can change without it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

import geogwen
from geogwen.engine.local.plan import Selector
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.passes import Model
from geogwen.engine.surfaces.storage import (
    expect,
    restore,
    restore_nonlinear,
    store,
    store_nonlinear,
    stored_priors,
    with_stored_priors,
)
from geogwen.engine.whole_map.verdicts import Verdicts
from geogwen.export.archive import unpack_table
from geogwen.export.charts import restore_chart, store_chart
from geogwen.export.migrations import VERSION, migrate
from geogwen.fitting.outcome import Fit, Tables
from geogwen.geo.space import Space
from geogwen.prepare.choices import CHOICES
from geogwen.prepare.observations import Observations
from geogwen.prepare.options import Options
from geogwen.prepare.response import family_of
from geogwen.prepare.terms import Terms
from geogwen.prepare.time_column import NAMES
from geogwen.prepare.times import Clock

FORMAT = "geogwen model"


def _keys(listed: str, **renamed: str) -> dict[str, str]:
    """Return {key in the file: attribute}, for keys that share their attribute's name or not."""
    return {key: key for key in listed.split()} | renamed


SECTIONS = {
    "options": _keys(
        "method family trials exposure weights bandwidth bandwidth_type is_length kernel criterion "
        "local_linear tuning alpha refit dispersion multiscale constant distance location "
        "errors crs time time_bandwidth robust nonlinear"
    ),
    "terms": _keys("formula levels"),
    "space": _keys("kind plane description"),
    "data": _keys("coords x y size times", prior="weight", trust="robust"),
    "model": _keys("bandwidth_type dispersion least_dispersion legacy"),
    "tables": _keys("coefficients std_errors mean leverage dispersion local_r2 radius status"),
}
_VERDICTS = _keys(
    "p_nonzero p_varying p_changing p_shifting effect error spread precision usual given required"
)
# The model's section repeats these options, from which its parts are made again.
_NAMED = "method", "family", "tuning", "refit"
_PARAMETERS = "fitted", "dispersion", "balance", "power", "never_negative"
_CLOCK = _keys("kind format stated")


def to_content(fit: Fit, pack: Callable[[pd.DataFrame], dict[str, Any]]) -> dict[str, Any]:
    """Return the fit as nested dicts, lists and arrays, with its two tables packed by `pack`."""
    data = fit.data
    sources = {"options": fit.options, "terms": data.terms, "space": data.space, "data": data}
    sources |= {"model": fit.surface.model, "tables": fit.tables}
    sections = {
        name: {key: getattr(sources[name], attribute) for key, attribute in keys.items()}
        for name, keys in SECTIONS.items()
    }
    sections["model"] |= {name: sections["options"][name] for name in _NAMED}
    sections["model"] |= stored_priors(fit.surface.model)
    sections["model"]["alpha"] = fit.surface.model.selector.alpha
    sections["model"]["kernel"] = fit.surface.model.kernel.name
    sections["model"]["parameters"] = {
        key: getattr(fit.family, key) for key in _PARAMETERS if hasattr(fit.family, key)
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": geogwen.__version__,
        **sections,
        "layer": pack(data.layer),
        "geometry": data.layer.active_geometry_name,
        "column_crs": data.column_crs,
        "chart": store_chart(data.space.chart),
        "clock": data.clock and {key: getattr(data.clock, key) for key in _CLOCK},
        "verdicts": fit.verdicts and {key: getattr(fit.verdicts, key) for key in _VERDICTS},
        "nonlinear": store_nonlinear(fit.nonlinear),
        "surface": store(fit.surface),
        "search": pack(fit.search),
        "trace": fit.trace,
        "notes": fit.notes,
    }


def from_content(content: dict[str, Any]) -> Fit:
    """Rebuild a fit from content of this or any older version, checking that its parts agree."""
    content = migrate(content)
    parts = {
        name: {attribute: content[name][key] for key, attribute in keys.items()}
        for name, keys in SECTIONS.items()
    }
    table = unpack_table(content["layer"])
    layer = gpd.GeoDataFrame(table, geometry=content["geometry"])
    layer.attrs = table.attrs  # Older versions of GeoPandas drop them.
    parts["space"]["chart"] = restore_chart(content["chart"])
    terms, space = Terms(**parts["terms"]), Space(**parts["space"])
    n, p = len(layer), len(terms.names)
    arrays = {
        name: np.asarray(values, float)
        for name, values in parts["data"].items()
        if values is not None
    }
    shapes = {"coords": (n, 3), "x": (n, p)}
    expect(all(array.shape == shapes.get(name, (n,)) for name, array in arrays.items()))
    clock = content["clock"] and Clock(**{key: content["clock"][key] for key in _CLOCK})
    expect(not clock or clock.format in (None, *NAMES))
    expect(bool(clock) == ("times" in arrays) == bool(parts["options"]["time"]))
    expect(
        not np.isinf(arrays.get("times", 0)).any()
        and not (arrays.get("robust", np.ones(1)) < 0).any()
    )
    coords = arrays["coords"][~np.isnan(arrays["coords"][:, 0])]
    expect((np.abs(coords) < 1e100).all() and (space.crs is not None) == space.in_metres)
    data = Observations(layer, terms, space, content["column_crs"], clock=clock, **arrays)
    tables, options = Tables(**parts["tables"]), Options(**parts["options"])
    expect([table.shape for table in tables] == 2 * [(n, p + 1)] + 6 * [(n,)])
    saved = content["model"]
    expect(all(saved[name] in allowed for name, allowed in CHOICES.items() if name in saved))
    selector = Selector.named(saved["method"], saved["tuning"], saved["alpha"], saved["refit"])
    family = replace(family_of(options, data.rows.y, False), **saved["parameters"])
    expect(0 <= family.dispersion < 1e300 and abs(family.balance) < 1e300)
    expect(family.unit > 0 and 1 < getattr(family, "power", 1.5) < 2)
    model = Model(family, selector, KERNELS[saved["kernel"]], **parts["model"])
    model = with_stored_priors(model, saved)
    nonlinear = restore_nonlinear(content["nonlinear"], p)
    expect(model.settles or not nonlinear)
    surface = restore(data.rows, model, content["surface"], nonlinear)
    verdicts = content["verdicts"] and Verdicts(
        **{key: content["verdicts"][key] for key in _VERDICTS}
    )
    expect(bool(verdicts) == model.settles and all(part.shape == (p,) for part in verdicts or ()))
    search, trace = unpack_table(content["search"]), float(content["trace"])
    return Fit(data, options, surface, search, tables, trace, content["notes"], verdicts)
