"""Geographically weighted regression with local variable selection, on GeoPandas."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geogwen.errors import GeogwenWarning, InputError
from geogwen.export import old_pickles

if TYPE_CHECKING:
    from geogwen import datasets, simulate
    from geogwen.api import fit
    from geogwen.estimator import GWENRegressor
    from geogwen.files.layers import read
    from geogwen.result import Result, load

__version__ = "0.5.0"
__all__ = [
    "GWENRegressor",
    "GeogwenWarning",
    "InputError",
    "Result",
    "datasets",
    "fit",
    "load",
    "read",
    "simulate",
]

# Imported on first use, so that `geogwen --help` answers at once.
_HOMES = {
    "GWENRegressor": "estimator",
    "Result": "result",
    "fit": "api",
    "load": "result",
    "read": "files.layers",
}

old_pickles.install()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"geogwen.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"geogwen.{name}")
    raise AttributeError(f"module 'geogwen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
