import asyncio
from math import nan

import numpy as np
import pytest
from pymodbus.constants import ExcCodes

from connectors.modbus import device as device_module
from connectors.modbus.settings import RTU, RTU_OVER_TCP, TCP, ModbusSettings
from connectors.modbus.settings import ModbusAddress as At
from connectors.protocols import open_source
from pipeline.errors import UserError
from pipeline.types import Quality
from tests.support.modbus import asked, device, serve, words
from tests.support.recorder import recording

every_link = pytest.mark.parametrize("scheme", [TCP, RTU, RTU_OVER_TCP])
VOLTS = float(np.float32(229.01))
LAYOUTS = {
    "ABCD": [0x4365, 0x028F],
    "CDAB": [0x028F, 0x4365],
    "BADC": [0x6543, 0x8F02],
    "DCBA": [0x8F02, 0x6543],
}


async def probe(settings, *addresses):
    return await open_source(settings, addresses, None, 1).probe()


@every_link
async def test_every_table_and_byte_order_with_nothing_but_reads(scheme):
    holding = {2 * i: run for i, run in enumerate(LAYOUTS.values())}
    plc = device(
        holding,
        inputs={5: words("hHq", -1234, 0b100, -(2**40))},
        coils=[False] * 9 + [True] * 7,
        discretes=[True] + [False] * 15,
    )
    addresses = [At(holding=2 * i, type="float32", order=order) for i, order in enumerate(LAYOUTS)]
    addresses += [At(input=5, type="int16", scale=0.5, offset=10), At(input=7, type="int64")]
    addresses += [At(input=6, bit=2), At(input=6, bit=1), At(coil=8), At(coil=9), At(discrete=0)]
    async with (
        serve(plc, scheme=scheme) as (settings, relay),
        recording(settings, addresses) as sink,
    ):
        delivery = await sink.reads(*[VOLTS] * 4, -607, -(2**40), 1, 0, 0, 1, 1)
    assert not delivery.quality.any()
    assert set(asked(relay, scheme)) == {(1, 1, 8, 2), (1, 2, 0, 1), (1, 3, 0, 8), (1, 4, 5, 6)}


async def test_sentinels_and_nan_are_bad():
    plc = device({0: words("hffh", -32768, -999.9, nan, 5)})
    addresses = [
        At(holding=0, type="int16", sentinels=(-32768,), scale=0.1),
        At(holding=0, type="int16", sentinels=(0x8000,)),
        At(holding=1, type="float32", sentinels=(-999.9,)),
        At(holding=3, type="float32"),
        At(holding=5, type="int16", sentinels=(-32768,)),
    ]
    async with serve(plc) as (settings, _), recording(settings, addresses) as sink:
        delivery = await sink.reads(nan, nan, nan, nan, 5)
    assert list(delivery.quality) == [Quality.BAD] * 4 + [Quality.GOOD]
    assert set(sink.problems) == {0, 1, 2, 3}


@pytest.mark.parametrize("order", ["CDAB", "BADC", "DCBA"])
async def test_probe_shows_all_four_orders_for_an_absurd_value(order):
    async with serve(device({10: LAYOUTS[order]})) as (settings, _):
        wrong, right = await probe(
            settings, At(holding=10, type="float32"), At(holding=10, type="float32", order=order)
        )
    assert f"{order} 229.01" in wrong.remark
    assert all(name in wrong.remark for name in LAYOUTS)
    assert right == (f"device 1 holding 10 (0x000A) float32 {order}", VOLTS, Quality.GOOD, "")


@every_link
async def test_a_refused_block_is_split_and_the_split_remembered(scheme):
    addresses = [At(holding=number) for number in (11174, 11176, 11177)]
    async with (
        serve(device({11174: [4], 11176: [6, 7]}), scheme=scheme) as (settings, relay),
        recording(settings, addresses) as sink,
    ):
        await sink.next(3)
        await sink.reads(4, 6, 7)
    requests = [request[2:] for request in asked(relay, scheme)]
    assert requests[0] == (11174, 4)
    assert set(requests[1:]) == {(11174, 1), (11176, 2)}
    assert not sink.problems


async def test_one_wrong_address_among_twenty():
    plc = device({0: list(range(12)), 13: list(range(13, 20))})
    addresses = [At(holding=number) for number in range(20)]
    async with serve(plc) as (settings, _), recording(settings, addresses) as sink:
        await sink.reads(*range(12), nan, *range(13, 20))
    assert list(sink.problems) == [12]
    assert "illegal address" in sink.problems[12]


async def test_splits_do_not_outlive_a_spell_of_refusing_everything(monkeypatch):
    monkeypatch.setattr(device_module, "REFUSAL_RETRY", 0.1)
    refusal = ExcCodes.ILLEGAL_ADDRESS

    async def action(*_):
        return refusal

    async with (
        serve(device({0: [1, 2, 3, 4]}, action=action)) as (settings, relay),
        recording(settings, [At(holding=number) for number in range(4)]) as sink,
    ):
        await sink.reads(nan, nan, nan, nan)
        refusal = None
        await sink.reads(1, 2, 3, 4)
        await sink.next(2)
    assert asked(relay)[-1] == (1, 3, 0, 4)
    assert not sink.problems


async def test_two_hundred_floats_with_gaps_take_few_requests():
    plc = device({0: [word for n in range(200) for word in [*words("f", n), 0]]})
    addresses = [At(holding=3 * n, type="float32") for n in range(200)]
    async with serve(plc) as (settings, relay):
        assert [each.value for each in await probe(settings, *addresses)] == list(range(200))
    assert [count for *_, count in asked(relay)] == [125, 125, 125, 125, 95]


@every_link
@pytest.mark.parametrize("lateness", [0.13, 0.35])
async def test_a_late_reply_is_never_filed_under_another_tag(scheme, lateness):
    plc = device({0: [11, 0], 100: [22, 0], 200: [33, 0]})
    addresses = [At(holding=number) for number in (0, 100, 200)]
    async with (
        serve(plc, scheme=scheme, timeout=0.1) as (settings, relay),
        recording(settings, addresses, period=0.02) as sink,
    ):
        await sink.reads(11, 22, 33)
        delays = [lateness]
        relay.delay = lambda reply: delays.pop() if delays and b"\x02\x00\x16" in reply else 0
        await sink.until(lambda: not delays)
        await sink.next(3)
        await sink.reads(11, 22, 33)
    values = np.array([delivery.values for delivery in sink.deliveries])
    assert np.isnan(values).any()
    assert ((values == [11, 22, 33]) | np.isnan(values)).all()


async def test_a_device_that_is_off_costs_little_and_is_read_once_it_is_on(monkeypatch):
    loop, attempts = asyncio.get_running_loop(), []
    connect = loop.create_connection
    monkeypatch.setattr(
        loop, "create_connection", lambda *a, **k: attempts.append(a) or connect(*a, **k)
    )
    async with serve(device({0: [7]})) as (settings, relay):
        await relay.stop()
        async with recording(settings, [At(holding=0)], period=0.01) as sink:
            await sink.loses("refuses connections")
            await asyncio.sleep(0.6)
            assert 2 <= len(attempts) <= 7
            await relay.start()
            await sink.reads(7)


@pytest.mark.parametrize("scheme", [TCP, RTU_OVER_TCP])
async def test_a_device_that_hangs_up_after_each_reply_gives_every_reading(scheme):
    async with serve(device({0: [1], 100: [2], 200: [3]}), scheme=scheme) as (settings, relay):
        relay.hang_up_after_reply = True
        async with recording(settings, [At(holding=n) for n in (0, 100, 200)]) as sink:
            await sink.next(5)
    assert all(list(delivery.values) == [1, 2, 3] for delivery in sink.deliveries)
    assert not sink.losses


@every_link
async def test_swallowed_traffic_is_one_loss(scheme):
    async with (
        serve(device({0: [1, 2]}), scheme=scheme, timeout=0.15) as (settings, relay),
        recording(settings, [At(holding=0)]) as sink,
    ):
        await sink.reads(1)
        relay.swallow = lambda _: True
        await sink.loses("device 1 gave no answer")
        relay.swallow = lambda _: False
        await sink.reads(1)
    assert len(sink.losses) == 1


@every_link
async def test_one_silent_device_leaves_the_other_two_on_time(scheme):
    plcs = [device({0: [10 * number, 0]}, number) for number in (1, 2, 3)]
    addresses = [At(holding=0, device=number) for number in (1, 2, 3)]
    async with serve(*plcs, scheme=scheme, timeout=0.6) as (settings, relay):
        relay.swallow = lambda request: request[6 if scheme == TCP else 0] == 2
        async with recording(settings, addresses) as sink:
            delivery = await sink.reads(10, nan, 30)
            await sink.next(10)
            assert np.diff([each.at for each in sink.deliveries]).max() < settings.timeout
            assert list(delivery.quality) == [Quality.GOOD, Quality.OFFLINE, Quality.GOOD]
            assert list(sink.problems) == ["device 2"]
            relay.swallow = lambda _: False
            await sink.reads(10, 20, 30)
    assert not sink.problems
    assert not sink.losses


async def test_a_gateway_reports_its_missing_device():
    async def action(*_):
        return ExcCodes.GATEWAY_NO_RESPONSE

    async with serve(device({0: [1]}), device({0: [2]}, 2, action=action)) as (settings, _):
        there, gone = await probe(settings, At(holding=0), At(holding=0, device=2))
    assert (there.value, gone.quality) == (1, Quality.OFFLINE)
    assert gone.remark == "device 2 does not answer the gateway"


async def test_noise_and_an_echo_on_a_serial_line_are_passed_over():
    async with serve(device({0: [5]}), scheme=RTU) as (settings, relay):
        relay.alter = lambda reply: b"\xff\x01\x03" + relay.requests[-1] + reply + b"\0"
        async with recording(settings, [At(holding=0)]) as sink:
            await sink.next(3)
    assert [delivery.values[0] for delivery in sink.deliveries[:3]] == [5, 5, 5]


async def test_the_wrong_scheme_or_port_is_explained(tmp_path):
    async with serve(device({0: [5]}), timeout=0.2) as (settings, relay):
        relay.alter = lambda reply: reply[6:] + b"\x12\x34"
        with pytest.raises(UserError, match=r"use modbus\+rtu\+tcp"):
            await probe(settings, At(holding=0))
    with pytest.raises(UserError, match=r"cannot open .*ttyNone"):
        await probe(ModbusSettings(url=f"modbus+rtu://{tmp_path}/ttyNone"), At(holding=0))
