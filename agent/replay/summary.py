"""What `validate` says when it is done."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from agent.payloads import AlarmEvent, iso_time
from agent.terminal import counted, table
from pipeline.types import STATUS_NAMES, Indices, Notice, Status

_MOST_LISTED = 5


class Summary:
    def __init__(self, tags: list[str]) -> None:
        self._tags = tags
        self._statuses = np.zeros((len(tags), len(Status)), np.int64)
        self._raised: Counter[str] = Counter()
        self._first_alarms: list[str] = []
        self._noticed = 0
        self._first_notices: list[str] = []

    @property
    def rows(self) -> int:
        return int(self._statuses[0].sum())

    def add(
        self, statuses: Indices, events: list[AlarmEvent], notices: list[tuple[str, Notice]]
    ) -> None:
        self._statuses += statuses
        raised = [event for event in events if event.event == "raised"]
        self._raised.update(event.kind for event in raised)
        for event in raised[: _MOST_LISTED - len(self._first_alarms)]:
            self._first_alarms.append(f"{event.time[:19]}Z  {event.asset}: {event.message}")
        self._noticed += len(notices)
        notices = sorted(notices, key=lambda each: each[1].time)
        for asset, notice in notices[: _MOST_LISTED - len(self._first_notices)]:
            self._first_notices.append(f"{iso_time(notice.time)[:19]}Z  {asset}: {notice.message}")

    def lines(self) -> Iterator[str]:
        totals = self._statuses.sum(axis=0)
        yield f"Validated {counted(int(totals.sum()), 'reading')}:"
        shares = zip(STATUS_NAMES, totals.tolist(), 100 * totals / totals.sum(), strict=True)
        yield from table([[name, f"{n:,}", f"{share:.2f} %"] for name, n, share in shares], "<>>")
        yield from self._most_doubted()
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in sorted(self._raised.items()))
        yield f"Alarms: {kinds or 'none'}"
        yield from _listed(self._first_alarms, self._raised.total(), "--alarms FILE lists all")
        if self._noticed:
            yield f"Notices: {self._noticed:,}"
            yield from _listed(self._first_notices, self._noticed, "see --report FILE")

    def _most_doubted(self) -> Iterator[str]:
        doubted = self._statuses[:, Status.SUSPECT :]
        totals = doubted.sum(axis=1)
        worst = [each for each in np.argsort(-totals, kind="stable")[:_MOST_LISTED] if totals[each]]
        if worst:
            yield "Most doubted:"
            body = [[self._tags[each], *(f"{n:,}" for n in doubted[each])] for each in worst]
            yield from table([["tag", *STATUS_NAMES[Status.SUSPECT :]], *body], "<>>>")


def _listed(first: list[str], total: int, where: str) -> Iterator[str]:
    yield from (f"  {line}" for line in first)
    if total > len(first):
        yield f"  and {total - len(first):,} more ({where})"
