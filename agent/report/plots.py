"""The report's plots, which share a budget so that the file stays small enough to mail."""

from itertools import chain, zip_longest
from typing import NamedTuple

from agent.charts import figures
from agent.charts.figures import MOST_PEERS, Figure, Panel, Span
from agent.report.record import AssetRecord, Episode
from agent.report.tables import Job
from agent.worklist.entries import Entry
from pipeline.types import Records

BUDGET = 80_000  # samples of the plots' subjects; about 8 MB with their peers
FEWEST_SAMPLES, MOST_SAMPLES = 90, 1200  # in one plot
MOST_PLOTS = BUDGET // FEWEST_SAMPLES
MOST_PANELS = 3  # of tags, and again of balances
CONTEXT_ROWS = 60  # shown at least, on each side of an episode


class Window(NamedTuple):
    record: AssetRecord
    start: float
    end: float

    def read(self, column: int, most: int) -> Records:
        return self.record.spool.read(column, self.start, self.end, most)

    def gaps(self) -> list[tuple[float, float]]:
        """The longest ones, in time order."""
        inside = [gap for gap in self.record.gaps if self.start <= gap[0] and gap[1] <= self.end]
        return sorted(sorted(inside, key=lambda gap: gap[0] - gap[1])[: figures.MOST_MARKS])

    def figure(self, panels: list[Panel], spans: list[Span]) -> Figure:
        notices = (one for one in self.record.notices if self.start <= one.time <= self.end)
        return Figure(panels, spans, figures.marks(notices), self.gaps())


def choose(jobs: list[Job], events: list[Episode]) -> list[Episode]:
    """The episodes to plot. If there are too many, every sensor gets its turn."""
    queues = [events, *([job.chief, *job.episodes] for job in jobs)]
    in_turn = {id(one): one for one in chain.from_iterable(zip_longest(*queues)) if one}
    return list(in_turn.values())[:MOST_PLOTS]


def samples_each(plots: int) -> int:
    return max(FEWEST_SAMPLES, min(MOST_SAMPLES, BUDGET // max(plots, 1)))


def of_episode(record: AssetRecord, episode: Episode, most: int) -> Figure:
    end = record.last if episode.end is None else episode.end
    margin = max(0.5 * record.duration(episode), CONTEXT_ROWS * record.step)
    window = Window(record, episode.start - margin, end + margin)
    tags = episode.finding.tags
    if episode.finding.kind == "sensor" and len(tags) == 1:
        panels = _sensor(window, tags[0], episode.finding.evidence.peers, most)
    else:
        panels = _group(window, tags, most)
    return window.figure(panels, [Span(episode.label, episode.start, episode.end)])


def of_tag(record: AssetRecord, tag: str, most: int) -> Figure:
    """One tag over the whole file."""
    window = Window(record, record.first, record.last)
    return window.figure([_reading(window, tag, most)], [])


def of_offset(record: AssetRecord, entry: Entry) -> Figure:
    """With no panel, if too little was measured."""
    trail, column = record.trail, record.columns[entry.tag]
    panels = figures.offset(entry, trail.time, *trail.column(column).T) if trail else []
    return Figure(panels, [], [], Window(record, record.first, record.last).gaps())


def _reading(window: Window, tag: str, most: int) -> Panel:
    samples = window.read(window.record.columns[tag], most)
    return figures.reading(tag, window.record.spec.tags[tag], samples)


def _sensor(window: Window, tag: str, named: tuple[str, ...], most: int) -> list[Panel]:
    record = window.record
    panels = [_reading(window, tag, most)]
    if peers := list(dict.fromkeys([*named, *record.vouchers(tag)]))[:MOST_PEERS]:
        lines = {name: window.read(record.columns[name], most // 2) for name in (tag, *peers)}
        panels.append(figures.agreement(lines))
    return panels


def _group(window: Window, tags: tuple[str, ...], most: int) -> list[Panel]:
    spec = window.record.spec
    panels = [_reading(window, tag, most // 2) for tag in tags[:MOST_PANELS]]
    shares = [sum(tag in balance for tag in tags) for balance in spec.balances]
    for index in sorted(range(len(shares)), key=lambda index: -shares[index])[:MOST_PANELS]:
        if shares[index] == max(shares):
            samples = window.read(len(spec.tags) + index, most // 2)
            title = spec.balances[index]
            panels.append(figures.quantity(title, "left minus right", samples, around_zero=True))
    return panels
