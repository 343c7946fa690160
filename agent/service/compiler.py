"""Compile kernels in another process, while this one goes on reading and publishing.

A thread would hold the interpreter's lock against the polls, and keep the compiler's memory.
"""

import asyncio
import fcntl
import logging
import os
import sys
import time
from collections.abc import Iterable

from agent import compiling
from agent.service import memory
from agent.service.asset import LiveAsset
from agent.terminal import counted
from pipeline.jit import cache_folder

RETRY = 30.0  # seconds after the compiler was killed

log = logging.getLogger(__name__)


class Compiler:
    def __init__(self) -> None:
        self._waiting: list[LiveAsset] = []
        self._wanted = asyncio.Event()

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    def serve(self, assets: Iterable[LiveAsset]) -> None:
        self._waiting = [asset for asset in assets if not asset.compiled]
        if self._waiting:
            self._wanted.set()

    async def run(self) -> None:
        while await self._wanted.wait():
            self._wanted.clear()
            if assets := self._waiting:
                await _compile_for(assets)
                self.serve(self._waiting)


async def _compile_for(assets: list[LiveAsset]) -> None:
    log.info(
        "Compiling kernels for %s, once for each version; this can take minutes. Meanwhile "
        "readings are screened, published as unchecked, and kept to learn from.",
        counted(len(assets), "asset"),
    )
    began, groups = time.monotonic(), compiling.groups_for(asset.spec for asset in assets)
    while await _compile_apart(groups) < 0:
        log.warning("The compiler was killed, perhaps for want of memory. It will try again.")
        await asyncio.sleep(RETRY)
    await asyncio.to_thread(compiling.load, groups)
    for asset in assets:
        asset.compiled = True
    memory.settle()
    log.info("The kernels took %.0f s to compile. Validation begins.", time.monotonic() - began)


async def _compile_apart(groups: set[str]) -> int:
    """Give the exit status. Whatever a failure leaves undone is compiled as it is loaded."""
    env = {"NUMBA_CACHE_DIR": str(cache_folder().parent), "PYTHONPATH": os.pathsep.join(sys.path)}
    child = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", __name__, *groups),
        stderr=asyncio.subprocess.PIPE,
        env=os.environ | env,
        start_new_session=True,  # Ctrl-C is ours to handle
    )
    try:
        _, said = await child.communicate()
    finally:
        if child.returncode is None:
            child.kill()
        status = await child.wait()
    if status > 0:
        log.warning("The compiler failed: %s", said[-300:].decode(errors="replace"))
    return status


if __name__ == "__main__":
    with (cache_folder() / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # of several agents on one box, only the first compiles
        compiling.load(sys.argv[1:])
