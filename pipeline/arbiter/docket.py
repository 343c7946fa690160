"""Turn the arbiter's verdicts into findings, in words."""

import math

import msgspec
import numpy as np

from pipeline.arbiter.conduct import ERRATIC
from pipeline.arbiter.records import Court, Disturbance
from pipeline.arbiter.states import State
from pipeline.spec import AssetSpec
from pipeline.types import FAULT_NAMES, Evidence, Fault, Finding, Indices
from pipeline.witnesses.panel import NAMES, PAST, PEERS

LISTED = 5  # tags named in a message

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
ACCUSERS = ("its own past", "its peers", "the balances", "the plant model")
DISTURBANCES = {
    Disturbance.UNFAMILIAR: ("range", "Several tags are far outside their known range together"),
    Disturbance.UNEXPLAINED: ("isolation", "More tags disagree than a faulty sensor would explain"),
    Disturbance.LEAK: ("leak", "A balance is open with no meter to blame, as with a leak"),
}


class Docket:
    """The standing findings, by episode."""

    def __init__(self, spec: AssetSpec, court: Court) -> None:
        self._tags = tuple(spec.tags)
        self._units = tuple(tag.unit for tag in spec.tags.values())
        self._court = court
        self.standing: dict[int, Finding] = {}

    def review(self, time: float) -> list[Finding]:
        """Compare the verdicts with what stands, and give what has changed."""
        verdicts, upset = self._court.verdicts, int(self._court.plant["upset"][0])
        episodes = verdicts["episode"]
        current = {upset: self._of_process(upset, time)} if upset else {}
        for episode in sorted({*episodes[verdicts["confirmed"]].tolist(), *self.standing}):
            members = np.flatnonzero((episodes == episode) & (verdicts["state"] > State.PROBATION))
            if len(members) and verdicts["state"][members].max() > State.SPIKED:
                current[episode] = self._of_sensors(episode, members, time)
        still_open = {upset, *episodes.tolist()}
        ended = [episode for episode in self.standing if episode not in still_open]
        changes = [self._file(episode, finding, ended) for episode, finding in current.items()]
        cleared = [_cleared(self.standing.pop(episode), time) for episode in ended]
        return [*cleared, *filter(None, changes)]

    def _file(self, episode: int, finding: Finding, ended: list[int]) -> Finding | None:
        """Make a finding stand, and give it back if it is news."""
        if finding.kind == "process" and episode not in self.standing:
            # One upset shows in many ways, so an asset has one process alarm at a time.
            first = next((e for e, f in self.standing.items() if f.kind == "process"), None)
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
        verdicts = self._court.verdicts
        lead = int(members[verdicts["state"][members].argmax()])
        verdict, names = verdicts[lead], _listed(self._names(members))
        fault = Fault(verdict["announced"] if verdict["confirmed"] else verdict["fault"])
        symptom, action = WORDING[fault]
        screened = verdict["state"] >= State.FROZEN
        leak = verdict["state"] == State.CONTESTED and verdict["could_be_process"]
        size = None if screened else float(verdict["size"])
        if screened:
            message = f"{names} {symptom}." if len(members) == 1 else f"Each of {names} {symptom}."
        elif leak:
            cause = "The process has changed" if verdict["witness"] == PEERS else "There is a leak"
            message = f"{cause}, or one of these reads wrongly: {names}. Nothing is replaced."
            action = "inspect the process"
        elif len(members) > 1:
            message = f"One of {names} {symptom}, and nothing tells which. Nothing is replaced."
        else:
            message = f"{names} {symptom}: {self._extent(lead, fault)}."
        accusing = verdict["limit"] or self._court.thresholds.accuse
        limit = ERRATIC if verdict["witness"] == PAST else accusing
        evidence = Evidence(
            test="screen" if screened else NAMES[verdict["witness"]],
            statistic=float(verdict["age"] + 1 if screened else verdict["statistic"]),
            limit=float(verdict["age"] if screened else limit),
            size=size,
            onset=float(verdict["onset"]),
        )
        return Finding(
            key=_key(evidence.onset, episode),
            change="raised",
            kind="process" if leak else "sensor",
            time=time,
            tags=self._names(members),
            fault=None if leak else FAULT_NAMES[fault],
            severity="high" if leak else "low" if fault == Fault.MISSING else "medium",
            message=message,
            action=action,
            evidence=evidence,
        )

    def _extent(self, tag: int, fault: Fault) -> str:
        verdict = self._court.verdicts[tag]
        size, accuser = verdict["size"], ACCUSERS[verdict["witness"]]
        scatters = fault in (Fault.PRECISION_DEGRADATION, Fault.FAILURE_RANDOM)
        amount = (
            f"{math.sqrt(verdict['scatter']) if scatters else abs(size):.3g} {self._units[tag]}"
        )
        where = "either side of" if scatters else "above" if size > 0 else "below"
        return f"it reads about {amount.strip()} {where} the estimate from {accuser}"

    def _of_process(self, episode: int, time: float) -> Finding:
        plant = self._court.plant[0]
        test, summary = DISTURBANCES[Disturbance(plant["cause"])]
        involved = self._names(np.flatnonzero(self._court.verdicts["involved"]))
        evidence = Evidence(
            test=test,
            statistic=float(plant["statistic"]),
            limit=float(plant["limit"]),
            size=None,
            onset=float(plant["onset"]),
        )
        return Finding(
            key=_key(evidence.onset, episode),
            change="raised",
            kind="process",
            time=time,
            tags=involved,
            fault=None,
            severity="high",
            message=f"{summary}: {_listed(involved)}. The readings are passed on.",
            action="inspect the process",
            evidence=evidence,
        )

    def _names(self, tags: Indices) -> tuple[str, ...]:
        return tuple(self._tags[tag] for tag in tags)


def _listed(tags: tuple[str, ...]) -> str:
    names = [*tags[:LISTED], f"{len(tags) - LISTED} more"] if len(tags) > LISTED else tags
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def _adds_to(before: Finding, now: Finding) -> bool:
    if before.kind == now.kind == "process":
        # The tags of an upset come and go, but a shorter list of suspects is news.
        suspects = before.evidence.size is not None and now.evidence.size is not None
        return suspects and set(now.tags) < set(before.tags)
    fault = before.fault if now.fault == "unclassified" else now.fault
    return (before.kind, before.tags, before.fault) != (now.kind, now.tags, fault)


def _cleared(finding: Finding, time: float) -> Finding:
    if finding.kind == "process":
        message = "The process has settled."
    else:
        message = f"The fault on {_listed(finding.tags)} is over."
    return msgspec.structs.replace(finding, change="cleared", time=time, message=message)


def _key(onset: float, episode: int) -> str:
    """With the onset in it, a key stays unique even if the saved state is lost."""
    return f"{abs(int(onset))}-{episode}"
