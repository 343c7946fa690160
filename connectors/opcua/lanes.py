"""Polling, so that one slow device behind a gateway server makes only its own tags late.

A server answers a read when its slowest node is in. If it meanwhile answers about its own health,
the link is not to blame. The nodes are then divided until the slow ones are found, and those are
read in a request of their own, which no poll waits for.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass, field

import numpy as np
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError

from connectors.opcua.reader import Reader
from connectors.opcua.values import Samples
from pipeline.types import Indices, Mask

SHORTEST_LATE = 0.25  # seconds; a shorter wait is not worth a search
STRIKES = 2  # late polls in a row before a search
MOST_TRIALS = 8  # requests under way for it
WAYS = 4
PROMPT_TO_RETURN = 3

log = logging.getLogger(__name__)


@dataclass
class _Outcome:
    positions: Indices
    samples: Samples | None = None  # None if no answer came
    waits: list[float] = field(default_factory=list)  # of each request


class Lanes:
    def __init__(
        self, reader: Reader, names: Sequence[object], period: float, timeout: float
    ) -> None:
        self.samples = Samples.blank(len(names), StatusCodes.BadWaitingForInitialData)
        self._reader, self._names, self._period, self._timeout = reader, names, period, timeout
        self._prompt = np.ones(len(names), bool)
        self._slow = np.zeros(len(names), bool)  # proven so; those that are neither are suspects
        self._suspects: list[Indices] = []  # waiting for a trial
        self._trials: set[asyncio.Task[_Outcome]] = set()
        self._slow_read: asyncio.Task[_Outcome] | None = None
        self._fresh = np.zeros(len(names), bool)
        self._silent = np.zeros(len(names), bool)
        self._strikes = self._prompt_reads = 0
        self._limit = max(period, SHORTEST_LATE)

    @property
    def complaint(self) -> str | None:
        if not (silent := np.flatnonzero(self._silent & self._slow)).size:
            return None
        return (
            f"the server gives no answer in {self._timeout:g} s for some nodes, such as "
            f"{self._names[silent[0]]}: check the device behind it"
        )

    async def poll(self, pulse: Awaitable[object]) -> tuple[Mask, Mask]:
        """Bring `samples` up to date. Says which nodes were just read, and which give no answer."""
        began = time.monotonic()
        main = asyncio.create_task(self._read(np.flatnonzero(self._prompt)))
        try:
            self._start_others()
            # The pulse goes after the reads, so that a server which works in turn is no suspect.
            # A read of several requests takes two turns of the loop to send its first ones.
            await asyncio.sleep(0)
            await asyncio.sleep(0)
            await pulse
            self._limit = max(self._period, SHORTEST_LATE) + 2 * (time.monotonic() - began)
            self._judge_main(await main)
        finally:
            _drop(main)
        if self._trials:
            await asyncio.wait(
                self._trials, timeout=max(began + self._period / 2 - time.monotonic(), 0)
            )
        self._judge_others()
        fresh, self._fresh = self._fresh, np.zeros_like(self._fresh)
        return fresh, self._silent

    def close(self) -> None:
        for task in (*self._trials, self._slow_read):
            if task:
                _drop(task)

    async def _read(self, positions: Indices) -> _Outcome:
        outcome = _Outcome(positions)
        try:
            outcome.samples = await self._reader.read(positions, outcome.waits)
        except TimeoutError:
            if len(positions) == len(self._names):
                self._reader.went_unanswered()
        except UaStatusCodeError as error:
            if error.code not in (StatusCodes.BadTimeout, StatusCodes.BadRequestTimeout):
                raise
        return outcome

    def _start_others(self) -> None:
        while self._suspects and len(self._trials) < MOST_TRIALS:
            self._trials.add(asyncio.create_task(self._read(self._suspects.pop(0))))
        if not self._slow_read and (self._suspects or self._slow.any()):
            waiting = np.concatenate([np.flatnonzero(self._slow), *self._suspects])
            self._slow_read = asyncio.create_task(self._read(waiting))

    def _take(self, outcome: _Outcome) -> bool:
        """Whether it was prompt."""
        positions, samples = outcome.positions, outcome.samples
        self._silent[positions] = samples is None
        if samples is None:
            return False
        if len(positions) == len(self._names):
            self.samples = samples
        else:
            self.samples.put(positions, samples.take(positions))
        self._fresh[positions] = True
        return max(outcome.waits, default=0) <= self._limit

    def _judge_main(self, outcome: _Outcome) -> None:
        self._strikes = 0 if self._take(outcome) else self._strikes + 1
        if outcome.positions.size and (self._strikes >= STRIKES or outcome.samples is None):
            self._strikes, self._prompt[:] = 0, False
            # Ids tend to begin with the name of their device.
            by_name = sorted(outcome.positions.tolist(), key=lambda each: str(self._names[each]))
            self._divide(np.array(by_name))

    def _judge_others(self) -> None:
        for trial in [trial for trial in self._trials if trial.done()]:
            self._trials.remove(trial)
            if self._take(outcome := trial.result()):
                self._prompt[outcome.positions] = True
            else:
                self._divide(outcome.positions)
        if self._slow_read and self._slow_read.done():
            outcome, self._slow_read = self._slow_read.result(), None
            waiting = outcome.positions[~self._prompt[outcome.positions]]
            prompt = self._take(_Outcome(waiting, outcome.samples, outcome.waits))
            self._prompt_reads = self._prompt_reads + 1 if prompt else 0
            if self._prompt_reads >= PROMPT_TO_RETURN:
                recovered = waiting[self._slow[waiting]]
                self._slow[recovered], self._prompt[recovered] = False, True

    def _divide(self, positions: Indices) -> None:
        if len(positions) > 1:
            self._suspects += np.array_split(positions, min(WAYS, len(positions)))
            return
        if not self._slow.any():
            log.warning(
                "Some nodes are slow, and are read apart: %s is one.", self._names[positions[0]]
            )
        self._slow[positions], self._prompt_reads = True, 0


def _drop(task: asyncio.Task[_Outcome]) -> None:
    """Its error, if it has one, is that of the link, which is told elsewhere."""
    task.cancel()
    task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
