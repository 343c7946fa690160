import asyncio
import socket
import ssl
import subprocess

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from agent.web.guard import MOST_CONNECTIONS
from agent.web.settings import WebSettings, web_problems
from connectors.secrets import Secret
from pipeline.errors import UserError
from pipeline.types import Fault, Status
from tests.support import free_port, program
from tests.support.page import StagedAgent
from tests.support.results import START, finding, spoil, steady

TAGS = ["water", "spray", "steam"]
TOKEN = "a-token-for-this-test"


def faulty_boiler(**settings):
    agent = StagedAgent({"boiler": TAGS}, **settings)
    results = steady(100, 3)
    spoil(results, slice(50, None), 2, 8)
    results.findings.append(finding(["steam"], START + 50))
    agent.publish("boiler", results)
    return agent


def order(agent, command="acknowledge"):
    return {"command": command, "asset": "boiler", "id": agent.alarms.alarms()[0].id}


async def ask(url, method="GET", **options):
    async with aiohttp.ClientSession() as session, session.request(method, url, **options) as reply:
        is_json = reply.content_type == "application/json"
        return reply.status, await (reply.json() if is_json else reply.text())


@pytest.fixture
def token(monkeypatch):
    monkeypatch.setenv("PAGE_TOKEN", TOKEN)
    return Secret(env="PAGE_TOKEN")


async def test_a_tag_comes_with_its_trend_span_and_peers():
    async with faulty_boiler().serving() as url:
        _, view = await ask(url + "api/tag?asset=boiler&tag=steam&seconds=60")
    reading, agreement = view["figure"]["panels"]
    assert reading["time"] == [START + second for second in range(39, 100)]
    assert reading["status"] == [Status.GOOD] * 11 + [Status.SUBSTITUTED] * 50
    assert [line["name"] for line in agreement["lines"]] == ["steam", "water", "spray"]
    assert view["figure"]["spans"] == [{"label": "bias", "start": START + 50, "end": None}]
    assert view["alarms"]["rows"][0]["commands"] == ["acknowledge", "shelve"]


async def test_sixty_thousand_tags_are_ranked_searched_and_sent_a_screenful_at_a_time():
    agent = StagedAgent({f"unit{a}": [f"FT{t:04}" for t in range(5000)] for a in range(12)})
    for asset in agent.assets:
        results = steady(1, 5000)
        if asset == "unit7":
            spoil(results, 0, 10, 8, Fault.SPIKE)
            spoil(results, 0, 4321, 8, Fault.DRIFT)
            results.status[0, 4999] = Status.BAD
        agent.publish(asset, results)

    async with agent.serving() as url:

        async def search(text):
            _, view = await ask(url + "api/overview", params={"search": text, "tags": 3})
            rows = view["sensors"]["rows"]
            return view["sensors"]["total"], [f"{row['asset']}/{row['tag']}" for row in rows]

        assert await search("") == (60_000, ["unit7/FT4999", "unit7/FT4321", "unit0/FT0000"])
        assert await search("ft0042 UNIT11") == (1, ["unit11/FT0042"])
        assert await search("drift") == (1, ["unit7/FT4321"])
        assert await search("(") == (0, [])


async def test_every_view_answers_before_the_first_frame():
    async with StagedAgent({"boiler": TAGS}).serving() as url:
        for view in ("status", "overview", "asset?asset=boiler", "tag?asset=boiler&tag=steam"):
            assert (await ask(f"{url}api/{view}"))[0] == 200


async def test_a_command_is_obeyed_once_and_signed():
    agent = faulty_boiler()
    async with agent.serving() as url:
        first, _ = await ask(url + "api/command", "POST", json=order(agent))
        second, why = await ask(url + "api/command", "POST", json=order(agent))
    (alarm,) = agent.alarms.alarms()
    assert (first, alarm.state, alarm.by) == (200, "acknowledged", "page, 127.0.0.1")
    assert second == 400 and "which is acknowledged" in why


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("api/tag?asset=boiler&tag=absent", None, 400),
        ("api/asset?asset=absent", None, 400),
        ("api/overview?tags=1000000", None, 400),
        ("api/tag?asset=boiler&tag=steam&seconds=nan", None, 400),
        ("api/command", b"{", 400),
        ("api/command", b" " * 100_000, 413),
        ("api/demo", b"{}", 404),
        ("static/..%2Fserver.py", None, 404),
    ],
    ids=range(8),
)
async def test_bad_requests_are_refused(path, body, status):
    options = {"method": "POST", "data": body, "headers": {"Content-Type": "application/json"}}
    async with faulty_boiler().serving() as url:
        assert (await ask(url + path, **(options if body else {})))[0] == status


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.test"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "elsewhere.test"},
        {"Host": "127.0.0.1.elsewhere.test"},
    ],
)
async def test_other_sites_can_neither_read_nor_act(headers):
    agent = faulty_boiler()
    async with agent.serving() as url:
        for path in ("api/overview", "metrics"):
            assert (await ask(url + path, headers=headers))[0] == 403
        assert (await ask(url + "api/command", "POST", json=order(agent), headers=headers))[
            0
        ] == 403
    assert agent.alarms.alarms()[0].state == "unacknowledged"


async def test_a_form_and_a_read_only_page_cannot_act():
    async with faulty_boiler().serving() as url:
        assert (await ask(url + "api/command", "POST", data="{}"))[0] == 415
    agent = faulty_boiler(read_only=True)
    async with agent.serving() as url:
        assert (await ask(url + "api/command", "POST", json=order(agent)))[0] == 403


async def test_a_token_guards_all_but_the_empty_page_and_healthz(token):
    agent = faulty_boiler(token=token)
    async with agent.serving() as url:
        for path in ("api/status", "api/overview", "metrics"):
            for given, status in (("", 401), ("Bearer wröng", 401), (f"Bearer {TOKEN}", 200)):
                assert (await ask(url + path, headers={"Authorization": given}))[0] == status
        assert (await ask(url + "api/command", "POST", json=order(agent)))[0] == 401
        assert await ask(url + "healthz") == (200, {"status": "ok"})
        assert (await ask(url))[0] == 200


def test_an_open_address_needs_a_long_token(token, monkeypatch):
    assert "needs a token" in web_problems(WebSettings(host="0.0.0.0"))[0]
    assert not web_problems(WebSettings(host="0.0.0.0", token=token))
    with pytest.raises(UserError, match="not loopback"):
        StagedAgent({}, host="0.0.0.0")
    monkeypatch.setenv("PAGE_TOKEN", "short")
    with pytest.raises(UserError, match="16 or more"):
        StagedAgent({}, token=token)


async def test_tls(tmp_path):
    certificate, key = tmp_path / "page.crt", tmp_path / "page.key"
    recipe = "req -x509 -newkey rsa:2048 -nodes -subj /CN=page -addext subjectAltName=IP:127.0.0.1"
    command = [program("openssl"), *recipe.split(), "-out", certificate, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    async with faulty_boiler(certificate=certificate, private_key=key).serving() as url:
        assert url.startswith("https://")
        trust = ssl.create_default_context(cafile=certificate)
        assert (await ask(url + "healthz", ssl=trust))[0] == 200
    with pytest.raises(UserError, match="its own key"):
        faulty_boiler(certificate=certificate, private_key=certificate)


async def test_a_port_in_use_is_explained():
    with socket.create_server(("127.0.0.1", 0)) as holder, pytest.raises(UserError, match="in use"):
        async with faulty_boiler(port=holder.getsockname()[1]).serving():
            pass


async def test_visitors_past_the_limit_are_turned_away_until_others_leave():
    port = free_port()
    async with faulty_boiler(port=port).serving() as url:
        idle = [await asyncio.open_connection("127.0.0.1", port) for _ in range(MOST_CONNECTIONS)]
        await asyncio.sleep(0.1)
        with pytest.raises(aiohttp.ClientConnectionError):
            await ask(url + "healthz")
        for reader, writer in idle:
            writer.write_eof()
            await reader.read()
            writer.close()
        assert (await ask(url + "healthz"))[0] == 200


async def test_healthz_fails_only_for_a_stall():
    agent = faulty_boiler()
    async with agent.serving() as url:
        agent.source_trouble = "refused"
        assert await ask(url + "healthz") == (200, {"status": "degraded"})
        agent.turning = False
        assert await ask(url + "healthz") == (503, {"status": "stalled"})


@pytest.mark.parametrize("per_tag", [False, True])
async def test_metrics_name_tags_only_when_asked(per_tag):
    async with faulty_boiler(tag_metrics=per_tag).serving() as url:
        _, text = await ask(url + "metrics")
    series = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert series["tagwarden_tags", "substituted"] == 1
    assert series["tagwarden_alarms", "medium", "unacknowledged"] == 1
    assert series["tagwarden_source_polls_total", "dcs"] == 7
    assert series["tagwarden_outbox_messages",] == 2
    assert ("steam" in text) == per_tag
