"""Which broker and agent the command line means."""

from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from agent.config import Config, load_config
from connectors.link import host_and_port
from connectors.mqtt.settings import MqttSettings
from connectors.secrets import Secret
from pipeline.errors import UserError

USUAL_CONFIGS = (Path("config.toml"), Path("/etc/tagwarden/config.toml"))


class Target(NamedTuple):
    mqtt: MqttSettings
    agent: str | None  # None: every agent on the broker


def find_config(path: Path | None) -> Config:
    try:
        path = path or next(usual for usual in USUAL_CONFIGS if usual.exists())
    except (StopIteration, PermissionError):
        raise UserError(
            "There is no config.toml here, and none that you may read in /etc/tagwarden. "
            "Name the agent's config with -c, or (except for history) its broker with --broker."
        ) from None
    return load_config(path)


def find_target(
    path: Path | None, broker: str | None, agent: str | None, username: str | None
) -> Target:
    mqtt = MqttSettings()
    if path or not broker:
        config = find_config(path)
        mqtt, agent = config.mqtt, agent or config.agent.name
    if broker:
        try:
            host, port = host_and_port(f"mqtt://{broker.removeprefix('mqtt://')}", mqtt.tcp_port)
        except ValueError:
            host, port = "", 0
        if not port or "/" in broker.removeprefix("mqtt://"):
            raise UserError("Write --broker as HOST or HOST:PORT. TLS is set in a config (-c).")
        mqtt = replace(mqtt, host=host, port=port)
    if username:
        mqtt = replace(mqtt, username=username, password=Secret(env="TAGWARDEN_PASSWORD"))
    return Target(mqtt, agent)
