"""One device on a link: its requests, what it refuses or ignores, and whether it is answering."""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Sequence
from itertools import chain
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
IGNORED_RETRY = 10.0
RESTS = (0.0, 0.02, 0.05)  # seconds before each new try of a device that is busy or at fault
STRIKES = 2  # times that a live device misses a request, before that is no accident

_FAILURE, _BUSY = 4, (5, 6)
_REFUSALS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}
_ABSENCES = dict.fromkeys(_BUSY, "is busy") | {
    10: "has no path through the gateway",
    11: "does not answer the gateway",
}
_CURE = "check the table, and that the address counts from 0"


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
    """Silence may mean that the device is off, or that it ignores one request. A knock tells."""

    def __init__(self, number: int, members: Sequence[Member], settings: ModbusSettings) -> None:
        self.number = number
        self.absence: str | None = None  # why its last poll failed
        self.misses = 0  # ticks in a row without a whole poll
        self.last_knock = 0.0
        self._members, self._settings = members, settings
        self._blocks = plan(number, members, settings)
        self._knocks = _single_values(self._blocks)
        self._backoff = Backoff()
        self._refused: dict[Request, tuple[str, float]] = {}  # the reason, and when to try again
        self._ignored: dict[Request, float] = {}  # when to try again
        self._strikes: Counter[Request] = Counter()
        self._missed: Block | None = None  # set until the device shows a sign of life
        self._busy = False
        self._regroup, self._regroup_wait = math.inf, REFUSAL_RETRY

    @property
    def silent(self) -> bool:
        return self._missed is not None

    @property
    def knock_due(self) -> bool:
        if self.silent:
            return not self._backoff.remaining
        return min(self._ignored.values(), default=math.inf) <= time.monotonic()

    async def read(self, wire: Wire, poll: Poll) -> None:
        """Gives up at the first silence, so that a dead device costs one timeout."""
        self.misses += 1
        if self.silent:
            return
        position = 0
        while position < len(self._blocks):
            block = self._blocks[position]
            if reason := self._known_fault(block.request):
                poll.fail(block.tags.tolist(), reason)
            elif (reply := await self._insist(wire, block.request)) is None:
                self._missed = block
                self._blocks.append(self._blocks.pop(position))  # next time, the others go first
                return
            elif not reply.exception:
                poll.fill(block, block.decode(reply.data))
                self._strikes.pop(block.request, None)
                if self._refused.pop(block.request, None):
                    self._regroup = 0.0  # a controller in program mode refuses everything
            elif halves := block.split():
                self._blocks[position : position + 1] = halves
                if reply.exception == _FAILURE:
                    self._regroup = time.monotonic() + self._regroup_wait
                continue
            else:
                poll.fail(block.tags.tolist(), self._refuse(block.request, reply))
            position += 1
        self._undo_splits()
        self.absence, self.misses = None, 0
        self._backoff.succeeded()

    async def knock(self, wire: Wire) -> None:
        """Ask for a sign of life, or try an ignored address again."""
        self.last_knock = time.monotonic()
        if self._missed:
            self._backoff.failed()
            knock = wire.unmistakable(self._knocks[0], self._missed.request)
            self._knocks.rotate(-1)  # unless it is answered, another address is next
            await self._ask(wire, knock, patient=False)
        elif self._ignored:
            request = min(self._ignored, key=self._ignored.__getitem__)
            self._ignored[request] = self.last_knock + IGNORED_RETRY
            await self._ask(wire, request, patient=False)

    def overhear(self, reply: Reply) -> None:
        if reply.exception in _ABSENCES:
            return
        if reply.answers in self._ignored:
            del self._ignored[reply.answers]
            self._regroup = 0.0
        if missed := self._missed:
            self._missed = None
            if reply.answers != missed.request:
                self._knocks.rotate(1)
                self._strike(missed)

    def _strike(self, block: Block) -> None:
        """The device lives, so the request may be what it won't answer."""
        self._strikes[block.request] += not self._busy
        if self._strikes[block.request] < STRIKES:
            return
        self.misses = 0
        self._backoff.succeeded()
        if halves := block.split():
            self._blocks[-1:] = halves
            self._strikes.update({half.request: STRIKES - 1 for half in halves})
        else:
            self._ignored[block.request] = time.monotonic() + IGNORED_RETRY

    def _undo_splits(self) -> None:
        """Once their cause has passed. If it comes back, they are kept for longer."""
        if self._regroup <= time.monotonic() and not self._ignored:
            if self._regroup:
                self._regroup_wait = min(4 * self._regroup_wait, 3600)
            self._blocks, self._regroup = plan(self.number, self._members, self._settings), math.inf
            self._strikes.clear()

    def _known_fault(self, request: Request) -> str | None:
        if request in self._ignored:
            return f"device {self.number} answers, but not for this address: {_CURE}"
        reason, retry = self._refused.get(request, ("", 0.0))
        return reason if time.monotonic() < retry else None

    async def _insist(self, wire: Wire, request: Request) -> Reply | None:
        """None if the device is absent."""
        if wire.in_doubt(request) and self._ignored:  # a reply of another length clears the doubt
            await self._ask(wire, wire.unmistakable(self._knocks[0], request))
        reply = await self._ask(wire, request)
        for rest in RESTS[: 1 if reply and reply.exception == _FAILURE else None]:
            if reply and reply.exception in (_FAILURE, *_BUSY):
                await asyncio.sleep(rest)
                reply = await self._ask(wire, request)
        self._busy = bool(reply and reply.exception in _BUSY)
        return None if reply and reply.exception in _ABSENCES else reply

    async def _ask(self, wire: Wire, request: Request, patient: bool = True) -> Reply | None:
        try:
            reply = await wire.ask(request, patient)
        except UserError as error:
            self.absence = str(error)
            return None
        if reply is None:
            self.absence = (
                f"device {self.number} gave no answer in {self._settings.timeout:g} s: "
                "check its id, its wiring and the link's settings"
            )
        elif reply.exception in _ABSENCES:
            self.absence = f"device {self.number} {_ABSENCES[reply.exception]}"
        return reply

    def _refuse(self, request: Request, reply: Reply) -> str:
        name = _REFUSALS.get(reply.exception, "unknown")
        reason = (
            f"device {self.number} refuses this address (exception {reply.exception}, {name}): "
            + _CURE
        )
        self._refused[request] = reason, time.monotonic() + REFUSAL_RETRY
        return reason


def _single_values(blocks: Sequence[Block]) -> deque[Request]:
    """A request for each, from both ends inward, since wrong addresses come in runs."""
    singles = [
        block.request._replace(start=address.start, amount=address.width)
        for block in blocks
        for _, address in block.members
    ]
    return deque(dict.fromkeys(chain(*zip(singles, reversed(singles), strict=True))))
