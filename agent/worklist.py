"""The worklist: each sensor's lasting error, and whether anything must be done about it now."""

import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.engine import Pipeline
from pipeline.signals.records import Kind, Role
from pipeline.spec import fixed_and_share
from pipeline.types import Calibration, Finding, Floats, Results

DAY = 86400.0
HORIZON = 730 * DAY  # a straight line says nothing of a later date
RECENT_ROWS = 64  # that stand for "now"
SAMPLES = 512  # rows kept of the whole run, evenly spread
FEWEST_SAMPLES = 16  # behind a rate
NAMED = 4  # peers in a sentence
OFFSETS = ("bias", "drift", "unclassified")  # the faults that an offset describes
SEVERITIES = ("high", "medium", "low")


class Group(IntEnum):
    """In the order of the list."""

    DUE = 0
    WATCH = 1
    UNPROVEN = 2  # measured, but with no tolerance, or too roughly for it
    UNCHECKED = 3
    WITHIN = 4
    NO_SENSOR = 5


class Entry(Struct, frozen=True, kw_only=True):
    """One tag's line. Sizes are in the tag's unit, and uncertainties at 95 %."""

    asset: str
    tag: str
    description: str
    unit: str
    offset: float | None  # reading minus truth
    offset_uncertainty: float | None
    drift_per_day: float | None
    tolerance: float | None
    out_of_tolerance_on: str | None
    fault: str | None
    action: str | None
    reason: str
    group: Group
    urgency: tuple[float, ...]  # orders a group, the greatest first


class Error(NamedTuple):
    """A sensor's lasting error."""

    offset: float
    uncertainty: float
    rate: float | None = None  # a day
    trend: float = 0.0  # the rate, unless it may be chance

    @property
    def score(self) -> float:
        """Above 1, the offset is more than chance."""
        return abs(self.offset) / max(self.uncertainty, 1e-100)


class Recent:
    """An asset's last rows of results and a thin sample of the rest, whatever their chunks."""

    def __init__(self, tags: int) -> None:
        self.first = math.inf  # the time of the very first row
        self.time: Floats = np.zeros(0)
        self.raw: Floats = np.zeros((0, tags))
        self.residual: Floats = np.zeros((0, tags))  # NaN where nothing checked the reading
        self.band: Floats = np.zeros((0, tags))
        self._rows, self._stride = 0, 1
        self._samples: Floats = np.zeros((0, 1 + tags))  # the time, then the residuals

    def add(self, results: Results) -> None:
        self.first = float(results.time.min(initial=self.first))
        last = slice(-RECENT_ROWS, None)
        residual = results.raw - results.expected
        if results.checked is not None:
            residual[~results.checked] = np.nan
        self._sample(results.time, residual)
        self.time = np.concatenate([self.time, results.time[last]])[last]
        self.raw = np.vstack([self.raw, results.raw[last]])[last]
        self.residual = np.vstack([self.residual, residual[last]])[last]
        self.band = np.vstack([self.band, results.band[last]])[last]

    def _sample(self, time: Floats, residual: Floats) -> None:
        due = slice(-self._rows % self._stride, None, self._stride)
        self._samples = np.vstack([self._samples, np.column_stack([time[due], residual[due]])])
        self._rows += len(time)
        while len(self._samples) > SAMPLES:
            self._samples, self._stride = self._samples[::2], 2 * self._stride

    def rate(self, column: int, since: float) -> tuple[float, float] | None:
        """A day, with its uncertainty. A drift that has changed pace is taken at its new one."""
        time, sizes = self._samples[:, 0], self._samples[:, 1 + column]
        rows = np.flatnonzero(np.isfinite(sizes) & (time >= since))
        if len(rows) < FEWEST_SAMPLES:
            return None
        spans = rows, *np.array_split(rows, 2)
        whole, early, late = (_slope(time[each] / DAY, sizes[each]) for each in spans)
        changed = abs(late[0] - early[0]) > math.hypot(early[1], late[1]) + abs(whole[0]) / 2
        return late if changed else whole

    def level(self, column: int) -> float | None:
        usable = self.raw[np.isfinite(self.raw[:, column]), column]
        return float(np.median(np.abs(usable))) if len(usable) else None

    def error(self, column: int, since: float = -math.inf) -> Error | None:
        """The band is not narrowed by the count of rows: the peers' own errors last too."""
        rows = np.isfinite(self.residual[:, column]) & (self.time >= since)
        if not rows.any():
            return None
        return Error(*(float(np.median(each[rows, column])) for each in (self.residual, self.band)))


def ranked(entries: Iterable[Entry]) -> list[Entry]:
    """Worst first."""
    return sorted(entries, key=lambda one: (-one.group, one.urgency), reverse=True)


def entries_of(pipeline: Pipeline, recent: Recent) -> list[Entry]:
    """An entry for each of an asset's tags, in their order, as of the last row."""
    findings: dict[str, Finding] = {}
    # Of a tag's findings, the one that names a sensor has the last word.
    for finding in sorted(pipeline.standing(), key=_blames):
        findings |= dict.fromkeys(finding.tags, finding)
    sensors = {
        tag: _Sensor(pipeline, recent, column, findings.get(tag))
        for column, tag in enumerate(pipeline.tags)
    }
    return [one.entry([sensors[peer] for peer in one.peers]) for one in sensors.values()]


class _Sensor:
    """What is known of one tag at the end."""

    def __init__(
        self, pipeline: Pipeline, recent: Recent, column: int, finding: Finding | None
    ) -> None:
        self.asset, self.tag, self.finding = pipeline.name, pipeline.tags[column], finding
        self.spec, self.peers = pipeline.spec.tags[self.tag], pipeline.vouchers(self.tag)
        signal = pipeline.arbiter.signals[column]
        self.is_sensor, self.by_rate = signal["role"] == Role.SENSOR, signal["kind"] >= Kind.TOTAL
        self.now = float(recent.time[-1]) if len(recent.time) else 0.0
        self.level, self.checked = recent.level(column), recent.error(column) is not None
        fixed, share = fixed_and_share(self.spec.tolerance)
        self.tolerance = fixed + share * (self.level or 0.0) or None
        self.blamed = finding is not None and _blames(finding)
        measurable = self.is_sensor and self.spec.in_service and not self.by_rate
        self.error = self._measure(pipeline, recent, column) if measurable else None

    def _measure(self, pipeline: Pipeline, recent: Recent, column: int) -> Error | None:
        finding, found = self.finding, pipeline.calibration(self.tag)
        slow = (
            _slow_error(found, (self.now - recent.first) / DAY) if found and self.checked else None
        )
        if not (finding and self.blamed):
            return slow
        if finding.fault and finding.fault not in OFFSETS:
            return None
        # Under an alarm, `expected` rests on the sharpest witness and no longer follows the tag.
        seen = recent.error(column, since=finding.evidence.onset)
        if not seen:
            return slow
        if fitted := recent.rate(column, since=finding.time):
            rate, doubt = fitted
            return seen._replace(rate=rate, trend=rate * (abs(rate) > doubt))
        if slow and abs(seen.offset - slow.offset) < seen.uncertainty:
            return seen._replace(rate=slow.rate, trend=slow.trend)
        return seen  # a step, which the reference leaves out of its means

    def entry(self, peers: Sequence["_Sensor"]) -> Entry:
        source = self._source_among(peers)
        group, verdict = self._verdict(source)
        error, finding = self.error, self.finding if self.blamed else None
        passing = None if source else self._passing()
        sentences = [self._evidence(peers), self._outlook(passing), verdict]
        return Entry(
            asset=self.asset,
            tag=self.tag,
            description=self.spec.description,
            unit=self.spec.unit,
            offset=error.offset if error else None,
            offset_uncertainty=error.uncertainty if error else None,
            drift_per_day=error.rate if error else None,
            tolerance=self.tolerance,
            out_of_tolerance_on=None if passing is None else _date(passing),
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
        if not self.spec.in_service:
            return "Nothing can check it: it is out of service."
        if self.level is None:
            return "Nothing can check it: it has no usable reading of late."
        if not self.peers:
            return (
                "Nothing can check it: no other tag vouches for it. Keep its routine calibration."
            )
        if self.by_rate:
            return "It is judged by its rate of change, so nothing can check its offset."
        peers = _listed(self.peers)
        if not self.checked:
            return f"Nothing can check it at present, though {peers} usually can."
        return f"It is checked against {peers}, but has no reference to measure a slow offset by."

    def _evidence(self, peers: Sequence["_Sensor"]) -> str:
        if not (error := self.error):
            return ""
        name = f"{self.tag} ({self.spec.description})" if self.spec.description else self.tag
        others, doubt = _listed(self.peers) or "its witnesses", self._amount(error.uncertainty)
        if error.score <= 1 and not self.blamed:
            bound = self._amount(abs(error.offset) + error.uncertainty)
            return f"{name} agrees with {others} to within {bound}."
        side = "above" if error.offset > 0 else "below"
        sound = len(peers) > 1 and all(p.error and p.error.score <= 1 for p in peers)
        words = f"{name} reads {self._amount(error.offset)} (± {doubt}) {side} what is expected "
        words += f"from {others}{', which agree with their own peers' * sound}."
        if error.trend:
            how = "grows" if error.trend * error.offset > 0 else "shrinks"
            # A month is too long a view of an offset that took only days to appear.
            days, span = (30, "month") if abs(error.offset / error.trend) > 15 else (1, "day")
            words += f" The offset {how} by {self._amount(days * error.trend)} a {span}."
        return words

    def _outlook(self, passing: float | None) -> str:
        if passing is None or self.tolerance is None:
            return ""
        verb = "passed" if passing <= self.now else "will pass"
        return f"It {verb} its tolerance of {self._amount(self.tolerance)} about {_date(passing)}."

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
        severity = -SEVERITIES.index(finding.severity) if finding else -len(SEVERITIES)
        if not error:
            return severity, math.inf if finding else 0.0
        # Until it is out of tolerance, the date matters more than the size.
        soon = -math.inf if passing is None else min(self.now - passing, 0.0)
        size = abs(error.offset) / self.tolerance if self.tolerance else error.score
        return severity, 0.0 if finding and not self.tolerance else soon, size

    def _amount(self, size: float) -> str:
        digits = f"{abs(size):,.0f}" if abs(size) >= 99.5 else f"{abs(size):.3g}"
        return f"{digits} {self.spec.unit}".strip()


def _blames(finding: Finding) -> bool:
    """A process alarm counts if it leaves only two causes: a leak, or this one meter."""
    lone = finding.evidence.reason == "sensor_or_process" and len(finding.tags) == 1
    return lone or finding.kind == "sensor"


def _action(finding: Finding) -> str:
    return finding.action if finding.kind == "sensor" else "inspect the sensor, then the process"


def _slow_error(found: Calibration, days: float) -> Error:
    """A rate is also believed if, in the days seen, it would have built half of a real offset."""
    error = Error(found.offset, found.offset_uncertainty, found.drift_per_day)
    explains = error.score > 1 and found.drift_per_day * days / found.offset > 0.5
    believed = explains or abs(found.drift_per_day) > found.drift_uncertainty
    return error._replace(trend=found.drift_per_day * believed)


def _slope(days: Floats, sizes: Floats) -> tuple[float, float]:
    """By least squares, with three standard errors, since the scatter is not independent."""
    days, sizes = days - days.mean(), sizes - sizes.mean()
    rate = float(days @ sizes / (days @ days))
    return rate, 3 * float(np.std(sizes - rate * days, ddof=2)) / math.sqrt(days @ days)


def _alarm_words(finding: Finding, measured: bool) -> str:
    since = f"It was first seen about {_date(finding.evidence.onset)}."
    if not measured or len(finding.tags) > 1 or finding.kind == "process":
        return f"{finding.message} {since}"
    if finding.evidence.reason == "sensor_or_equipment":
        return f"{since} Either the sensor or the equipment has changed, as by wear or fouling."
    return since


def _listed(tags: Sequence[str]) -> str:
    names = [*tags[:NAMED], f"{len(tags) - NAMED} more"] if len(tags) > NAMED + 1 else tags
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def _date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).date().isoformat()
