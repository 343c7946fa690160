"""Speak to systemd: the notify socket, and logs that suit the journal."""

import logging
import os
import socket
import sys
import time
from contextlib import suppress

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_CHATTY = ("asyncua", "pymodbus", "aiohttp.access", "numba")  # we log each loss once, ourselves
_CONTROL = dict.fromkeys((*range(32), 127), " ")


def notify(*lines: str) -> None:
    """Send sd_notify(3) assignments, if a service manager is listening."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.setblocking(False)
        manager.sendto("\n".join(lines).encode(), address)


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def watchdog_period() -> float | None:
    """Seconds between signs of life: a third of what the manager allows."""
    allowed = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(allowed) / 3e6 if ours and allowed.isdecimal() and int(allowed) else None


class _Formatter(logging.Formatter):
    """One line a message, whatever a server or a tag's name holds."""

    def __init__(self, journal: bool) -> None:
        super().__init__()
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        if self._journal:
            prefix = f"<{_PRIORITIES.get(record.levelno, 2)}>"
        else:
            moment = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
            prefix = f"{moment} {record.levelname:<7} "
        lines = [record.getMessage().translate(_CONTROL)]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        return "\n".join(prefix + line for line in lines)


def start_logging() -> None:
    """Log to stderr. The journal adds its own time, and reads the priority from a prefix."""
    stream = os.fstat(sys.stderr.fileno())
    journal = os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(journal))
    logging.basicConfig(handlers=[handler], level=logging.INFO, force=True)


def set_log_level(level: str) -> None:
    for ours in ("agent", "connectors"):
        logging.getLogger(ours).setLevel(level.upper())
    for library in _CHATTY:
        logging.getLogger(library).setLevel(
            logging.WARNING if level == "debug" else logging.CRITICAL
        )
