"""What people found out: it goes to the pipeline, onto the record, and can be taken back."""

from typing import NamedTuple

from msgspec.structs import replace

from agent.alarms import orders
from agent.alarms.book import AlarmBook
from agent.alarms.logbook import Logbook, LoggedAlarm
from agent.payloads import AlarmEvent, Command, Feedback, FeedbackEvent, iso_time
from agent.service.asset import LiveAsset
from agent.service.undo import Point, UndoPoints
from agent.worklist.measurement import findings_by_tag, measure
from pipeline import feedback
from pipeline.comparison import listed
from pipeline.errors import UserError
from pipeline.types import Arrays

EVENTS: dict[str, FeedbackEvent] = {
    "recalibrated": "recalibrated",
    "false_alarm": "false_alarm",
    "plant_changed": "plant_changed",
    "relearn": "relearned",
    "undo": "undone",
}
LATELY = 30 * 86400.0  # seconds in which feedback on a tag still answers an alarm that has ended
BORNE_OUT = 0.25  # share of an alarm's size that the error found must reach
EITHER = ("sensor_or_process", "sensor_or_equipment", "cannot_tell")  # alarms that allow for both


class Outcome(NamedTuple):
    record: AlarmEvent
    events: list[AlarmEvent]


class FeedbackDesk:
    """Each method raises `UserError`, having changed nothing, if it can't be done."""

    def __init__(self, book: AlarmBook, logbook: Logbook, points: UndoPoints) -> None:
        self._book, self._logbook, self._points = book, logbook, points

    def take(self, command: Command, asset: LiveAsset, now: float) -> Outcome:
        command = self._with_id(command, asset)
        _check(command, asset)
        if command.command == "undo":
            return self._undo(command, asset, now)
        alarms = self._answered(command, now)
        tags = _tags(command, alarms, asset)
        before, offset = asset.pipeline.snapshot(), _seen(asset, command.tag)
        summary, effect = _summary(command, tags, asset), _apply(command, tags, alarms, asset)
        verdicts = {each.alarm.id: _confirms(command, each.alarm) for each in alarms}
        found = Feedback(
            confirms={} if command.command == "relearn" else verdicts,
            error=command.error,
            offset=offset[0] if offset else None,
        )
        message = f"{summary} {effect or 'It is on record, and what was learned is unchanged.'}"
        record = orders.record(command, EVENTS[command.command], tags, message, now, found)
        record = self._keep(record, asset, before if effect else {})
        standing = [each.alarm.id for each in alarms if not each.end]
        return Outcome(record, self._book.answer(command, standing, summary, now))

    def _with_id(self, command: Command, asset: LiveAsset) -> Command:
        """A client that sees only standing alarms can't tell an ended one's id from a tag."""
        ids = (each.alarm.id for each in self._logbook.alarms(asset.name))
        if command.tag and command.tag not in asset.spec.tags and command.tag in ids:
            return replace(command, id=command.tag, tag=None)
        return command

    def _answered(self, command: Command, now: float) -> list[LoggedAlarm]:
        """The alarm that it names; or those that stand; or else the tag's last one."""
        alarms = list(self._logbook.alarms(command.asset, command.tag))
        if command.id is not None:
            if not (named := [each for each in alarms if each.alarm.id == command.id]):
                raise UserError(f"{command.asset!r} has no alarm {command.id!r} on record.")
            return named[:1]
        alarms = [each for each in alarms if _is_about(command, each.alarm)]
        if standing := [each for each in alarms if not each.end]:
            return standing
        since = iso_time(now - LATELY)
        last = [e for e in alarms[:1] if e.end and e.end.time > since and e.confirmed is None]
        if command.command == "false_alarm" and not last:
            raise UserError(f"{command.tag!r} has no alarm that awaits feedback. Name one by id.")
        return last if command.tag else []

    def _keep(self, record: AlarmEvent, asset: LiveAsset, before: Arrays) -> AlarmEvent:
        try:
            self._points.push(Point(record, asset.recipe.model), before)
        except OSError as error:
            why = f"It can't be undone, since the state folder took no copy ({error.strerror})."
            return replace(record, message=f"{record.message} {why}")
        return record

    def _undo(self, command: Command, asset: LiveAsset, now: float) -> Outcome:
        point, arrays = self._points.last(asset.name)
        last = point.record
        what = f"{last.event.replace('_', ' ')!r} on {listed(last.tags) or asset.name}"
        what += f", of {last.time[:19]}Z"
        if command.tag is not None and command.tag not in (last.tags or asset.pipeline.tags):
            raise UserError(f"An asset's feedback is undone newest first, and that is {what}.")
        if arrays and asset.recipe.model not in (None, point.model):
            raise UserError(f"{what} can't be undone, since the asset has a new model.")
        self._points.drop_last(asset.name)
        message = f"The feedback {what}, was undone."
        if arrays:
            asset.revert(arrays)
            message += " The asset is back at what it had learned by then."
        record = orders.record(
            command, "undone", last.tags, message, now, Feedback(undoes=last.time)
        )
        self._book.unanswer(asset.name, list(last.feedback.confirms) if last.feedback else [])
        return Outcome(record, [])


def _check(command: Command, asset: LiveAsset) -> None:
    orders.require_tag(command, asset.pipeline.tags)
    verb, id, tag = command.command, command.id, command.tag
    if asset.failure:
        raise UserError(f"The pipeline of {asset.name!r} has failed. Reload the agent first.")
    if verb == "recalibrated" and tag is None:
        raise UserError("The command 'recalibrated' needs \"tag\": the sensor that was mended.")
    if verb == "false_alarm" and id is None and tag is None:
        raise UserError('The command \'false_alarm\' needs "id" (an alarm) or "tag" (a sensor).')
    if verb in ("relearn", "undo") and id is not None:
        raise UserError(
            f'The command {verb!r} takes a "tag", or none for the whole asset; no "id".'
        )


def _tags(command: Command, alarms: list[LoggedAlarm], asset: LiveAsset) -> tuple[str, ...]:
    """Empty for the whole asset. All but a recalibration is about an alarm's every tag."""
    own = () if command.tag is None else (command.tag,)
    if command.command in ("recalibrated", "relearn") or not (own or command.id):
        return own
    named = (tag for each in alarms if command.id or not each.end for tag in each.alarm.tags)
    return tuple(dict.fromkeys(tag for tag in (*own, *named) if tag in asset.spec.tags))


def _apply(
    command: Command, tags: tuple[str, ...], alarms: list[LoggedAlarm], asset: LiveAsset
) -> str:
    """Say what it did to the pipeline, if anything."""
    pipeline = asset.pipeline
    standing = {(each.alarm.kind, each.alarm.tags) for each in alarms if not each.end}
    findings = [each for each in pipeline.standing() if (each.kind, each.tags) in standing]
    if command.command == "recalibrated":
        seen = _seen(asset, tags[0]) if findings else None
        return feedback.recalibrated(pipeline, tags[0], command.error, seen)
    if command.command == "false_alarm":
        return " ".join(feedback.false_alarm(pipeline, finding) for finding in findings)
    if command.id is not None and not findings:
        return ""
    return feedback.plant_changed(pipeline, tags or None)


def _seen(asset: LiveAsset, tag: str | None) -> tuple[float, float] | None:
    if tag is None:
        return None
    pipeline = asset.pipeline
    finding = findings_by_tag(pipeline).get(tag)
    error = measure(pipeline, asset.recent, pipeline.tags.index(tag), finding)
    return (error.offset, error.uncertainty) if error else None


def _summary(command: Command, tags: tuple[str, ...], asset: LiveAsset) -> str:
    subject = listed(tags) or asset.name
    if command.command == "recalibrated" and command.error is not None:
        error = f"{command.error:+g} {asset.spec.tags[tags[0]].unit}".strip()
        return f"{subject} was recalibrated, with an error of {error} found."
    return {
        "recalibrated": f"{subject} was recalibrated.",
        "false_alarm": f"The alarm on {subject} was wrong.",
        "plant_changed": f"The plant really changed at {subject}.",
        "relearn": f"{subject} was relearned: it is taken to be right as it now reads.",
    }[command.command]


def _is_about(command: Command, alarm: AlarmEvent) -> bool:
    """A KPI's limit owes nothing to learning, and one sensor does not explain an upset."""
    if alarm.evidence.reason is None and alarm.kind != "sensor":
        return False
    if command.command == "relearn":
        return command.tag is None or alarm.tags == (command.tag,)
    may_be_sensor = alarm.kind == "sensor" or alarm.evidence.reason in EITHER
    return may_be_sensor or command.command != "recalibrated"


def _confirms(command: Command, alarm: AlarmEvent) -> bool:
    if command.command == "plant_changed":
        return alarm.kind == "process" or alarm.evidence.reason in EITHER
    if command.command != "recalibrated":
        return False
    size = alarm.evidence.size
    if command.error is None or not size or alarm.fault not in feedback.OFFSETS:
        return True
    # Of several candidates, the size is that of the likeliest, and may have the other sign.
    share = command.error / size
    return (abs(share) if len(alarm.tags) > 1 else share) >= BORNE_OUT
