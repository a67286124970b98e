"""Keeps NumPy's BLAS on one thread while geogwen works.

After each product its threads spin for a while, on the cores that the next pass needs.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from typing import Any, TypeVar, cast

from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

_controller = cache(ThreadpoolController)
_lock, _limit, _users = threading.Lock(), ExitStack(), set[object]()


def on_one_blas_thread(function: Function) -> Function:
    # contextlib's own decorator would add a frame that warnings then name as their source.
    @wraps(function)
    def limited(*given: Any, **named: Any) -> Any:
        with _limited():
            return function(*given, **named)

    return cast(Function, limited)


@contextmanager
def _limited() -> Iterator[None]:
    """The limit is the whole process's, so it lasts until the last thread inside has left."""
    user = object()
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users.add(user)
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                _limit.close()
