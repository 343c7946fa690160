import asyncio
import math
from datetime import datetime

import numpy as np
import pytest

from agent.payloads import DataEncoder
from pipeline.engine import Pipeline
from pipeline.types import Block
from sim_plant.live import LivePlants
from sim_plant.plants import PLANTS
from sim_plant.simulation import Simulation
from tests.support.broker import until


async def test_the_simulator_reaches_a_subscriber_over_both_protocols(site):
    simulations = [Simulation(PLANTS[name], seed=3) for name in ("boiler_house", "crude_unit")]
    async with LivePlants(simulations, speed=0) as live:
        site.config.write_text(
            f"[agent]\nperiod = 0.05\n[mqtt]\nport = {site.broker.port}\n"
            + live.config(over_modbus=["crude_unit", "boiler_house.steam"])
        )
        agent = site.launch()
        await site.frames(1, "crude_unit")
        errors = []
        for _ in range(10):
            await live.step()
            for name, simulation in live.simulations.items():
                row, tags = live.latest[name], simulation.plant.tags

                def shown(name=name, row=row, tags=tags):
                    last = site.data(name)[-1:] and site.data(name)[-1]["tags"]
                    raw = last and [last[tag.name].get("raw") for tag in tags]
                    return raw == pytest.approx(row.readings[0].tolist(), rel=1e-6) and last

                results = await until(shown)
                errors += [
                    (results[tag.name]["value"] - truth) / tag.sigma
                    for tag, truth in zip(tags, row.truth[0], strict=True)
                    if tag.sigma
                ]
        assert await agent.end() == 0
    assert np.sqrt(np.mean(np.square(errors))) < 1.3
    seqs = [frame["seq"] for frame in site.data("crude_unit")]
    assert seqs == list(range(1, len(seqs) + 1))
    assert await site.retained("status") == [{"online": False, "agent": "edge1"}]


async def test_a_biased_meter_is_named_replaced_and_released(site, network):
    site.configure(period=0.01)
    async with site.service():
        await site.frames(300)
        assert site.alarms() == []
        network.errors["f2"] = 8
        frames = await site.frames(150)
        (raised,) = site.alarms("raised")
        assert (raised["kind"], raised["tags"]) == ("sensor", ["f2"])
        assert [alarm["id"] for alarm in await site.retained("alarms/water/+")] == [raised["id"]]
        results = [frame["tags"]["f2"] for frame in frames]
        assert np.mean([abs(result["value"] - 64) for result in results]) < 1
        assert results[-1]["status"] == "substituted"
        assert results[-1]["raw"] == pytest.approx(72, abs=5)
        network.errors.clear()
        (cleared,) = await until(lambda: site.alarms("cleared"))
        assert cleared["id"] == raised["id"]
        assert "good" in [frame["tags"]["f2"]["status"] for frame in await site.frames(5)]
        assert await site.retained("alarms/water/+") == []
        assert len(site.alarms("raised")) == 1


async def test_replay_gives_what_was_published_live(site, network, blocks):
    site.configure(period=0.005)
    async with site.service() as service:
        for errors, count in [({}, 300), ({"f3": 9}, 60), ({"f1": math.nan}, 20), ({}, 60)]:
            network.errors = errors
            await site.frames(count)
    await until(lambda: len(site.data()) == len(blocks))
    pipeline = Pipeline(service.assets["water"].spec, "water")
    results = pipeline.process(Block(*map(np.concatenate, zip(*blocks, strict=True))))
    encoder = DataEncoder(pipeline.tags)
    live = [m.payload for m in site.subscriber.messages if m.topic.endswith("data/water")]
    assert live == [encoder.encode(row + 1, results, row=row) for row in range(len(blocks))]
    raised = [finding.key for finding in results.findings if finding.change == "raised"]
    assert [alarm["id"] for alarm in site.alarms("raised")] == raised != []
    published = [datetime.fromisoformat(frame["time"]).timestamp() for frame in site.data()]
    assert published == results.time.tolist()


async def test_refits_are_done_between_frames(site, monkeypatch):
    slices, work = [], Pipeline.work
    monkeypatch.setattr(Pipeline, "work", lambda self: slices.append(work(self)) or slices[-1])
    site.configure(period=0.04)
    async with site.service():
        await until(lambda: any(slices))  # a loaded machine may have no idle time for the first


async def test_nan_and_infinity_leave_strict_json_and_a_sound_filter(site, network):
    async with site.service():
        await site.frames(50)
        network.errors = {"f1": math.nan, "f2": math.inf, "f3": -math.inf, "f4": 1e308}
        poisoned = (await site.frames(15))[-1]["tags"]
        assert [poisoned[tag].get("raw") for tag in ("f1", "f2", "f3")] == [None] * 3
        network.errors = {}
        await until(
            lambda: all(
                result["status"] in ("good", "unchecked") and 0 < result["uncertainty"] < 10
                for result in site.data()[-1]["tags"].values()
            )
        )


async def test_odd_names_get_valid_and_distinct_topics(site):
    site.configure(assets=["a/b", "a+b", "a#b", "Kühler 1"])
    async with site.service():
        for level in ("a%2Fb", "a%2Bb", "a%23b", "Kühler 1"):
            await site.frames(1, level)
    assert len(list((site.folder / "state" / "assets").iterdir())) == 4


async def test_an_output_sees_the_frames_and_alarms_that_the_broker_does(site):
    class Recorder:
        def __init__(self):
            self.seqs, self.events = [], []

        def frame(self, asset, seq, results, kpis):
            self.seqs.append(seq)

        def alarm(self, event):
            self.events.append(event.id)

        async def run(self):
            await asyncio.Event().wait()

    site.configure('[assets.water.kpis.split]\nexpression = "f2 / f1"\nhigh = 0.5')
    async with site.service(recorder := Recorder()):
        assert (await site.frames(1))[0]["kpis"]["split"] == pytest.approx(0.64, abs=0.1)
        (alarm,) = await until(lambda: site.alarms("raised"))
    await until(lambda: [frame["seq"] for frame in site.data()] == recorder.seqs)
    assert alarm["id"] in recorder.events


async def test_report_by_exception_leaves_no_gap_in_seq(site):
    site.configure("[report_by_exception]\ndeadband_percent = 50\nheartbeat = 1")
    async with site.service() as service:
        await until(lambda: service.health().frames > 100)
    seqs = [frame["seq"] for frame in site.data()]
    assert seqs == list(range(1, len(seqs) + 1))
    assert 1 < len(seqs) < 60
