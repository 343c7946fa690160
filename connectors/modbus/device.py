"""One device on a link: its requests, what it refuses, and whether it is answering."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from connectors.modbus.framing import Reply
from connectors.modbus.plan import Block, Member, Request, plan
from connectors.modbus.settings import ModbusSettings
from connectors.modbus.wire import Wire
from connectors.tasks import Backoff
from pipeline.errors import UserError
from pipeline.types import Codes, Floats, Quality

REFUSAL_RETRY = 5.0

_REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}
_ABSENCES = {
    5: "is busy",
    6: "is busy",
    10: "has no path through the gateway",
    11: "does not answer the gateway",
}


class Poll(NamedTuple):
    """One reading of every address of a source, filled in device by device."""

    values: Floats
    quality: Codes
    reasons: dict[int | str, str]  # for the bad ones

    @classmethod
    def blank(cls, count: int) -> "Poll":
        return cls(np.full(count, np.nan), np.full(count, Quality.OFFLINE, np.uint8), {})

    def fill(self, block: Block, values: Floats) -> None:
        usable = np.isfinite(values)
        self.values[block.tags[usable]] = values[usable]
        self.quality[block.tags] = Quality.GOOD
        self.fail(block.tags[~usable].tolist(), "the device sent a sentinel, or no finite number")

    def fail(self, tags: list[int], reason: str) -> None:
        for tag in tags:
            self.quality[tag], self.reasons[tag] = Quality.BAD, reason


class Device:
    def __init__(self, number: int, members: Sequence[Member], settings: ModbusSettings) -> None:
        self.number = number
        self.backoff = Backoff()
        self.absence: str | None = None  # why its last poll failed
        self.misses = 0  # ticks in a row without a whole poll
        self.last_knock = 0.0
        self._members, self._settings = members, settings
        self._blocks = plan(number, members, settings)
        self._refused: dict[Request, tuple[str, float]] = {}  # the reason, and when to try again
        self._missed: Request | None = None  # set until the device shows a sign of life

    @property
    def silent(self) -> bool:
        return self._missed is not None

    async def read(self, wire: Wire, poll: Poll) -> None:
        """Gives up at the first silence, so that a dead device costs one timeout."""
        self.misses += 1
        if self.silent:
            return
        position, recovered = 0, False
        while position < len(self._blocks):
            block = self._blocks[position]
            reason, retry = self._refused.get(block.request, ("", 0.0))
            if time.monotonic() < retry:
                poll.fail(block.tags.tolist(), reason)
            elif (reply := await self._ask(wire, block.request)) is None:
                self._missed = block.request
                return
            elif not reply.exception:
                poll.fill(block, block.decode(reply.data))
                recovered |= self._refused.pop(block.request, None) is not None
            elif halves := block.split():
                self._blocks[position : position + 1] = halves
                continue
            else:
                poll.fail(block.tags.tolist(), self._refuse(block.request, reply))
            position += 1
        if recovered:  # a controller in program mode refuses everything, which is no cause to split
            self._blocks = plan(self.number, self._members, self._settings)
        self.absence, self.misses = None, 0
        self.backoff.succeeded()

    async def knock(self, wire: Wire) -> None:
        """Ask for a sign of life."""
        if missed := self._missed:
            self.last_knock = time.monotonic()
            self.backoff.failed()
            await self._ask(wire, wire.knock_for(missed))

    def overhear(self, reply: Reply) -> None:
        if reply.exception not in _ABSENCES:
            self._missed = None

    async def _ask(self, wire: Wire, request: Request) -> Reply | None:
        try:
            reply = await wire.ask(request)
        except UserError as error:
            self.absence = str(error)
            return None
        if reply and reply.exception not in _ABSENCES:
            return reply
        silence = (
            f"gave no answer in {self._settings.timeout:g} s: "
            "check its id, its wiring and the link's settings"
        )
        self.absence = f"device {self.number} {_ABSENCES[reply.exception] if reply else silence}"
        return None

    def _refuse(self, request: Request, reply: Reply) -> str:
        name = _REFUSALS.get(reply.exception, "unknown")
        reason = (
            f"device {self.number} refuses this address (exception {reply.exception}, {name}): "
            "check the table, and that the address counts from 0"
        )
        self._refused[request] = reason, time.monotonic() + REFUSAL_RETRY
        return reason
