"""The [mqtt] table."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from connectors.secrets import Secret


class MqttSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The broker that takes data and alarms."""

    host: Annotated[str, Meta(min_length=1, description="The broker's name or address.")] = (
        "127.0.0.1"
    )
    port: (
        Annotated[int, Meta(ge=1, le=65535, description="1883 if left out, or 8883 with TLS.")]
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
    commands: Annotated[
        bool, Meta(description="Obey operators' commands sent to the commands topic.")
    ] = False

    @property
    def encrypted(self) -> bool:
        return self.tls or bool(self.ca_file or self.cert_file)

    @property
    def tcp_port(self) -> int:
        return self.port or (8883 if self.encrypted else 1883)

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
        return found
