"""Alarm events on a terminal. What comes from the broker stays text."""

from collections.abc import Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from agent.payloads import AlarmEvent, encode

_URGENT = {"low": "", "medium": "yellow", "high": "bold red"}


class View:
    def __init__(self, as_json: bool = False, name_agents: bool = False) -> None:
        self._as_json, self._name_agents = as_json, name_agents
        self._out = Console(highlight=False)
        self._aside = Console(highlight=False, stderr=True) if as_json else self._out

    def say(self, text: str) -> None:
        self._aside.print(_plain(text), soft_wrap=True)

    def event(self, agent: str, event: AlarmEvent) -> None:
        if self._as_json:
            print(encode(event).decode(), flush=True)
            return
        place = f"{agent}: " * self._name_agents + f"{event.asset} {event.id}"
        line = f"{_clock(event.time)}  {event.event:<14} {event.severity:<6}  {place}"
        self._out.print(_plain(f"{line}  {event.message}{_note(event)}", event), soft_wrap=True)

    def table(self, alarms: Sequence[tuple[str, AlarmEvent]]) -> None:
        if self._as_json:
            for agent, event in alarms:
                self.event(agent, event)
            return
        if not alarms:
            self.say("No alarm is standing.")
        for agent, event in alarms:  # not in columns: an id must stay whole, to be copied
            place = f"{agent}: " * self._name_agents + f"{event.asset} {event.id}"
            state = event.state.replace("_", " ")
            heading = f"{place}  {event.severity}, {state}, since {_clock(event.since)}"
            self._out.print(_plain(heading + _note(event), event), soft_wrap=True)
            words = Table.grid(padding=(0, 0, 0, 4), pad_edge=True)
            words.add_row(_plain(event.message))
            words.add_row(_plain(f"Action: {event.action}"))
            self._out.print(words)


def _note(event: AlarmEvent) -> str:
    until = event.shelved_until and f"until {_clock(event.shelved_until)}"
    parts = [part for part in (until, event.by and f"by {event.by}", event.comment) if part]
    return f" ({', '.join(parts)})" if parts else ""


def _clock(time: str) -> str:
    return f"{time[:19]}Z"


def _plain(text: str, event: AlarmEvent | None = None) -> Text:
    style = _URGENT[event.severity] if event and event.state == "unacknowledged" else ""
    return Text("".join(c if c.isprintable() else repr(c)[1:-1] for c in text), style)
