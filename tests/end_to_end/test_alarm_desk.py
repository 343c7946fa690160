"""An operator and a consumer, as the docs describe them, against a running agent."""

import asyncio
import json
import re
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import jsonschema

from tests.support.broker import until

ROOT = Path(__file__).parents[2]
KPI = '[assets.water.kpis.split]\nexpression = "f2 / f1"\nhigh = 0.5\n'
SCHEMAS = {"alarms": "alarm", "notices": "notice", "commands": "command", "replies": "reply"}


@asynccontextmanager
async def python(*arguments):
    pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.STDOUT}
    process = await asyncio.create_subprocess_exec(
        sys.executable, *map(str, arguments), cwd=ROOT, **pipes
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.communicate()


async def alarms(site, *arguments, status=0):
    async with python("-m", "agent", "alarms", *arguments, "-c", site.config) as process:
        output = (await process.communicate())[0].decode()
    assert process.returncode == status, output
    return output


async def prints(process, pattern):
    lines = []
    async for line in process.stdout:
        if re.search(pattern, line.decode()):
            return
        lines.append(line)
    raise AssertionError(lines[-10:])


def validator(name):
    schema = json.loads((ROOT / "schemas" / f"{SCHEMAS.get(name, name)}.schema.json").read_text())
    return jsonschema.Draft202012Validator(schema)


async def test_an_operator_handles_a_fault_and_every_message_fits_its_schema(site):
    site.configure(KPI, mqtt="commands = true", period=0.05)
    broker = f"127.0.0.1:{site.broker.port}"
    async with (
        site.service(),
        python("-m", "agent", "alarms", "watch", "--broker", broker) as watch,
    ):
        await prints(watch, r"raised .*\[edge1\] water kpi-split-high")
        await site.frames(100)
        site.network.errors["f3"] = 15
        await prints(watch, r"raised .*f3")
        assert re.search(r"^! water .*unacknowledged", await alarms(site, "list", "water", "f3"))

        await alarms(site, "ack", "--all")
        await alarms(site, "shelve", "water", "f3", "--for", "8h", "--comment", "order 4711")
        await prints(watch, r"shelved .*until .*order 4711")
        standing = map(json.loads, (await alarms(site, "list", "water", "--json")).splitlines())
        assert sorted(event["state"] for event in standing) == ["acknowledged", "shelved"]
        assert "has no alarm" in await alarms(site, "unshelve", "water", "f9", status=2)

        await alarms(site, "out-of-service", "water", "f3")
        (*_, frame) = await site.frames(5)
        assert frame["tags"]["f3"]["ne107"] == "function_check"
        assert 0.55 < frame["kpis"]["split"] < 0.75

    past = map(json.loads, (await alarms(site, "history", "water", "f3", "--json")).splitlines())
    events = [event["event"] for event in past if event["event"] != "updated"]
    assert events[:4] == ["raised", "acknowledged", "shelved", "out_of_service"]
    kinds = {message.topic.split("/")[2] for message in site.subscriber.messages}
    assert kinds >= {"data", "alarms", "status", "commands", "replies"}
    for kind in kinds:
        payloads, check = site.subscriber.payloads(f"tagwarden/edge1/{kind}/#"), validator(kind)
        for payload in payloads[:: 1 + len(payloads) // 100]:
            check.validate(payload)


async def test_the_ten_line_consumer_works_and_commands_are_off_by_default(site):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/consume.md").read_text(), re.DOTALL)[1]
    assert len(code.splitlines()) <= 10
    site.configure(KPI, period=0.05)
    async with site.service():
        await until(site.alarms)
        async with python("-u", "-c", code, "127.0.0.1", site.broker.port) as consumer:
            await prints(consumer, "^ALARM raised water split is")
            await prints(consumer, r"Z f1 \d+\.\d+ ± ")
        assert "commands = true" in await alarms(site, "ack", "--all", status=2)
    assert "offline" in await alarms(site)
