"""What each action of `tagwarden alarms` does."""

import asyncio
import getpass
import math
import os
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, get_args

from msgspec.structs import replace

from agent.alarms.book import EVERY
from agent.alarms.history import History
from agent.alarms.logbook import Logbook
from agent.console.client import Client, connect
from agent.console.target import Target, find_config
from agent.console.view import View
from agent.payloads import AGENT, AgentStatus, AlarmEvent, Command, Verb, decode_command, encode
from connectors.mqtt.session import LinkLost
from pipeline.errors import UserError
from pipeline.expressions.syntax import SECONDS
from pipeline.types import SEVERITIES

VERBS: dict[str, Verb] = {verb.replace("_", "-"): verb for verb in get_args(Verb)}
VERBS["ack"] = "acknowledge"
OF_AN_ASSET = ("relearn", "plant_changed", "undo")  # these need no alarm or tag
RETRY_PAUSE = 2.0


class Request(NamedTuple):
    verb: Verb
    asset: str | None
    name: str | None
    every: bool
    seconds: float | None
    comment: str | None
    error: float | None = None


def parse_duration(text: str) -> float:
    units = SECONDS | {"": 1.0, "m": 60.0}
    match = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) ?([a-z]*)", text)
    if not match or match[2] not in units or not float(match[1]):
        raise UserError(f"--for {text!r} is not a length of time. Write 90s, 30min, 8h or 2d.")
    return float(match[1]) * units[match[2]]


def show_history(path: Path | None, asset: str | None, name: str | None, view: View) -> None:
    folder, logbook, shown = find_config(path).agent.state_dir, Logbook(), 0
    try:
        for event in History(folder).read():
            if _concerns(event, asset, name):
                logbook.add([event])
                view.event("", event)
                shown += 1
    except PermissionError as error:
        raise UserError(f"You may not read {error.filename}. Run this with sudo.") from error
    if not shown:
        view.remark(f"No such alarm event is on record in {folder}.")
    elif not view.as_json:
        view.remark(str(logbook.score()))


def show_standing(target: Target, asset: str | None, name: str | None, view: View) -> None:
    async def show(client: Client) -> None:
        view.name_agents = len(client.statuses) > 1
        require_an_agent(client, target)
        for agent, status in client.statuses.items():
            if not status.online:
                view.remark(f"The agent {agent} is offline, so its alarms may be out of date.")
        view.standing(_standing(client, asset, name))

    run(target, show)


def watch(
    target: Target, asset: str | None, name: str | None, seconds: float | None, view: View
) -> None:
    """Rides out a lost broker, once it has reached it."""
    view.name_agents = target.agent is None

    def show_event(agent: str, event: AlarmEvent) -> None:
        if _concerns(event, asset, name):
            view.event(agent, event)

    def show_status(agent: str, status: AgentStatus) -> None:
        view.remark(f"The agent {agent} is {'online' if status.online else 'offline'}.")

    async def follow(client: Client) -> None:
        view.remark(f"Watching alarms on {target.mqtt.address}. Ctrl-C ends it.")
        for agent, status in client.statuses.items():
            show_status(agent, status)
        for agent, event in _standing(client, asset, name):
            view.event(agent, event)
        client.on_event, client.on_status = show_event, show_status
        try:
            await client.listen(math.inf)
        except LinkLost as lost:
            view.remark(f"Lost the broker: {lost}. Trying again.")

    async def follow_to_the_end(client: Client) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await follow(client)
                while True:
                    await asyncio.sleep(RETRY_PAUSE)
                    with suppress(LinkLost):
                        async with connect(target) as client:
                            await follow(client)

    with suppress(KeyboardInterrupt):
        run(target, follow_to_the_end)


def order(target: Target, request: Request) -> None:
    _check(request)

    async def send(client: Client) -> None:
        agent = _commanded_agent(client, target)
        commands = _commands(request, [event for _, event in _standing(client, None, None)])
        for command in commands:
            reply = await client.send(agent, decode_command(encode(command)))  # checks its limits
            if not reply.ok:
                raise UserError(reply.message)
            View().remark(reply.message)
        if not commands:
            View().remark("No standing alarm awaits acknowledgement.")

    run(target, send)


def _check(request: Request) -> None:
    verb = request.verb.replace("_", "-")
    if request.every and (request.verb != "acknowledge" or request.name):
        raise UserError(
            "--all goes with ack, and with no alarm: tagwarden alarms ack [ASSET] --all"
        )
    if request.seconds and request.verb != "shelve":
        raise UserError(f"--for goes with shelve and watch, not with {verb}.")
    if request.error is not None and not math.isfinite(request.error):
        raise UserError("--error must be a number: the reading minus the truth, in the tag's unit.")
    if not request.every and not (request.name or (request.asset and request.verb in OF_AN_ASSET)):
        wanted = "[TAG]" if request.verb in OF_AN_ASSET else "ALARM-OR-TAG"
        raise UserError(f"Say which: tagwarden alarms {verb} ASSET {wanted}")


def _commands(request: Request, standing: list[AlarmEvent]) -> list[Command]:
    verb, asset, name = request.verb, request.asset, request.name

    def command(asset: str, id: str | None = None, tag: str | None = None) -> Command:
        told = Command(command=verb, asset=asset, id=id, tag=tag, by=_user())
        return replace(told, seconds=request.seconds, comment=request.comment, error=request.error)

    if asset is None:
        assets = {event.asset for event in standing if event.state == "unacknowledged"}
        return [command(asset, EVERY) for asset in sorted(assets)]
    if request.every:
        return [command(asset, EVERY)]
    matches = [event for event in standing if _concerns(event, asset, name)]
    its_own = [event for event in matches if event.kind == "sensor" and event.tags == (name,)]
    ids = [event.id for event in its_own or matches]
    if verb not in ("relearn", "recalibrated", "undo") and (name in ids or asset == AGENT):
        return [command(asset, name)]
    if verb not in ("acknowledge", "shelve", "unshelve"):
        return [command(asset, tag=name)]
    if len(ids) > 1:
        raise UserError(f"{name!r} is in several alarms. Name one of them: {', '.join(ids)}.")
    return [command(asset, ids[0] if ids else name)]


def _commanded_agent(client: Client, target: Target) -> str:
    require_an_agent(client, target)
    online = [agent for agent, status in client.statuses.items() if status.online]
    if len(online) > 1:
        raise UserError(
            f"Several agents use this broker. Pick one with --agent: {', '.join(online)}."
        )
    if not online:
        raise UserError(f"The agent {', '.join(client.statuses)} is offline. Start it first.")
    if client.statuses[online[0]].commands is False:
        raise UserError(
            f"The agent {online[0]} takes no commands. Set commands = true under [mqtt] in its "
            "config, and reload it."
        )
    return online[0]


def require_an_agent(client: Client, target: Target) -> None:
    """Silence from an agent that was never there must not pass for a quiet plant."""
    if not client.statuses:
        who = f"No agent named {target.agent!r}" if target.agent else "No agent"
        raise UserError(
            f"{who} has published to the broker at {target.mqtt.address}. Check that it runs, "
            "and that the broker's access rules let you read its topics."
        )


def _standing(client: Client, asset: str | None, name: str | None) -> list[tuple[str, AlarmEvent]]:
    def urgency(item: tuple[str, AlarmEvent]) -> tuple[bool, int, str]:
        event = item[1]
        return event.state == "unacknowledged", SEVERITIES.index(event.severity), event.since

    found = [(key[0], e) for key, e in client.standing.items() if _concerns(e, asset, name)]
    return sorted(found, key=urgency, reverse=True)


def _concerns(event: AlarmEvent, asset: str | None, name: str | None) -> bool:
    return asset in (None, event.asset) and name in (None, event.id, *event.tags)


def _user() -> str | None:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return os.environ.get("SUDO_USER") or getpass.getuser()
    return None


def run(
    target: Target, action: Callable[[Client], Awaitable[None]], subject: str = "alarms"
) -> None:
    async def connected() -> None:
        async with connect(target, subject) as client:
            await action(client)

    try:
        asyncio.run(connected())
    except LinkLost as lost:
        raise UserError(f"The broker at {target.mqtt.address} can't be used: {lost}.") from lost
