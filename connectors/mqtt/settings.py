"""The [mqtt] table."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from connectors.link import host_and_port
from connectors.secrets import Secret

PROXY_PORTS = {"http": 3128, "socks5": 1080}


class MqttSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The broker that takes data and alarms."""

    host: Annotated[str, Meta(min_length=1, description="The broker's name or address.")] = (
        "127.0.0.1"
    )
    port: (
        Annotated[
            int,
            Meta(
                ge=1,
                le=65535,
                description="1883 if left out, or 8883 with TLS; over WebSockets, 80 or 443.",
            ),
        ]
        | None
    ) = None
    version: Annotated[
        Literal["auto", "5", "3.1.1"],
        Meta(description="MQTT version; auto tries 5, then 3.1.1. Only 5 tells of a refusal."),
    ] = "auto"
    client_id: (
        Annotated[str, Meta(min_length=1, description="tagwarden-<agent name> if left out.")] | None
    ) = None
    keepalive: Annotated[
        int,
        Meta(ge=2, le=3600, description="Seconds of silence after which the link is in doubt."),
    ] = 30
    username: Annotated[str, Meta(description="Login name.")] | None = None
    password: Annotated[Secret, Meta(description="Where the password is kept.")] | None = None
    tls: Annotated[
        bool, Meta(description="Encrypt, and verify the broker. Implied by ca_file or cert_file.")
    ] = False
    ca_file: (
        Annotated[Path, Meta(description="Authorities to trust (PEM); the system's if left out.")]
        | None
    ) = None
    cert_file: Annotated[Path, Meta(description="Our client certificate (PEM).")] | None = None
    key_file: Annotated[Path, Meta(description="Its private key (PEM).")] | None = None
    alpn: Annotated[
        tuple[str, ...],
        Meta(description='TLS protocol names to offer, such as "mqtt". Implies TLS.'),
    ] = ()
    websocket: (
        Annotated[
            str,
            Meta(pattern=r"^/[!-~]*\Z", description='Use WebSockets, at a path such as "/mqtt".'),
        ]
        | None
    ) = None
    proxy: (
        Annotated[str, Meta(description="Connect through http://HOST:PORT or socks5://HOST:PORT.")]
        | None
    ) = None
    proxy_username: Annotated[str, Meta(description="Login name at the proxy.")] | None = None
    proxy_password: Annotated[Secret, Meta(description="Where its password is kept.")] | None = None
    max_packet_size: (
        Annotated[
            int, Meta(ge=512, description="Bytes; for a broker that doesn't state its limit.")
        ]
        | None
    ) = None
    commands: Annotated[
        bool, Meta(description="Obey operators' commands sent to the commands topic.")
    ] = False

    @property
    def encrypted(self) -> bool:
        return self.tls or bool(self.ca_file or self.cert_file or self.alpn)

    @property
    def tcp_port(self) -> int:
        plain, secure = (80, 443) if self.websocket else (1883, 8883)
        return self.port or (secure if self.encrypted else plain)

    @property
    def proxy_address(self) -> tuple[str, str, int]:
        """Its scheme, host and port. Raises `ValueError`."""
        scheme = (url := self.proxy or "").partition("://")[0].lower()
        if scheme not in PROXY_PORTS or "@" in url:
            raise ValueError(
                "write http://HOST:PORT or socks5://HOST:PORT, with any login in proxy_username "
                "and proxy_password"
            )
        return scheme, *host_and_port(url, PROXY_PORTS[scheme])

    @property
    def address(self) -> str:
        return f"{self.host}:{self.tcp_port}"

    def problems(self) -> list[str]:
        """Mistakes that no single key shows."""
        found = []
        if "://" in self.host:
            found.append("mqtt.host is a URL: give only the name, and set port and tls beside it")
        if self.password and not self.username:
            found.append("mqtt.password needs mqtt.username")
        if self.key_file and not self.cert_file:
            found.append("mqtt.key_file needs mqtt.cert_file")
        files = {"ca_file": self.ca_file, "cert_file": self.cert_file, "key_file": self.key_file}
        for key, path in files.items():
            if path and not path.is_file():
                found.append(f"mqtt.{key}: there is no file {path}")
        if not all(name.isascii() and 0 < len(name) < 256 for name in self.alpn):
            found.append("mqtt.alpn: each name must have 1 to 255 ASCII characters")
        return found + self._proxy_problems()

    def _proxy_problems(self) -> list[str]:
        if (self.proxy_username is None) != (self.proxy_password is None):
            return ["mqtt.proxy_username and mqtt.proxy_password go together"]
        try:
            if self.proxy is not None or self.proxy_username:
                _ = self.proxy_address
        except ValueError as error:
            return [f"mqtt.proxy: {error}"]
        return []
