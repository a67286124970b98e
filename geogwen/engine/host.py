"""What geogwen changes in its host process while it works, and then puts back."""

import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar, cast

from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

_lock, _users = threading.Lock(), set[object]()
_shared: dict[Any, int] = {}  # the threads to give back to each pool that the process shares


@contextmanager
def collection_paused() -> Iterator[None]:
    """Each full collection walks all of numba's and matplotlib's objects, which takes long."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def on_one_blas_thread(function: Function) -> Function:
    """After each product BLAS's threads spin for a while, on the cores that a pass needs."""

    # contextlib's own decorator would add a frame that warnings then name as their source.
    @wraps(function)
    def limited(*given: Any, **named: Any) -> Any:
        with _limited():
            return function(*given, **named)

    return cast(Function, limited)


@contextmanager
def _limited() -> Iterator[None]:
    """Most builds have one limit for the process, which lasts until the last thread has left.

    Those on OpenMP have one for each thread, which that thread must lift itself.
    """
    user, own = object(), dict[Any, int]()
    try:
        with _lock:
            _users.add(user)
            before = {pool: count for pool, count in _threads().items() if count > 1}
            if before:
                own |= before
                _set_threads(dict.fromkeys(before, 1))
                with ThreadPoolExecutor(1) as other:
                    elsewhere = other.submit(_threads).result()
                _shared.update({pool: own.pop(pool) for pool in before if elsewhere[pool] == 1})
        yield
    finally:
        with _lock:
            _users.discard(user)
            _set_threads(own)
            if not _users:
                _set_threads(_shared)
                _shared.clear()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _threads() -> dict[Any, int]:
    return {pool: pool.num_threads or 1 for pool in _controller().lib_controllers}


def _set_threads(counts: dict[Any, int]) -> None:
    for pool, count in counts.items():
        pool.set_num_threads(count)
    # threadpoolctl ignores all other threads until the one that set a limit leaves such a block.
    if counts:
        with _controller().limit(limits=None):
            pass
