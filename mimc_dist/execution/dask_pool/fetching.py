"""Fetching finished results from their workers, so that no one worker can block the rest.

`Client.gather` will not do: it pools its requests and retries without end, so a worker that never
answers stops every result, and the client's other users too.
"""

import asyncio
from collections.abc import Collection
from typing import Any

from distributed import Client

from mimc_dist.execution.clusters.dask_internals import changed

#: The seconds after which a combined request for results gives way to one request for each.
_POOLED_SECONDS = 2.0


class ResultFetcher:
    """A fetcher of task results on the client's thread, with one combined request at a time."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._waiting: dict[str, asyncio.Future[Any]] = {}
        self._pooling: asyncio.Task[None] | None = None

    async def fetch(self, key: str) -> Any:
        """The result of a finished task, or None if it can no longer be had from its worker."""
        self._waiting[key] = pooled = asyncio.get_running_loop().create_future()
        if not self._pooling or self._pooling.done():
            self._pooling = asyncio.create_task(self._pool())
        return await pooled or (await self._request([key])).get(key)

    async def _pool(self) -> None:
        while self._waiting:
            batch, self._waiting = self._waiting, {}
            try:
                found = await asyncio.wait_for(self._request(batch), _POOLED_SECONDS)
            except Exception:  # Each meets the cause again by itself.
                found = {}
            for key, waiter in batch.items():
                if not waiter.done():
                    waiter.set_result(found.get(key))

    async def _request(self, keys: Collection[str]) -> dict[str, Any]:
        try:
            answer = await self._client.scheduler.gather(keys=list(keys))  # type: ignore[union-attr]
            return dict(answer["data"]) if answer["status"] == "OK" else {}
        except (AttributeError, KeyError, TypeError) as error:
            if self._client.status != "running":
                raise ConnectionError("the client has closed") from error
            raise changed("distributed", "the scheduler's gather request") from error
