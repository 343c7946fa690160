"""A broker on loopback, for the demo and for tests."""

import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from iotcore import Broker

from pipeline.errors import UserError

# By default, rumqttd binds every interface, drops payloads over 20 kB and grows to 350 MB.
_CONFIG = """
id = 0

[router]
id = 0
max_connections = 100
max_outgoing_packet_count = 200
max_segment_size = 2097152
max_segment_count = 10

[v4.1]
name = "mqtt-3.1.1"
listen = "127.0.0.1:{port}"
next_connection_delay_ms = 1

[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = 2000000
max_inflight_count = 500
dynamic_filters = true
"""


@contextmanager
def embedded_broker(port: int = 0) -> Iterator[int]:
    """Run an MQTT 3.1.1 broker in a child process, and yield its port; 0 picks a free one."""
    port = _vacant(port)
    with tempfile.TemporaryDirectory(prefix="tagwarden-broker-") as folder:
        config = Path(folder, "broker.toml")
        config.write_text(_CONFIG.format(port=port))
        broker = Broker(config_path=str(config)).start(timeout=60)
    try:
        yield port
    finally:
        broker.stop()


def _vacant(port: int) -> int:
    try:
        with socket.create_server(("127.0.0.1", port)) as server:
            return int(server.getsockname()[1])
    except OSError as error:
        raise UserError(
            f"The broker can't listen on port {port}, which is in use or not allowed. "
            "Stop what holds it, or choose another port."
        ) from error
