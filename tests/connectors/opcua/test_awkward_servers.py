import asyncio
import struct
import time
from math import nan

import numpy as np
import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.common.structures104 import new_enum, new_struct, new_struct_field
from asyncua.common.utils import ServiceError
from msgspec.structs import replace

from connectors.opcua import directory, lanes, session, subscription
from connectors.opcua.history import open_archives
from connectors.opcua.settings import OpcUaAddress as At
from connectors.protocols import open_source
from connectors.source import NoHistory
from pipeline.errors import UserError
from pipeline.types import Quality
from tests.support.opcua import answer_out_of_turn, moment, nodes, serve, unsecured
from tests.support.recorder import recording
from tests.support.relay import Relay

pytestmark = pytest.mark.asyncio(loop_scope="module")
both_modes = pytest.mark.parametrize("mode", ["poll", "subscribe"])
MANY = [f"T{number}" for number in range(60)]
NOON = 1_700_000_000.0


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def servers():
    async with serve() as one, serve() as other:
        for number, name in enumerate(MANY):
            await one.add(name, float(number))
        await other.add("T1", -1.0)
        yield one, other


@pytest.fixture
def plant(servers, monkeypatch):
    monkeypatch.setattr(directory, "RETRY", 0.05)
    monkeypatch.setattr(directory, "SEARCH_SHARE", 1)
    monkeypatch.setattr(session, "PARTING", 0.1)
    for server in servers:
        server.reset()
        server.report()
    return servers[0]


async def test_a_lost_input_is_bad_and_a_manual_value_is_held(plant):
    codes = ["UncertainNoCommunicationLastUsableValue", "UncertainLastUsableValue"]
    codes.append("GoodLocalOverride")
    for code in codes:
        await plant.add(code, 0.0)
        await plant.set(code, 5.0, getattr(ua.StatusCodes, code) | 0x400)
    async with recording(unsecured(plant.port), nodes(*codes)) as sink:
        delivery = await sink.reads(nan, nan, 5)
    assert list(delivery.quality) == [Quality.BAD, Quality.BAD, Quality.HELD]
    assert [reason.partition(":")[0] for reason in sink.problems.values()] == codes[:2]


@both_modes
async def test_a_server_that_says_it_is_out_of_order_is_lost(plant, mode):
    async with recording(unsecured(plant.port, mode=mode), nodes("T1")) as sink:
        for report, words in [({"state": 1}, "state Failed"), ({"level": 0}, "in maintenance")]:
            await sink.reads(1)
            plant.report(**report)
            await sink.loses(words)
            plant.report()
    assert len(sink.losses) == 2


async def test_a_lone_server_that_never_set_its_level_is_read(plant):
    plant.report(level=0)
    async with recording(unsecured(plant.port), nodes("T1")) as sink:
        assert (await sink.next(3)).quality[0] == Quality.GOOD


@pytest.mark.parametrize("delay", [0.3, None], ids=["slow", "dead"])
async def test_one_slow_device_makes_only_its_own_tags_late(plant, monkeypatch, delay):
    monkeypatch.setattr(lanes, "SHORTEST_LATE", 0.1)
    slow = [b"T5", b"T7"]
    answer_out_of_turn(monkeypatch, lambda body: delay if any(n in body for n in slow) else 0)
    late = Quality.HELD if delay else Quality.OFFLINE
    expected = [late if number in (5, 7) else Quality.GOOD for number in range(8)]
    async with recording(unsecured(plant.port, timeout=0.8), nodes(*MANY[:8]), period=0.02) as sink:
        await sink.until(lambda: [list(d.quality) for d in sink.deliveries[-5:]] == [expected] * 5)
        await sink.until(lambda: list(sink.problems) == ([] if delay else ["some nodes"]))
        slow.clear()
        await sink.until(lambda: plant.read_sizes[-3:] == [8] * 3)
        await sink.reads(*range(8))
    assert not sink.problems
    values = np.array([delivery.values for delivery in sink.deliveries])
    assert ((values == range(8)) | np.isnan(values)).all()


async def test_a_server_that_is_slow_in_all_it_does_is_not_searched(plant, monkeypatch):
    monkeypatch.setattr(lanes, "SHORTEST_LATE", 0.05)
    plant.on_read = lambda results: time.sleep(0.06) or results
    settings = unsecured(plant.port, max_per_read=4)
    async with recording(settings, nodes(*MANY[:8]), period=0.02) as sink:
        await sink.next(5)
    assert set(plant.read_sizes) == {4}


async def test_a_subscription_outlives_reads_that_a_dead_device_holds_up(plant, monkeypatch):
    monkeypatch.setattr(subscription, "AUDIT_INTERVAL", 0.05)
    answer_out_of_turn(monkeypatch, lambda body: None if b"T5" in body else 0)
    settings = unsecured(plant.port, mode="subscribe", timeout=0.5)
    async with recording(settings, nodes("T1", "T5")) as sink:
        await sink.reads(1, 5)
    assert not sink.problems


async def test_a_reply_too_large_is_remembered_and_reported(plant, caplog):
    def refuse(results):
        if len(results) > 20:
            raise ServiceError(ua.StatusCodes.BadResponseTooLarge)
        return results

    plant.on_read = refuse
    async with Relay(plant.port) as relay, recording(unsecured(relay.port), nodes(*MANY)) as sink:
        await sink.reads(*range(60))
        plant.read_sizes.clear()
        await relay.stop()
        await relay.start()
        await sink.until(lambda: sink.losses)
        await sink.reads(*range(60))
    assert max(plant.read_sizes) == 15
    assert caplog.text.count("BadResponseTooLarge, so a read takes 15 nodes") == 1


@pytest.mark.parametrize("words", ["monitors only 3 nodes", "samples some nodes only every 60 s"])
async def test_what_the_server_will_not_monitor_in_time_is_polled(
    plant, monkeypatch, caplog, words
):
    monkeypatch.setattr(subscription, "AUDIT_INTERVAL", 0.05)
    service, asked = plant.server.iserver.subscription_service, []
    create = service.create_monitored_items

    async def grudgingly(parameters):
        asked.extend(parameters.ItemsToCreate)
        del (taken := replace_items(parameters)).ItemsToCreate[3 if "monitors" in words else 6 :]
        results = await create(taken)
        for result in results[3:]:
            result.RevisedSamplingInterval = 60_000.0
        refusal = ua.MonitoredItemCreateResult(
            ua.StatusCode(ua.StatusCodes.BadTooManyMonitoredItems)
        )
        return results + [refusal] * (len(parameters.ItemsToCreate) - len(results))

    def replace_items(parameters):
        return ua.CreateMonitoredItemsParameters(
            parameters.SubscriptionId, parameters.TimestampsToReturn, list(parameters.ItemsToCreate)
        )

    monkeypatch.setattr(service, "create_monitored_items", grudgingly)
    async with recording(unsecured(plant.port, mode="subscribe"), nodes(*MANY[:6])) as sink:
        await sink.until(lambda: words in caplog.text)
        plant.read_sizes.clear()
        await sink.next(6)
        await sink.reads(*range(6))
    assert plant.read_sizes.count(3) >= 6
    assert (len(asked), caplog.text.count(words)) == (6, 1)


@both_modes
@pytest.mark.filterwarnings("ignore:coroutine .*datachange_callback")  # a slip in the server
async def test_a_path_is_followed_anew_when_a_download_swaps_the_ids(plant, mode):
    objects, folder = plant.server.nodes.objects, None

    async def download(*variables):
        nonlocal folder
        if folder:
            await plant.server.delete_nodes([folder], recursive=True)
        folder = await objects.add_folder(plant.namespace, f"PLC/{mode}")
        for number, (name, value) in enumerate(variables, 9000 + 10 * len(mode)):
            await folder.add_variable(plant.node_id(number), f"{plant.namespace}:{name}", value)

    await download(("a", 1.0), ("b", 2.0))
    addresses = [At(path=f"PLC&/{mode}/{name}") for name in "abc"]
    async with recording(unsecured(plant.port, mode=mode), addresses) as sink:
        await sink.reads(1, 2, nan)
        assert sink.problems == {2: f"PLC&/{mode} has no nodes named c"}
        await download(("c", 3.0), ("a", 1.0), ("b", 2.0))
        await sink.reads(1, 2, 3)
    values = np.array([delivery.values for delivery in sink.deliveries])
    assert ((values == [1, 2, 3]) | np.isnan(values)).all()
    assert not (sink.losses or sink.problems)


async def test_fields_of_a_structure_also_after_a_download_reorders_them(plant):
    server, index, kinds = plant.server, plant.namespace, ua.VariantType
    mode = await new_enum(server, index, "Mode", ["Off", "On"])
    zone, _ = await new_struct(server, index, "Zone", [new_struct_field("PV", kinds.Float)])
    fields = [
        new_struct_field("Name", kinds.String),
        new_struct_field("Spare", kinds.Double, optional=True),
        new_struct_field("Mode", mode),
        new_struct_field("Zones", zone, array=True),
        new_struct_field("Low", kinds.Double),
        new_struct_field("High", kinds.Double),
    ]
    oven, (encoding,) = await new_struct(server, index, "Oven", fields)
    await server.nodes.objects.add_variable(
        plant.node_id("oven"), "oven", None, datatype=oven.nodeid
    )
    await plant.add("range", ua.Range(1.0, 9.0))

    async def load(*last_two):
        body = struct.pack("<Ii2siiffdd", 0, 2, b"ab", 1, 2, 1.5, 2.5, *last_two)
        await plant.set("oven", ua.ExtensionObject(encoding.nodeid, body))

    await load(10, 20)
    (oven_at, range_at), names = nodes("oven", "range"), ["Mode", "Zones[1].PV", "Low", "Spare"]
    addresses = [replace(oven_at, field=name) for name in names] + [replace(range_at, field="High")]
    async with recording(unsecured(plant.port), addresses) as sink:
        await sink.reads(1, 2.5, 10, nan, 9)
        assert "its fields are Name, Mode, Zones, Low, High" in sink.problems[3]
        definition = await oven.read_data_type_definition()
        definition.Fields[-2:] = definition.Fields[:-3:-1]
        await oven.write_data_type_definition(definition)
        await load(21, 11)
        await sink.reads(1, 2.5, 11, nan, 9)
    assert {delivery.values[2] for delivery in sink.deliveries} == {10, 11}


@pytest.mark.parametrize("fault", ["cut", "swallowed", "failed", "degraded"])
async def test_a_spare_takes_over_within_three_ticks_and_the_lost_one_is_named(
    servers, plant, fault
):
    async with Relay(plant.port) as relay:
        settings = unsecured(relay.port, redundant_urls=(servers[1].url,), timeout=1.5)
        servers[1].report(level=100)
        async with recording(settings, nodes("T1"), period=0.7, tick=0.05) as sink:
            await sink.reads(1)
            servers[1].report()
            await sink.next(3)
            assert sink.deliveries[-1].values[0] == 1
            ticks = sink.ticks
            relay.swallow = lambda _: fault == "swallowed"
            plant.report(state=int(fault == "failed"), level=100 if fault == "degraded" else 255)
            if fault == "cut":
                await relay.stop()
            await sink.until(lambda: sink.deliveries[-1].values[0] == -1)
            assert (
                min(d.tick for d in sink.deliveries if d.values[0] == -1 and d.tick > ticks)
                <= ticks + 3
            )
            lost = [] if fault == "degraded" else [f"server {settings.url}"]
            await sink.until(lambda: list(sink.problems) == lost)
            relay.swallow = lambda _: False
            plant.report()
            if fault == "cut":
                await relay.start()
            await sink.until(lambda: not sink.problems)
            await sink.reads(-1)
    assert not sink.losses


async def test_a_redundant_source_is_lost_only_with_all_its_servers(servers, plant):
    settings = unsecured(plant.port, redundant_urls=(servers[1].url,))
    servers[1].report(level=1)
    with pytest.raises(UserError, match=f"{servers[1].url}.*without data"):
        await open_source(settings, nodes("T1"), None, 1).probe()
    async with recording(settings, nodes("T1")) as sink:
        await sink.reads(1)
        plant.report(state=1)
        assert "without data" in await sink.loses("state Failed")
        servers[1].report()
        await sink.reads(-1)


def logged(name, start, end):
    """T1 counts half seconds, is bad for one, and is off for twenty. T2 last changed long ago."""
    counts = [count for count in range(200) if not 100 <= count < 140]
    samples = {
        "T1": [(NOON + n / 2, float(n), 0x808C0000 if n == 20 else 0) for n in counts],
        "T2": [(NOON - 90_000, 6.0, 0), (NOON - 80_000, 7.0, 0)],
    }
    return [sample for sample in samples.get(name, ()) if start <= sample[0] <= end]


async def rows_of(plant, seconds=NOON + 0.2):
    async with open_archives(unsecured(plant.port), None) as archive_of:
        return await (await archive_of(nodes("T1", "T2", "T3"))).rows(seconds + np.arange(100.0))


@pytest.mark.parametrize("server", ["plain", "pages", "cuts short", "one node", "clock ahead"])
async def test_history_becomes_rows_however_it_is_served(plant, monkeypatch, server):
    plant.keep_history(logged, page=7 if server == "pages" else 10_000)
    manager, behind = plant.server.iserver.history_manager, 3600 * (server == "clock ahead")
    if server == "cuts short":
        monkeypatch.setattr("connectors.opcua.history.MOST_VALUES", 30)
    elif server == "one node":
        read = manager.read_history

        async def one_at_a_time(parameters):
            if len(parameters.NodesToRead) > 1:
                raise ServiceError(ua.StatusCodes.BadTooManyOperations)
            return await read(parameters)

        monkeypatch.setattr(manager, "read_history", one_at_a_time)
    elif behind:
        clock, delays = session.Session.clock, [0.6]

        async def ahead(self):
            theirs = await clock(self) + behind
            await asyncio.sleep(delays.pop() if delays else 0)  # the first reply is slow
            return theirs

        monkeypatch.setattr(session.Session, "clock", ahead)
    block = await rows_of(plant, NOON + 0.25 - behind)
    seconds = [*range(54), *range(70, 100)]
    assert list(block.time - (NOON + 0.25 - behind)) == seconds
    expected = [nan if second == 10 else min(2 * second, 99) for second in seconds[:54]]
    expected += [2 * second for second in seconds[54:]]
    np.testing.assert_array_equal(block.values, [[each, 7, nan] for each in expected])
    assert list(block.quality[[9, 10, 52], 0]) == [Quality.GOOD, Quality.BAD, Quality.HELD]


async def test_bounds_are_used_and_continuation_points_given_back(plant, monkeypatch):
    released = []

    async def by_the_book(parameters):
        details = parameters.HistoryReadDetails
        if parameters.ReleaseContinuationPoints:
            released.extend(each.ContinuationPoint for each in parameters.NodesToRead)
            return []
        if details.StartTime > details.EndTime:
            older = ua.DataValue(ua.Variant(3.0), SourceTimestamp=moment(NOON - 50))
            data = ua.HistoryData([older])
            return [ua.HistoryReadResult(ContinuationPoint=b"more", HistoryData=data)]
        absent = ua.StatusCode(ua.StatusCodes.BadBoundNotFound)
        bounds = [ua.DataValue(ua.Variant(n), SourceTimestamp=moment(NOON + n)) for n in (-1, 500)]
        none = [ua.DataValue(StatusCode=absent, SourceTimestamp=details.StartTime)]
        refusal = ua.HistoryReadResult(ua.StatusCode(ua.StatusCodes.BadHistoryOperationUnsupported))
        return [
            *(ua.HistoryReadResult(HistoryData=ua.HistoryData(d)) for d in (bounds, none)),
            refusal,
        ]

    monkeypatch.setattr(plant.server.iserver.history_manager, "read_history", by_the_book)
    np.testing.assert_array_equal((await rows_of(plant)).values, [[-1, 3, nan]] * 3)
    assert released == [b"more"]


async def test_a_server_with_no_history_says_so(plant, monkeypatch):
    async def unsupported(_):
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)

    monkeypatch.setattr(plant.server.iserver.history_manager, "read_history", unsupported)
    with pytest.raises(NoHistory, match="BadServiceUnsupported"):
        await rows_of(plant)
