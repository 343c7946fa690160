"""What the user asked of the demo."""

from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from connectors.mqtt.settings import MqttSettings
from connectors.secrets import Secret
from pipeline.errors import UserError

PASSWORD = "TAGWARDEN_PASSWORD"
_FORMS = "--broker takes HOST, HOST:PORT, mqtt://USER@HOST:PORT or mqtts://USER@HOST:PORT."


class Options(NamedTuple):
    duration: float | None
    broker: MqttSettings | None  # None: the embedded one
    web_port: int | None  # None: no page
    tour: bool


def parse_broker(text: str) -> MqttSettings:
    try:
        url = urlsplit(text if "://" in text else f"mqtt://{text}")
        port = url.port
    except ValueError as error:
        raise UserError(_FORMS) from error
    if url.scheme not in ("mqtt", "mqtts") or not url.hostname or url.path.strip("/") or port == 0:
        raise UserError(_FORMS)
    if url.password is not None:
        raise UserError(f"Others can read a command line. Put the password in {PASSWORD}.")
    return MqttSettings(
        host=url.hostname,
        port=port,
        tls=url.scheme == "mqtts",
        username=unquote(url.username) if url.username else None,
        password=Secret(env=PASSWORD) if url.username else None,
    )
