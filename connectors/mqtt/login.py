"""Who we are to the broker, and whom we take it to be."""

import socket
import ssl
from collections.abc import Callable

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

from connectors.mqtt.settings import MqttSettings
from pipeline.errors import UserError

CONNECT_TIMEOUT = 10.0


class ProxyFailed(OSError):
    """The message says why, and the cure."""


class _Client(paho.Client):
    """Opens its socket our way: paho's needs PySocks, and takes proxies from the environment."""

    dial: Callable[[], socket.socket]

    def _create_socket_connection(self) -> socket.socket:
        return self.dial()


class Login:
    """Secrets and certificates, read once so that a mistake in them shows at the start."""

    def __init__(self, settings: MqttSettings, client_id: str) -> None:
        self.settings = settings
        self.client_id = settings.client_id or client_id
        self.spoke_5 = False
        self._password = settings.password.reveal() if settings.password else None
        self._proxy_password = settings.proxy_password.reveal() if settings.proxy_password else None
        self._tls = _tls_context(settings) if settings.encrypted else None
        files = (settings.ca_file, settings.cert_file, settings.key_file)
        renewed = [path.stat().st_mtime_ns for path in files if path]
        # A reload reconnects if it changes.
        self.grounds = hash((settings, self._password, self._proxy_password, *renewed))

    def client(self, version: MQTTProtocolVersion) -> paho.Client:
        """A client that is ready to connect."""
        client = _Client(
            CallbackAPIVersion.VERSION2,
            self.client_id,
            protocol=version,
            transport="websockets" if self.settings.websocket else "tcp",
            reconnect_on_failure=False,
        )
        client.dial = self._dial
        if self.settings.websocket:
            client.ws_set_options(self.settings.websocket)
        client.connect_timeout = CONNECT_TIMEOUT
        if self.settings.username:
            client.username_pw_set(self.settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        return client

    def _dial(self) -> socket.socket:
        settings = self.settings
        if not settings.proxy:
            return socket.create_connection((settings.host, settings.tcp_port), CONNECT_TIMEOUT)
        import python_socks as socks
        from python_socks.sync import Proxy

        scheme, host, port = settings.proxy_address
        kind, login = (
            socks.ProxyType[scheme.upper()],
            (settings.proxy_username, self._proxy_password),
        )
        try:
            proxy = Proxy(kind, host, port, *login, rdns=True)
            return proxy.connect(settings.host, settings.tcp_port, CONNECT_TIMEOUT)
        except (socks.ProxyError, OSError) as error:
            raise ProxyFailed(
                f"the proxy {host}:{port} did not put us through ({error}); check mqtt.proxy, "
                "its login, and that it allows this broker and port"
            ) from error


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise UserError(
            f"mqtt.ca_file: {settings.ca_file} is not a readable PEM certificate ({error})."
        ) from error
    if settings.alpn:
        context.set_alpn_protocols(settings.alpn)
    if settings.cert_file:
        try:  # with no password, OpenSSL would ask for one on the terminal
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise UserError(
                f"mqtt.cert_file and mqtt.key_file must be a PEM certificate and its unencrypted "
                f"key, and {settings.cert_file} could not be loaded as such ({error})."
            ) from error
    return context
