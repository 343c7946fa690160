"""What the report remembers of one asset."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from agent.report.spool import Spool
from agent.worklist.recent import Spread
from pipeline.spec import AssetSpec
from pipeline.types import Fault, Finding, Floats, Notice, Results, Status

MOST_EPISODES = 10_000
MOST_NOTICES = 1000
MOST_GAPS = 10_000
GAP_STEPS = 8  # a longer wait for the next row is a gap


@dataclass
class Episode:
    """One finding, from its onset to its end."""

    asset: str
    finding: Finding  # its last word before it cleared
    start: float
    end: float | None = None

    @property
    def label(self) -> str:
        unnamed = "process event" if self.finding.kind == "process" else "fault"
        return (self.finding.fault or unnamed).replace("_", " ")


class AssetRecord:
    def __init__(
        self, name: str, spec: AssetSpec, vouchers: Callable[[str], Sequence[str]], spool: Spool
    ) -> None:
        self.name = name
        self.spec = spec
        self.vouchers = vouchers
        self.spool = spool
        self.columns = {tag: column for column, tag in enumerate(spec.tags)}
        self.rows = 0
        self.first, self.last = np.inf, -np.inf
        self.step = 0.0  # the usual time between rows
        self.gaps: deque[tuple[float, float]] = deque(maxlen=MOST_GAPS)
        self.statuses = np.zeros((len(spec.tags), len(Status)), np.int64)
        self.spikes = np.zeros(len(spec.tags), np.int64)
        self.notices: deque[Notice] = deque(maxlen=MOST_NOTICES)
        self.raised = 0
        self.trail: Spread | None = None  # of offsets and their uncertainties
        self._standing: dict[str, Episode] = {}
        self._ended: deque[Episode] = deque(maxlen=MOST_EPISODES)

    @property
    def episodes(self) -> list[Episode]:
        return sorted([*self._ended, *self._standing.values()], key=lambda one: one.start)

    def duration(self, episode: Episode) -> float:
        """Seconds of readings, since nothing is known of a gap."""
        start, end = episode.start, self.last if episode.end is None else episode.end
        gaps = (last - first for first, last in self.gaps if start <= first and last <= end)
        return end - start - sum(max(gap - self.step, 0.0) for gap in gaps)

    def add(self, results: Results) -> None:
        """Take the next chunk, in time order."""
        if not len(results.time):
            return
        self.spool.add(results)
        self._find_gaps(np.append(self.last, results.time) if self.rows else results.time)
        self.rows += len(results.time)
        self.first = min(self.first, float(results.time[0]))
        self.last = float(results.time[-1])
        for status in Status:
            self.statuses[:, status] += (results.status == status.value).sum(axis=0)
        self.spikes += (results.fault == Fault.SPIKE.value).sum(axis=0)
        self.notices.extend(results.notices)
        for finding in results.findings:
            self._follow(finding)

    def _find_gaps(self, time: Floats) -> None:
        if len(steps := np.diff(time)):
            self.step = float(np.median(steps))
            for row in np.flatnonzero(steps > GAP_STEPS * self.step):
                self.gaps.append((time.item(row), time.item(row + 1)))

    def _follow(self, finding: Finding) -> None:
        if finding.key not in self._standing:
            self._standing[finding.key] = Episode(self.name, finding, finding.time)
            self.raised += 1
        episode = self._standing[finding.key]
        if finding.change == "cleared":
            episode.end = finding.time
            self._ended.append(self._standing.pop(finding.key))
        else:
            episode.finding = finding
            episode.start = min(episode.start, finding.evidence.onset)
