"""What every source of live readings offers, and what it may ask of the agent."""

from typing import NamedTuple, Protocol, runtime_checkable

from pipeline.errors import UserError
from pipeline.types import Block, Codes, Floats, Quality


class Sink(Protocol):
    """Where a source puts what it finds. No method blocks or raises."""

    async def tick(self) -> None:
        """Wait until this source's next poll is due."""

    def deliver(self, values: Floats, quality: Codes, times: Floats | None = None) -> None:
        """Take one reading of every address, in order. `times` are the source's own, or NaN."""

    def lost(self, reason: str) -> None:
        """The link is down, until the next `deliver`. Repeats are harmless."""

    def problem(self, key: int | str, reason: str | None) -> None:
        """A fault in one address (by position) or in a named part of the source; None ends it."""


class Probe(NamedTuple):
    """One address, read once for `check --connect`."""

    address: str  # as it goes on the wire
    value: float
    quality: Quality
    remark: str = ""


class Source(Protocol):
    patience: float  # seconds for which it may wait on one reply

    async def run(self, sink: Sink) -> None:
        """Own the connection until cancelled: connect, read on every tick, retry, close."""

    async def probe(self) -> list[Probe]:
        """Connect, read every address once and close, or raise `UserError`."""


class NoHistory(UserError):
    """Asking again will not help."""


@runtime_checkable
class Historian(Protocol):
    """A source that can also tell of the past."""

    async def history(self, times: Floats) -> Block:
        """While it runs: every address at those of these evenly spaced times that it has kept.

        Raises `NoHistory`, or another `UserError` if it is worth asking again.
        """
