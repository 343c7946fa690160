"""Past alarm events on disk, as JSON lines in two files that take turns."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from agent.payloads import AlarmEvent, encode

_CURRENT, _OLDER = "alarms.v1.jsonl", "alarms.v1.old.jsonl"


class History:
    """Holds between half of `megabytes` and all of it, dropping the oldest events first."""

    def __init__(self, folder: Path, megabytes: float = 20.0) -> None:
        self._current, self._older = folder / _CURRENT, folder / _OLDER
        self._half = megabytes * 1e6 / 2

    def append(self, events: Sequence[AlarmEvent]) -> None:
        """May raise `OSError`."""
        lines = [encode(event) + b"\n" for event in events]
        while lines := self._fill(lines):
            self._current.replace(self._older)

    def read(self) -> Iterator[AlarmEvent]:
        """Oldest first. A line that a power cut tore is skipped."""
        decode = msgspec.json.Decoder(AlarmEvent).decode
        for path in (self._older, self._current):
            if not path.exists():
                continue
            with path.open("rb") as file:
                for line in file:
                    try:
                        yield decode(line)
                    except (msgspec.DecodeError, UnicodeDecodeError):
                        continue

    def _fill(self, lines: list[bytes]) -> list[bytes]:
        """Write what the current file has room for, and give back the rest."""
        if not lines:
            return []
        with self._current.open("a+b") as file:
            if file.tell():
                file.seek(-1, os.SEEK_END)
                if file.read() != b"\n":
                    file.write(b"\n")
            for written, line in enumerate(lines):
                if file.tell() and file.tell() + len(line) > self._half:
                    return lines[written:]
                file.write(line)
        return []
