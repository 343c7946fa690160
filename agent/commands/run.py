"""`tagwarden run`."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    config: Annotated[Path, typer.Option("--config", "-c", help="The config file.")] = Path(
        "config.toml"
    ),
    assets: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATTERN",
            help="Only the assets that match, such as 'crude*'; may be repeated. "
            "The agent then has a name and a state folder of its own.",
        ),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(help="That name, in place of one made from agent.name and the patterns."),
    ] = None,
    port_offset: Annotated[
        int,
        typer.Option(min=0, help="Added to the ports of the page and the OPC UA server."),
    ] = 0,
) -> None:
    """Read the plant, validate it and publish, until stopped. SIGHUP reloads the config."""
    import asyncio
    import signal

    from agent.config import Config, load_config
    from agent.service.share import share_of
    from agent.service.systemd import start_logging

    def read_config() -> Config:
        return share_of(load_config(config), assets or [], name, port_offset)

    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # too early for a reload, and it must not kill us
    first = read_config()
    start_logging()

    from agent.service.process import serve

    asyncio.run(serve(first, read_config))
