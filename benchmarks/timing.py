"""Timing on a machine that is never quite quiet."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent


def race(contenders: Mapping[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """Each one's least seconds, after a warm-up. They take turns, so all meet the same noise."""
    seconds = dict.fromkeys(contenders, float("inf"))
    for turn in range(rounds + 1):
        for name, contender in contenders.items():
            started = time.perf_counter()
            contender()
            if turn:
                seconds[name] = min(seconds[name], time.perf_counter() - started)
    return seconds


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Confine this thread, and the threads and processes that it starts, to `count` cores."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[-count:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def verdict(what: str, value: float, target: float, *, at_most: bool = False) -> None:
    is_met = value <= target if at_most else value >= target
    goal = f"{'at most' if at_most else 'at least'} {target:g}"
    print(f"{'met   ' if is_met else 'MISSED'} {what}: {value:.3g} ({goal})", flush=True)
