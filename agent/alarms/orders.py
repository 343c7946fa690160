"""Carries out an operator's command, on the alarm book and on the asset's pipeline."""

from collections.abc import Mapping, Sequence
from typing import Literal, Protocol

from agent.alarms.book import AlarmBook
from agent.payloads import (
    AlarmEvent,
    AlarmEvidence,
    Command,
    Reply,
    decode_command,
    iso_time,
)
from pipeline.errors import UserError

_DEEDS: dict[str, tuple[Literal["out_of_service", "in_service", "relearned"], str]] = {
    "out_of_service": ("out_of_service", "was taken out of service"),
    "in_service": ("in_service", "was put back in service"),
    "relearn": ("relearned", "was relearned: it is taken to be right as it now reads"),
}


class Validator(Protocol):
    """The part of a pipeline that commands reach."""

    @property
    def tags(self) -> Sequence[str]: ...

    def set_in_service(self, tag: str, in_service: bool, /) -> None: ...

    def relearn(self, tags: list[str] | None = None, /) -> None: ...


def obey(
    command: Command, book: AlarmBook, pipelines: Mapping[str, Validator], now: float
) -> list[AlarmEvent]:
    """Raises `UserError`, having changed nothing, if the command can't be obeyed."""
    if command.command != "relearn" and command.tag is None:
        return book.apply(command, now)
    pipeline = pipelines.get(command.asset)
    if pipeline is None:
        raise UserError(f"There is no asset named {command.asset!r}.")
    if command.tag is not None and command.tag not in pipeline.tags:
        raise UserError(f"{command.asset!r} has no tag named {command.tag!r}.")
    if command.command != "relearn" and command.tag is not None:
        events = book.apply(command, now)
        pipeline.set_in_service(command.tag, command.command == "in_service")
        return events
    if command.id is not None:
        raise UserError(
            'The command \'relearn\' takes a "tag", or none for the whole asset; no "id".'
        )
    pipeline.relearn(None if command.tag is None else [command.tag])
    return []


def records(command: Command, events: Sequence[AlarmEvent], now: float) -> list[AlarmEvent]:
    """Who did what to a tag or an asset, when and why, unless an alarm's event says so already."""
    if command.id is not None or command.command not in _DEEDS:
        return []
    (event, deed), time = _DEEDS[command.command], iso_time(now)
    if any(each.event == event for each in events):
        return []
    record = AlarmEvent(
        id="command",
        event=event,
        kind="agent" if command.tag is None else "sensor",
        time=time,
        asset=command.asset,
        tags=() if command.tag is None else (command.tag,),
        fault=None,
        severity="low",
        message=f"{command.tag or command.asset} {deed}.",
        action="",
        evidence=AlarmEvidence(test="command", onset=time),
        state="out_of_service" if event == "out_of_service" else "normal",
        active=False,
        since=time,
        by=command.by,
        comment=command.comment,
    )
    return [record]


def answer(
    payload: bytes, retained: bool, book: AlarmBook, pipelines: Mapping[str, Validator], now: float
) -> tuple[Reply, list[AlarmEvent]]:
    """Obey a message from the commands topic, or say why not."""
    ref = None
    try:
        command = decode_command(payload)
        ref = command.ref
        if retained:  # it would be obeyed again at every reconnection
            raise UserError("A retained command is refused. Send it without the retain flag.")
        events = obey(command, book, pipelines, now)
    except UserError as error:
        return Reply(ok=False, message=str(error), time=iso_time(now), ref=ref), []
    target = "/".join(filter(None, (command.asset, command.id or command.tag)))
    message = f"Done: {command.command.replace('_', ' ')} {target!r}."
    return Reply(ok=True, message=message, time=iso_time(now), ref=ref), events
