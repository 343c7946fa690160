"""`tagwarden alarms`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Action(StrEnum):
    LIST = "list"
    WATCH = "watch"
    HISTORY = "history"
    ACKNOWLEDGE = "acknowledge"
    ACK = "ack"
    SHELVE = "shelve"
    UNSHELVE = "unshelve"
    OUT_OF_SERVICE = "out-of-service"
    IN_SERVICE = "in-service"
    RELEARN = "relearn"


def alarms(
    action: Annotated[Action, typer.Argument(metavar="ACTION", show_choices=False)] = Action.LIST,
    asset: Annotated[str | None, typer.Argument(metavar="ASSET")] = None,
    name: Annotated[str | None, typer.Argument(metavar="ALARM-OR-TAG")] = None,
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", help="Names the agent and broker; config.toml by default."),
    ] = None,
    broker: Annotated[
        str | None, typer.Option(metavar="HOST[:PORT]", help="Use this broker; needs no config.")
    ] = None,
    agent: Annotated[
        str | None, typer.Option(help="The agent's name, if not the config's.")
    ] = None,
    username: Annotated[
        str | None, typer.Option(help="Your broker login, with the password in TAGWARDEN_PASSWORD.")
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="Acknowledge every alarm.")] = False,
    duration: Annotated[
        str | None,
        typer.Option("--for", metavar="TIME", help="How long to shelve or watch: 90s, 30min, 8h."),
    ] = None,
    comment: Annotated[str | None, typer.Option(help="Why; kept in the alarm's history.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print events as JSON lines.")] = False,
) -> None:
    """Watch, acknowledge and shelve the alarms of a running agent.

    \b
    list [ASSET]                   the standing alarms (the default)
    watch [ASSET]                  those, then each event as it happens
    history [ASSET]                past events, from the agent's state folder
    ack ASSET ALARM                acknowledge; or: ack [ASSET] --all
    shelve ASSET ALARM --for 2h    silence it for a while; unshelve ends that
    out-of-service ASSET TAG       estimate a sensor, or silence an alarm, until in-service
    relearn ASSET [TAG]            take the present behaviour as normal

    In place of an ALARM's id, the name of its tag will do.
    """
    from agent.console import actions
    from agent.console.target import find_target

    seconds = None if duration is None else actions.parse_duration(duration)
    if action is Action.HISTORY:
        actions.show_history(config, asset, name, as_json)
        return
    target = find_target(config, broker, agent, username)
    if action is Action.LIST:
        actions.show_standing(target, asset, name, as_json)
    elif action is Action.WATCH:
        actions.watch(target, asset, name, seconds, as_json)
    else:
        verb = actions.VERBS[action.value]
        actions.order(target, actions.Request(verb, asset, name, every, seconds, comment))
