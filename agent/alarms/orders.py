"""Carries out an operator's command, on the alarm book and on the asset's pipeline."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeVar

from agent.alarms.book import AlarmBook
from agent.payloads import (
    RECORD,
    AlarmEvent,
    AlarmEvidence,
    Command,
    Event,
    Feedback,
    FeedbackEvent,
    Reply,
    decode_command,
    iso_time,
)
from pipeline.errors import UserError

Asset = TypeVar("Asset")

_DEEDS: dict[str, tuple[Event, str]] = {
    "out_of_service": ("out_of_service", "was taken out of service"),
    "in_service": ("in_service", "was put back in service"),
}


class Validator(Protocol):
    """The part of a pipeline that commands reach."""

    @property
    def tags(self) -> Sequence[str]: ...

    def set_in_service(self, tag: str, in_service: bool, /) -> None: ...


def obey(
    command: Command, book: AlarmBook, pipelines: Mapping[str, Validator], now: float
) -> list[AlarmEvent]:
    """Raises `UserError`, having changed nothing, if the command can't be obeyed."""
    if command.tag is None:
        return book.apply(command, now)
    pipeline = asset_of(command, pipelines)
    require_tag(command, pipeline.tags)
    events = book.apply(command, now)
    pipeline.set_in_service(command.tag, command.command == "in_service")
    return events


def asset_of(command: Command, assets: Mapping[str, Asset]) -> Asset:
    if command.asset not in assets:
        raise UserError(f"There is no asset named {command.asset!r}.")
    return assets[command.asset]


def require_tag(command: Command, tags: Sequence[str]) -> None:
    if command.tag is not None and command.tag not in tags:
        raise UserError(f"{command.asset!r} has no tag named {command.tag!r}.")


def records(command: Command, events: Sequence[AlarmEvent], now: float) -> list[AlarmEvent]:
    """Who did what to a tag, when and why, unless an alarm's event says so already."""
    if command.tag is None or command.command not in _DEEDS:
        return []
    event, deed = _DEEDS[command.command]
    if any(each.event == event for each in events):
        return []
    return [record(command, event, (command.tag,), f"{command.tag} {deed}.", now)]


def record(
    command: Command,
    event: Event | FeedbackEvent,
    tags: tuple[str, ...],
    message: str,
    now: float,
    feedback: Feedback | None = None,
) -> AlarmEvent:
    """A line for the history alone."""
    time = iso_time(now)
    return AlarmEvent(
        id=RECORD,
        event=event,
        kind="sensor" if tags else "agent",
        time=time,
        asset=command.asset,
        tags=tags,
        fault=None,
        severity="low",
        message=message,
        action="",
        evidence=AlarmEvidence(test="command", onset=time),
        state="out_of_service" if event == "out_of_service" else "normal",
        active=False,
        since=time,
        by=command.by,
        comment=command.comment,
        feedback=feedback,
    )


def done(command: Command, outcome: str = "") -> str:
    target = "/".join(filter(None, (command.asset, command.id or command.tag)))
    return f"Done: {command.command.replace('_', ' ')} {target!r}. {outcome}".strip()


def answer(payload: bytes, retained: bool, obey: Callable[[Command], str], now: float) -> Reply:
    """Obey a message from the commands topic, or say why not."""
    ref = None
    try:
        command = decode_command(payload)
        ref = command.ref
        if retained:  # it would be obeyed again at every reconnection
            raise UserError("A retained command is refused. Send it without the retain flag.")
        return Reply(ok=True, message=obey(command), time=iso_time(now), ref=ref)
    except UserError as error:
        return Reply(ok=False, message=str(error), time=iso_time(now), ref=ref)
