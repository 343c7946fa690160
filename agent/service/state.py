"""The state folder: one agent's alone, with a file of what each asset has learned."""

import asyncio
import fcntl
import logging
import os
import random
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from agent import storage
from agent.service.asset import LiveAsset, Saved
from agent.storage import file_stem
from connectors.outbox.queue import disk_is_full
from pipeline.errors import UserError
from pipeline.types import Arrays

FORMAT = storage.Format("state", 1)
FIRST_SAVE = 120.0  # seconds; young assets change fastest, so the gap grows with their age
SOON = 1.0
RETRY = 30.0
LONGEST_PUT_OFF = 10.0  # a routine save waits this long for an idle moment
_REST = 9  # times as long as a routine save took, before the next
_WRITERS_AT_STOP = 4

log = logging.getLogger(__name__)


@contextmanager
def own_folder(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, which the system frees however we end."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((folder / "lock").open("a+b", buffering=0))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            raise UserError(
                f"Another agent (process {lock.read(20).decode(errors='replace') or 'unknown'}) "
                f"is using the state folder {folder}. Stop it, or give this one its own "
                "agent.state_dir and agent.name."
            ) from None
        except OSError as error:
            if not disk_is_full(error):  # which is no reason not to start
                raise UserError(
                    f"The state folder {folder} can't be used ({error.strerror}). "
                    "Set agent.state_dir to a folder in which this user may write."
                ) from error
        else:
            with suppress(OSError):
                lock.truncate(0)
                lock.write(b"%d" % os.getpid())
            storage.remove_partial_files(folder / "assets")
        yield


class StateFiles:
    """Saves on a thread of its own, so that a slow disk doesn't stall polling."""

    def __init__(self, folder: Path, period: float) -> None:
        self.period = period
        self.failure: str | None = None
        self.set_aside: list[Path] = []
        self.idle = asyncio.Event()  # set by the work loop while it has time to spare
        self._folder = folder / "assets"
        self._writer = ThreadPoolExecutor(1, "state")
        self._due: dict[LiveAsset, float] = {}
        self._born: dict[LiveAsset, float] = {}

    def restore(self, asset: LiveAsset) -> bool:
        """False if its file is damaged: the asset may be half restored, and must be built anew."""
        path = self._path(asset)
        try:
            asset.restore(*storage.load(path, FORMAT, Saved))
        except FileNotFoundError:
            self._born[asset] = time.monotonic()
        except storage.DamagedFile:
            self.set_aside.append(path.replace(path.with_suffix(".damaged")))
            return False
        except OSError as error:
            raise UserError(f"{path} can't be read ({error.strerror}). Check its owner.") from error
        return True

    def keep(self, assets: Iterable[LiveAsset]) -> None:
        """From now on, save these."""
        self._due = {asset: self._due.get(asset) or self._next(asset) for asset in assets}
        self._born = {asset: born for asset, born in self._born.items() if asset in self._due}

    def save_soon(self, asset: LiveAsset, within: float = SOON) -> None:
        if asset in self._due:
            self._due[asset] = min(self._due[asset], time.monotonic() + within)

    async def save(self, asset: LiveAsset) -> None:
        if asset in self._due:
            self._due[asset] = self._next(asset)
        if asset.failure:  # its last sound state is worth more
            return
        write = self._writer.submit(self._write, asset, *asset.snapshot())
        if await asyncio.wrap_future(write):
            self.failure = None
        elif asset in self._due:
            self._due[asset] = time.monotonic() + RETRY

    async def run(self) -> None:
        """Make the routine saves, one at a time and when the work loop is idle."""
        while True:
            await asyncio.sleep(1)
            now = time.monotonic()
            for asset in [asset for asset, due in self._due.items() if due <= now]:
                with suppress(TimeoutError):
                    async with asyncio.timeout(LONGEST_PUT_OFF):
                        await self.idle.wait()
                if self._due.get(asset, now + 1) <= now:
                    began = time.monotonic()
                    await self.save(asset)
                    await asyncio.sleep(min(_REST * (time.monotonic() - began), 1))

    async def close(self) -> None:
        """Save every asset, several at a time since most of it is waiting. None may be in use."""
        await asyncio.to_thread(self._save_all)
        if self.failure:
            log.error("What was learned lately could not be saved: %s.", self.failure)

    def _save_all(self) -> None:
        self._writer.shutdown()
        self.failure = None
        sound = [asset for asset in self._due if not asset.failure]
        with ThreadPoolExecutor(_WRITERS_AT_STOP) as writers:
            list(writers.map(lambda asset: self._write(asset, *asset.snapshot()), sound))

    def _write(self, asset: LiveAsset, saved: Saved, arrays: Arrays) -> bool:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            storage.save(self._path(asset), FORMAT, saved, arrays)
        except OSError as error:
            self.failure = error.strerror or str(error)
            return False
        return True

    def _next(self, asset: LiveAsset) -> float:
        """Jittered, so that assets which started together are not saved together."""
        now = time.monotonic()
        age = now - self._born.get(asset, now - self.period)
        return now + min(max(3 * age, FIRST_SAVE), self.period) * random.uniform(0.5, 1)

    def _path(self, asset: LiveAsset) -> Path:
        return self._folder / f"{file_stem(asset.name)}.state"
