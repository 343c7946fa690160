"""A second record of how far the outbox has got, which shows if the first has lost its end."""

import os
from contextlib import suppress
from pathlib import Path


class Mark:
    """Holds the id of the newest committed message. It is never synced, so it may lag."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def agrees(self, last_id: int) -> bool:
        """Whether an outbox that ends at `last_id` has all that was ever handed out."""
        try:
            return int(self._path.read_bytes()) <= last_id
        except FileNotFoundError:
            return last_id == 0
        except (OSError, ValueError):
            return False

    def set(self, last_id: int) -> None:
        with suppress(OSError):
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
            try:
                os.write(descriptor, b"%020d" % last_id)
                os.ftruncate(descriptor, 20)
            finally:
                os.close(descriptor)

    def spoil(self) -> None:
        """Say that messages are handed out unrecorded. Even a full disk can do this."""
        with suppress(OSError):
            self._path.write_bytes(b"")
