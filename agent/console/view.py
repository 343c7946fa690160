"""Alarm events on a terminal, for people or as JSON lines."""

import shutil
import sys
import textwrap
from collections.abc import Sequence
from contextlib import redirect_stdout
from datetime import datetime

from agent.payloads import AlarmEvent, encode
from agent.terminal import say


class View:
    def __init__(self, as_json: bool = False, local: bool = False) -> None:
        self.as_json, self._local, self.name_agents = as_json, local, False

    def remark(self, text: str) -> None:
        with redirect_stdout(sys.stderr if self.as_json else sys.stdout):
            say([text])

    def event(self, agent: str, event: AlarmEvent) -> None:
        if self.as_json:
            print(encode(event).decode(), flush=True)
            return
        what = f"{self._clock(event.time)}  {event.event:<14} {event.severity:<6}"
        say([f"{what}  {self._place(agent, event)}{self._note(event)}: {event.message}"])

    def standing(self, alarms: Sequence[tuple[str, AlarmEvent]]) -> None:
        if not alarms:
            self.remark("No alarm is standing.")
        for agent, event in alarms:
            (self.event if self.as_json else self._paragraph)(agent, event)

    def _paragraph(self, agent: str, event: AlarmEvent) -> None:
        """Not in columns: an id must stay whole, to be copied."""
        mark = "!" if event.state == "unacknowledged" else " "
        state = f"{event.severity}, {event.state.replace('_', ' ')}{self._note(event)}"
        say([f"{mark} {self._place(agent, event)}: {state}, since {self._clock(event.since)}"])
        say([*indented(event.message), *indented(f"Action: {event.action}")])

    def _place(self, agent: str, event: AlarmEvent) -> str:
        return f"[{agent}] " * self.name_agents + f"{event.asset} {event.id}"

    def _note(self, event: AlarmEvent) -> str:
        until = event.shelved_until and f"until {self._clock(event.shelved_until)}"
        parts = [part for part in (until, event.by and f"by {event.by}", event.comment) if part]
        return f" ({', '.join(parts)})" if parts else ""

    def _clock(self, time: str) -> str:
        if self._local:
            return datetime.fromisoformat(time).astimezone().isoformat(timespec="seconds")
        return f"{time[:19]}Z"


def indented(text: str) -> list[str]:
    width = max(shutil.get_terminal_size().columns, 40) - 6
    return [f"    {line}" for line in textwrap.wrap(text, width, break_on_hyphens=False)]
