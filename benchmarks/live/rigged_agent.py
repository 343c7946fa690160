"""`tagwarden run`, with a clock that can be stepped and a death that can be aimed.

    python -m benchmarks.live.rigged_agent CONFIG OFFSET_FILE

The file holds one double, which is added to the box's time. After SIGUSR1 the kernel ends the
process, with no clean-up, at a random moment inside a write of the outbox or of a state file.
"""

import mmap
import random
import signal
import struct
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from agent import cli

_doomed = False


def _doom(*_: object) -> None:
    global _doomed
    _doomed = True


def _deadly(write: Callable[..., None]) -> Callable[..., None]:
    last = 0.001  # seconds that it took

    def watched(*arguments: Any) -> None:
        nonlocal last
        began = time.monotonic()
        if _doomed:
            signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-6, last))
        try:
            write(*arguments)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            last = time.monotonic() - began

    return watched


def main(config: str, offset_file: str) -> None:
    from agent import storage
    from connectors.outbox.store import Store

    with Path(offset_file).open("r+b") as file:
        offset, real = mmap.mmap(file.fileno(), 8), time.time
    time.time = lambda: real() + struct.unpack("d", offset)[0]
    setattr(Store, "write", _deadly(Store.write))  # noqa: B010
    storage.save = _deadly(storage.save)
    signal.signal(signal.SIGUSR1, _doom)
    sys.argv[1:] = ["run", "-c", config]
    cli.main()


if __name__ == "__main__":
    main(*sys.argv[1:])
