"""Who we are to the broker, and whom we take it to be."""

import ssl

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from connectors.mqtt.settings import MqttSettings
from pipeline.errors import UserError

CONNECT_TIMEOUT = 10.0


class Login:
    """Secrets and certificates, read once so that a mistake in them shows at the start."""

    def __init__(self, settings: MqttSettings, client_id: str) -> None:
        self.settings = settings
        self.client_id = settings.client_id or client_id
        self.spoke_5 = False
        self._password = settings.password.reveal() if settings.password else None
        self._tls = _tls_context(settings) if settings.encrypted else None
        files = (settings.ca_file, settings.cert_file, settings.key_file)
        renewed = [path.stat().st_mtime_ns for path in files if path]
        self.grounds = hash(
            (settings, self._password, *renewed)
        )  # a reload reconnects if it changes

    def client(self, version: MQTTProtocolVersion) -> paho.Client:
        """A client that is ready to connect."""
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self.client_id,
            protocol=version,
            reconnect_on_failure=False,
        )
        client.connect_timeout = CONNECT_TIMEOUT
        if self.settings.username:
            client.username_pw_set(self.settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        return client


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise UserError(
            f"mqtt.ca_file: {settings.ca_file} is not a readable PEM certificate ({error})."
        ) from error
    if settings.cert_file:
        try:  # with no password, OpenSSL would ask for one on the terminal
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise UserError(
                f"mqtt.cert_file and mqtt.key_file must be a PEM certificate and its unencrypted "
                f"key, and {settings.cert_file} could not be loaded as such ({error})."
            ) from error
    return context
