"""The error and the warning that users see, and the pieces their messages share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Sequence
from importlib import import_module
from types import FrameType, ModuleType
from typing import Any


class InputError(ValueError):
    """The data or an option cannot be used. The message gives the cause and the remedy."""


class GeogwenWarning(UserWarning):
    """The work went on, but the result needs a second look."""


def warn(message: str) -> None:
    """Issue a `GeogwenWarning` that points at the user's own line of code."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("geogwen."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GeogwenWarning, stacklevel=level)


def name_rows(labels: Sequence[Any], most: int = 5) -> str:
    """Name rows by index label: ``row 3``, or ``9 rows (3, 4, 7, 8, 9, ...)``."""
    shown = ", ".join(str(label) for label in labels[:most])
    if len(labels) == 1:
        return f"row {shown}"
    return f"{len(labels):,} rows ({shown}{', ...' if len(labels) > most else ''})"


def refuse_rows(labels: Any, wrong: Any, fault: str, remedy: str) -> None:
    """Raise an `InputError` that names the rows which a mask chooses, if there are any."""
    if wrong.any():
        raise InputError(f"{fault} in {name_rows(labels[wrong])}. {remedy}")


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest of the known names, or else lists them."""
    names = {str(item).casefold(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    listed = ", ".join(repr(item) for item in list(names.values())[:20])
    return f"Choose from: {listed}{', ...' if len(names) > 20 else '.'}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which comes with the extra geogwen[{extra}]. "
            f'In the geogwen folder, run: pip install ".[{extra}]"'
        ) from error
