"""Advice names options as Python takes them. On the command line, it names flags."""

import re
from contextvars import ContextVar

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)

_NAMES = (
    "method|family|trials|exposure|weights|bandwidth_type|bandwidth|kernel|criterion|local_linear"
    "|tuning|alpha|refit|dispersion|errors|multiscale|constant|distance|crs|robust|time_bandwidth|time"
    "|nonlinear|labels|regions|steps|barriers|network"
)
_VALUE = r""""[^"]*"|'[^']*'|\[[^\]]*\]|True|False|-?\d+(?:\.\d+)?"""
_OPTION = re.compile(rf"""(?<![\w'"`])({_NAMES})=({_VALUE})?""")


def reword(text: str) -> str:
    """Return the text in the terms of the front door that the user came through."""
    return _OPTION.sub(_as_flag, text) if ON_COMMAND_LINE.get() else text


def _as_flag(found: re.Match[str]) -> str:
    flag, value = "--" + found[1].replace("_", "-").replace("steps", "effects"), found[2] or ""
    if re.match(rf",? or (with )?{flag}", found.string[found.end() :]):  # It names both already.
        return found[0]
    if flag in ("--multiscale", "--robust") and value == "True":
        return flag
    words = re.findall(r"""["']([^"']*)["']""", value) or value.lower().strip("[]").split(", ")
    return " ".join([flag, *(f'"{word}"' if " " in word else word for word in words if word)])
