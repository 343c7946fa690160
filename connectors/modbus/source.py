"""A Modbus link as a source. Silent devices are tried between polls, so the rest stay on time."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from typing import get_args

from msgspec.structs import replace

from connectors.modbus.device import Device, Poll
from connectors.modbus.framing import Reply
from connectors.modbus.plan import Member
from connectors.modbus.settings import ModbusAddress, ModbusSettings, Order
from connectors.modbus.wire import GATEWAY_HOLD, Wire
from connectors.source import Probe, Sink
from connectors.tasks import running
from pipeline.errors import UserError
from pipeline.types import Quality

MISSES_TO_REPORT = 3  # one lost reply is ordinary on a serial line
SHORTEST_KNOCK = 0.03
KNOCK_SHARE = 0.05  # of the time, at most, for which knocks may hold up a gateway's other devices
LONGEST_REST = 60.0
PROBE_KNOCKS = 3
ORDERS: tuple[Order, ...] = get_args(Order)


class ModbusSource:
    def __init__(self, settings: ModbusSettings, addresses: Sequence[ModbusAddress]) -> None:
        self._settings, self._addresses = settings, addresses
        self._devices = _devices(settings, addresses)
        self._wire = Wire(settings, self._overhear)
        self._reported: dict[int | str, str] = {}
        self._next_knock = 0.0
        shared = len(self._devices) > 1 and not settings.serial
        self.patience = settings.timeout * (1 + GATEWAY_HOLD * shared)

    async def run(self, sink: Sink) -> None:
        with closing(self._wire):
            while True:
                await self._wait_for_tick(sink)
                self._report(await self._poll(Poll.blank(len(self._addresses))), sink)

    async def probe(self) -> list[Probe]:
        """Every address is read in all four orders, which costs no further request."""
        variants = [replace(a, order=order) for a in self._addresses for order in ORDERS]
        devices = self._devices = _devices(self._settings, variants)
        with closing(self._wire):
            poll = await self._poll(Poll.blank(len(variants)))
            for device in devices.values():
                await self._search(device, poll)
        if (poll.quality == Quality.OFFLINE).all() and variants:
            raise UserError(_why_lost(devices))
        probes = []
        for tag, address in enumerate(self._addresses):
            first = tag * len(ORDERS)
            own = first + ORDERS.index(address.order)
            device = devices[_device_of(address, self._settings)]
            quality = Quality(poll.quality[own])
            remarks = (
                device.absence if quality == Quality.OFFLINE else poll.reasons.get(own),
                _other_orders(address, poll.values[first : first + len(ORDERS)].tolist()),
            )
            where, value = f"device {device.number} {address}", float(poll.values[own])
            probes.append(Probe(where, value, quality, "; ".join(filter(None, remarks))))
        return probes

    async def _search(self, device: Device, poll: Poll) -> None:
        """Go on for as long as it leads somewhere: the device may only be ignoring an address."""
        while 0 < device.misses <= PROBE_KNOCKS:
            for _ in range(PROBE_KNOCKS):
                if device.silent:
                    await device.knock(self._wire)
            if device.silent:
                return
            await device.read(self._wire, poll)

    async def _poll(self, poll: Poll) -> Poll:
        self._wire.held_up = 0.0
        for device in self._devices.values():
            await device.read(self._wire, poll)
        if held_up := self._wire.held_up:
            self._next_knock = time.monotonic() + min(held_up / KNOCK_SHARE, LONGEST_REST)
        return poll

    async def _wait_for_tick(self, sink: Sink) -> None:
        silent = [device for device in self._devices.values() if device.silent]
        due = [device for device in self._devices.values() if device.knock_due]
        if len(silent) < len(self._devices) and time.monotonic() < self._next_knock:
            # One lost reply is no reason to keep a device waiting.
            due = [device for device in due if device.silent and device.misses == 1]
        if not due:
            await sink.tick()
        elif len(silent) == len(self._devices):
            await self._knock(due)
            if all(device.silent for device in silent):
                self._wire.close()  # the connection itself may be what died
            await sink.tick()
        else:
            async with running(self._knock(due)) as knocking:
                # A link with no time to spare must still let a device back in.
                await asyncio.wait(knocking, timeout=self._settings.pause + SHORTEST_KNOCK)
                await sink.tick()

    async def _knock(self, devices: list[Device]) -> None:
        for device in sorted(devices, key=lambda device: device.last_knock):
            await device.knock(self._wire)

    def _overhear(self, reply: Reply) -> None:
        if device := self._devices.get(reply.device):
            device.overhear(reply)

    def _report(self, poll: Poll, sink: Sink) -> None:
        if self._devices and (poll.quality == Quality.OFFLINE).all():
            if any(device.misses > 1 for device in self._devices.values()):
                sink.lost(_why_lost(self._devices))
            return
        problems: dict[int | str, str] = dict(poll.reasons)
        for device in self._devices.values():
            if device.absence and device.misses >= MISSES_TO_REPORT:
                problems[f"device {device.number}"] = device.absence
        for key in problems.keys() | self._reported.keys():
            if problems.get(key) != self._reported.get(key):
                sink.problem(key, problems.get(key))
        self._reported = problems
        sink.deliver(poll.values, poll.quality)


def _why_lost(devices: dict[int, Device]) -> str:
    absences = dict.fromkeys(device.absence for device in devices.values() if device.absence)
    return "; ".join(list(absences)[:3])


def _device_of(address: ModbusAddress, settings: ModbusSettings) -> int:
    return settings.device if address.device is None else address.device


def _devices(settings: ModbusSettings, addresses: Sequence[ModbusAddress]) -> dict[int, Device]:
    members: dict[int, list[Member]] = defaultdict(list)
    for tag, address in enumerate(addresses):
        if address.enron is None and settings.enron:
            address = replace(address, enron=True)
        members[_device_of(address, settings)].append((tag, address))
    return {number: Device(number, own, settings) for number, own in members.items()}


def _other_orders(address: ModbusAddress, values: list[float]) -> str:
    """All four readings, if the configured one looks absurd and another does not."""

    def plausible(value: float) -> bool:
        smallest = 1e-6 if "float" in address.type else 0
        size = abs((value - address.offset) / address.scale)
        return math.isfinite(size) and (size == 0 or smallest <= size <= 1e7)

    if plausible(values[ORDERS.index(address.order)]) or not any(map(plausible, values)):
        return ""
    readings = ", ".join(
        f"{order} {value:.6g}" for order, value in zip(ORDERS, values, strict=True)
    )
    return f"this looks absurd, so check `order`: {readings}"
