"""Pickles of release 0.1.0, which name its internal classes.

Those classes unpickle as inert stand-ins, which are then read as format version 1. `import geogwen`
runs this module, so it imports nothing heavy.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


class Record:
    """Stands in for a dataclass."""


class Fields(tuple[Any, ...]):
    """Stands in for a named tuple."""

    def __new__(cls, *values: Any) -> "Fields":
        return super().__new__(cls, values)


# For each module of that release: a stand-in for each name, or the module that now has it.
# Space is still in its module, and engine.passes still offers Rows and Model.
_GONE: dict[str, dict[str, type | str]] = {
    "engine.multiscale": {"MultiscaleSurface": Record},
    "engine.surface": {"Surface": Record, "Estimates": Fields},
    "engine.term": {"Scale": Fields},
    "engine.tree": {"Places": Fields, "Tree": Fields},
    "fitted": {"Fit": Record, "Tables": Fields},
    "formula": {"Factor": Record},
    "io": {},
    "io.layers": {"read": "files.layers"},
    "model": {"fit": "api"},
    "observations": {"Observations": Record},
    "options": {"Options": Record},
    "summary": {"Summary": "show.text", "Section": "show.text"},
    "terms": {"Terms": Record},
}
_TABLES = "coefficients std_errors mean leverage dispersion local_r2 radius status"


class _GoneModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        found = _GONE[self.__name__.removeprefix("geogwen.")].get(name)
        if found is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"geogwen.{found}"), name) if isinstance(found, str) else found


def install() -> None:
    for name in _GONE:
        sys.modules[f"geogwen.{name}"] = _GoneModule(f"geogwen.{name}")


def as_version_1(fit: Any) -> dict[str, Any]:
    """Return the state that a pickle of format version 1 would have for this fit."""
    data, surface = fit.data, vars(fit.surface)
    if "scales" in surface:
        partials = surface["partials"][:, vars(surface["rows"])["source"].argsort()]
        state = surface | {"partials": partials}
    else:
        state = surface | {"held": [[j, *values] for j, values in surface["held"].items()]}
    content = {
        "version": 1,
        "options": vars(fit.options),
        "terms": vars(data.terms),
        "space": vars(data.space),
        "layer": {"whole": data.layer},
        "geometry": data.layer.active_geometry_name,
        "column_crs": data.column_crs,
        "data": vars(data),
        "model": vars(surface["model"]),
        "surface": state,
        "search": {"whole": fit.search},
        "tables": dict(zip(_TABLES.split(), fit.tables, strict=True)),
        "trace": fit.trace,
        "notes": fit.notes,
    }
    return {"content": content, "n_jobs": fit.n_jobs, "progress": fit.progress}
