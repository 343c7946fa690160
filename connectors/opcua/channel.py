"""Keeping to a server's message limits (OPC 10000-6, 7.1.2.4), which asyncua does not."""

from typing import Any

from asyncua import ua
from asyncua.client.ua_client import UASocketProtocol
from asyncua.ua.uaerrors import BadRequestTooLarge
from asyncua.ua.uaerrors._base import UaStatusCodeError

LARGEST_REPLY = 256_000_000
_CHUNK_OVERHEAD = 128  # bytes of headers, padding and signature, at most


def keep_to_limits(protocol: UASocketProtocol) -> None:
    """Call it after the hello. A message too large then fails by itself, and the link lives on."""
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
