"""Alarm events on a terminal, for people or as JSON lines."""

import shutil
import sys
import textwrap
from collections.abc import Sequence
from contextlib import redirect_stdout

from agent.payloads import AlarmEvent, encode
from agent.terminal import say


class View:
    def __init__(self, as_json: bool = False, name_agents: bool = False) -> None:
        self._as_json, self._name_agents = as_json, name_agents

    def remark(self, text: str) -> None:
        with redirect_stdout(sys.stderr if self._as_json else sys.stdout):
            say([text])

    def event(self, agent: str, event: AlarmEvent) -> None:
        if self._as_json:
            print(encode(event).decode(), flush=True)
            return
        what = f"{_clock(event.time)}  {event.event:<14} {event.severity:<6}"
        say([f"{what}  {self._place(agent, event)}{_note(event)}: {event.message}"])

    def standing(self, alarms: Sequence[tuple[str, AlarmEvent]]) -> None:
        if not alarms:
            self.remark("No alarm is standing.")
        for agent, event in alarms:
            (self.event if self._as_json else self._paragraph)(agent, event)

    def _paragraph(self, agent: str, event: AlarmEvent) -> None:
        """Not in columns: an id must stay whole, to be copied."""
        mark = "!" if event.state == "unacknowledged" else " "
        state = f"{event.severity}, {event.state.replace('_', ' ')}{_note(event)}"
        say([f"{mark} {self._place(agent, event)}: {state}, since {_clock(event.since)}"])
        width = max(shutil.get_terminal_size().columns, 40) - 6
        for text in (event.message, f"Action: {event.action}"):
            say(f"    {line}" for line in textwrap.wrap(text, width))

    def _place(self, agent: str, event: AlarmEvent) -> str:
        return f"[{agent}] " * self._name_agents + f"{event.asset} {event.id}"


def _note(event: AlarmEvent) -> str:
    until = event.shelved_until and f"until {_clock(event.shelved_until)}"
    parts = [part for part in (until, event.by and f"by {event.by}", event.comment) if part]
    return f" ({', '.join(parts)})" if parts else ""


def _clock(time: str) -> str:
    return f"{time[:19]}Z"
