"""The addresses at which clients may find our server. They look for them in its certificate."""

import fcntl
import socket
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from connectors.opcua_server.settings import OpcuaServerSettings

_SIOCGIFADDR = 0x8915  # Linux


def addresses_of(settings: OpcuaServerSettings) -> list[str]:
    found = [settings.host]
    if settings.host in ("0.0.0.0", "::"):
        found = ["127.0.0.1", *_ipv4()] if settings.host != "::" else ["::1", *_ipv6()]
    if {"127.0.0.1", "::1", "localhost"} & set(found):
        found += ["localhost", "127.0.0.1"]
    return list(dict.fromkeys(_plain(each) for each in (*found, *settings.names) if each.isascii()))


def _plain(address: str) -> str:
    try:
        return str(ip_address(address))
    except ValueError:
        return address.lower()


def _ipv4() -> list[str]:
    found = []
    # Not socket.if_nameindex, which needs a kind of socket that our systemd unit forbids.
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        for name in sorted(path.name for path in Path("/sys/class/net").glob("*")):
            with suppress(OSError):  # it has none
                answer = fcntl.ioctl(probe, _SIOCGIFADDR, name.encode().ljust(40, b"\0"))
                found.append(socket.inet_ntoa(answer[20:24]))
    return found


def _ipv6() -> list[str]:
    with suppress(OSError):
        lines = Path("/proc/net/if_inet6").read_text().splitlines()
        return [str(ip_address(bytes.fromhex(line[:32]))) for line in lines]
    return []
