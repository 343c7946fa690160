"""One agent's share of a config that several agents use."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from msgspec.structs import replace

from agent.config import Config
from agent.payloads import segment
from agent.storage import file_stem
from pipeline.errors import UserError

_LAST_PORT = 65535


def share_of(config: Config, patterns: Sequence[str], name: str | None, offset: int) -> Config:
    """Keep the assets that match a pattern, under a name and state folder of their own."""
    if patterns:
        config = replace(config, assets={a: config.assets[a] for a in _matching(config, patterns)})
        name = name or f"{config.agent.name}-{file_stem(' '.join(sorted(set(patterns))))}"
    if name:
        folder = config.agent.state_dir / "agents" / file_stem(name)
        client_id = config.mqtt.client_id and f"{config.mqtt.client_id}-{name}"
        config = replace(
            config,
            agent=replace(config.agent, name=name, state_dir=folder),
            mqtt=replace(config.mqtt, client_id=client_id),
        )
        if config.sparkplug and (node := config.sparkplug.node):
            own = replace(config.sparkplug, node=f"{node}-{segment(name)}")
            config = replace(config, sparkplug=own)
    for table in ("web", "opcua_server"):
        if offset and (settings := getattr(config, table)):
            if settings.port + offset > _LAST_PORT:
                raise UserError(f"--port-offset takes {table}.port past {_LAST_PORT}. Lower it.")
            config = replace(config, **{table: replace(settings, port=settings.port + offset)})
    return config


def _matching(config: Config, patterns: Sequence[str]) -> list[str]:
    chosen: set[str] = set()
    for pattern in patterns:
        found = [name for name in config.assets if name == pattern or fnmatchcase(name, pattern)]
        if not found:
            some = ", ".join(list(config.assets)[:5])
            raise UserError(
                f"--assets {pattern!r} matches no asset. The config has {len(config.assets)}, such "
                f"as {some}. Use * and ? as wildcards, in quotes, and repeat the option for more."
            )
        chosen.update(found)
    return [name for name in config.assets if name in chosen]
