"""Single-threaded BLAS: rounding depends on the thread count, and workers must agree exactly."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock, _undo = threading.Lock(), ExitStack()
_holders: set[object] = set()


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, process-wide, until the last such context has exited."""
    with _lock:
        if not _holders:
            _undo.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders.add(holder := object())
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _undo.close()
