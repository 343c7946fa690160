"""A sensor's lasting error: against its reference, or under an alarm against its estimate."""

from typing import NamedTuple

from agent.worklist.recent import DAY, Recent
from pipeline.engine import Pipeline
from pipeline.feedback import OFFSETS
from pipeline.signals.records import Kind, Role
from pipeline.types import Calibration, Finding


class Error(NamedTuple):
    offset: float
    uncertainty: float
    rate: float | None = None  # a day
    trend: float = 0.0  # the rate, unless it may be chance

    @property
    def score(self) -> float:
        """Above 1, the offset is more than chance."""
        return abs(self.offset) / max(self.uncertainty, 1e-100)


def blames(finding: Finding) -> bool:
    """A process alarm counts if it leaves only two causes: a leak, or this one meter."""
    lone = finding.evidence.reason == "sensor_or_process" and len(finding.tags) == 1
    return lone or finding.kind == "sensor"


def findings_by_tag(pipeline: Pipeline) -> dict[str, Finding]:
    """Of a tag's findings, the one that names a sensor has the last word."""
    return {tag: each for each in sorted(pipeline.standing(), key=blames) for tag in each.tags}


def offsets_of(pipeline: Pipeline, recent: Recent) -> list[tuple[float | None, float | None]]:
    """Each tag's offset and its uncertainty."""
    findings = findings_by_tag(pipeline)
    errors = (measure(pipeline, recent, at, findings.get(t)) for at, t in enumerate(pipeline.tags))
    return [(each.offset, each.uncertainty) if each else (None, None) for each in errors]


def measure(
    pipeline: Pipeline, recent: Recent, column: int, finding: Finding | None
) -> Error | None:
    tag, signal = pipeline.tags[column], pipeline.arbiter.signals[column]
    in_service = pipeline.arbiter.verdicts["in_service"][column]
    role, kind = int(signal["role"]), int(signal["kind"])  # NumPy is slow to compare with an enum
    if role != Role.SENSOR or kind >= Kind.TOTAL or not in_service:
        return None
    found = pipeline.calibration(tag) if recent.checked(column) else None
    slow = _slow_error(found, (recent.now - recent.first) / DAY) if found else None
    if not (finding and blames(finding)):
        return slow
    if finding.fault not in OFFSETS:
        return None
    # Under an alarm, `expected` rests on the sharpest witness and no longer follows the tag.
    if not (offset := recent.offset(column, since=finding.evidence.onset)):
        return slow
    seen = Error(*offset)
    if fitted := recent.rate(column, since=finding.time):
        rate, doubt = fitted
        return seen._replace(rate=rate, trend=rate * (abs(rate) > doubt))
    if slow and abs(seen.offset - slow.offset) < seen.uncertainty:
        return seen._replace(rate=slow.rate, trend=slow.trend)
    return seen  # a step, which the reference leaves out of its means


def _slow_error(found: Calibration, days: float) -> Error:
    """A rate is also believed if, in the days seen, it would have built half of a real offset."""
    error = Error(found.offset, found.offset_uncertainty, found.drift_per_day)
    explains = error.score > 1 and found.drift_per_day * days / found.offset > 0.5
    believed = explains or abs(found.drift_per_day) > found.drift_uncertainty
    return error._replace(trend=found.drift_per_day * believed)
