"""Where the assets' work is done: this process, others on this machine, or a Dask cluster."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import active_children, get_context, parent_process
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from pipeline.errors import UserError

Result = TypeVar("Result")

_WORTH_SHARING = 3_000_000  # values: fewer take less time than starting a process does
_DASK_TIMEOUT = 10


class Worker(Protocol):
    is_here: bool  # in this process, so that its tasks can call back

    def submit(self, task: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
        """Start `task(desk, *arguments)`, and give what waits for it. One task at a time."""


class Desk:
    """What a worker keeps between tasks."""

    kept: Any = None

    def run(self, task: Callable[..., Result], *arguments: object) -> Result:
        return task(self, *arguments)


@contextmanager
def hire(count: int | None, dask: str | None, assets: int, values: int) -> Iterator[list[Worker]]:
    """Give at most one worker for each asset."""
    with ExitStack() as stack:
        if dask:
            yield stack.enter_context(_cluster(dask, min(count or assets, assets)))
            return
        count = min(assets, count or (_cores() if values >= _WORTH_SHARING else 1))
        if count == 1:
            yield [_Here()]
            return
        try:
            yield [stack.enter_context(_process()) for _ in range(count)]
        except BrokenExecutor as error:
            message = "a worker process died, perhaps for want of memory. Try fewer --workers."
            raise UserError(message) from error
        except (UserError, KeyboardInterrupt, SystemExit):
            for child in active_children():  # or we would wait for their tasks to end
                child.terminate()
            raise


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Here:
    is_here = True

    def __init__(self) -> None:
        self._desk = Desk()

    def submit(self, task: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
        return partial(task, self._desk, *arguments)


_DESK = Desk()  # of a worker process


def _run_at_desk(task: Callable[..., Result], *arguments: object) -> Result:
    return task(_DESK, *arguments)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def wait() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


class _Process:
    is_here = False

    def __init__(self, pool: ProcessPoolExecutor) -> None:
        self._pool = pool

    def submit(self, task: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
        return self._pool.submit(_run_at_desk, task, *arguments).result


@contextmanager
def _process() -> Iterator[Worker]:
    with ProcessPoolExecutor(1, get_context("spawn"), _follow_parent) as pool:
        yield _Process(pool)


def _on_one_thread(desk: Desk, task: Callable[..., Result], *arguments: object) -> Result:
    """A cluster's BLAS may use many threads, and would then round differently from ours."""
    with threadpool_limits(1):
        return task(desk, *arguments)


class _Actor:
    is_here = False

    def __init__(self, actor: Any) -> None:
        self._actor = actor

    def submit(self, task: Callable[..., Result], *arguments: object) -> Callable[[], Result]:
        reply = self._actor.run(_on_one_thread, task, *arguments)
        return partial(_dask_result, reply)


def _dask_result(reply: Any) -> Any:
    try:
        return reply.result()
    except (OSError, RuntimeError) as error:
        raise UserError(f"a Dask worker failed or was lost ({error}). Run it again.") from error


@contextmanager
def _cluster(address: str, most: int) -> Iterator[list[Worker]]:
    try:
        from distributed import Client
    except ImportError as error:
        raise UserError("--dask needs the extra: pip install 'tagwarden[dask]'") from error
    try:
        client = Client(address, timeout=_DASK_TIMEOUT)
    except (OSError, ValueError) as error:
        message = f"no Dask scheduler answers at {address} ({error}). Check the address."
        raise UserError(message) from error
    with client:
        addresses = sorted(client.nthreads())[:most]
        if not addresses:
            raise UserError(f"the Dask cluster has no workers. Start one: dask worker {address}")
        _check_versions(client, addresses)
        desks = [client.submit(Desk, actor=True, workers=[each], pure=False) for each in addresses]
        yield [_Actor(desk.result()) for desk in desks]


def _check_versions(client: Any, addresses: list[str]) -> None:
    from importlib.metadata import version

    cure = f"Install Tagwarden {version('tagwarden')} on every worker."
    try:
        theirs = client.run(version, "tagwarden", workers=addresses)
    except ImportError as error:
        raise UserError(f"a Dask worker has no Tagwarden. {cure}") from error
    for address, found in theirs.items():
        if found != version("tagwarden"):
            raise UserError(f"the Dask worker {address} has Tagwarden {found}. {cure}")
