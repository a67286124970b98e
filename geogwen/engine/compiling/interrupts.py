"""Ctrl-C while numba compiles, or reads its cache.

Python would take it inside one of LLVM's callbacks, where exceptions are ignored and numba is left
without its code. So the signal is held, and delivered between two functions.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

_pending: list[Callable[[], object]] = []


@contextmanager
def interrupts_held() -> Iterator[None]:
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or not _takes_signals():
        yield
        return
    signal.signal(signal.SIGINT, lambda *event: _pending.append(partial(handler, *event)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        deliver_interrupt()


def deliver_interrupt() -> None:
    """Run the program's own handler, once, if Ctrl-C was pressed."""
    if _pending and _takes_signals():
        handle = _pending[0]
        _pending.clear()
        handle()


def _takes_signals() -> bool:
    return threading.current_thread() is threading.main_thread()
