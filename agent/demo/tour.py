"""The guided tour. It acts on the simulator, and reports what the agent published, good or bad."""

from statistics import fmean

from agent.demo.listener import Listener
from agent.demo.plants import BOILER, PERIOD, Pacer
from agent.demo.screen import Screen
from agent.demo.timelapse import TimeLapse
from agent.payloads import Data
from sim_plant.scenario import ProcessEvent, SensorFault
from sim_plant.simulation import Simulation

METER, UNIT, BIAS = "water", "t/h", 5.0
DUTY = "economiser.duty"
LOAD_STEP = 0.12
# In seconds.
CALM, ON_SHOW, PATIENCE, LOAD_CHANGE = 2, 6, 20, 8


class Tour:
    def __init__(self, boiler: Simulation, heard: Listener, pacer: Pacer, screen: Screen) -> None:
        self._boiler = boiler
        self._heard = heard
        self._pacer = pacer
        self._screen = screen

    async def run(self) -> None:
        await self._heard.pause(CALM)
        self._tell_heat()
        await self._break_a_meter()
        await self._repair_it()
        await self._heard.pause(CALM)
        await self._change_the_load()
        await TimeLapse(self._screen).run()

    def _tell_heat(self) -> None:
        frames = self._heard.data[BOILER]
        book = frames[-1].reconciliation if frames else None
        if not book or book.reason:
            self._screen.agent("Not reconciled", "The heat balances have no solution.", "high")
            return
        duty = book.values[DUTY]
        self._screen.agent(
            "Heat balanced",
            f"The economiser recovers {duty.value:,.0f} ± {duty.uncertainty:.0f} kW, which no "
            f"meter reads. Mass and heat balances make {book.dof} checks of the boiler's meters.",
            "good",
        )

    async def _break_a_meter(self) -> None:
        self._screen.plant(
            "Fault injected",
            f"The {METER} meter now reads {BIAS:g} {UNIT} too high. The agent is not told.",
        )
        self._boiler.inject(SensorFault("bias", METER, size=BIAS))
        if not await self._heard.until(lambda: self._alarmed() and self._replaced(), PATIENCE):
            self._screen.agent("Missed", f"It has not singled out {METER}.", "high")
            return
        await self._heard.pause(1)
        data = self._latest()
        result, truth = data.tags[METER], self._pacer.truth(BOILER, data.seq).get(METER)
        if self._replaced() and truth is not None:
            self._screen.agent(
                "Replaced",
                f"{METER} reads {result.raw:.2f}, and {result.value:.2f} ± "
                f"{result.uncertainty:.2f} {UNIT} is published. The truth is {truth:.2f}.",
                "substituted",
            )
        await self._heard.pause(ON_SHOW)

    async def _repair_it(self) -> None:
        self._screen.plant("Meter repaired", f"The {METER} meter reads true again.")
        self._boiler.clear(METER)
        if not await self._heard.until(lambda: not (self._alarmed() or self._replaced()), PATIENCE):
            self._screen.agent("Not released", f"It still doubts {METER}.", "high")

    async def _change_the_load(self) -> None:
        self._screen.plant(
            "Load change", f"Steam demand really rises by {LOAD_STEP:.0%}. Every sensor is right."
        )
        before, alarms = self._latest(), self._heard.totals["alarms"]
        self._boiler.inject(ProcessEvent("load_step", size=LOAD_STEP, duration=30 / PERIOD))
        await self._heard.pause(LOAD_CHANGE)
        frames = [data for data in self._heard.data[BOILER] if data.seq > before.seq]
        results = [result for data in frames for result in data.tags.values()]
        spikes = sum(result.fault == "spike" for result in results)
        replaced = sum(one.status == "substituted" and one.fault != "spike" for one in results)
        raised = self._heard.totals["alarms"] - alarms
        self._screen.agent(
            "Not left alone" if replaced or raised else "Left alone",
            f"Steam went from {_steam([before]):.1f} to {_steam(frames[-5:]):.1f} {UNIT}. "
            f"Alarms: {raised}. Readings replaced: {replaced} of {len(results)}"
            + (f", and {spikes} taken for spikes." if spikes else "."),
            "medium" if replaced or raised else "good",
        )

    def _latest(self) -> Data:
        return self._heard.data[BOILER][-1]

    def _replaced(self) -> bool:
        return self._latest().tags[METER].status == "substituted"

    def _alarmed(self) -> bool:
        alarms = self._heard.standing.values()
        return any(alarm.active and alarm.tags == (METER,) for alarm in alarms)


def _steam(frames: list[Data]) -> float:
    return fmean(data.tags["steam"].value or float("nan") for data in frames)
