"""What every source of live readings offers, and what it may ask of the agent."""

from typing import NamedTuple, Protocol

from pipeline.types import Codes, Floats, Quality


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
