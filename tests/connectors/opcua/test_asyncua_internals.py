"""Run these, then the rest of this folder and tests/interop, before raising asyncua's bound."""

from importlib.metadata import version
from operator import attrgetter

from asyncua import Client, ua
from asyncua.client.ua_client import UASocketProtocol
from asyncua.ua.ua_binary import struct_to_binary

from connectors.opcua.asyncua_internals import EncodedArray, EncodedReadRequest

TRIED = "2.1"
CURE = "mend connectors/opcua/asyncua_internals.py"


def test_this_asyncua_has_been_tried():
    assert version("asyncua").split(".")[:2] == TRIED.split("."), (
        f"Tagwarden was tried with asyncua {TRIED}. If the OPC UA tests pass, raise TRIED."
    )


async def test_what_we_reach_for_is_still_there():
    client, protocol = Client("opc.tcp://127.0.0.1:4840"), UASocketProtocol()
    wanted = {
        client: "_server_url.path _policy_ids",
        protocol: "_callbackmap _connection._receive _connection.message_to_binary "
        "_connection._limits.max_chunk_count _connection.security_token.CreatedAt",
    }
    gone = [name for owner in wanted for name in wanted[owner].split() if not has(owner, name)]
    assert not gone, f"asyncua no longer has {gone}: {CURE}"


def has(owner, name):
    try:
        attrgetter(name)(owner)
    except AttributeError:
        return False
    return True


def test_a_request_of_encoded_nodes_is_the_same_as_asyncuas_own():
    nodes = [ua.ReadValueId(ua.NodeId(name, 2), ua.AttributeIds.Value) for name in ("a", "bc")]
    theirs = ua.ReadRequest(Parameters=ua.ReadParameters(5.0, ua.TimestampsToReturn.Source, nodes))
    encoded = EncodedArray([struct_to_binary(node) for node in nodes])
    ours = EncodedReadRequest(RequestHeader=theirs.RequestHeader, MaxAge=5.0, NodesToRead=encoded)
    assert struct_to_binary(ours) == struct_to_binary(theirs), CURE
