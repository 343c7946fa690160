"""Retrying and cancelling, for the tasks that own connections."""

import asyncio
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

Work = Coroutine[Any, Any, None]


class Backoff:
    """Waits that double with each failure in a row. The first retry is at once."""

    SHORTEST, LONGEST = 0.25, 8.0

    def __init__(self) -> None:
        self._wait = 0.0
        self._next_try = 0.0

    def failed(self) -> None:
        self._next_try = time.monotonic() + self._wait
        self._wait = min(max(2 * self._wait, self.SHORTEST), self.LONGEST)

    def succeeded(self) -> None:
        self._wait = self._next_try = 0.0

    @property
    def remaining(self) -> float:
        return max(self._next_try - time.monotonic(), 0.0)


@asynccontextmanager
async def running(*work: Work) -> AsyncIterator[list[asyncio.Task[None]]]:
    """Tasks that end with the block. Their errors reach only those who await them."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


@asynccontextmanager
async def within(seconds: float) -> AsyncIterator[None]:
    """`asyncio.timeout`, for requests of asyncua's.

    When a reply comes just as time runs out, asyncua raises a subclass of `CancelledError`. Python
    3.11 makes no timeout of that, and the whole task would end.
    """
    async with asyncio.timeout(seconds):
        try:
            yield
        except asyncio.CancelledError as error:
            raise asyncio.CancelledError from error


async def together(*work: Work) -> None:
    """Run all to their end, or raise the first error as it is and cancel the rest."""
    async with running(*work) as tasks:
        await asyncio.gather(*tasks)
