"""Messages on their way to the broker, and the notes that must be stored in step with them."""

import errno
import shutil
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import zstandard

from connectors.outbox.mark import Mark
from connectors.outbox.settings import OutboxSettings
from connectors.outbox.store import PAGE, Batch, Lane, Message, Store, is_damage
from pipeline.errors import UserError

DISK_RESERVE = 64_000_000  # bytes left free for state files and the rest of the system
RESERVE_SHARE = 0.05  # of a small disk, in place of that
MOST_IN_MEMORY = 8_000_000  # bytes held while the disk takes nothing
_OVERHEAD = 200  # of a message in memory
_FLOOR = "seq-floor"
_NO_FILE = Path(":memory:")


def disk_is_full(error: Exception) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Fresh(NamedTuple):
    """All that waits in a lane beyond some id, as it was put. Most messages are sent from here."""

    after: int
    messages: dict[int, Message]


class Outbox:
    """What is put, noted and accepted reaches the disk together, at `commit`.

    Only committed messages are handed out, so a `seq` that the broker has seen is never given
    again. While the disk takes nothing they are handed out from memory, and the mark is spoiled.
    If the mark disagrees at the start, every `seq` jumps past any that could have been used.
    """

    def __init__(self, folder: Path, settings: OutboxSettings) -> None:
        self.on_commit: Callable[[], None] = lambda: None
        self.failure: str | None = None  # why the disk takes nothing
        self.set_aside: Path | None = None  # the last damaged file
        self.cap = int(settings.max_megabytes * 1e6)
        self._path = folder / "outbox.sqlite"
        self._mark = Mark(folder / "outbox.mark")
        self._packer = zstandard.ZstdCompressor(level=1, write_checksum=True)
        self._unpacker = zstandard.ZstdDecompressor()
        self._batch = Batch.empty()
        self._added, self._removed, self._replaced, self._noted = self._batch
        # Packing a batch in one go keeps the compressor's tables in the cache.
        self._unpacked: dict[Lane, dict[int, Message]] = {lane: {} for lane in Lane}
        self._held = self._lost = 0
        self._unmade = False  # there was no room for a new file, and an empty store stands in
        self._store = self._open()
        self.notes = self._store.notes
        self._last_id = self._released = self._store.tally.last_id
        self._newest = dict.fromkeys(Lane, self._last_id)  # no committed message is beyond it
        self._forget_fresh()
        if self.set_aside or not self._mark.agrees(self._last_id):
            # Frames are over a millisecond apart, so no earlier count can have got this far.
            self.note(_FLOOR, b"%d" % (time.time() * 1000))
        self._write()

    @property
    def backlog(self) -> int:
        parts = self._unpacked, self._added, self._removed
        unpacked, added, removed = (sum(map(len, part.values())) for part in parts)
        return max(self._store.tally.backlog + unpacked + added - removed, 0)

    @property
    def dropped(self) -> int:
        return self._store.tally.dropped + self._lost

    @property
    def size(self) -> int:
        return self._store.size

    def configure(self, settings: OutboxSettings) -> None:
        self.cap = int(settings.max_megabytes * 1e6)
        with suppress(sqlite3.Error):  # the next commit reports it
            self._store.set_cap(self.cap)

    def last_seq(self, stream: str) -> int:
        return max(int(self.notes.get(key, 0)) for key in (f"seq/{stream}", _FLOOR))

    def note_seq(self, stream: str, seq: int) -> None:
        self.note(f"seq/{stream}", b"%d" % seq)

    def note(self, key: str, value: bytes | None) -> None:
        """Keep a small value in `notes`, or forget it."""
        self._noted[key] = value
        if value is None:
            self.notes.pop(key, None)
        else:
            self.notes[key] = value

    def put(self, lane: Lane, topic: str, payload: bytes, retain: bool = False) -> None:
        self._last_id = id = self._last_id + 1
        self._unpacked[lane][id] = Message(id, topic, payload, retain)

    def replace(self, message_id: int, payload: bytes) -> None:
        """Give a waiting data message another payload, in the same place."""
        packed = self._packer.compress(payload)
        self._forget_fresh()
        if message := self._added[Lane.DATA].get(message_id):
            self._added[Lane.DATA][message_id] = message._replace(payload=packed)
            self._held += len(packed) - len(message.payload)
        else:
            self._replaced[message_id] = packed

    def commit(self) -> None:
        """Write the batch, and release its messages for sending."""
        self._pack()
        if self._batch.has_changes:
            dropped = self.dropped
            self._write()
            if self.dropped > dropped:
                self._forget_fresh()
            self._released = self._last_id
            self.on_commit()

    def waiting(self, lane: Lane, after: int, limit: int) -> list[Message]:
        """The oldest messages with an id above `after`. Empty only if there are none."""
        if after >= (fresh := self._fresh[lane]).after:
            return list(islice((each for id, each in fresh.messages.items() if id > after), limit))
        while batch := self._read(lane, after, limit):
            if messages := [message for row in batch if (message := self._unpack(lane, row))]:
                return messages
            after = batch[-1].id
        return []

    def accept(self, lane: Lane, message_id: int) -> None:
        """The broker has taken the message. It leaves the disk with the next batch."""
        self._fresh[lane].messages.pop(message_id, None)
        if message := self._added[lane].pop(message_id, None):
            self._held -= len(message.payload) + _OVERHEAD
        else:
            self._removed[lane].add(message_id)
            self._replaced.pop(message_id, None)

    def close(self) -> None:
        self.commit()
        self._store.close()

    def _pack(self) -> None:
        for lane, messages in self._unpacked.items():
            for id, topic, payload, retain in messages.values():
                packed = self._packer.compress(payload)
                self._added[lane][id] = Message(id, topic, packed, retain)
                self._held += len(packed) + _OVERHEAD
            if messages:
                self._fresh[lane] = _Fresh(self._newest[lane], messages)
                self._newest[lane], self._unpacked[lane] = max(messages), {}

    def _forget_fresh(self) -> None:
        self._fresh = {lane: _Fresh(newest, {}) for lane, newest in self._newest.items()}

    def _read(self, lane: Lane, after: int, limit: int) -> list[Message]:
        try:
            if stored := self._store.read(lane, after, limit):
                return stored
        except sqlite3.Error as error:
            self._mend(error)
            return []
        if not self.failure:
            return []
        held = (row for row in self._added[lane].values() if after < row.id <= self._released)
        return list(islice(held, limit))

    def _unpack(self, lane: Lane, row: Message) -> Message | None:
        if row.id in self._removed[lane]:
            return None
        with suppress(zstandard.ZstdError, TypeError, MemoryError):
            if isinstance(row.topic, str):
                payload = self._unpacker.decompress(self._replaced.get(row.id, row.payload))
                return Message(row.id, row.topic, payload, bool(row.retain))
        self._removed[lane].add(row.id)
        self._lost += 1
        return None

    def _write(self) -> None:
        try:
            if self._unmade:
                self._store, self._unmade = self._make(), False
            self._store.write(self._batch, self._lost, self._last_id, self._room())
        except (sqlite3.Error, OSError) as error:
            self._mend(error)
            return
        for lane in Lane:
            self._added[lane].clear()
            self._removed[lane].clear()
        self._noted.clear()
        self._replaced.clear()
        self._held = self._lost = 0
        self.failure = None
        self._mark.set(self._last_id)

    def _room(self) -> int:
        """The cap, or less where the disk would fill first.

        Never less than the file has held: deleting makes room inside it, and none outside.
        """
        disk = shutil.disk_usage(self._path.parent)
        spare = disk.free - min(DISK_RESERVE, int(RESERVE_SHARE * disk.total))
        on_disk = self._path.stat().st_size + spare
        return min(self._store.room, max(on_disk, self._store.largest, MOST_IN_MEMORY))

    def _mend(self, error: sqlite3.Error | OSError) -> None:
        """Carry on in memory, and in a new file if this one is damaged."""
        self.failure = str(error)
        self._forget_fresh()
        self._mark.spoil()
        for lane in reversed(Lane):
            while self._held > MOST_IN_MEMORY and self._added[lane]:
                self.accept(lane, next(iter(self._added[lane])))
                self._lost += 1
        if isinstance(error, sqlite3.Error) and is_damage(error):
            with suppress(sqlite3.Error, OSError):  # tried again at the next commit
                lost = self._store.tally
                self._store = self._replace(self._store)
                self._lost += lost.dropped + lost.backlog - sum(map(len, self._removed.values()))
                self._noted.update(self.notes)
                for removed in self._removed.values():
                    removed.clear()

    def _open(self) -> Store:
        try:
            try:
                return self._make()
            except sqlite3.Error as error:
                if not is_damage(error):
                    raise
                return self._replace(None)
        except (sqlite3.Error, OSError) as error:
            if self._lacks_room(error):
                self._unmade = True
                return Store(_NO_FILE, self.cap)
            raise UserError(
                f"The outbox {self._path} can't be opened ({error}). "
                "Check that its disk has room and that this user may write there."
            ) from error

    def _make(self) -> Store:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        return Store(self._path, self.cap)

    def _lacks_room(self, error: Exception) -> bool:
        """Whether a new file could not be written. One that holds messages is never passed over."""
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        refused = disk_is_full(error) or code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
        return refused and not (self._path.exists() and self._path.stat().st_size > PAGE)

    def _replace(self, store: Store | None) -> Store:
        if store:
            store.close()
        self._mark.spoil()
        damaged = self._path.with_suffix(".damaged")
        with suppress(FileNotFoundError):
            self._path.replace(damaged)
        Path(f"{self._path}-wal").unlink(missing_ok=True)
        self.set_aside = damaged
        return Store(self._path, self.cap)
