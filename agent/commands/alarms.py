"""`tagwarden alarms`."""

from enum import StrEnum
from typing import Annotated

import typer

from agent.console.options import AgentOption, BrokerOption, ConfigOption, UsernameOption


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
    RECALIBRATED = "recalibrated"
    FALSE_ALARM = "false-alarm"
    PLANT_CHANGED = "plant-changed"
    UNDO = "undo"


def alarms(
    action: Annotated[Action, typer.Argument(metavar="ACTION", show_choices=False)] = Action.LIST,
    asset: Annotated[str | None, typer.Argument(metavar="ASSET")] = None,
    name: Annotated[str | None, typer.Argument(metavar="ALARM-OR-TAG")] = None,
    config: ConfigOption = None,
    broker: BrokerOption = None,
    agent: AgentOption = None,
    username: UsernameOption = None,
    every: Annotated[bool, typer.Option("--all", help="Acknowledge every alarm.")] = False,
    duration: Annotated[
        str | None,
        typer.Option("--for", metavar="TIME", help="How long to shelve or watch: 90s, 30min, 8h."),
    ] = None,
    comment: Annotated[str | None, typer.Option(help="Why; kept in the alarm's history.")] = None,
    error: Annotated[
        float | None, typer.Option(help="With recalibrated: reading minus truth, as found.")
    ] = None,
    local: Annotated[bool, typer.Option("--local", help="Show local time, not UTC.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print events as JSON lines.")] = False,
) -> None:
    """Watch, acknowledge, shelve and answer the alarms of a running agent.

    \b
    list [ASSET]                   the standing alarms (the default)
    watch [ASSET]                  those, then each event as it happens
    history [ASSET]                past events, from the agent's state folder
    ack ASSET ALARM                acknowledge; or: ack [ASSET] --all
    shelve ASSET ALARM --for 2h    silence it for a while; unshelve ends that
    out-of-service ASSET TAG       estimate a sensor, or silence an alarm, until in-service
    relearn ASSET [TAG]            take the present behaviour as normal
    recalibrated ASSET TAG         the sensor was put right; --error gives what was found
    false-alarm ASSET ALARM        the alarm was wrong
    plant-changed ASSET [ALARM]    the readings are true, and the plant really changed
    undo ASSET                     take back the asset's last feedback, or relearn

    In place of an ALARM's id, the name of its tag will do.
    """
    from agent.console import actions
    from agent.console.target import find_target
    from agent.console.view import View

    seconds = None if duration is None else actions.parse_duration(duration)
    view = View(as_json, local)
    if action is Action.HISTORY:
        actions.show_history(config, asset, name, view)
        return
    target = find_target(config, broker, agent, username)
    if action is Action.LIST:
        actions.show_standing(target, asset, name, view)
    elif action is Action.WATCH:
        actions.watch(target, asset, name, seconds, view)
    else:
        verb = actions.VERBS[action.value]
        actions.order(target, actions.Request(verb, asset, name, every, seconds, comment, error))
