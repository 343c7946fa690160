"""The outbox's SQLite file. Every method may raise `sqlite3.Error`."""

import sqlite3
from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from pipeline.errors import UserError

VERSION = 1
PAGE = 4096
_LARGEST_LOG = 4_000_000


class Lane(StrEnum):
    """A queue. In this order they are sent, and in the reverse order dropped."""

    ALARMS = "alarms"
    DATA = "data"


class Message(NamedTuple):
    id: int  # rises with time, over both lanes
    topic: str
    payload: bytes
    retain: bool


class Tally(NamedTuple):
    backlog: int
    dropped: int
    last_id: int


_SCHEMA = f"""
BEGIN;
CREATE TABLE alarms (id INTEGER PRIMARY KEY, topic TEXT, payload BLOB, retain INTEGER);
CREATE TABLE data (id INTEGER PRIMARY KEY, topic TEXT, payload BLOB, retain INTEGER);
CREATE TABLE notes (key TEXT PRIMARY KEY, value BLOB) WITHOUT ROWID;
CREATE TABLE tally (backlog INTEGER, dropped INTEGER, last_id INTEGER);
INSERT INTO tally VALUES (0, 0, 0);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_NOTE = "INSERT INTO notes VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"


def is_damage(error: sqlite3.Error) -> bool:
    """Whether the file is at fault, and not the disk. Garbled text has no SQLite code."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return code in (
        sqlite3.SQLITE_CORRUPT,
        sqlite3.SQLITE_NOTADB,
        sqlite3.SQLITE_ERROR,
        sqlite3.SQLITE_CONSTRAINT,
    )


def _spans(ids: set[int]) -> Iterable[tuple[int, int]]:
    """The first and last id of spans that cover just these. Most often one does."""
    first, last = min(ids), max(ids)
    return [(first, last)] if last - first < len(ids) else ((id, id) for id in ids)


class Batch(NamedTuple):
    """Changes that reach the disk together."""

    added: dict[Lane, dict[int, Message]]
    removed: dict[Lane, set[int]]
    replaced: dict[int, bytes]  # new payloads in the data lane
    notes: dict[str, bytes | None]

    @classmethod
    def empty(cls) -> "Batch":
        return cls({lane: {} for lane in Lane}, {lane: set() for lane in Lane}, {}, {})

    @property
    def has_changes(self) -> bool:
        return any((self.notes, self.replaced, *self.added.values(), *self.removed.values()))


class Store:
    def __init__(self, path: Path, cap: int) -> None:
        self._db = sqlite3.connect(path, check_same_thread=False)
        try:
            self._prepare(path)
            self.set_cap(cap)
            self.tally = Tally(*self._row("SELECT backlog, dropped, last_id FROM tally"))
            self.notes: dict[str, bytes] = dict(self._db.execute("SELECT key, value FROM notes"))
            self.size = self._used()
        except (sqlite3.Error, UserError):
            self._db.close()
            raise

    def _prepare(self, path: Path) -> None:
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")  # needs no shared-memory file
        (version,) = self._row("PRAGMA user_version")
        if version > VERSION:
            raise UserError(
                f"{path} has outbox format {version}, and this Tagwarden reads up to {VERSION}. "
                "Upgrade Tagwarden."
            )
        if not version:  # these write, and a file that exists must open on a full disk too
            self._db.executescript(f"PRAGMA page_size = {PAGE}; PRAGMA auto_vacuum = INCREMENTAL;")
        self._db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;"
        )
        if not version:
            self._db.executescript(_SCHEMA)

    def set_cap(self, cap: int) -> None:
        """Share the cap between messages, the write-ahead log and the batch being written."""
        log = min(cap // 8, _LARGEST_LOG)
        self.room = cap - 3 * log
        self._db.execute(f"PRAGMA wal_autocheckpoint = {max(log // PAGE, 1)}")
        self._db.execute(f"PRAGMA journal_size_limit = {2 * log}")
        (pages,) = self._row("PRAGMA page_count")
        self.largest = pages * PAGE  # what it has held at most, and so can hold without growing
        self._oversized = self.largest > cap - 2 * log

    def read(self, lane: Lane, after: int, limit: int) -> list[Message]:
        query = f"SELECT id, topic, payload, retain FROM {lane} WHERE id > ? ORDER BY id LIMIT ?"
        return list(map(Message._make, self._db.execute(query, (after, limit))))

    def write(self, batch: Batch, lost: int, last_id: int, room: int) -> None:
        """Apply a batch whole or not at all, dropping old messages until the rest fit `room`."""
        backlog = self.tally.backlog
        with self._db as db:
            for lane in Lane:
                if removed := batch.removed[lane]:
                    delete = f"DELETE FROM {lane} WHERE id BETWEEN ? AND ?"
                    backlog -= db.executemany(delete, _spans(removed)).rowcount
                if added := batch.added[lane]:
                    insert = f"INSERT INTO {lane} VALUES (?, ?, ?, ?)"
                    backlog += db.executemany(insert, added.values()).rowcount
            for id, payload in batch.replaced.items():
                db.execute("UPDATE data SET payload = ? WHERE id = ?", (payload, id))
            db.executemany(_NOTE, batch.notes.items())
            if None in batch.notes.values():
                db.execute("DELETE FROM notes WHERE value IS NULL")
            dropped = self._trim(room, backlog)
            tally = Tally(backlog - dropped, self.tally.dropped + dropped + lost, last_id)
            db.execute("UPDATE tally SET backlog = ?, dropped = ?, last_id = ?", tally)
        self.tally, self.largest = tally, max(self.largest, self.size)
        if self._oversized:  # the cap was lowered
            self._oversized, self.largest = False, self.size
            self._db.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(TRUNCATE);")

    def _trim(self, room: int, backlog: int) -> int:
        dropped = 0
        self.size = self._used()
        for lane in reversed(Lane):
            oldest = f"DELETE FROM {lane} WHERE id IN (SELECT id FROM {lane} ORDER BY id LIMIT ?)"
            while self.size > room:
                half_the_excess = (backlog - dropped) * (self.size - room) // self.size // 2
                count = self._db.execute(oldest, (max(half_the_excess, 1),)).rowcount
                if not count:
                    break
                dropped += count
                self.size = self._used()
        return dropped

    def _used(self) -> int:
        return (self._row("PRAGMA page_count")[0] - self._row("PRAGMA freelist_count")[0]) * PAGE

    def _row(self, query: str) -> tuple[int, ...]:
        row: tuple[int, ...] | None = self._db.execute(query).fetchone()
        if row is None or not all(isinstance(cell, int) for cell in row):
            raise sqlite3.DatabaseError("a counter is missing")
        return row

    def close(self) -> None:
        self._db.close()
