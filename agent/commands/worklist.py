"""`tagwarden worklist`."""

from pathlib import Path
from typing import Annotated

import typer

from agent.console.options import AgentOption, BrokerOption, ConfigOption, UsernameOption


def worklist(
    asset: Annotated[str | None, typer.Argument(metavar="ASSET", help="Only this one.")] = None,
    config: ConfigOption = None,
    broker: BrokerOption = None,
    agent: AgentOption = None,
    username: UsernameOption = None,
    every: Annotated[bool, typer.Option("--all", help="Give the reason for every sensor.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the whole list, as CSV.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON lines.")] = False,
) -> None:
    """Say which sensors of a running agent need work, worst first, and why."""
    from agent.console import worklist
    from agent.console.target import find_target
    from agent.replay.outputs import check_outputs

    check_outputs({"-o": output}, {"the config": config})
    entries = worklist.fetch(find_target(config, broker, agent, username), asset, as_json)
    if output:
        worklist.write(entries, output)
    else:
        worklist.show(entries, every, as_json)
