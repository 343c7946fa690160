import pytest
from asyncua.ua import StatusCodes

from agent.service import watch
from tests.end_to_end.conftest import FLOWS
from tests.support.broker import until


def raised(site):
    return [(each["kind"], each["tags"]) for each in site.alarms("raised", "+")]


async def test_a_lost_input_is_substituted_and_a_manual_value_is_not_called_frozen(site):
    async with site.service():
        await site.frames(100)
        site.network.fixed["f5"] = 36.0, StatusCodes.GoodLocalOverride
        site.network.fixed["f2"] = 64.0, StatusCodes.UncertainNoCommunicationLastUsableValue
        await until(lambda: raised(site))
        tags = (await site.frames(40))[-1]["tags"]
    assert (tags["f2"]["status"], tags["f2"].get("raw")) == ("substituted", None)
    assert (tags["f5"]["value"], tags["f5"].get("fault")) == (36, None)
    assert raised(site) == [("sensor", ["f2"])]


@pytest.mark.parametrize("report", [{"state": 1}, {"level": 100}], ids=["failed", "degraded"])
async def test_an_ailing_server_whose_values_stand_still_is_one_alarm(site, monkeypatch, report):
    monkeypatch.setattr(watch, "SOURCE_DELAY", 0.1)
    async with site.service():
        await site.frames(60)
        site.network.plant.report(**report)
        site.network.fixed = {name: (flow, 0) for name, flow in FLOWS.items()}
        await until(lambda: raised(site))
        tags = (await site.frames(30))[-1]["tags"]
    assert raised(site) == [("source", [])]
    assert {tag["status"] for tag in tags.values()} <= {"bad", "suspect"}
