"""Signal handling, which keeps Ctrl-C and SIGTERM out of code that is unsafe to interrupt.

A KeyboardInterrupt inside an import, a compiler or the start of a cluster may be swallowed, turn
into another error, or leave processes behind.
"""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")


@contextmanager
def handled(handler: Callable[[int, Any], object], *numbers: int) -> Iterator[None]:
    """Install a signal handler for a block. On any thread but the main one this does nothing."""
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                previous = signal.signal(number, handler)
                undo.callback(signal.signal, number, previous or signal.SIG_DFL)
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Defer SIGINT and SIGTERM until the end of the block, which must therefore be short."""
    arrived: list[int] = []
    try:
        with handled(lambda number, _: arrived.append(number), signal.SIGINT, signal.SIGTERM):
            yield
    finally:
        if arrived:
            signal.raise_signal(arrived[0])


def in_background(function: Callable[[], T]) -> Future[T]:
    """Call `function` on a daemon thread, and return a future of its result."""
    outcome: Future[T] = Future()

    def call() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=call, daemon=True)
    with uninterrupted():
        thread.start()
    return outcome


def on_a_thread(function: Callable[[], T], deadline: float = math.inf) -> T | None:
    """Call a slow `function` on another thread and wait, so a signal interrupts only the wait.

    The wait also ends at `deadline`, on the monotonic clock, and the result is then None.
    """
    outcome = in_background(function)
    while not outcome.done():  # A wait without end is deaf to signals on some systems.
        if time.monotonic() > deadline:
            return None
        with suppress(TimeoutError):
            outcome.exception(timeout=0.1)
    return outcome.result()
