"""The `[web]` table of the config. Without that table, nothing listens."""

import ipaddress
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from connectors.secrets import Secret


class WebSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The live page, `/metrics` and `/healthz`."""

    host: Annotated[
        str, Meta(min_length=1, description="Address to listen on. All but loopback need a token.")
    ] = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535, description="TCP port to listen on.")] = 8480
    token: (
        Annotated[Secret, Meta(description="What visitors must give: 16 characters or more.")]
        | None
    ) = None
    certificate: Annotated[Path, Meta(description="PEM file; turns TLS on.")] | None = None
    private_key: Annotated[Path, Meta(description="PEM file of the certificate's key.")] | None = (
        None
    )
    read_only: Annotated[
        bool, Meta(description="If true, the page cannot acknowledge, shelve or change anything.")
    ] = False
    history_megabytes: Annotated[
        int, Meta(ge=1, le=16384, description="Memory for trends, and as much disk.")
    ] = 32
    alarm_megabytes: Annotated[
        float, Meta(ge=0, le=100_000, description="Disk for every frame around past alarms.")
    ] = 200.0
    tag_metrics: Annotated[
        bool, Meta(description="Add a status series for every tag to `/metrics`.")
    ] = False
    value_metrics: Annotated[
        bool, Meta(description="Add every tag's status, values and offset, and the KPIs, too.")
    ] = False


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def web_problems(settings: WebSettings) -> list[str]:
    """Mistakes that span several keys."""
    problems = []
    if settings.token is None and not is_loopback(settings.host):
        problems.append(
            f'web.host: "{settings.host}" can be reached from other machines, so it needs a '
            'token. Set token = { env = "TAGWARDEN_TOKEN" }, or use host = "127.0.0.1".'
        )
    if (settings.certificate is None) != (settings.private_key is None):
        problems.append("web: TLS needs both certificate and private_key. Set both, or neither.")
    for key, path in (("certificate", settings.certificate), ("private_key", settings.private_key)):
        if path is not None and not path.is_file():
            problems.append(f"web.{key}: there is no file {path}")
    return problems
