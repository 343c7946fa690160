import asyncio
import time
import uuid
from datetime import UTC, datetime, timedelta
from math import inf, nan

import numpy as np
import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.ua.ua_binary import nodeid_from_binary

from connectors.opcua import directory, session, subscription
from connectors.opcua.nodes import NodeName
from connectors.opcua.settings import OpcUaAddress
from connectors.protocols import open_source
from pipeline.errors import UserError
from pipeline.types import Quality
from tests.support import free_port
from tests.support.opcua import URI, nodes, serve, unsecured
from tests.support.recorder import Recorder, recording
from tests.support.relay import Relay

pytestmark = pytest.mark.asyncio(loop_scope="module")
both_modes = pytest.mark.parametrize("mode", ["poll", "subscribe"])
GOOD, UNCERTAIN, BAD = Quality.GOOD, Quality.UNCERTAIN, Quality.BAD
MANY = [f"T{number}" for number in range(250)]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared_plant():
    async with serve(namespaces=(URI, "urn:other")) as plant:
        for number, name in enumerate(MANY):
            await plant.add(name, float(number))
        yield plant


@pytest.fixture
def plant(shared_plant, monkeypatch):
    monkeypatch.setattr(subscription, "AUDIT_INTERVAL", 0.2)
    monkeypatch.setattr(directory, "RETRY", 0.1)
    shared_plant.reset()
    return shared_plant


async def test_a_source_that_is_down_at_start_joins_later_and_holds_up_no_other(plant):
    relay = Relay(plant.port)
    async with (
        recording(unsecured(relay.port), nodes("T1")) as late,
        recording(unsecured(plant.port), nodes("T2")) as other,
    ):
        await late.loses("refuses connections")
        await other.reads(2)
        async with relay:
            await late.reads(1)
    assert not other.losses


@both_modes
@pytest.mark.filterwarnings("ignore:coroutine .*datachange_callback")  # a slip in the server
async def test_nodes_that_come_late_or_are_made_again_recover(plant, mode):
    name = f"late-{mode}"
    async with recording(unsecured(plant.port, mode=mode), nodes("T1", name)) as sink:
        assert list((await sink.reads(1, nan)).quality) == [GOOD, BAD]
        assert "BadNodeIdUnknown" in sink.problems[1]
        for value in (5.0, 6.0):
            await plant.add(name, value)
            await sink.reads(1, value)
            assert not sink.problems
            await sink.next(6)
            await plant.set(name, value + 10)
            await sink.reads(1, value + 10)
            await plant.delete(name)
            await sink.reads(1, nan)
    assert not sink.losses


async def test_a_subscription_that_the_server_forgets_is_mended(plant):
    await plant.add("forgotten", 1.0)
    attribute = plant.server.iserver.aspace[plant.node_id("forgotten")].attributes[13]
    async with recording(unsecured(plant.port, mode="subscribe"), nodes("forgotten")) as sink:
        await sink.until(lambda: attribute.datachange_callbacks)
        attribute.datachange_callbacks[next(iter(attribute.datachange_callbacks))] = ignore
        await plant.set("forgotten", 2.0)
        await sink.reads(2)


async def ignore(*_):
    pass


@both_modes
async def test_swallowed_traffic_is_one_loss_and_old_values_never_look_live(
    plant, mode, monkeypatch
):
    monkeypatch.setattr(session, "PARTING", 0.1)
    async with (
        Relay(plant.port) as relay,
        recording(unsecured(relay.port, mode=mode, timeout=0.7), nodes("T1")) as sink,
    ):
        await sink.next(3)
        relay.swallow = lambda _: True
        before, start, losses = len(sink.deliveries), time.monotonic(), len(sink.losses)
        await sink.loses("no answer in 0.7 s")
        assert time.monotonic() - start < 3
        assert len(sink.deliveries) <= before + 2  # those already on their way
        relay.swallow = lambda _: False
        await sink.reads(1)
        assert len(sink.losses) == losses + 1


async def test_refused_sessions_are_retried_singly_with_backoff(plant):
    plant.full, idle = True, plant.sessions
    async with recording(unsecured(plant.port), nodes("T1")) as sink:
        await sink.loses("BadTooManySessions")
        start, most = time.monotonic(), 0
        while len(plant.logins) < 4:
            most = max(most, plant.sessions - idle)
            await asyncio.sleep(0.002)
        assert time.monotonic() - start > 0.6
        assert most <= 1
        plant.full = False
        await sink.reads(1)


async def test_twenty_reloads_hold_one_session_and_leave_none(plant):
    idle = plant.sessions
    for reload in range(20):
        async with recording(unsecured(plant.port), nodes("T1"), period=0.01) as sink:
            if reload % 2:
                await sink.next()
                assert plant.sessions == idle + 1
            else:  # stopped at some point of the handshake
                await asyncio.sleep(0.0005 * reload)
        assert plant.sessions == idle


async def test_slow_replies_do_not_break_the_link(plant):
    async with Relay(plant.port) as relay, recording(unsecured(relay.port), nodes("T1")) as sink:
        await sink.next()
        relay.delay = lambda _: 1.5
        await sink.next()
        relay.delay = lambda _: 0
        await sink.next(2)
    assert (sink.losses, relay.connections) == ([], 1)


def refuse(results):
    if len(results) > 100:
        raise ServiceError(ua.StatusCodes.BadTooManyOperations)
    return results


def fail_the_excess(results):
    excess = ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadTooManyOperations))
    return results[:100] + [excess] * len(results[100:])


@pytest.mark.parametrize("limit", [refuse, fail_the_excess, lambda results: results[:100]])
async def test_a_read_limit_that_is_not_advertised_is_found_once(plant, limit):
    plant.on_read = limit
    async with recording(unsecured(plant.port), nodes(*MANY)) as sink:
        await sink.reads(*range(250))
        plant.read_sizes.clear()
        await sink.reads(*range(250))
    assert 50 < max(plant.read_sizes) <= 100
    assert not sink.losses


async def test_a_server_that_hangs_up_on_a_large_request_is_asked_for_less(plant):
    def hang_up_on_many(request):
        if int.from_bytes(request[4:8], "little") > 4000:
            raise ConnectionError

    async with Relay(plant.port) as relay:
        relay.swallow = hang_up_on_many
        async with recording(unsecured(relay.port), nodes(*MANY)) as sink:
            await sink.reads(*range(250))
        probes = await open_source(unsecured(relay.port), nodes(*MANY), None, 1).probe()
    assert [probe.value for probe in probes] == list(range(250))


async def test_a_stop_is_never_lost_whichever_step_it_meets(plant):
    for port in (plant.port, free_port()):
        for steps in range(12):
            source = open_source(unsecured(port), nodes("T1"), None, 1)
            task = asyncio.create_task(source.run(Recorder(1)))
            for _ in range(steps):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task], timeout=10)
            assert task.cancelled()


async def test_an_advertised_read_limit_is_never_passed(plant):
    limit = plant.server.get_node(
        ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
    )
    await limit.write_value(ua.Variant(100, ua.VariantType.UInt32))
    async with recording(unsecured(plant.port), nodes(*MANY)) as sink:
        await sink.reads(*range(250))
    await limit.write_value(ua.Variant(10_000, ua.VariantType.UInt32))
    assert plant.read_sizes[:3] == [100, 100, 50]


async def test_a_restart_that_swaps_namespaces_and_advertises_another_address(plant):
    decoy = Relay(plant.port)
    elsewhere = f"opc.tcp://127.0.0.1:{decoy.port}"
    async with (
        decoy,
        serve(namespaces=("urn:other",), advertised=elsewhere) as restarted,
        Relay(plant.port) as relay,
        recording(unsecured(relay.port), nodes("T7")) as sink,
    ):
        await restarted.server.nodes.objects.add_variable(plant.node_id("T7"), "impostor", -1.0)
        await sink.reads(7)
        await relay.stop()
        relay.target = restarted.port
        await relay.start()
        await sink.reads(nan)
        assert sink.problems == {0: f"the server has no namespace {URI}"}
        restarted.namespace = await restarted.server.register_namespace(URI)
        await restarted.add("T7", 77.0)
        await sink.reads(77)
    assert restarted.namespace != plant.namespace
    assert all(delivery.values[0] != -1 for delivery in sink.deliveries)
    assert decoy.connections == 0


async def test_awkward_ids_name_the_exact_node(plant):
    ids = ["A", "A;s=B", '"DB1"."x[0]"', "Kessel Süd/+#", " padded ", "ns=3;i=4", 1001, b"\0\xff"]
    ids.append(uuid.UUID(int=7))
    for number, identifier in enumerate(ids):
        await plant.add(identifier, float(number))
    for namespace in (URI, plant.namespace):
        addresses = [OpcUaAddress(node=str(NodeName(namespace, each))) for each in ids]
        async with recording(unsecured(plant.port), addresses) as sink:
            await sink.reads(*range(len(ids)))


@both_modes
async def test_status_is_judged_by_its_severity_bits(plant, mode):
    codes = [0x00000400, 0x00300000, 0x40000000, 0x40940600, 0x808C0000, 0x80000100, 0xC0000000]
    names = [f"status-{mode}-{code}" for code in codes]
    for name, code in zip(names, codes, strict=True):
        await plant.add(name, 0.0)
        await plant.set(name, 5.0, code)
    async with recording(unsecured(plant.port, mode=mode), nodes(*names)) as sink:
        delivery = await sink.reads(5, 5, 5, 5, nan, nan, nan)
    assert list(delivery.quality) == [GOOD, GOOD, UNCERTAIN, UNCERTAIN, BAD, BAD, BAD]
    assert "BadSensorFailure" in sink.problems[4]


@both_modes
async def test_only_the_tag_that_is_no_number_is_bad(plant, mode):
    odd = {
        "structure": ua.Range(0.0, 1.0),
        "array of 3": [1.0, 2.0, 3.0],
        "String": "12.5",
        "no finite number": None,
        "finite": inf,
        "DateTime": datetime.now(UTC),
    }
    for reason, value in odd.items():
        await plant.add(f"{mode} {reason}", value)
    await plant.add(f"{mode} flag", True)
    await plant.add(f"{mode} count", -7, ua.VariantType.Int16)
    addresses = nodes("T1", *(f"{mode} {name}" for name in [*odd, "flag", "count"]), "T2")
    array = addresses[2].node
    addresses += [OpcUaAddress(node=array, index=2), OpcUaAddress(node=array, index=3)]
    addresses.append(OpcUaAddress(node=addresses[0].node, index=0))
    async with recording(unsecured(plant.port, mode=mode), addresses) as sink:
        await sink.reads(1, *[nan] * 6, 1, -7, 2, 3, nan, nan)
        await sink.next(3)
        await plant.set(f"{mode} array of 3", [4.0, 5.0, 6.0])
        await sink.reads(1, *[nan] * 6, 1, -7, 2, 6, nan, nan)
    for tag, reason in {**dict(enumerate(odd, 1)), 11: "index 3", 12: "not an array"}.items():
        assert reason in sink.problems[tag]
    assert len(sink.problems) == 8


async def test_a_value_that_cannot_be_decoded_spoils_only_its_tag(plant):
    await plant.add("broken", 0.0)
    await plant.set("broken", ua.ExtensionObject(ua.NodeId(886), b"short"))  # 886 is a Range
    async with recording(unsecured(plant.port), nodes("T1", "T2", "broken", "T3")) as sink:
        await sink.reads(1, 2, nan, 3)
    assert "BadDecodingError" in sink.problems[2]


async def test_source_times_pass_through_and_never_cost_a_value(plant):
    times = [None, datetime(1601, 1, 1, tzinfo=UTC), datetime(2000, 1, 1, tzinfo=UTC)]
    times.append(datetime.now(UTC) + timedelta(days=1))
    names = [f"time{number}" for number in range(4)]
    for name, moment in zip(names, times, strict=True):
        await plant.add(name, 0.0)
        await plant.set(name, 1.0, time=moment)
    async with recording(unsecured(plant.port), nodes(*names)) as sink:
        delivery = await sink.reads(1, 1, 1, 1)
    expected = [nan, nan, times[2].timestamp(), times[3].timestamp()]
    np.testing.assert_allclose(delivery.times, expected, rtol=0, atol=1e-3)


async def test_a_subscribed_value_that_never_changes_stays_good(plant, monkeypatch):
    monkeypatch.setattr(subscription, "AUDIT_INTERVAL", 60)
    async with recording(unsecured(plant.port, mode="subscribe"), nodes(*MANY)) as sink:
        await sink.next(3)
        plant.read_sizes.clear()
        delivery = await sink.next(8)
    assert list(delivery.values) == list(range(250))
    assert not delivery.quality.any()
    assert not plant.read_sizes


async def test_slow_keep_alives_leave_no_gap(plant, monkeypatch):
    service = plant.server.iserver.subscription_service
    create = service.create_subscription

    def grant_slowly(parameters, *arguments, **keywords):
        parameters.RequestedMaxKeepAliveCount = 10_000
        return create(parameters, *arguments, **keywords)

    monkeypatch.setattr(service, "create_subscription", grant_slowly)
    async with recording(unsecured(plant.port, mode="subscribe"), nodes("T1")) as sink:
        await sink.next(8)
    assert not sink.losses


async def test_a_server_without_subscriptions_is_polled(plant, monkeypatch):
    async def unsupported(*_, **__):
        raise ServiceError(ua.StatusCodes.BadTooManySubscriptions)

    monkeypatch.setattr(
        plant.server.iserver.subscription_service, "create_subscription", unsupported
    )
    async with recording(unsecured(plant.port, mode="subscribe"), nodes("T1")) as sink:
        await sink.next(3)
    assert not sink.losses


@both_modes
async def test_nothing_but_reads_is_ever_sent(plant, mode):
    async with Relay(plant.port) as relay:
        settings = unsecured(relay.port, mode=mode)
        async with recording(settings, nodes("T1", "absent")) as sink:
            await sink.next(8)
        await open_source(settings, nodes("T1"), None, 1).probe()
    stream, services = b"".join(relay.requests), set()
    while stream:
        if stream.startswith(b"MSG"):
            name = ua.ObjectIdNames[nodeid_from_binary(Buffer(stream, 24)).Identifier]
            services.add(name.removesuffix("Request_Encoding_DefaultBinary"))
        stream = stream[int.from_bytes(stream[4:8], "little") :]
    expected = {"GetEndpoints", "CreateSession", "ActivateSession", "Read", "CloseSession"}
    if mode == "subscribe":
        expected |= {"CreateSubscription", "CreateMonitoredItems", "Publish"}
    assert services == expected


async def test_probe_reads_once_or_says_why_not(plant):
    good, bad = await open_source(unsecured(plant.port), nodes("T3", "nope"), None, 1).probe()
    assert good == (f"nsu={URI};s=T3", 3.0, GOOD, "")
    assert bad.quality == BAD
    assert "BadNodeIdUnknown" in bad.remark
    with pytest.raises(UserError, match="refuses connections"):
        await open_source(unsecured(free_port()), nodes("T3"), None, 1).probe()


@pytest.mark.parametrize("junk", [b"HTTP/1.1 400 Bad Request\r\n\r\n", b"ACKF\x09\0\0\0\0"])
async def test_a_peer_that_speaks_something_else_is_a_plain_error(plant, junk):
    async with Relay(plant.port) as relay:
        relay.alter = lambda _: junk
        with pytest.raises(UserError, match=f"127.0.0.1:{relay.port}"):
            await open_source(unsecured(relay.port, timeout=0.3), nodes("T3"), None, 1).probe()
