import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.framer import FramerRTU

from connectors.modbus.framing import RtuFraming
from connectors.modbus.plan import Block, Request, plan
from connectors.modbus.settings import ModbusAddress, ModbusSettings

TYPES = ["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
ON_THE_WIRE = {
    "ABCD": ["AB", "ABCD", "ABCDEFGH"],
    "CDAB": ["AB", "CDAB", "GHEFCDAB"],
    "BADC": ["BA", "BADC", "BADCFEHG"],
    "DCBA": ["BA", "DCBA", "HGFEDCBA"],
}


@pytest.mark.parametrize("order", ON_THE_WIRE)
@pytest.mark.parametrize("kind", TYPES)
def test_every_type_in_every_order(kind, order):
    dtype = np.dtype(kind).newbyteorder(">")
    highest_first = bytes(range(0xC1, 0xC1 + dtype.itemsize))
    letters = ON_THE_WIRE[order][dtype.itemsize // 4]
    data = bytes(highest_first[ord(letter) - ord("A")] for letter in letters)
    block = Block(1, [(0, ModbusAddress(holding=9, type=kind, order=order))])
    assert block.decode(data)[0] == float(np.frombuffer(highest_first, dtype)[0])


@given(
    st.lists(st.tuples(st.integers(0, 400), st.sampled_from(TYPES)), min_size=1, max_size=60),
    st.integers(4, 125),
)
def test_plans_and_their_splits_hold_every_value_whole(places, most):
    members = [(i, ModbusAddress(holding=at, type=kind)) for i, (at, kind) in enumerate(places)]
    blocks = plan(1, members, ModbusSettings(url="", max_registers=most))
    while True:
        assert sorted(tag for block in blocks for tag in block.tags) == list(range(len(places)))
        for block in blocks:
            _, _, start, amount = block.request[:4]
            assert amount <= most
            assert all(start <= a.start <= start + amount - a.width for _, a in block.members)
        halves = [part for block in blocks for part in block.split() or [block]]
        if len(halves) == len(blocks):
            break
        blocks = halves


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(1, 2), st.booleans(), st.booleans(), st.integers(0, 3))))
def test_rtu_data_is_never_taken_for_another_request(steps):
    """The device loses, refuses and delays at will, but keeps its order."""
    framing, received, on_the_way = RtuFraming(), bytearray(), []
    for start, (amount, lost, refused, arriving) in enumerate(steps):
        framing.encode(Request(1, 3, start, amount))
        data = struct.pack(">H", start) * amount
        body = b"\x01\x83\x02" if refused else bytes([1, 3, len(data)]) + data
        if not lost:
            on_the_way.append(body + FramerRTU.compute_CRC(body).to_bytes(2))
        received += b"".join(on_the_way[:arriving])
        del on_the_way[:arriving]
        for reply, current in framing.decode(received):
            assert not current or reply.exception or reply.data == data
