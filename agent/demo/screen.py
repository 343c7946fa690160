"""The demo in a terminal: a story that scrolls, above a live table. In a pipe, only the story."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from agent.demo.listener import Listener
from agent.demo.plants import BOILER, Pacer
from agent.payloads import AlarmEvent, Result

STYLES = {
    "plant": "bold",
    "good": "green",
    "substituted": "bold cyan",
    "suspect": "bold yellow",
    "bad": "bold red",
    "low": "yellow",
    "medium": "bold yellow",
    "high": "bold red",
}
ALWAYS_SHOWN = ("water", "spray", "steam", "fuel")
MOST_ROWS = 7
WIDEST = 100
BARS = "▁▂▃▄▅▆▇█"
TREND_CELLS, FRAMES_PER_CELL = 14, 15


class Screen:
    def __init__(self) -> None:
        self._console = Console(highlight=False, markup=False, emoji=False)
        self._console.width = min(self._console.width, WIDEST)
        self._began = time.monotonic()
        self._faults: dict[str, str | None] = {}  # of the standing alarms

    def note(self, text: str, style: str = "") -> None:
        self._console.print(text, style=style, soft_wrap=not self._console.is_terminal)

    def busy(self, text: str) -> AbstractContextManager[object]:
        if self._console.is_interactive:
            return self._console.status(text, spinner="line", refresh_per_second=4)
        self.note(text)
        return nullcontext()

    def begin(self, places: Mapping[str, str]) -> None:
        """Unwrapped, so that each can be copied."""
        self._began = time.monotonic()
        self._console.print()
        for label, place in places.items():
            self._console.print(Text.assemble((f"{label:<11}", "dim"), place), soft_wrap=True)
        self._console.print()

    def plant(self, headline: str, detail: str) -> None:
        self._tell("plant", headline, detail, "plant")

    def agent(self, headline: str, detail: str, level: str) -> None:
        self._tell("agent", headline, detail, level)

    def alarm(self, event: AlarmEvent) -> None:
        subject = f"{event.asset}: {', '.join(event.tags[:4]) or event.id}"
        advice = f"{event.message} Action: {event.action.rstrip('.')}."
        if event.event == "raised":
            self.agent("Alarm raised", advice, event.severity)
        elif event.event == "updated":
            if event.fault != self._faults.get(event.id):
                self.agent("Diagnosis", advice, event.severity)
        elif event.event == "cleared":
            self.agent("Alarm cleared", subject, "good")
        else:
            self.agent(event.event.replace("_", " ").capitalize(), subject, "good")
        self._faults[event.id] = event.fault
        if not event.stands:
            del self._faults[event.id]

    async def show(self, heard: Listener, pacer: Pacer, footer: str) -> None:
        if not self._console.is_interactive:
            return
        with Live(console=self._console, auto_refresh=False, transient=True) as live:
            while True:
                live.update(self._view(heard, pacer, footer), refresh=True)
                await asyncio.sleep(0.25)

    def _tell(self, who: str, headline: str, detail: str, level: str) -> None:
        detail = "".join(letter if letter.isprintable() else "?" for letter in detail)
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        lead = Text.assemble(
            (f"{minutes:2}:{seconds:02}  {who}  ", "dim"), (f"{headline:<15} ", STYLES[level])
        )
        if self._console.is_terminal:
            line = Table.grid()
            line.add_column(width=len(lead), no_wrap=True)
            line.add_row(lead, Text(detail))
            self._console.print(line)
        else:
            self._console.print(lead + detail, soft_wrap=True)

    def _view(self, heard: Listener, pacer: Pacer, footer: str) -> RenderableType:
        table = Table(box=box.SIMPLE_HEAD, header_style="dim", pad_edge=False, show_edge=False)
        table.add_column("Tag", min_width=8, no_wrap=True)
        table.add_column("Raw, last 20 s", width=TREND_CELLS, no_wrap=True)
        for title, width in (("Truth", 6), ("Raw", 6), ("Published", 13)):
            table.add_column(title, justify="right", min_width=width, no_wrap=True)
        table.add_column("Status", min_width=17, no_wrap=True)
        for asset, tag in _rows(heard):
            frames = heard.data[asset]
            truth = pacer.truth(asset, frames[-1].seq).get(tag)
            trend = [data.tags[tag].raw for data in frames if data.seq % FRAMES_PER_CELL == 0]
            result = frames[-1].tags[tag]
            bars = "" if self._console.options.ascii_only else _bars(trend, result.uncertainty)
            table.add_row(tag, Text(bars, "dim"), _number(truth), *_cells(result))
        counts = f"{heard.totals['messages']:,} messages · alarms standing: {len(heard.standing)}"
        return Group("", table, "", Text(f"{counts} · {footer}", "dim"))


def _rows(heard: Listener) -> list[tuple[str, str]]:
    """The boiler's flows, and any other tag while it is in doubt."""
    usual = [(BOILER, tag) for tag in ALWAYS_SHOWN if heard.data[BOILER]]
    doubted = [
        (asset, tag)
        for asset, frames in heard.data.items()
        for tag, result in (frames[-1].tags if frames else {}).items()
        if result.fault != "spike" and result.status not in ("good", "unchecked")
    ]
    return list(dict.fromkeys(usual + doubted))[:MOST_ROWS]


def _cells(result: Result) -> tuple[str, Text, Text]:
    style = "" if result.status == "good" else STYLES.get(result.status, "")
    published = _number(result.value) + (
        f" ± {result.uncertainty:.2f}" if result.uncertainty else ""
    )
    status = result.status + (f": {result.fault.replace('_', ' ')}" if result.fault else "")
    return _number(result.raw), Text(published, style), Text(status, style)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _bars(trend: Sequence[float | None], noise: float | None) -> str:
    """Scaled so that mere noise stays nearly flat."""
    trend = trend[-TREND_CELLS:]
    known = [value for value in trend if value is not None] or [0.0]
    low, span = min(known), max(max(known) - min(known), 8 * (noise or 0), 1e-9)
    return "".join(
        " " if value is None else BARS[round((len(BARS) - 1) * (value - low) / span)]
        for value in trend
    )
