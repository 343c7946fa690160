"""The options by which a command finds the agent's broker."""

from pathlib import Path
from typing import Annotated

import typer

ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", "-c", help="Names the agent and broker; config.toml by default."),
]
BrokerOption = Annotated[
    str | None, typer.Option(metavar="HOST[:PORT]", help="Use this broker; needs no config.")
]
AgentOption = Annotated[str | None, typer.Option(help="The agent's name, if not the config's.")]
UsernameOption = Annotated[
    str | None, typer.Option(help="Your broker login, with the password in TAGWARDEN_PASSWORD.")
]
