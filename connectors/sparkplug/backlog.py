"""Frames that could not go out live, kept on disk until they can go as historical."""

import logging
from pathlib import Path

import msgspec

from connectors.outbox.queue import Outbox
from connectors.outbox.settings import OutboxSettings
from connectors.outbox.store import Lane
from connectors.readings import Frame
from pipeline.errors import UserError

FORMAT = 1
BATCH_FRAMES, BATCH_VALUES = 100, 2000

log = logging.getLogger(__name__)
_decode = msgspec.msgpack.Decoder(Frame).decode  # MessagePack keeps NaN, which JSON would not


class Backlog:
    """Frames are stored by name, since aliases change with the config."""

    def __init__(self, folder: Path, megabytes: float) -> None:
        self._outbox = Outbox(folder, OutboxSettings(max_megabytes=megabytes))
        if int(self._outbox.notes.get("format", FORMAT)) > FORMAT:
            self._outbox.close()
            raise UserError(f"{folder} was written by a later version. Upgrade Tagwarden.")
        self._outbox.note("format", b"%d" % FORMAT)
        self._batch: list[int] = []
        self._dropped = self._outbox.dropped
        self._dropping = False

    @property
    def dropped(self) -> int:
        return self._outbox.dropped

    @property
    def bd_seq(self) -> int:
        """For the next CONNECT."""
        return int(self._outbox.notes.get("bdSeq", 0))

    def spend_bd_seq(self) -> None:
        self._outbox.note("bdSeq", b"%d" % ((self.bd_seq + 1) % 256))
        self.commit()

    def put(self, device: str, frame: Frame) -> None:
        self._outbox.put(Lane.DATA, device, msgspec.msgpack.encode(frame))

    def oldest(self) -> list[tuple[str, Frame]]:
        """A batch, which stays in the backlog until `confirm`."""
        frames, values = [], 0
        self._batch = []
        for message in self._outbox.waiting(Lane.DATA, 0, BATCH_FRAMES):
            frame = _decode(message.payload)
            frames.append((message.topic, frame))
            self._batch.append(message.id)
            if (values := values + len(frame.readings)) >= BATCH_VALUES:
                break
        self._dropping &= bool(frames)
        return frames

    def confirm(self) -> None:
        for message_id in self._batch:
            self._outbox.accept(Lane.DATA, message_id)
        self._batch = []
        self.commit()

    def commit(self) -> None:
        self._outbox.commit()
        if self.dropped > self._dropped and not self._dropping:
            self._dropping = True
            log.warning(
                "The Sparkplug backlog is full, and its oldest frames are being dropped. "
                "Raise sparkplug.backlog_megabytes to ride out longer outages."
            )
        self._dropped = self.dropped

    def close(self) -> None:
        self._outbox.close()
