"""A matrix product rounds by how it is shared among threads, and a worker may have any number."""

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
    """The limit is the whole process's, so it stays until the last thread that needs it is done."""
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
