import re
import signal
import socket

import psutil
import pytest

from agent.demo.options import parse_broker
from pipeline.errors import UserError
from tests.support.broker import Subscriber, any_broker, listening
from tests.support.demo import running_demo

pytestmark = pytest.mark.timeout(900)  # the first start compiles

STORY = ["Fault injected", "Alarm raised", "Replaced", "Meter repaired", "Alarm cleared"]
TIME_LAPSE = ["Slow drift", "Drift caught", "Corrected"]


async def test_the_tour_tells_what_was_published_and_leaves_nothing(tmp_path):
    async with running_demo(tmp_path) as demo:
        port = int(re.search(r"-p (\d+)", await demo.line_with("mosquitto_sub"))[1])
        with Subscriber(port) as subscriber:
            await demo.line_with("That was the tour")
        children = psutil.Process(demo.process.pid).children(recursive=True)
        demo.process.send_signal(signal.SIGINT)
        assert await demo.finish() == 0

    headlines = [line[14:30].strip() for line in demo.output.splitlines() if line[2:3] == ":"]
    told = [headline for headline in headlines if headline != "Diagnosis"]
    assert told == ["Heat balanced", *STORY, "Load change", "Left alone", *TIME_LAPSE], demo.output
    raw, value, truth = re.search(
        r"reads ([\d.]+), and ([\d.]+) ±.* truth is (\d+\.\d+)", demo.output
    ).groups()
    waters = [data["tags"]["water"] for data in subscriber.payloads("+/+/data/boiler_house")]
    assert (raw, value) in [(f"{one['raw']:.2f}", f"{one['value']:.2f}") for one in waters]
    assert abs(float(value) - float(truth)) < 1.5 < float(raw) - float(truth)
    means = re.search(r"averages (\S+) as read and (\S+) .* truth is (\d+\.\d)", demo.output)
    raw, value, truth = map(float, means.groups())
    assert abs(value - truth) < 2 and raw - truth == pytest.approx(20, abs=1)
    assert "\x1b" not in demo.output and "Traceback" not in demo.output
    assert not list(tmp_path.iterdir())
    assert not listening(port) and not any(child.is_running() for child in children)


async def test_it_draws_a_table_from_your_broker_stops_on_time_and_tidies_it(tmp_path):
    terminal = {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}
    with any_broker(tmp_path) as broker:
        options = ["--broker", f"127.0.0.1:{broker.port}", "--duration", "4", "--no-web"]
        with Subscriber(broker.port) as during:
            async with running_demo(tmp_path, *options, **terminal) as demo:
                assert await demo.finish() == 0
        with Subscriber(broker.port) as after:
            after.client.publish("tagwarden/last", b"1", qos=1)
            after.wait("tagwarden/last")
    assert during.payloads("+/+/data/crude_unit") and during.payloads("+/+/status")
    assert [message.topic for message in after.messages] == ["tagwarden/last"]
    assert "Published" in demo.output and "±" in demo.output
    assert "http://" not in demo.output


@pytest.mark.parametrize(
    ("option", "value", "cure"),
    [
        ("--duration", "0", "above 0"),
        ("--broker", "127.0.0.1:{port}", "can't be used"),
        ("--web-port", "{port}", "another --web-port"),
    ],
)
async def test_a_mistake_is_explained(tmp_path, option, value, cure):
    with socket.socket() as taken:  # bound but not listening, so it also refuses connections
        taken.bind(("127.0.0.1", 0))
        value = value.format(port=taken.getsockname()[1])
        async with running_demo(tmp_path, option, value) as demo:
            assert await demo.finish() == 2
    assert cure in demo.output and "Traceback" not in demo.output


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("broker.test", ("broker.test", 1883, False, None)),
        ("[::1]:1884", ("::1", 1884, False, None)),
        ("mqtts://edge%401@broker.test/", ("broker.test", 8883, True, "edge@1")),
    ],
)
def test_broker_addresses(text, expected):
    broker = parse_broker(text)
    assert (broker.host, broker.tcp_port, broker.tls, broker.username) == expected


@pytest.mark.parametrize("text", ["", "a:b", "a:0", "a:70000", "http://a", "[", "u:secret@a"])
def test_bad_broker_addresses(text):
    with pytest.raises(UserError) as refusal:
        parse_broker(text)
    assert "secret" not in str(refusal.value)
