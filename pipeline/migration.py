"""Open what an earlier release saved, or what was saved for another set of tags."""

import numpy as np

from pipeline import snapshots
from pipeline.arbiter.records import ERROR, EXPLANATION, VERDICT, Arbiter, Shape, State
from pipeline.arbiter.table import TABLE
from pipeline.archive import Archive
from pipeline.learning import Learner
from pipeline.reservoir import Reservoir
from pipeline.snapshots import Heading
from pipeline.types import Arrays, Finding, Floats, Indices, Records
from pipeline.witnesses.panel import NAMES

# Version 1's states and witnesses, by their numbers.
_V1_STATES = (
    *(State.TRUSTED, State.TRUSTED, State.IMPLICATED, State.SPIKED),
    *(State.CONTESTED, State.ACCUSED, State.FROZEN, State.ABSENT),
)
_V1_WITNESSES = ("past", "peers", "balances", "physics")
_BY_TAG = ("signals", "habits", "conduct", "errors", "explanations", "verdicts", "traces")


def upgraded(arrays: Arrays, heading: Heading) -> Arrays:
    """The arrays as today's version has them."""
    return _from_version_1(arrays, len(heading.tags)) if heading.version == 1 else arrays


def _from_version_1(old: Arrays, tags: int) -> Arrays:
    """It had one record for all that the arbiter knew of a tag, and no long view of history."""
    arrays = {name.replace("court.", "arbiter."): array for name, array in old.items()}
    was, plant = old["court.verdicts"], old["court.plant"]
    arrays["arbiter.verdicts"] = verdicts = np.zeros(tags, VERDICT)
    snapshots.fill(verdicts, was)
    states = np.array(_V1_STATES)[was["state"]]
    states[(states == State.ACCUSED) & was["confirmed"]] = State.FAULTY
    verdicts["state"], verdicts["alarmed"], verdicts["span"] = states, was["confirmed"], 1
    verdicts["reason"] = [_reason_for(state) for state in states]
    verdicts["witness"] = [NAMES.index(_V1_WITNESSES[witness]) for witness in was["witness"]]
    arrays["arbiter.explanations"] = explanations = np.zeros(tags, EXPLANATION)
    explanations["lead"] = was["lead"]
    arrays["arbiter.errors"] = errors = np.zeros(tags, ERROR)
    errors["size"] = errors["first"] = errors["predicted"] = errors["line"][:, 0] = was["size"]
    errors["count"], errors["scatter"], errors["peak"] = (
        was["strikes"],
        was["scatter"],
        abs(was["size"]),
    )
    errors["origin"], errors["proof"] = np.nan_to_num(was["expected"]), was["confirmed"]
    errors["covariance"][:, 0] = errors["covariance"][:, 2] = was["size"] ** 2 / 16
    errors["stepped"], errors["shape"] = (
        was["abrupt"],
        np.where(was["abrupt"], Shape.STEP, Shape.CREEP),
    )
    fields = [*(plant.dtype.descr), ("acquainted", "?")]
    arrays["arbiter.plant"] = np.zeros(1, [field for field in fields if field[0]])
    snapshots.fill(arrays["arbiter.plant"], plant)
    arrays["arbiter.plant"]["acquainted"] = plant["learned"]

    reservoir, archive = Reservoir(tags), Archive(tags)
    snapshots.restore({"reservoir": reservoir.state}, old)
    if reservoir.state.order.any():
        archive.fill(reservoir.history(1.0).values, settled=False)
    return arrays | dict(snapshots.named_arrays({"archive": archive.state}))


def _reason_for(state: int) -> int:
    """The plainest row of the table that gives this state."""
    return max(place for place, row in enumerate(TABLE) if row.then == state)


def carry_over(
    arrays: Arrays, heading: Heading, tags: tuple[str, ...], arbiter: Arbiter, learner: Learner
) -> dict[int, Finding]:
    """Take the history and the verdicts of the tags that remain, and give the alarms that stand."""
    places = {tag: place for place, tag in enumerate(heading.tags)}
    was: Indices = np.array([places.get(tag, -1) for tag in tags])
    snapshots.fill(arbiter.plant, arrays["arbiter.plant"])
    kinds = arbiter.signals["kind"].copy()
    for name in _BY_TAG:
        _take_rows(getattr(arbiter, name), arrays.get(f"arbiter.{name}"), was)
    # A tag that is now declared to be of another kind was learned in another form.
    declared = kinds > 0
    was[declared & (arbiter.signals["kind"] != kinds)] = -1
    arbiter.signals["fixed"] = False
    now = np.full(len(heading.tags), -1)
    now[was[was >= 0]] = np.flatnonzero(was >= 0)
    leads = now[arbiter.explanations["lead"]]
    arbiter.explanations["lead"] = np.where(leads >= 0, leads, np.arange(len(tags)))

    reservoir, archive = Reservoir(len(heading.tags)), Archive(len(heading.tags))
    snapshots.restore({"reservoir": reservoir.state, "archive": archive.state}, arrays)
    if reservoir.state.order.any():
        history, means = reservoir.history(1.0), archive.means()
        learner.reservoir.fill(history._replace(values=_columns(history.values, was)))
        settled = means.settled and bool((was >= 0).all())
        learner.archive.keep(means._replace(values=_columns(means.values, was), settled=settled))
    arbiter.plant["news"] = True
    return dict(heading.standing)


def _take_rows(target: Records, saved: Records | None, was: Indices) -> None:
    if saved is not None:
        kept = target[was >= 0]
        snapshots.fill(kept, saved[was[was >= 0]])
        target[was >= 0] = kept


def _columns(values: Floats, was: Indices) -> Floats:
    return np.ascontiguousarray(np.where(was >= 0, values[:, was], np.nan))
