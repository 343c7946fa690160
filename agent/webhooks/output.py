"""The webhooks, as one of the service's outputs."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import ExitStack

from agent.outputs.interface import Agent
from agent.payloads import AlarmEvent
from agent.storage import file_stem
from agent.webhooks import messages
from agent.webhooks.courier import Courier
from agent.webhooks.settings import WebhookSettings
from agent.worklist.entries import ranked
from connectors.readings import Trouble
from pipeline.types import SEVERITIES, Floats, Indices, Results

LONGEST_WAIT = 600.0  # seconds after a start, for every asset to have its worklist
_SENT = "worklist-sent"  # the queue's note of when that last was


class Webhooks:
    def __init__(self, hooks: Mapping[str, WebhookSettings], agent: Agent) -> None:
        self._agent, self._couriers = agent, list[Courier]()
        self._started = time.monotonic()
        with ExitStack() as stack:
            for name, settings in hooks.items():
                courier = Courier(name, settings, agent.state_dir / "webhooks" / file_stem(name))
                stack.callback(courier.queue.close)
                self._couriers.append(courier)
            self._queues = stack.pop_all()

    @property
    def trouble(self) -> Trouble | None:
        return next(filter(None, (courier.trouble for courier in self._couriers)), None)

    def frame(self, asset: str, seq: int, results: Results, kpis: Floats) -> None:
        """Values are not sent."""

    def late_frame(
        self, asset: str, results: Results, kpis: Floats, row: int, columns: Indices
    ) -> None:
        """Nor are these."""

    def alarm(self, event: AlarmEvent) -> None:
        for courier in self._couriers:
            settings = courier.settings
            grave = SEVERITIES.index(event.severity) >= SEVERITIES.index(settings.severity)
            if grave and event.event in settings.events:
                courier.send(messages.of_alarm(self._agent.name, event).body(settings.format))

    async def run(self) -> None:
        with self._queues:
            async with asyncio.TaskGroup() as tasks:
                for courier in self._couriers:
                    tasks.create_task(courier.run())
                while True:
                    for courier in self._couriers:
                        self._send_worklist(courier, time.time())
                    await asyncio.sleep(1)

    def _send_worklist(self, courier: Courier, now: float) -> None:
        """If it is due. One that fell due while the agent was down is sent late."""
        queue, worklists = courier.queue, self._agent.worklists
        if _SENT not in queue.notes:
            queue.note(_SENT, b"%f" % now)
            queue.commit()
        slot = courier.settings.last_slot(now)
        if slot is None or slot <= float(queue.notes[_SENT]):
            return
        whole = len(worklists) == len(self._agent.assets)
        if whole or time.monotonic() - self._started > LONGEST_WAIT:
            entries = ranked(one for each in worklists.values() for one in each.entries)
            queue.note(_SENT, b"%f" % now)
            post = messages.of_worklist(self._agent.name, entries, now)
            courier.send(post.body(courier.settings.format))
