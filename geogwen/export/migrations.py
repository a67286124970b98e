"""The chain that brings a stored fit from any older format version to the present one."""

from collections.abc import Callable
from typing import Any

from geogwen.errors import InputError

Content = dict[str, Any]


def _add_errors(content: Content) -> Content:
    """Every fit of version 1 has independent errors and free gradients."""
    surface = content["surface"] | {"working": None, "status": 0, "criterion": "cv", "choices": []}
    surface["kind"] = "multiscale" if "scales" in surface else "single"
    if "linear" in surface:
        surface["gradients"] = float(surface.pop("linear"))
    return content | {
        "options": content["options"] | {"errors": "independent", "crs": content["column_crs"]},
        "model": content["model"] | {"least_dispersion": 0.0, "borrowed": []},
        "surface": surface,
    }


def _add_time(content: Content) -> Content:
    """No fit of version 2 has times or robust weights."""
    return content | {
        "options": content["options"] | {"time": None, "time_bandwidth": None, "robust": False},
        "data": content["data"] | {"times": None, "trust": None},
        "clock": None,
    }


def _add_verdicts(content: Content) -> Content:
    """No fit of version 3 obeys a whole-map test, and a guarded one has the legacy guards."""
    model, surface = content["model"], dict(content["surface"])
    if "periods" in surface:
        none: Content = {"held": [], "priors": []}
        surface["periods"] = [period and period | none for period in surface["periods"]]
    return content | {
        "model": model | {"priors": [], "legacy": model["tuning"] == "refit_bic"},
        "surface": surface,
        "verdicts": None,
        "clock": content["clock"] and _with_format(**content["clock"]),
    }


def _with_format(kind: str, day_first: bool | None) -> Content:
    """Version 3 knew only whether the day comes first, and took 2005-06 for years among years."""
    of_dates = {True: "dmy", False: "mdy", None: None}[day_first]
    name = {"dates": of_dates, "years": "ranges", "numbers": "numbers"}[kind]
    return {"kind": kind, "format": name, "stated": False}


def _add_parameters(content: Content) -> Content:
    """No family of version 4 has parameters, and every place has a level of its own."""

    def with_levels(part: Any) -> Any:
        if not isinstance(part, dict):
            return part
        if "smooth" in part:  # It is a noise.
            return part | {"level_rows": 1}
        return {key: with_levels(value) for key, value in part.items()}

    model = content["model"] | {"parameters": {}}
    return content | {"model": model, "surface": with_levels(content["surface"])}


def _add_curves_and_ways(content: Content) -> Content:
    """No fit of version 5 has curves or products, or barriers or a network."""
    options = content["options"] | {"nonlinear": False}
    return content | {"options": options, "nonlinear": [], "chart": None}


# The first turns version 1 into version 2, and so on.
_STEPS: list[Callable[[Content], Content]] = [
    _add_errors,
    _add_time,
    _add_verdicts,
    _add_parameters,
    _add_curves_and_ways,
]
VERSION = len(_STEPS) + 1


def too_new(version: int, name: str) -> InputError:
    return InputError(
        f"{name} was saved by a newer geogwen, in format version {version}. This one reads up to "
        f"version {VERSION}. Upgrade geogwen to open it."
    )


def migrate(content: Content) -> Content:
    for step in _STEPS[content["version"] - 1 :]:
        content = step(content)
    return content | {"version": VERSION}
