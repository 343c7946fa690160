"""A config in the making, and its text."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import fields

from agent.config.service import AgentSettings
from agent.config.tables import FORMAT
from agent.web.settings import WebSettings
from connectors.modbus.settings import ModbusSettings
from connectors.mqtt.settings import MqttSettings
from connectors.opcua.browse import Variable
from connectors.protocols import Address, SourceSettings
from pipeline.spec import TagSpec

LONGEST_COMMENT = 100
MODEL = "plant.model"
MODEL_LINE = f'model = "{MODEL}"  # from `tagwarden fit`: no wait while the agent learns'
COMMANDS_LINE = "commands = true  # lets `tagwarden alarms` acknowledge, shelve and give feedback"

_SOURCE_COMMENTS = {
    "security": '"sign_and_encrypt" (the default), "sign" or "none"',
    "fingerprint": "the only server certificate that is trusted",
}


class Entry(NamedTuple):
    """One tag."""

    asset: str
    name: str
    address: Address
    spec: TagSpec
    comment: str = ""
    variable: Variable | None = None  # if it was browsed


def render(
    agent: AgentSettings, mqtt: MqttSettings, source: SourceSettings, entries: Sequence[Entry]
) -> str:
    source_name = "plc" if isinstance(source, ModbusSettings) else "dcs"
    lines = [
        "# Written by `tagwarden init`. After any change, run `tagwarden check --connect`.",
        f"version = {FORMAT}",
        "",
        "[agent]",
        _setting("name", agent.name, "part of every MQTT topic"),
        _setting("period", agent.period, "seconds between frames"),
        _setting("state_dir", agent.state_dir, "certificates, unsent messages, what was learned"),
        f"# {MODEL_LINE}",
        "",
        "[web]  # the live page, for this machine alone; delete these lines to turn it off",
        _setting("host", WebSettings().host),
        _setting("port", WebSettings().port),
        "",
        "[mqtt]",
        _setting("host", mqtt.host),
        _setting("port", mqtt.port),
        f"# {COMMANDS_LINE}",
        "# tls = true",
        '# username = "edge"',
        '# password = { env = "MQTT_PASSWORD" }',
        "",
        f"[sources.{source_name}]",
        *(
            _setting(key, value, _SOURCE_COMMENTS.get(key, ""))
            for key, value in _given(source).items()
        ),
        *_hints(source),
        "",
        "# An asset's tags vouch for each other, so keep together those that move together.",
        "# Beyond min and max a sensor counts as failed, so they lie a little outside its range.",
        '# Give role = "setpoint" or "output" to what is not measured: it is then never replaced.',
        "# Give sigma, a sensor's noise, if you know it.",
    ]
    assets = defaultdict(list)
    for entry in entries:
        assets[entry.asset].append(entry)
    for name, own in assets.items():
        lines += asset_lines(name, own, source_name)
    return "\n".join(lines)


def _hints(source: SourceSettings) -> Iterator[str]:
    if not isinstance(source, ModbusSettings):
        yield '# mode = "subscribe"  # have the server report changes, in place of polling'
        yield "# backfill = 3600  # after a gap, read up to this many seconds of its history"
        return
    yield _setting("device", source.device, "for tags that name none")
    if source.serial:
        yield _setting("baud", source.baud, "these three must match the devices")
        yield _setting("parity", source.parity)
        yield _setting("stop_bits", source.stop_bits)


def asset_lines(name: str, entries: list[Entry], source_name: str) -> Iterator[str]:
    yield f"[assets.{_key(name)}]"
    yield '# balances = ["inflow_a + inflow_b = outflow"]'
    yield ""
    yield f"[assets.{_key(name)}.tags]"
    yield from (tag_line(entry, source_name) for entry in entries)
    yield ""


def tag_line(entry: Entry, source_name: str) -> str:
    return _setting(entry.name, _tag_keys(entry, source_name), entry.comment)


def tag_table(entry: Entry, source_name: str) -> Iterator[str]:
    yield f"[assets.{_key(entry.asset)}.tags.{_key(entry.name)}]"
    yield from (_setting(key, value) for key, value in _tag_keys(entry, source_name).items())
    yield ""


def _tag_keys(entry: Entry, source_name: str) -> dict[str, object]:
    return {"source": source_name} | _given(entry.address) | _given(entry.spec)


def _given(settings: Struct) -> dict[str, object]:
    return {
        name: value
        for name, default in _defaults(type(settings))
        if (value := getattr(settings, name)) != default
    }


@cache
def _defaults(kind: type[Struct]) -> list[tuple[str, object]]:
    return [(field.name, field.default) for field in fields(kind)]


def _setting(key: str, value: object, comment: str = "") -> str:
    comment = "".join(c for c in " ".join(comment.split())[:LONGEST_COMMENT] if c.isprintable())
    return f"{_key(key)} = {_value(value)}" + (f"  # {comment}" if comment else "")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: object) -> str:
    match value:
        case Struct():
            return _value(_given(value))
        case Mapping():
            return "{ " + ", ".join(f"{k} = {_value(v)}" for k, v in value.items()) + " }"
        case Path():
            return _value(str(value))
    # JSON's text, numbers and lists are TOML's too, but for the control characters it leaves bare.
    text = json.dumps(value, ensure_ascii=False)
    return re.sub(r"[\x7f-\x9f]", lambda match: f"\\u{ord(match[0]):04x}", text)
