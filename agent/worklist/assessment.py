"""From a sensor's error and alarm to its line of the worklist, with the evidence in words."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime

from agent.worklist.entries import Entry, Group
from agent.worklist.measurement import blames, findings_by_tag, measure
from agent.worklist.recent import DAY, Recent
from pipeline.comparison import listed
from pipeline.engine import Pipeline
from pipeline.learning import finish
from pipeline.signals.records import Kind, Role
from pipeline.spec import fixed_and_share, titled
from pipeline.types import SEVERITIES, Finding
from pipeline.witnesses.interface import Job

HORIZON = 730 * DAY  # a straight line says nothing of a later date
UTMOST = 1e18  # for an urgency, since JSON has no infinity


def entries_of(pipeline: Pipeline, recent: Recent) -> list[Entry]:
    """An entry for each of an asset's tags, in their order, as of the last row."""
    return finish(assess(pipeline, recent))


def assess(pipeline: Pipeline, recent: Recent) -> Job[list[Entry]]:
    """The same, a tag at a time."""
    findings, sensors, entries = findings_by_tag(pipeline), {}, []
    for column, tag in enumerate(pipeline.tags):
        sensors[tag] = _Sensor(pipeline, recent, column, findings.get(tag))
        yield
    for one in sensors.values():
        entries.append(one.entry(sensors))
        yield
    return entries


class _Sensor:
    """What is known of one tag at the end."""

    def __init__(
        self, pipeline: Pipeline, recent: Recent, column: int, finding: Finding | None
    ) -> None:
        self.asset, self.tag, self.finding = pipeline.name, pipeline.tags[column], finding
        self.spec, self.peers = pipeline.spec.tags[self.tag], pipeline.vouchers(self.tag)
        signal = pipeline.arbiter.signals[column]
        self.is_sensor = int(signal["role"]) == Role.SENSOR
        self.by_rate = int(signal["kind"]) >= Kind.TOTAL
        self.in_service = pipeline.arbiter.verdicts["in_service"][column]
        self.comparison = pipeline.comparison(self.tag)
        self.first, self.now = recent.first, recent.now
        self.level, self.checked = recent.level(column), recent.checked(column)
        fixed, share = fixed_and_share(self.spec.tolerance)
        self.tolerance = fixed + share * (self.level or 0.0) or None
        self.blamed = finding is not None and blames(finding)
        self.error = measure(pipeline, recent, column, finding)

    def entry(self, sensors: Mapping[str, "_Sensor"]) -> Entry:
        source = self._source_among([sensors[peer] for peer in self.peers])
        group, verdict = self._verdict(source)
        error, finding = self.error, self.finding if self.blamed else None
        passing = None if source else self._passing()
        evidence = self._evidence([sensors[peer] for peer in self.comparison.peers])
        sentences = [evidence, self._course(), self._outlook(passing)]
        sentences.insert(len(sentences) if evidence else 0, verdict)
        return Entry(
            asset=self.asset,
            tag=self.tag,
            description=self.spec.description,
            unit=self.spec.unit,
            offset=error.offset if error else None,
            offset_uncertainty=error.uncertainty if error else None,
            drift_per_day=error.rate if error else None,
            tolerance=self.tolerance,
            out_of_tolerance_on=None if passing is None else _date(passing).isoformat(),
            fault=finding.fault if finding else None,
            action=_action(finding) if finding and group == Group.DUE else None,
            reason=" ".join(filter(None, sentences)),
            group=group,
            urgency=self._urgency(passing),
        )

    def _source_among(self, peers: Sequence["_Sensor"]) -> str | None:
        """The peer whose error explains ours: a meter that reads high makes the others look low."""
        if self.blamed or not self.error or self.error.score <= 1:
            return None
        scores = {peer.tag: peer.error.score for peer in peers if peer.error}
        worst = max(scores, key=scores.__getitem__, default=None)
        return worst if worst and scores[worst] > self.error.score else None

    def _verdict(self, source: str | None) -> tuple[Group, str]:
        finding, error, tolerance = self.finding, self.error, self.tolerance
        within = bool(error and tolerance and abs(error.offset) + error.uncertainty < tolerance)
        if finding and self.blamed:
            if within and finding.fault in ("bias", "drift"):
                return Group.WATCH, "Its alarm stands, but it is within its tolerance."
            return Group.DUE, _alarm_words(finding, measured=error is not None)
        if not self.is_sensor:
            return Group.NO_SENSOR, "It is a setpoint, an output or a state, and is not judged."
        if finding:
            return Group.WATCH, f"It is part of a process alarm. {finding.message}"
        if not error:
            return Group.UNCHECKED, self._why_unmeasured()
        if error.score > 1 and not source and (error.trend or not within):
            so_far = "It is still within its tolerance" if within else "No fault is proven"
            return Group.WATCH, f"{so_far}, so nothing is due yet."
        echo = f"That is likely the error of {source}, which is further off. " if source else ""
        if within:
            return Group.WITHIN, f"{echo}It is shown to be within tolerance: calibration can wait."
        if tolerance:
            return Group.UNPROVEN, f"{echo}That is too rough to show that it is within tolerance."
        return Group.UNPROVEN, f"{echo}It has no tolerance to be judged by."

    def _why_unmeasured(self) -> str:
        if not self.in_service:
            return "Nothing can check it: it is out of service."
        if self.level is None:
            return "Nothing can check it: it has no usable reading of late."
        if not self.peers:
            return (
                "Nothing can check it: no other tag vouches for it. Keep its routine calibration."
            )
        if self.by_rate:
            return "It is judged by its rate of change, so nothing can check its offset."
        peers = listed(self.peers)
        if not self.checked:
            return f"Nothing can check it at present, though {peers} usually can."
        return f"It is checked against {peers}, but its slow offset is not measured yet."

    def _evidence(self, peers: Sequence["_Sensor"]) -> str:
        if not (error := self.error):
            return ""
        name = titled(self.tag, self.spec.description)
        others = self.comparison.words or "its estimate"
        if error.score <= 1 and not self.blamed:
            bound = self._amount(abs(error.offset) + error.uncertainty)
            return f"{name} agrees with {others} to within {bound}."
        side = "above" if error.offset > 0 else "below"
        sound = len(peers) > 1 and all(p.error and p.error.score <= 1 for p in peers)
        backing = "their own peers" if self.comparison.total else "each other"
        size = f"{self._amount(error.offset)} (± {self._amount(error.uncertainty)})"
        return f"{name} reads {size} {side} {others}{f', which agree with {backing}' * sound}."

    def _course(self) -> str:
        """When it began, and how fast it changes. A drift is older than its alarm."""
        error, starts = self.error, []
        if self.finding and self.blamed:
            starts.append(self.finding.evidence.onset)
        if not (error and error.trend and (error.score > 1 or self.blamed)):
            return f"It began about {_day(starts[0])}." if starts else ""
        age = error.offset / error.trend  # in days, had it always changed at this rate
        # A month is too long a view of an offset that took only days to appear.
        days, span = (30, "month") if abs(age) > 15 else (1, "day")
        pace = f"{'grows' if age > 0 else 'shrinks'} by {self._amount(days * error.trend)} a {span}"
        if self.first <= self.now - age * DAY < self.now:
            starts.append(self.now - age * DAY)
        return f"It began about {_day(min(starts))} and {pace}." if starts else f"It {pace}."

    def _outlook(self, passing: float | None) -> str:
        if passing is None or self.tolerance is None:
            return ""
        verb = "passed" if passing <= self.now else "will pass"
        return f"It {verb} its tolerance of {self._amount(self.tolerance)} about {_day(passing)}."

    def _passing(self) -> float | None:
        """When the offset passed the tolerance, or will at its present rate."""
        error, tolerance = self.error, self.tolerance
        if not (error and tolerance and (error.score > 1 or self.blamed)):
            return None
        left = tolerance - abs(error.offset)
        growth = error.trend * math.copysign(1, error.offset) / DAY
        if growth > 0 and abs(left / growth) < HORIZON:
            return self.now + left / growth
        if left > 0:
            return None
        return self.finding.evidence.onset if self.finding and self.blamed else self.now

    def _urgency(self, passing: float | None) -> tuple[float, ...]:
        finding, error = self.finding if self.blamed else None, self.error
        severity = -SEVERITIES[::-1].index(finding.severity) if finding else -len(SEVERITIES)
        if not error:
            return severity, UTMOST if finding else 0.0
        # Until it is out of tolerance, the date matters more than the size.
        soon = -UTMOST if passing is None else min(self.now - passing, 0.0)
        size = abs(error.offset) / self.tolerance if self.tolerance else error.score
        return severity, 0.0 if finding and not self.tolerance else soon, size

    def _amount(self, size: float) -> str:
        digits = f"{abs(size):,.0f}" if abs(size) >= 99.5 else f"{abs(size):.3g}"
        return f"{digits} {self.spec.unit}".strip()


def _action(finding: Finding) -> str:
    return finding.action if finding.kind == "sensor" else "inspect the sensor, then the process"


def _alarm_words(finding: Finding, measured: bool) -> str:
    if not measured or len(finding.tags) > 1 or finding.kind == "process":
        return finding.message
    if finding.evidence.reason == "sensor_or_equipment":
        return "Either the sensor or the equipment has changed, as by wear or fouling."
    return ""


def _date(seconds: float) -> date:
    return datetime.fromtimestamp(seconds, UTC).date()


def _day(seconds: float) -> str:
    return f"{_date(seconds).day} {_date(seconds):%B %Y}"
