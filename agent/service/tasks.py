"""Named tasks that run until they are stopped."""

import asyncio
from collections.abc import Callable, Coroutine


class Tasks:
    """The first to fail is kept in `failure`, and `on_failure` is called."""

    def __init__(self, on_failure: Callable[[], None]) -> None:
        self.failure: BaseException | None = None
        self._on_failure = on_failure
        self._running: dict[str, asyncio.Task[None]] = {}

    def start(self, name: str, work: Coroutine[None, None, None]) -> None:
        self._running[name] = task = asyncio.create_task(work, name=name)
        task.add_done_callback(self._ended)

    async def stop(self, *names: str) -> None:
        """Cancel them, and wait while they close what they own."""
        tasks = [self._running.pop(name) for name in names if name in self._running]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    async def stop_all(self) -> None:
        await self.stop(*self._running)

    def _ended(self, task: asyncio.Task[None]) -> None:
        error = None if task.cancelled() else task.exception()
        if task.cancelled() and not task.cancelling():  # the service must not run on without it
            error = RuntimeError(f"The task {task.get_name()!r} ended, though nobody stopped it.")
        if error:
            self.failure = self.failure or error
            self._on_failure()
