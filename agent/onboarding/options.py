"""From `init`'s options to settings. A mistake is reported under its option's name."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import msgspec

from connectors.link import host_and_port
from connectors.mqtt.settings import MqttSettings
from connectors.protocols import SourceSettings, protocol_of
from connectors.secrets import Secret
from pipeline.errors import UserError

_Settings = TypeVar("_Settings", bound=msgspec.Struct)


def settings_from(kind: type[_Settings], **options: object) -> _Settings:
    try:
        return msgspec.convert(_given(options), kind)
    except msgspec.ValidationError as error:
        problem, _, key = str(error).partition(" - at `$.")
        raise UserError(f"{_option(key.rstrip('`'))}: {problem}") from None


def source_from(url: str, **options: object) -> SourceSettings:
    protocol = protocol_of(url)
    for key in _given(options).keys() - protocol.settings.__struct_fields__:
        raise UserError(f"{_option(key)} does not apply to {protocol.name}: leave it out")
    source = settings_from(protocol.settings, url=url, **options)
    for remark in source.remarks():
        if not remark.warning:
            text = re.sub(r"`(\w+)`", lambda match: _option(match[1]), remark.text)
            raise UserError(f"{_option(remark.key)}: {text}")
    return source


def broker_from(address: str) -> MqttSettings:
    try:
        host, port = host_and_port(f"mqtt://{address}", 1883)
    except ValueError:
        host = ""
    if not host or "/" in address:
        raise UserError("--broker: write HOST or HOST:PORT. Its login and TLS go in the config")
    return settings_from(MqttSettings, host=host, port=port)


def password_from(variable: str | None, file: Path | None) -> Secret | None:
    if variable and file:
        raise UserError("give --password-env or --password-file, not both")
    if file:
        return Secret(file=file.absolute())
    return Secret(env=variable) if variable else None


def _given(options: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in options.items() if value is not None}


def _option(key: str) -> str:
    special = {"url": "URL", "password": "--password-file or --password-env", "port": "--broker"}
    return special.get(key, "--" + key.replace("_", "-"))
