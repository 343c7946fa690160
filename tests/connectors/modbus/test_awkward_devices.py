import asyncio
import itertools
import struct
from contextlib import asynccontextmanager, suppress
from math import nan

import numpy as np
import pytest
from pymodbus.constants import ExcCodes

from connectors.modbus import device as device_module
from connectors.modbus.settings import ASCII, ASCII_OVER_TCP, RTU_OVER_TCP, TCP, ModbusSettings
from connectors.modbus.settings import ModbusAddress as At
from connectors.protocols import open_source
from pipeline.types import Quality
from tests.support.modbus import asked, device, serve, words
from tests.support.recorder import recording

EIGHT = [At(holding=number) for number in range(8)]


@asynccontextmanager
async def gateway(answer, **keys):
    """Serves one request at a time. `answer(unit, start, count)` gives data, a code or None."""

    async def talk(reader, writer):
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                number, _, _, unit, function, *span = struct.unpack(
                    ">HHHBBHH", await reader.readexactly(12)
                )
                if (data := await answer(unit, *span)) is None:
                    continue
                refused = isinstance(data, int)
                body = bytes([function | 0x80, data] if refused else [function, len(data), *data])
                writer.write(struct.pack(">HHHB", number, 0, len(body) + 1, unit) + body)
        writer.close()

    async with await asyncio.start_server(talk, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        yield ModbusSettings(url=f"modbus+tcp://127.0.0.1:{port}", **keys)


def ignoring(address, scheme):
    def covers(request):
        start, count = struct.unpack_from(">HH", request, 8 if scheme == TCP else 2)
        return start <= address < start + count

    return covers


@pytest.mark.parametrize(("scheme", "wrong"), [(TCP, 0), (RTU_OVER_TCP, 1), (RTU_OVER_TCP, 7)])
async def test_an_ignored_address_spoils_only_its_tag_until_it_answers(scheme, wrong, monkeypatch):
    monkeypatch.setattr(device_module, "IGNORED_RETRY", 0.05)
    expected = [nan if number == wrong else number for number in range(8)]
    async with serve(device({0: list(range(9))}), scheme=scheme, timeout=0.08) as (settings, relay):
        relay.swallow = ignoring(wrong, scheme)
        async with recording(settings, EIGHT, period=0.01) as sink:
            await sink.until(lambda: "not for this address" in sink.problems.get(wrong, ""))
            assert (await sink.reads(*expected)).quality[wrong] == Quality.BAD
            await sink.next(12)  # through some new tries
            await sink.reads(*expected)
            relay.swallow = lambda _: False
            await sink.reads(*range(8))
            await sink.until(lambda: asked(relay, scheme)[-1] == (1, 3, 0, 8))
    values = np.array([delivery.values for delivery in sink.deliveries])
    assert ((values == range(8)) | np.isnan(values)).all()


async def test_the_probe_names_an_address_that_is_ignored_behind_a_gateway():
    async def answer(unit, start, count):
        span = range(start, start + count)
        return 11 if 3 in span else struct.pack(f">{count}H", *span)

    async with gateway(answer) as settings:
        probes = await open_source(settings, EIGHT, None, 1).probe()
    np.testing.assert_array_equal([each.value for each in probes], [0, 1, 2, nan, 4, 5, 6, 7])
    assert "not for this address" in probes[3].remark


@pytest.mark.parametrize(
    "codes",
    [
        itertools.cycle([None, None, ExcCodes.DEVICE_BUSY]),
        itertools.chain([None, ExcCodes.DEVICE_FAILURE], itertools.repeat(None)),
    ],
    ids=["busy", "one failure"],
)
async def test_a_passing_exception_costs_no_reading_and_no_split(codes):
    async def action(*_):
        return next(codes)

    plc = device({0: [1, 2], 100: [3, 4], 200: [5, 6]}, action=action)
    addresses = [At(holding=start + step) for start in (0, 100, 200) for step in (0, 1)]
    async with (
        serve(plc, timeout=20) as (settings, relay),
        recording(settings, addresses, period=0.01) as sink,
    ):
        await sink.next(6)
    assert {tuple(delivery.values) for delivery in sink.deliveries} == {(1, 2, 3, 4, 5, 6)}
    assert {count for *_, count in asked(relay)} == {2}


async def test_a_split_after_failures_is_undone(monkeypatch):
    monkeypatch.setattr(device_module, "REFUSAL_RETRY", 0.05)
    failures = [ExcCodes.DEVICE_FAILURE] * 2

    async def action(*_):
        return failures.pop() if failures else None

    async with (
        serve(device({0: list(range(8))}, action=action)) as (settings, relay),
        recording(settings, EIGHT, period=0.01) as sink,
    ):
        await sink.reads(*range(8))
        assert (1, 3, 0, 4) in asked(relay)
        await sink.until(lambda: asked(relay)[-1] == (1, 3, 0, 8))


@pytest.mark.parametrize("verdict", [11, None], ids=["says so", "says nothing"])
async def test_a_gateway_that_waits_long_for_one_unit_gets_no_other_blamed(verdict):
    tries = []

    async def answer(unit, start, count):
        if unit != 2:
            return struct.pack(">H", 10 * unit)
        tries.append(start)
        await asyncio.sleep(0.45)
        return verdict

    addresses = [At(holding=0, device=unit) for unit in (1, 2, 3)]
    async with (
        gateway(answer, timeout=0.3) as settings,
        recording(settings, addresses, period=0.01) as sink,
    ):
        await sink.until(lambda: len(tries) > 1)
        await sink.next(10)
    assert {(each.values[0], each.values[2]) for each in sink.deliveries} == {(10, 30)}
    assert (list(sink.problems), sink.losses) == (["device 2"], [])


@pytest.mark.parametrize("scheme", [ASCII, ASCII_OVER_TCP])
async def test_ascii_is_read_past_noise_an_echo_and_a_wrong_sum(scheme):
    plc = device({0: words("f", 2.5), 9: [7]}, coils=[False, True] * 8)
    addresses = [At(holding=0, type="float32"), At(holding=9), At(coil=1), At(holding=50)]
    async with serve(plc, scheme=scheme) as (settings, relay):
        forged = b":0103020063FF\r\n"
        relay.alter = lambda reply: b"\xff:0" + relay.requests[-1] + forged + reply
        async with recording(settings, addresses) as sink:
            await sink.reads(2.5, 7, 1, nan)
    assert relay.requests[0] == b":010100010001FC\r\n"
    assert "illegal address" in sink.problems[3]


async def test_enron_registers_hold_32_bits_each():
    requests = []

    async def answer(unit, start, count):
        requests.append((start, count))
        form = {3: "h", 5: "i", 7: "f"}[start // 1000]
        return struct.pack(f">{count}{form}", *(-n for n in range(start, start + count)))

    addresses = [At(holding=3001, type="int16"), At(holding=5002, type="int32")]
    addresses += [At(holding=number, type="float32") for number in range(7001, 7071)]
    async with gateway(answer, enron=True) as settings:
        probes = await open_source(settings, addresses, None, 1).probe()
    assert [probe.value for probe in probes] == [-address.holding for address in addresses]
    assert requests == [(3001, 1), (5002, 1), (7001, 62), (7063, 8)]
