"""Weeks of a pumping station in seconds: a drift too slow to wait for in the live plants."""

import asyncio

import msgspec
import numpy as np
import tomli

from agent.demo.screen import Screen
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec
from pipeline.types import Block, Finding, Results, Status
from sim_plant import describe
from sim_plant.plant import DAY
from sim_plant.scenario import SensorFault
from sim_plant.simulation import Run, Simulation

STATION, METER, UNIT = "pump_station", "outflow", "m3/h"
HISTORY_DAYS, CREEP_DAYS = 28, 28
CREEP = 20.0  # 5 % of the usual flow


class TimeLapse:
    """It feeds a pipeline directly, as `tagwarden validate` does, and tells what came out."""

    def __init__(self, screen: Screen) -> None:
        self._screen = screen
        self._station = Simulation(STATION)
        self._meter = self._station.plant.tag_names.index(METER)

    async def run(self) -> None:
        self._screen.plant(
            "Slow drift",
            f"A pumping station, in time lapse and off the broker. After {HISTORY_DAYS} healthy "
            f"days its {METER} meter creeps up by {CREEP / CREEP_DAYS:.1f} {UNIT} a day.",
        )
        # In a thread, so that the live plants go on.
        pipeline = await asyncio.to_thread(self._learn)
        self._station.inject(SensorFault("drift", METER, duration=CREEP_DAYS * DAY, size=CREEP))
        alarms = 0
        for day in range(1, CREEP_DAYS + 1):
            run = self._days(1)
            results = await asyncio.to_thread(pipeline.process, Block.of(run.time, run.readings))
            for finding in results.findings:
                if finding.change == "raised":
                    alarms += 1
                    self._tell_alarm(day, finding)
        self._tell_last_day(run, results, alarms)

    def _learn(self) -> Pipeline:
        described = tomli.loads(describe.asset(self._station.plant))["assets"][STATION]
        spec, history = msgspec.convert(described, AssetSpec), self._days(HISTORY_DAYS)
        return Pipeline(spec, model=fit(spec, Block.of(history.time, history.readings))[0])

    def _days(self, days: int) -> Run:
        return self._station.run(round(days * DAY / self._station.period))

    def _tell_alarm(self, day: int, finding: Finding) -> None:
        caught = finding.kind == "sensor" and finding.tags == (METER,)
        self._screen.agent(
            "Drift caught" if caught else "Alarm raised",
            f"Day {day}: {finding.message} Action: {finding.action.rstrip('.')}.",
            finding.severity,
        )

    def _tell_last_day(self, run: Run, results: Results, alarms: int) -> None:
        replaced = np.mean(results.status[:, self._meter] == Status.SUBSTITUTED) > 0.9
        raw, value, truth = (
            np.nanmean(each[:, self._meter]) for each in (results.raw, results.value, run.truth)
        )
        self._screen.agent(
            "Corrected" if replaced else "Not corrected",
            f"Day {CREEP_DAYS}: {METER} averages {raw:.1f} as read and {value:.1f} {UNIT} as "
            f"validated. The truth is {truth:.1f}. Alarms: {alarms}.",
            "substituted" if replaced else "high",
        )
