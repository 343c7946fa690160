"""The report's lists: what to mend, what was cleaned, and what nothing could check."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from agent.report.record import AssetRecord, Episode
from pipeline.types import SEVERITIES, Status


class Job(NamedTuple):
    """One sensor, or one set of candidates, with all its episodes."""

    record: AssetRecord
    episodes: list[Episode]

    @property
    def chief(self) -> Episode:
        """The episode that speaks for the rest: the standing one, or else the longest."""
        return max(self.episodes, key=lambda one: (one.end is None, self.record.duration(one)))

    @property
    def seconds(self) -> float:
        return sum(self.record.duration(episode) for episode in self.episodes)

    @property
    def unit(self) -> str:
        return self.record.spec.tags[self.chief.finding.tags[0]].unit

    @property
    def urgency(self) -> tuple[bool, int, float]:
        chief = self.chief
        return chief.end is not None, -SEVERITIES.index(chief.finding.severity), -self.seconds


class Cleaned(NamedTuple):
    record: AssetRecord
    tag: str
    spikes: int
    substituted: int
    suspect: int
    bad: int

    @property
    def touched(self) -> int:
        return self.substituted + self.suspect + self.bad


def maintenance(records: list[AssetRecord]) -> list[Job]:
    """Sensors with findings, the most urgent first."""
    jobs = []
    for record in records:
        by_tags = defaultdict(list)
        for episode in record.episodes:
            if episode.finding.kind == "sensor":
                by_tags[episode.finding.tags].append(episode)
        jobs += [Job(record, episodes) for episodes in by_tags.values()]
    return sorted(jobs, key=lambda job: job.urgency)


def process_events(records: list[AssetRecord]) -> list[Episode]:
    events = [one for record in records for one in record.episodes if one.finding.kind == "process"]
    return sorted(events, key=lambda event: event.start)


def cleaned(records: list[AssetRecord]) -> list[Cleaned]:
    """Tags with readings that were doubted or replaced, those with the most first."""
    rows = [
        Cleaned(
            record,
            tag,
            spikes=int(record.spikes[column]),
            substituted=int(record.statuses[column, Status.SUBSTITUTED]),
            suspect=int(record.statuses[column, Status.SUSPECT]),
            bad=int(record.statuses[column, Status.BAD]),
        )
        for record in records
        for tag, column in record.columns.items()
    ]
    return sorted((row for row in rows if row.touched), key=lambda row: -row.touched)


def unchecked(records: list[AssetRecord]) -> dict[str, list[tuple[str, str]]]:
    """For each reason, the assets and tags whose silence proves little."""
    groups = defaultdict(list)
    for record in records:
        for tag, reason in _blind_spots(record):
            groups[reason].append((record.name, tag))
    return dict(groups)


def _blind_spots(record: AssetRecord) -> Iterator[tuple[str, str]]:
    for tag, column in record.columns.items():
        counts = record.statuses[column]
        if record.spec.tags[tag].role != "sensor":
            continue
        if counts[Status.BAD] == record.rows:
            yield tag, "No usable reading in the whole file."
        elif counts[Status.UNCHECKED] and not counts[Status.GOOD]:
            yield tag, "Still learning when the file ended. Give a longer file, or a --model."
        elif not record.vouchers(tag):
            yield (
                tag,
                "No other tag vouches for these. Spikes, gaps and frozen values are found, but a "
                "bias or a drift would pass. Declare a balance, or add related tags.",
            )
