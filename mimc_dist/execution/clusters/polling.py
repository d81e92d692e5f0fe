"""Polling the scheduler on a Dask client's own thread, so that a run never waits for it."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future, wait
from typing import Any, Generic, TypeVar

from distributed import Client

T = TypeVar("T")

#: The longest that the end of a run waits for its scheduler.
CLOSING_SECONDS = 10.0


def start(client: Client, request: Coroutine[Any, Any, T]) -> Future[T]:
    return asyncio.run_coroutine_threadsafe(request, client.loop.asyncio_loop)  # type: ignore[union-attr]


class Poller(Generic[T]):
    """A repeated non-blocking request to the scheduler, with at most one outstanding at a time."""

    def __init__(self, client: Client) -> None:
        self._client, self.asked = client, 0.0
        self._future: Future[T] | None = None

    def is_due(self, now: float, pause: float) -> bool:
        return self._future is None and now > self.asked + pause

    def waited(self, now: float) -> float:
        """The seconds since the outstanding request was sent; 0 if there is none."""
        return now - self.asked if self._future else 0.0

    def ask(self, question: Coroutine[Any, Any, T], now: float) -> None:
        self._future, self.asked = start(self._client, question), now

    def answer(self, patience: float = 0.0) -> T | None:
        if not (self._future and wait([self._future], patience).done):
            return None
        future, self._future = self._future, None
        return future.result()

    def drop(self) -> None:
        if self._future:
            self._future.cancel()
