"""How engine functions are compiled and cached.

Compiled code allocates nothing: callers hand it workspaces. That lets it run without numba's
reference counting, whose atomic operations on shared arrays would make threads wait on each other.
"""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# numba compiles a function anew for each literal that it is given. This hides that it is one.
variable = cast(Callable[[int], int], np.int64)

_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INNER: dict[str, Any] = _COMMON | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return cast(Function, numba.njit(fastmath=False, **_INNER)(function))


def vectorised(function: Function) -> Function:
    """Like `compiled`, but sums may be reordered for SIMD. NaN and infinity keep their meaning."""
    return cast(Function, numba.njit(fastmath={"reassoc", "contract"}, **_INNER)(function))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk."""
    # numba notices edits to the function's own file only, so the cache's name covers the rest.
    function.__qualname__ += "_" + _DIGEST
    options: dict[str, Any] = _COMMON | {"fastmath": False, "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable: compile in every process instead.
        return cast(Function, numba.njit(**options)(function))


def _digest(engine: Path = Path(__file__).parent) -> str:
    """Return a hash of the compiled modules, and of every module that they can import from."""
    paths = [*engine.glob("*.py"), *engine.glob("neighbors/*.py"), *engine.glob("local/*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:10]


class _Notice(event.Listener):
    """Explains the wait, once, when numba really compiles instead of reading its cache."""

    said = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("geogwen.") and sys.stderr is not None:
            self.said = True
            print(
                "geogwen is compiling its engine for this computer. This takes about half a "
                "minute, once for each kind of model.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


_DIGEST = _digest()
event.register("numba:compile", _Notice())
