"""Turn verdicts into findings, in words. A finding is a difference between them and what stands."""

import math

import msgspec
import numpy as np

from pipeline.arbiter.records import Arbiter, Shape, State
from pipeline.arbiter.table import REASONS
from pipeline.comparison import Comparison, compared_by, listed
from pipeline.signals.records import Kind
from pipeline.spec import AssetSpec, titled
from pipeline.types import FAULT_NAMES, Evidence, Fault, Finding, Indices
from pipeline.witnesses.interface import Witness
from pipeline.witnesses.panel import NAMES, SEATS

INSPECT = "inspect the process"

# For each fault: what the sensor does, and what to do about it.
WORDING = {
    Fault.SPIKE: ("gives spikes", "inspect the wiring"),
    Fault.BIAS: ("has a steady offset", "recalibrate"),
    Fault.DRIFT: ("is drifting", "recalibrate"),
    Fault.PRECISION_DEGRADATION: ("has become noisy", "clean"),
    Fault.FAILURE_DEAD: ("is frozen", "replace"),
    Fault.FAILURE_RANDOM: ("reads at random", "replace"),
    Fault.OUT_OF_RANGE: ("is out of range", "inspect the sensor"),
    Fault.MISSING: ("gives no usable reading", "inspect the sensor"),
    Fault.UNCLASSIFIED: ("is off", "inspect the sensor"),
}
# For each reason of a process alarm, the gravest first: its test, and what was seen.
UPSETS = {
    "leak": ("leak", "A balance is open with no meter to blame, as with a leak"),
    "process_moved": ("isolation", "More tags disagree than a faulty sensor would explain"),
    "new_regime": ("range", "Several tags are far outside their known range together"),
}


class Findings:
    """The standing findings, by episode."""

    def __init__(self, spec: AssetSpec, arbiter: Arbiter, witnesses: dict[str, Witness]) -> None:
        self._tags = tuple(spec.tags)
        self._units = tuple(tag.unit for tag in spec.tags.values())
        self._descriptions = tuple(tag.description for tag in spec.tags.values())
        self._arbiter, self._witnesses = arbiter, witnesses
        self.standing: dict[int, Finding] = {}

    def review(self, time: float) -> list[Finding]:
        """Compare the verdicts with what stands, and give what has changed."""
        verdicts, upset = self._arbiter.verdicts, int(self._arbiter.plant["upset"][0])
        episodes, states = verdicts["episode"], verdicts["state"]
        current = (
            {upset: self._of_process(upset, time)} if upset and upset not in self.standing else {}
        )
        for episode in sorted({*episodes[verdicts["alarmed"]].tolist()}):
            members = np.flatnonzero((episodes == episode) & (states >= State.IMPLICATED))
            if verdicts["earned"][members].any():
                current[episode] = self._of_sensors(episode, members, time)
        still_open = {upset, *episodes.tolist()}
        ended = [episode for episode in self.standing if episode not in still_open]
        changes = [self._file(e, finding, ended) for e, finding in current.items() if finding]
        cleared = [_cleared(self.standing.pop(episode), time) for episode in ended]
        return [*cleared, *filter(None, changes)]

    def _file(self, episode: int, finding: Finding, ended: list[int]) -> Finding | None:
        """Make a finding stand, and give it back if it is news."""
        if _is_upset(finding) and episode not in self.standing:
            # One upset shows in many ways, so an asset has one such alarm at a time.
            first = next((e for e, each in self.standing.items() if _is_upset(each)), None)
            if first in ended:
                ended.remove(first)
                self.standing[episode] = self.standing.pop(first)
            if first is not None:
                return None
        if before := self.standing.get(episode):
            if not _adds_to(before, finding):
                return None
            finding = msgspec.structs.replace(finding, key=before.key, change="updated")
        self.standing[episode] = finding
        return finding

    def _of_sensors(self, episode: int, members: Indices, time: float) -> Finding:
        verdicts = self._arbiter.verdicts
        lead = int(members[verdicts["state"][members].argmax()])
        verdict, reason = verdicts[lead], REASONS[verdicts["reason"][lead]]
        fault, screened = Fault(verdict["announced"]), verdict["state"] >= State.FROZEN
        message, action = self._words(lead, members, fault, reason)
        process = action == INSPECT
        evidence = Evidence(
            test="screen" if screened else NAMES[verdict["witness"]],
            statistic=float(verdict["age"] + 1 if screened else verdict["statistic"]),
            limit=float(verdict["age"] if screened else verdict["limit"]),
            size=None if screened else self._size(lead),
            onset=float(verdict["onset"]),
            reason=reason,
            peers=() if screened else self._comparison(lead).peers,
        )
        minor = fault == Fault.MISSING or reason == "cannot_tell"
        return Finding(
            key=_key(evidence.onset, episode),
            change="raised",
            kind="process" if process else "sensor",
            time=time,
            tags=self._names(members),
            fault=None if process else FAULT_NAMES[fault],
            severity="low" if minor else "high" if process else "medium",
            message=message,
            action=action,
            evidence=evidence,
        )

    def _words(self, lead: int, members: Indices, fault: Fault, reason: str) -> tuple[str, str]:
        names, (symptom, action) = self._described(members), WORDING[fault]
        if self._arbiter.verdicts["state"][lead] >= State.FROZEN:
            return f"{'Each of ' * (len(members) > 1)}{names} {symptom}.", action
        if reason == "sensor_or_process":
            either = "The process has changed, as with a leak, or one of these reads wrongly"
            return f"{either}: {names}. Nothing is replaced.", INSPECT
        if reason == "cannot_tell":
            # Its peers have all failed, or it leaps about as no process does.
            peers = self._arbiter.norms["neighbours"][lead]
            failed = self._arbiter.verdicts["state"][peers[peers >= 0]] >= State.STRAY
            sensor = (
                failed.any() and 2 * failed.sum() > len(failed)
            ) or fault == Fault.FAILURE_RANDOM
            message = f"{names} has left all that is known of it, and nothing can tell whether "
            return f"{message}the sensor or the plant has changed. Nothing is replaced.", (
                "inspect the sensor" if sensor else INSPECT
            )
        if len(members) > 1:
            return (
                f"One of {names} {symptom}, and nothing tells which. Nothing is replaced.",
                action,
            )
        if reason == "sensor_or_equipment":
            either = "The sensor is drifting, or the equipment has changed, as by wear or fouling"
            return f"{names} {self._extent(lead)}. {either}.", action
        return f"{names} {symptom}: it {self._extent(lead)}.", action

    def _size(self, tag: int) -> float:
        arbiter = self._arbiter
        if arbiter.verdicts["state"][tag] == State.STRAY:
            return float(arbiter.conduct["last"][tag] - arbiter.norms["centre"][tag])
        # A creep's first readings are judged in part by a tracker that has followed it.
        offset = arbiter.testimony["offset"][arbiter.verdicts["witness"][tag], tag]
        return float(
            offset if offset and arbiter.errors["gradual"][tag] else arbiter.errors["size"][tag]
        )

    def _extent(self, tag: int) -> str:
        error, accuser = self._arbiter.errors[tag], SEATS[self._arbiter.verdicts["witness"][tag]]
        scatters, size = error["shape"] == Shape.NOISE, self._size(tag)
        amount = f"{math.sqrt(error['scatter']) if scatters else abs(size):.3g} {self._units[tag]}"
        where = "either side of" if scatters else "above" if size > 0 else "below"
        by_rate = self._arbiter.signals["kind"][tag] >= Kind.TOTAL
        verb, each = ("changes by", " a second") if by_rate else ("reads", "")
        against = self._comparison(tag).words or f"the estimate from {accuser.words}"
        return f"{verb} about {amount.strip()}{each} {where} {against}"

    def _comparison(self, tag: int) -> Comparison:
        accuser = self._witnesses.get(NAMES[self._arbiter.verdicts["witness"][tag]])
        return compared_by(accuser, self._tags, tag) if accuser else Comparison()

    def _of_process(self, episode: int, time: float) -> Finding | None:
        verdicts = self._arbiter.verdicts
        moved = np.flatnonzero(verdicts["state"] == State.MOVED)
        reasons = {REASONS[place] for place in verdicts["reason"][moved]}
        reason = next((each for each in UPSETS if each in reasons), "process_moved")
        if not len(moved):
            restless = (State.STRAY, State.CONTESTED, State.ACCUSED)
            moved = np.flatnonzero(np.isin(verdicts["state"], restless))
        if not len(moved):
            return None
        test, summary = UPSETS[reason]
        seen = self._arbiter.explanations[moved]
        worst, involved = seen[seen["statistic"].argmax()], self._names(moved)
        evidence = Evidence(
            test=test,
            statistic=float(worst["statistic"]),
            limit=float(worst["limit"]),
            size=None,
            onset=float(self._arbiter.plant["onset"][0]),
            reason=reason,
        )
        return Finding(
            key=_key(evidence.onset, episode),
            change="raised",
            kind="process",
            time=time,
            tags=involved,
            fault=None,
            severity="high",
            message=f"{summary}: {self._described(moved)}. The readings are passed on.",
            action=INSPECT,
            evidence=evidence,
        )

    def _names(self, tags: Indices) -> tuple[str, ...]:
        return tuple(self._tags[tag] for tag in tags)

    def _described(self, tags: Indices) -> str:
        return listed([titled(self._tags[tag], self._descriptions[tag]) for tag in tags])


def _is_upset(finding: Finding) -> bool:
    return finding.kind == "process" and finding.severity == "high"


def _adds_to(before: Finding, now: Finding) -> bool:
    if before.kind == now.kind == "process":
        # The tags of an upset come and go, but a shorter list of suspects is news.
        suspects = before.evidence.size is not None and now.evidence.size is not None
        return suspects and set(now.tags) < set(before.tags)
    if before.evidence.reason == now.evidence.reason == "cannot_tell" and now.kind == "process":
        return False  # what pointed to the sensor comes and goes
    fault = before.fault if now.fault == "unclassified" else now.fault
    return (before.kind, before.tags, before.fault) != (now.kind, now.tags, fault)


def _cleared(finding: Finding, time: float) -> Finding:
    if finding.kind == "process":
        message = "The process has settled."
    else:
        message = f"The fault on {listed(finding.tags)} is over."
    return msgspec.structs.replace(finding, change="cleared", time=time, message=message)


def _key(onset: float, episode: int) -> str:
    """With the onset in it, a key stays unique even if the saved state is lost."""
    return f"{abs(int(onset))}-{episode}"
