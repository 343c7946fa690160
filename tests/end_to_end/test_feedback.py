"""A week's work on a running agent: the worklist, feedback on it, and taking that back."""

import csv
import json
import re

from tests.end_to_end.test_alarm_desk import alarms, python, validator
from tests.support.broker import until


def worklists(site):
    return site.subscriber.payloads("tagwarden/edge1/worklist/water")


def jobs(site):
    latest = worklists(site)[-1:]
    return [(e["tag"], e["action"]) for each in latest for e in each["entries"] if e["action"]]


async def worklist(site, *arguments):
    async with python("-m", "agent", "worklist", *arguments, "-c", site.config) as process:
        return (await process.communicate())[0].decode()


async def test_a_job_is_listed_answered_and_brought_back_after_a_restart(site):
    site.configure(mqtt="commands = true")
    described = 'f3 = { description = "=side stream",'
    site.config.write_text(site.config.read_text().replace("f3 = {", described))
    async with site.service():
        await site.frames(60)
        site.network.errors["f3"] = 15
        await until(lambda: jobs(site) == [("f3", "recalibrate")])
        await until(lambda: site.alarms()[-1:] and site.alarms()[-1]["kind"] == "sensor")
        raised = site.alarms()[-1]
        assert re.match(r"f3 \(=side stream\) .* above f5\.$", raised["message"])
        assert raised["evidence"]["peers"] == ["f5"]
        (retained,) = await site.retained("worklist/#")
        validator("worklist").validate(retained)
        assert re.search(r"1\. water f3 \(=side stream\): recalibrate", await worklist(site))

        await alarms(site, "plant-changed", "water", "f3", "--comment", "new bypass")
        await until(lambda: site.alarms("cleared") and not jobs(site))
        (cleared,) = site.alarms("cleared")
        assert cleared["message"] == "The plant really changed at f3."
        assert cleared["by"] and cleared["comment"] == "new bypass"

    async with site.service() as service:
        assert service.logbook.score().wrong == 1
        assert "was undone" in await alarms(site, "undo", "water")
        await until(lambda: len(site.alarms("raised")) == 2 and jobs(site))
        await worklist(site, "-o", site.folder / "work.csv")
        site.network.errors.clear()
        command = {"command": "recalibrated", "asset": "water", "tag": "f3", "error": 14.5}
        site.subscriber.client.publish("tagwarden/edge1/commands", json.dumps(command), qos=1)
        await until(lambda: len(site.alarms("cleared")) == 2 and not jobs(site))

    with (site.folder / "work.csv").open(newline="") as file:
        first, *rest = csv.DictReader(file)
    assert (first["tag"], first["description"], len(rest)) == ("f3", "'=side stream", 5)
    history = await alarms(site, "history", "--local")
    assert re.search(r"[+-]\d\d:\d\d  plant_changed .*new bypass\): The plant really", history)
    assert "with an error of +14.5 found" in history
    assert "Alarms confirmed: 1 of the 1 with feedback" in history


async def test_a_worklist_is_cut_to_the_brokers_limit_and_leaves_with_its_asset(site):
    site.configure(mqtt="max_packet_size = 1200")
    async with site.service():
        await until(lambda: worklists(site))
    cut = worklists(site)[0]
    assert cut["entries"] and cut["left_out"] == 6 - len(cut["entries"]) > 0
    site.configure(assets=["other"])
    async with site.service():
        await until(lambda: site.subscriber.payloads("tagwarden/edge1/worklist/other"))
    assert [each["asset"] for each in await site.retained("worklist/#")] == ["other"]
