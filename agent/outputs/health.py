"""How the agent is doing, at one moment."""

from msgspec import Struct


class SourceHealth(Struct, frozen=True, kw_only=True):
    connected: bool
    reason: str | None  # why it is not
    tags: int
    problems: int  # addresses or parts that give no reading
    polls: int
    overruns: int  # polls skipped because the one before was still under way


class BrokerHealth(Struct, frozen=True, kw_only=True):
    address: str
    connected: bool
    reason: str | None  # why it is not
    sent: int  # messages that it accepted
    refused_topics: int


class OutboxHealth(Struct, frozen=True, kw_only=True):
    backlog: int  # messages
    size: int  # bytes
    cap: int
    dropped: int  # messages lost at the cap, over the outbox's whole life


class Health(Struct, frozen=True, kw_only=True):
    """Counters start at zero with the process, unless noted."""

    started: float  # seconds since 1970
    last_frame: float | None
    turning: bool  # the work loop has come round lately
    period: float
    assets: int
    tags: int
    frames: int  # one per asset and period
    values: int
    overruns: int  # periods skipped because the one before was not finished
    load: float  # share of one core in use lately
    shedding: str | None  # what is being given up to keep pace
    sources: dict[str, SourceHealth]
    broker: BrokerHealth
    outbox: OutboxHealth
    outputs: dict[str, str] = {}  # why each of these does not deliver
    compiling: bool = False  # some assets are only screened until their kernels are ready

    @property
    def degraded(self) -> bool:
        reading = all(source.connected for source in self.sources.values())
        sending = self.broker.connected and not (self.broker.refused_topics or self.outputs)
        return not (reading and sending) or bool(self.shedding)
