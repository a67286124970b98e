"""How engine functions are compiled and cached.

Compiled code allocates nothing: callers hand it workspaces. That lets it run without numba's
reference counting, whose atomic operations on shared arrays would make threads wait on each other.
"""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from geogwen.engine.compiling.interrupts import interrupts_held
from geogwen.engine.compiling.pipeline import Compiler
from geogwen.engine.compiling.views import as_views

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": False,
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": Compiler,
}


def _compile(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**_COMMON | options)(function))


def compiled(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """Like `compiled`, for a few lines that inner loops call."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def vectorised(function: Function) -> Function:
    """Like `compiled`, for long loops. Sums may be reordered, but NaN keeps its meaning."""
    return _compile(function, no_cpython_wrapper=True, fastmath={"reassoc", "contract"})


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk. It gets arrays as views."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, _refuse)
    # The cache cannot tell closures apart, so each wrapper is a copy with globals of its own.
    names = {"__name__": __name__, "_inner": compiled(function), "as_views": as_views}
    wrapper = FunctionType(_wrapper.__code__, names)
    # numba notices edits to the function's own file only, so the cache's name covers the rest.
    wrapper.__qualname__ = f"{function.__qualname__}_{_DIGEST}"
    try:
        dispatcher: Any = _compile(wrapper, cache=True)
    except RuntimeError:  # No folder is writable: compile in every process instead.
        dispatcher = _compile(wrapper)
    dispatcher.compile = interrupts_held()(dispatcher.compile)
    return cast(Function, dispatcher)


def _refuse(*arguments: Any) -> None:
    # As for any other dependency that cannot be used. Views and lanes exist only as machine code.
    raise ImportError(
        "geogwen's engine runs only when compiled, and NUMBA_DISABLE_JIT turns numba's compiler "
        "off. Unset that environment variable, and start Python again."
    )


_inner: Any = None


def _wrapper(*arguments: Any) -> Any:
    return _inner(*as_views(arguments))


def _digest(engine: Path = Path(__file__).parents[1]) -> str:
    """Return a hash of the compiled modules, and of every module that they can import from."""
    folders = "compiling", "neighbors", "local"
    paths = [*engine.glob("*.py"), *(path for f in folders for path in engine.glob(f"{f}/**/*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:10]


class _Notice(event.Listener):
    """Explains the wait, once, when numba really compiles instead of reading its cache."""

    said = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("geogwen.") and sys.stderr is not None:
            self.said = True
            print(
                "geogwen is compiling its engine for this computer. This takes about "
                "20 seconds, and less for each new kind of model.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


_DIGEST = _digest()
event.register("numba:compile", _Notice())
