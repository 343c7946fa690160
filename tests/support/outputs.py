"""As much of a running agent as Sparkplug and the OPC UA server need."""

import asyncio
import time
from types import SimpleNamespace

from agent.alarms.book import AlarmBook
from agent.kpis.calculator import Kpis
from agent.kpis.settings import KpiSettings
from connectors.mqtt.settings import MqttSettings
from pipeline.spec import AssetSpec, TagSpec
from tests.support.verdicts import results


def small_agent(folder, port=1, tags=("water", "steam/2"), **mqtt):
    """One asset with a KPI, under a name that needs escaping."""
    spec = AssetSpec(tags={tag: TagSpec(unit="t/h", description="feed") for tag in tags})
    kpis = Kpis({"twice": KpiSettings(expression=f"2 * '{tags[0]}'")}, tags)
    return SimpleNamespace(
        name="edge1",
        state_dir=folder,
        mqtt=MqttSettings(port=port, **mqtt),
        assets={"boiler #1": SimpleNamespace(spec=spec, kpis=kpis)},
        alarms=AlarmBook(),
    )


def feed(output, agent, second, values, **arrays):
    frame = results([values], [second], **{name: [row] for name, row in arrays.items()})
    output.frame("boiler #1", 0, frame, agent.assets["boiler #1"].kpis.process(frame).values)


async def until(condition, timeout=90):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.02)
    return found
