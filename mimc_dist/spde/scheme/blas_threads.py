"""One thread for BLAS. A matrix product rounds by how it is shared, and workers must agree."""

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
    """Limit BLAS to one thread. That is for the whole process, until its last user is done."""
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
