"""The files in recipes/, against what a running agent really says."""

import json
import re
import tomllib
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import aiohttp
from paho.mqtt.client import topic_matches_sub
from prometheus_client.parser import text_string_to_metric_families

from tests.end_to_end.test_alarm_desk import KPI
from tests.end_to_end.test_feedback import jobs
from tests.support import free_port
from tests.support.broker import until

RECIPES = Path(__file__).parents[2] / "recipes"


def telegraf_points(messages):
    """Its script keeps to what Starlark and Python share, so Python can run it."""
    recipe = tomllib.loads((RECIPES / "telegraf.conf").read_text())
    script = {
        "load": lambda *names: None,
        "json": SimpleNamespace(decode=json.loads),
        "time": SimpleNamespace(
            parse_time=lambda text: SimpleNamespace(
                unix_nano=int(datetime.fromisoformat(text).timestamp() * 1e9)
            )
        ),
        "Metric": lambda name: SimpleNamespace(name=name, tags={}, fields={}),
    }
    exec(recipe["processors"]["starlark"][0]["source"], script)
    for message in messages:
        filters = recipe["inputs"]["mqtt_consumer"][0]["topics"]
        if any(topic_matches_sub(each, message.topic) for each in filters):
            tags, fields = {"topic": message.topic}, {"value": message.payload.decode()}
            yield from script["apply"](SimpleNamespace(tags=tags, fields=fields)) or []


async def test_the_recipes_fit_the_real_messages_and_metrics(site):
    port = free_port()
    site.configure(KPI, f"[web]\nport = {port}\nvalue_metrics = true")
    site.config.write_text(site.config.read_text().replace("f3 = {", "f3 = { tolerance = 3,"))
    async with site.service(), aiohttp.ClientSession() as session:
        await site.frames(30)
        site.network.errors["f3"] = 15
        await until(lambda: jobs(site) == [("f3", "recalibrate")])
        async with session.get(f"http://127.0.0.1:{port}/metrics") as response:
            families = text_string_to_metric_families(await response.text())
    samples = [sample for family in families for sample in family.samples]
    of_f3 = {each.name: each.value for each in samples if each.labels.get("tag") == "f3"}
    assert 30 < of_f3["tagwarden_tag_value"] < 42 < of_f3["tagwarden_tag_raw"]
    labels = {each.name: {"instance", *each.labels} for each in samples}
    for name, selector in re.findall(
        r"(tagwarden_\w+)(?:\{(.*?)\})?", (RECIPES / "grafana.json").read_text()
    ):
        assert set(re.findall(r"(\w+)(?:=~|!=|=)", selector)) <= labels[name]

    points = list(telegraf_points(list(site.subscriber.messages)))
    kinds = {"tagwarden", "tagwarden_kpi", "tagwarden_alarm", "tagwarden_worklist"}
    assert {point.name for point in points} == kinds
    last = [point for point in points if point.name == "tagwarden" and point.tags["tag"] == "f3"][
        -1
    ]
    assert last.tags == {"agent": "edge1", "asset": "water", "tag": "f3"}
    assert last.fields["status"] == "substituted" and last.fields["raw"] > last.fields["value"]
    assert all(None not in point.fields.values() for point in points)
