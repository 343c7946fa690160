"""What the settings of all sources have in common."""

from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

from msgspec import Meta, Struct


class Remark(NamedTuple):
    """What `check` has to say about one key."""

    key: str
    text: str
    warning: bool = False  # if false, the config cannot run


class LinkSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    url: Annotated[str, Meta(description="Where the source is. Its scheme picks the protocol.")]
    period: (
        Annotated[
            float,
            Meta(ge=0.01, le=86400, description="Seconds between polls; the agent's if left out."),
        ]
        | None
    ) = None


def host_and_port(url: str, default_port: int) -> tuple[str, int]:
    """Raises `ValueError`, without quoting a URL that may hold a password."""
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        raise ValueError("write it as SCHEME://HOST:PORT, with a port up to 65535") from None
    if "@" in parts.netloc:
        raise ValueError("a login does not belong in the URL: use `username` and `password`")
    if not host or not host.isprintable():
        raise ValueError(f"it names no host: write {parts.scheme}://HOST:{default_port}")
    return host, default_port if port is None else port


def describe_os_error(where: str, error: OSError, timeout: float) -> str:
    if isinstance(error, TimeoutError):
        return f"{where} gave no answer in {timeout:g} s: check the network, or raise `timeout`"
    if isinstance(error, ConnectionRefusedError):
        return f"{where} refuses connections: check the URL, and that the server is running"
    if isinstance(error, ConnectionError):
        return f"{where} closed the connection"
    return f"cannot reach {where}: {error.strerror or error}"
