"""The options of a fit: checked once, with every "auto" settled."""

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from geogwen.engine import defaults
from geogwen.engine.local.plan import Selector
from geogwen.errors import InputError, suggest, warn
from geogwen.geo.units import parse_length
from geogwen.prepare.choices import CHOICES, family_advice


@dataclass(frozen=True)
class Options:
    """Every value here can be written as JSON."""

    method: str
    family: str
    trials: str | None
    exposure: str | None
    weights: str | None
    bandwidth: list[float] | dict[str, float] | None  # candidates, or one for each term
    bandwidth_type: str
    is_length: bool  # the bandwidth came with a unit, and is now in metres
    kernel: str
    criterion: str
    local_linear: list[float]  # the refits to try: the share of the gradients that each keeps
    tuning: str
    alpha: float | None  # None: from the covariates' correlation
    refit: bool
    dispersion: float | None  # None: the local estimate
    multiscale: bool
    constant: list[str]
    distance: str
    location: str | list[str]
    errors: str  # "auto" where the data decide
    crs: str | None = None  # as it was given, for data that has none
    time: str | None = None
    time_bandwidth: float | str | None = None  # a span with its unit stays as it was given
    robust: bool = False
    nonlinear: bool = False  # whether the default model looks for curves and products

    @property
    def selector(self) -> Selector:
        """What `method`, `tuning` and `refit` come to. Other code asks this, and not those."""
        return Selector.named(self.method, self.tuning, self.alpha or 1.0, self.refit)

    @property
    def whitens(self) -> bool:
        return self.errors != "independent" or self.selector.guarded

    def within(self, rows: int) -> "Options":
        """Return the options for fewer rows. No neighbourhood then asks for more than those."""
        given = self.bandwidth
        if not given or self.bandwidth_type != "neighbors":
            return self
        if isinstance(given, dict):
            return replace(self, bandwidth={name: min(k, rows) for name, k in given.items()})
        return replace(self, bandwidth=[min(k, rows) for k in given])


# The options that make a fit the default model, whatever its data and its family.
DEFAULT_MODEL: dict[str, Any] = {
    "method": "gwen",
    "tuning": "refit_bic",
    "alpha": None,
    "refit": True,
    "errors": "auto",
    "criterion": "cv",
    "bandwidth": None,
    "bandwidth_type": "neighbors",
    "kernel": "bisquare",
    "local_linear": [False, *defaults.GRADIENT_SHARES],
    "time_bandwidth": None,
    "multiscale": False,
}


def resolve(given: dict[str, Any]) -> Options:
    """Check the options as a user gave them, and settle them."""
    if advice := family_advice(given["family"]):
        raise InputError(advice)
    for name, allowed in CHOICES.items():
        check_choice(name, given[name], allowed)
    method, family = given["method"], given["family"]
    for name in ("trials", "exposure", "weights", "time"):
        if not isinstance(given[name], str | None):
            raise InputError(f"{name}= takes the name of a column. Add the values as a column.")
    refit = _flag("refit", given["refit"], method != "gwl")
    multiscale = _flag("multiscale", given["multiscale"], False)
    linear = _local_linear(given["local_linear"])
    bandwidth, is_length = _bandwidth(given["bandwidth"], given["bandwidth_type"])
    # A call that asks for a part of the published method gets all of it, unless it asks for more.
    published = (
        given["tuning"] not in ("auto", "refit_bic")
        or given["criterion"] in ("aicc", "gcv")
        or (family == "gaussian" and not _is_auto(given["dispersion"]))
    )
    modern = given["errors"] == "spatial" or (linear is not None and 0 < linear < 1)
    can_guard = method in ("gwen", "gwal", "lagr") and refit
    guards = can_guard and (modern or not (published or bandwidth is not None))
    if can_guard and not (guards or published or multiscale) and given["tuning"] == "auto":
        warn(
            "Giving a bandwidth switches to the published method, which tests no term on the whole "
            'map and takes the errors to be independent. Add tuning="refit_bic" for the default '
            'model at this bandwidth, or tuning="bic" to keep the published method.'
        )
    tuning = _auto(
        given["tuning"], "refit_bic" if guards else "jackknife" if method == "gwl" else "bic"
    )
    if multiscale and method != "gwr" and given["tuning"] in ("auto", "bic"):
        tuning = "refit_bic"  # The settings of earlier releases name "bic".
    errors = given["errors"] if tuning == "refit_bic" else _auto(given["errors"], "independent")
    constant = given["constant"]
    dispersion = _dispersion(given["dispersion"], family)
    # The AICc of counts assumes a dispersion of 1, and runs to tiny bandwidths if that is wrong.
    by_likelihood = (
        method == "gwr" and errors != "spatial" and (family == "gaussian" or dispersion == 1)
    ) and given["time"] is None
    settled: dict[str, Any] = {
        "bandwidth": bandwidth,
        "bandwidth_type": "distance" if is_length else given["bandwidth_type"],
        "is_length": is_length,
        "criterion": _auto(given["criterion"], "aicc" if by_likelihood else "cv"),
        "local_linear": _refits(method, tuning, bool(refit), linear),
        "tuning": tuning,
        "errors": errors,
        "alpha": _alpha(given["alpha"], method),
        "refit": refit,
        "dispersion": dispersion,
        "multiscale": multiscale,
        "constant": [] if constant is None else name_list("constant", constant),
        "location": check_location(given["location"]),
        "time_bandwidth": _time_bandwidth(given["time_bandwidth"]),
        "robust": _flag("robust", given["robust"], False),
        "nonlinear": _flag("nonlinear", given["nonlinear"], True),
    }
    return Options(**given | settled)


def _time_bandwidth(value: Any) -> float | str | None:
    if isinstance(value, datetime.timedelta):
        return f"{value / datetime.timedelta(days=1):.12f} days"
    if value is None or isinstance(value, str):
        return value
    odd = isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "m"
    if odd or not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(
            f'time_bandwidth={value!r} must be a number of at least 0, or a span such as "90 days".'
        )
    return float(value)


def check_choice(name: str, value: object, allowed: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        hint = suggest(value, allowed)
        hint = f"{hint} The choices are {listed}." if hint.startswith("Did") else hint
        raise InputError(f"{name}={value!r} is not known. {hint}")


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} must be a whole number of at least {least}.")


def check_share(name: str, value: object, example: float) -> None:
    if not _is_number(value) or not 0 < float(value) < 1:  # type: ignore[arg-type]
        raise InputError(f"{name}={value!r} must be above 0 and below 1, such as {example}.")


def check_location(location: Any) -> str | list[str]:
    if isinstance(location, str) and location in ("centroid", "interior"):
        return location
    if not isinstance(location, list | tuple) or len(location) != 2:
        raise InputError(
            f'location={location!r} is not known. Give "centroid", "interior", or two column '
            'names with the east-west one first: ("longitude", "latitude").'
        )
    return [str(name) for name in location]


def name_list(option: str, names: Any) -> list[str]:
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not all(isinstance(name, str | Integral) for name in listed):
        raise InputError(f"{option}= takes names, not values. Add the values as columns.")
    return [str(name) for name in listed]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _auto(value: str, default: str) -> str:
    return default if value == "auto" else value


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _local_linear(value: Any) -> float | None:
    if _is_number(value) and 0 < value < 1:
        return float(value)
    return _flag("local_linear", value, None)


def _refits(method: str, tuning: str, refit: bool, linear: float | None) -> list[float]:
    """Return the refits to try. The default never leaves a gradient quite free."""
    sloping: list[float] = [*defaults.GRADIENT_SHARES] if tuning == "refit_bic" else [True]
    if linear is not None:
        return sloping if linear == 1 else [linear]
    if method == "lagr":
        return sloping
    return (
        [False, *sloping]
        if refit and (method in ("gwen", "gwal") or tuning == "refit_bic")
        else [False]
    )


def _flag(name: str, value: Any, default: bool | None) -> bool | None:
    if _is_auto(value):
        return default
    if isinstance(value, Iterable) or value not in (True, False):
        raise InputError(f"{name}={value!r} must be True or False.")
    return bool(value)


def _alpha(value: Any, method: str) -> float | None:
    if _is_auto(value):
        return None if method == "gwen" else 1.0
    if not _is_number(value) or not 0 < value <= 1:
        raise InputError(f"alpha={value!r} must be above 0 and at most 1 (the lasso).")
    return float(value)


def _dispersion(value: Any, family: str) -> float | None:
    if isinstance(value, str) and value in ("auto", "local"):
        return 1.0 if value == "auto" and family != "gaussian" else None
    if not _is_number(value) or value <= 0:
        raise InputError(f'dispersion={value!r} must be "auto", "local" or a number above 0.')
    return float(value)


def _bandwidth(given: Any, kind: str) -> tuple[list[float] | dict[str, float] | None, bool]:
    if given is None:
        return None, False
    by_term = dict(given) if isinstance(given, Mapping) or hasattr(given, "to_dict") else None
    if by_term is not None:
        values = list(by_term.values())
    else:
        values = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
    lengths = [isinstance(value, str) for value in values]
    if not values or any(lengths) != all(lengths):
        raise InputError(
            "A list of bandwidths must hold only numbers, or only lengths. Put quotes around a "
            'length: "50 km".'
        )
    if lengths[0] and kind not in ("neighbors", "distance"):
        raise InputError(f"A length cannot be a bandwidth of type {kind!r}. Leave the type out.")
    numbers = [
        parse_length(value, "bandwidth") if lengths[0] else _number(value, kind) for value in values
    ]
    if by_term is not None:
        return dict(zip(map(str, by_term), numbers, strict=True)), lengths[0]
    return numbers, lengths[0]


def _number(value: Any, kind: str) -> float:
    if kind in ("share", "residual"):
        check_share(f"With bandwidth_type={kind!r}, bandwidth", value, 0.05)
    elif not _is_number(value) or value <= 0:
        raise InputError(f'bandwidth={value!r} must be a number above 0, or a length: "50 km".')
    elif kind == "neighbors" and (value < 2 or value != int(value)):
        raise InputError(
            f"bandwidth={value!r} counts neighbours, so it must be a whole number of at least 2. "
            'For a distance, give a unit ("50 km") or add bandwidth_type="distance".'
        )
    return float(value)
