"""All in the client that leans on asyncua's internals, and why pyproject.toml bounds its version.

Only our own connections are changed. Before raising the bound, run
tests/connectors/opcua/test_asyncua_internals.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.client.ua_client import UASocketProtocol
from asyncua.ua.uaerrors import BadRequestTooLarge, UaStatusCodeError

LARGEST_REPLY = 256_000_000
_CHUNK_OVERHEAD = 128  # bytes of headers, padding and signature, at most


class EncodedArray(bytes):
    """Items that are encoded already. asyncua packs a ByteString as its length and its bytes."""

    def __new__(cls, items: Sequence[bytes]) -> "EncodedArray":
        return super().__new__(cls, b"".join(items))

    def __init__(self, items: Sequence[bytes]) -> None:
        self._count = len(items)

    def __len__(self) -> int:
        return self._count


@dataclass(kw_only=True)
class EncodedReadRequest:
    """Encoding the nodes anew for each poll would cost more than validating them."""

    TypeId: ua.NodeId = ua.ReadRequest().TypeId
    RequestHeader: ua.RequestHeader = field(default_factory=ua.RequestHeader)
    MaxAge: ua.Double
    TimestampsToReturn: ua.TimestampsToReturn = ua.TimestampsToReturn.Source
    NodesToRead: ua.ByteString


def set_path(client: Client, path: str) -> None:
    client._server_url = client._server_url._replace(path=path)


def choose_login_policies(client: Client, choose: Callable[[Any], Any]) -> None:
    """Of those that the server offered as the session was created."""
    client._policy_ids = choose(client._policy_ids)


def keep_token_young(protocol: UASocketProtocol) -> None:
    """asyncua ages the outgoing token by comparing the server's clock with ours."""
    protocol._connection.security_token.CreatedAt = ua.DateTime.now(UTC)


def keep_to_limits(protocol: UASocketProtocol) -> None:
    """Keep to a server's message limits (OPC 10000-6, 7.1.2.4), which asyncua does not.

    Call it after the hello. A message too large then fails by itself, and the link lives on.
    """
    connection: Any = protocol._connection
    limits = connection._limits
    # The acknowledgement speaks of the server's buffers and of requests. asyncua takes it for ours.
    limits.max_send_buffer, limits.max_recv_buffer = limits.max_recv_buffer, limits.max_send_buffer
    in_chunks = limits.max_chunk_count * (limits.max_send_buffer - _CHUNK_OVERHEAD)
    largest = min(filter(None, (limits.max_message_size, in_chunks, LARGEST_REPLY)))
    limits.max_message_size, limits.max_chunk_count = LARGEST_REPLY, 0
    encode, receive = connection.message_to_binary, connection._receive

    def encode_if_it_fits(message: bytes, **keys: Any) -> Any:
        if len(message) > largest:
            raise BadRequestTooLarge
        return encode(message, **keys)

    def receive_or_fail(chunk: Any) -> Any:
        """asyncua drops an aborted reply, and leaves its request to time out."""
        if chunk.MessageHeader.ChunkType == ua.ChunkType.Abort:
            waiting = protocol._callbackmap.pop(chunk.SequenceHeader.RequestId, None)
            if waiting and not waiting.done():
                code = int.from_bytes(chunk.Body[:4], "little")
                waiting.set_exception(UaStatusCodeError(code))  # type: ignore[no-untyped-call]
        return receive(chunk)

    connection.message_to_binary, connection._receive = encode_if_it_fits, receive_or_fail
