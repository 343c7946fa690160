import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from agent.demo.controls import Controls
from agent.demo.screen import Screen
from sim_plant.simulation import Simulation, simulate


async def test_a_slow_drift_adds_one_sigma_in_five_minutes():
    boiler, app = Simulation("boiler_house"), web.Application()
    app.add_routes(Controls({"boiler_house": boiler}, Screen()).routes)
    async with TestClient(TestServer(app)) as client:
        assert "slow_drift" in (await (await client.get("/api/demo")).json())["faults"]
        wish = {"kind": "slow_drift", "asset": "boiler_house", "tag": "water"}
        assert (await client.post("/api/demo", json=wish)).ok
    error = boiler.run(300).readings - simulate("boiler_house", 300).readings
    assert error[-1, 0] == pytest.approx(boiler.plant.tags[0].sigma)
