"""What an edge node says, and in which order. No socket and no clock."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from math import nan
from typing import NamedTuple

import msgspec
from google.protobuf.message import DecodeError

from connectors.mqtt.limits import LARGEST_PACKET, packet_size
from connectors.readings import Descriptions, Frame, Layout, Reading
from connectors.sparkplug.payload import (
    QUALITY,
    Message,
    Payload,
    add_reading,
    add_simple,
    describe,
    milliseconds,
)
from connectors.sparkplug.settings import SparkplugSettings

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"
_BESIDE_TEXT = 400  # bytes of the node's birth
_UNREAD = Reading(nan, nan, nan, nan, "bad", None, None)


class Packet(NamedTuple):
    topic: str
    payload: bytes

    @property
    def size(self) -> int:
        return packet_size(self.topic, self.payload)


class EdgeNode:
    """Each asset is a device, which is dead while none of its tags has a value.

    A birth can't be split, so a device whose birth exceeds `largest_packet` is left out.
    """

    def __init__(
        self,
        settings: SparkplugSettings,
        layout: Layout,
        metrics: Mapping[str, int | str],
        descriptions: Descriptions | None = None,
    ) -> None:
        self.bd_seq = 0
        self.metrics = dict(metrics)  # the node's own
        self.latest: dict[str, Frame] = {}
        self.largest_packet = LARGEST_PACKET
        self.left_out: dict[str, int] = {}  # devices, and the sizes of their births
        self._settings, self._layout = settings, layout
        self._descriptions = descriptions or {}
        aliases = count(1)
        self._own_aliases = {name: next(aliases) for name in metrics}
        self._aliases = {
            device: {name: next(aliases) for name in names} for device, names in layout.items()
        }
        uncertain = QUALITY[settings.uncertain_as]
        self._quality = {"bad": QUALITY["bad"], "suspect": uncertain, "substituted": uncertain}
        self._alive: set[str] = set()
        self._seq = 0

    def topic(self, verb: str, *device: str) -> str:
        return "/".join((NAMESPACE, self._settings.group, verb, self._settings.node or "", *device))

    def death(self, now: float) -> Packet:
        payload = Payload(timestamp=milliseconds(now))
        add_simple(payload, self.bd_seq, name="bdSeq")
        return Packet(self.topic("NDEATH"), payload.SerializeToString())

    def births(self, now: float) -> Iterator[Packet]:
        self._seq, self._alive, self.left_out = 0, set(), {}
        payload = Payload(timestamp=milliseconds(now))
        add_simple(payload, self.bd_seq, name="bdSeq")
        add_simple(payload, False, name=REBIRTH)
        for name in self.metrics:
            add_simple(payload, self._own(name), name=name, alias=self._own_aliases[name])
        yield self._packet(payload, "NBIRTH")
        for device in self._layout:
            yield from self._device_birth(device, now)
        yield from self._deaths(self._layout, now)

    def own_data(self, names: Iterable[str], now: float) -> Packet:
        payload = Payload(timestamp=milliseconds(now))
        for name in names:
            add_simple(payload, self._own(name), alias=self._own_aliases[name])
        return self._packet(payload, "NDATA")

    def live_data(self, device: str, changes: Frame, now: float) -> Iterator[Packet]:
        """Call once `latest` holds the whole frame that `changes` is part of."""
        if device in self._alive:
            yield from self._data(device, changes, now, historical=False)
            yield from self._deaths([device], now)
        elif not self._dead(device):
            yield from self._device_birth(device, now)

    def historical_data(self, frames: list[tuple[str, Frame]], now: float) -> Iterator[Packet]:
        """Hosts take no data from a dead device, so one comes to life for as long as it takes."""
        frames = [(device, frame) for device, frame in frames if device in self._layout]
        revived = sorted({device for device, _ in frames} - self._alive)
        for device in revived:
            yield from self._device_birth(device, now)
        for device, frame in frames:
            if device in self._alive:
                yield from self._data(device, frame, now, historical=True)
        yield from self._deaths(revived, now)

    def _own(self, name: str) -> int | str:
        """A text that the broker would not take is left empty, or the node could not be born."""
        value = self.metrics[name]
        too_long = (
            isinstance(value, str) and len(value.encode()) > self.largest_packet - _BESIDE_TEXT
        )
        return "" if too_long else value

    def _device_birth(self, device: str, now: float) -> Iterator[Packet]:
        if device in self.left_out:
            return
        frame = self.latest.get(device) or Frame(now, {})
        payload, time = Payload(timestamp=milliseconds(now)), milliseconds(frame.time)
        for name, unit in self._layout[device].items():
            reading = frame.readings.get(name, _UNREAD)
            metric = self._add(payload, self._aliases[device][name], time, reading)
            describe(metric, name, unit, self._descriptions.get((device, name), ""))
        if size := self._excessive(payload, "DBIRTH", device):
            self.left_out[device] = size
        else:
            self._alive.add(device)
            yield self._packet(payload, "DBIRTH", device)

    def _data(self, device: str, frame: Frame, now: float, historical: bool) -> Iterator[Packet]:
        payload, time = Payload(timestamp=milliseconds(now)), milliseconds(frame.time)
        aliases = self._aliases[device]
        for name, reading in frame.readings.items():
            if name in aliases:  # a stored frame may be older than the config
                metric = self._add(payload, aliases[name], time, reading)
                if historical:
                    metric.is_historical = True
        if len(frame.readings) < 2 or not self._excessive(payload, "DDATA", device):
            yield self._packet(payload, "DDATA", device)
            return
        readings = list(frame.readings.items())
        for half in (readings[::2], readings[1::2]):
            yield from self._data(device, Frame(frame.time, dict(half)), now, historical)

    def _excessive(self, payload: Message, verb: str, device: str) -> int:
        """The size of its packet if that is too large, else 0."""
        if self.largest_packet == LARGEST_PACKET:
            return 0
        payload.seq = self._seq
        size: int = packet_size(self.topic(verb, device)) + payload.ByteSize()
        return size if size > self.largest_packet else 0

    def _deaths(self, devices: Iterable[str], now: float) -> Iterator[Packet]:
        for device in filter(self._dead, filter(self._alive.__contains__, devices)):
            self._alive.discard(device)
            yield self._packet(Payload(timestamp=milliseconds(now)), "DDEATH", device)

    def _dead(self, device: str) -> bool:
        frame = self.latest.get(device)
        return frame is not None and all(  # a KPI has no raw value, and may outlast its inputs
            reading.raw != reading.raw and reading.status != "substituted"
            for reading in frame.readings.values()
        )

    def _add(self, payload: Message, alias: int, time: int, reading: Reading) -> Message:
        quality = self._quality.get(reading.status, QUALITY["good"])
        return add_reading(payload, alias, time, reading, quality)

    def _packet(self, payload: Message, verb: str, *device: str) -> Packet:
        payload.seq, self._seq = self._seq, (self._seq + 1) % 256
        return Packet(self.topic(verb, *device), payload.SerializeToString())


def asks_for_rebirth(command: bytes) -> bool:
    try:
        metrics = Payload.FromString(command).metrics
    except DecodeError:
        return False
    return any(metric.name == REBIRTH and metric.boolean_value for metric in metrics)


class _State(msgspec.Struct):
    online: bool
    timestamp: float


class PrimaryHost:
    """Follows the host's STATE through one connection. With no host named, it is always online."""

    def __init__(self, host_id: str | None) -> None:
        self.topic = host_id and f"{NAMESPACE}/STATE/{host_id}"
        self.online = host_id is None
        self._born = 0.0

    def hear(self, payload: bytes) -> None:
        try:
            state = msgspec.json.decode(payload, type=_State)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return
        if state.timestamp >= self._born:  # an earlier session's will can come after a new birth
            self.online = state.online
            self._born = state.timestamp if state.online else self._born
