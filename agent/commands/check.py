"""`tagwarden check`: find a config's mistakes before the service does."""

from pathlib import Path
from typing import Annotated

import typer


def check(
    config: Annotated[Path, typer.Option("--config", "-c", help="The config to check.")] = Path(
        "config.toml"
    ),
    connect: Annotated[
        bool, typer.Option("--connect", help="Also read every tag once, and try the broker.")
    ] = False,
) -> None:
    """Check a config, and report every problem with its place."""
    from agent.config import review_config
    from agent.terminal import counted, say
    from pipeline.reconciliation.description import before_readings

    settings, warnings = review_config(config, live=True if connect else None)
    assets = [asset.spec for asset in settings.assets.values()]
    contents = [
        counted(len(settings.sources), "source"),
        counted(len(assets), "asset"),
        counted(sum(len(spec.tags) for spec in assets), "tag"),
        counted(sum(len(spec.balances) for spec in assets), "balance"),
    ]
    say([*warnings, f"{config} is valid: {', '.join(contents)}."])
    for name, asset in settings.assets.items():
        if sentences := before_readings(asset.spec):
            say([f"Asset {name}:", *(f"  {sentence}" for sentence in sentences)])
    if not settings.sources:
        say(["With no sources it serves `fit` and `validate`, but not `run`."])
    if connect:
        from agent.config.trial import try_connections

        try_connections(settings)
        say(["", f"Everything answers. Start the agent with: tagwarden run -c {config}"])
