"""The array decoder against asyncua's encoder."""

import struct
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_to_binary
from hypothesis import given
from hypothesis import strategies as st

from connectors.opcua.nodes import NodeName
from connectors.opcua.values import Undecodable, decode_changes, decode_results


def variants(values, kind):
    return values.map(lambda value: ua.Variant(value, ua.VariantType[kind]))


INTEGERS = {"SByte": "i1", "Byte": "u1"} | {
    f"{sign}Int{8 * size}": f"{code}{size}"
    for sign, code in (("", "i"), ("U", "u"))
    for size in (2, 4, 8)
}
numbers = st.one_of(
    variants(st.booleans(), "Boolean"),
    variants(st.floats(width=32), "Float"),
    variants(st.floats(), "Double"),
    *(variants(st.integers(np.iinfo(t).min, np.iinfo(t).max), k) for k, t in INTEGERS.items()),
)
others = st.one_of(
    variants(st.text("aü€"), "String"),
    variants(st.lists(st.integers(0, 9), max_size=4), "Int32"),
    st.sampled_from([ua.Variant(), ua.Variant(ua.Range(1.0, 2.0))]),
)
moments = st.none() | st.floats(1e3, 7e9).map(lambda time: datetime.fromtimestamp(time, UTC))
data_values = st.builds(
    ua.DataValue,
    Value=numbers | others,
    StatusCode=st.none() | st.integers(0, 2**32 - 1).map(ua.StatusCode),
    SourceTimestamp=moments,
    ServerTimestamp=moments,
    ServerPicoseconds=st.none() | st.integers(0, 9999),
)


def encode(items):
    return struct.pack("<i", len(items)) + b"".join(map(struct_to_binary, items))


@given(st.lists(data_values, max_size=12))
def test_any_mix_of_values_decodes_as_it_was_encoded(sent):
    changes = [ua.MonitoredItemNotification(3 * i, value) for i, value in enumerate(sent)]
    handles, changed = decode_changes(Buffer(encode(changes)))
    assert list(handles) == [3 * i for i in range(len(sent))]
    for samples in (decode_results(Buffer(encode(sent))), changed):
        for i, value in enumerate(sent):
            number = isinstance(value.Value.Value, int | float)
            np.testing.assert_equal(
                samples.numbers[i], float(value.Value.Value) if number else np.nan
            )
            assert samples.others.get(i) == (None if number else value.Value)
            assert samples.status[i] == (value.StatusCode.value if value.StatusCode else 0)
            time = value.SourceTimestamp.timestamp() if value.SourceTimestamp else np.nan
            np.testing.assert_allclose(samples.times[i], time, rtol=0, atol=1e-4)


def test_picoseconds_and_values_that_are_left_out():
    ticks = struct.pack("<q", (11_644_473_600 + 5) * 10**7)
    everything = b"\x3f\x0b" + struct.pack("<dI", 1.5, 0x400) + ticks + b"\1\0" + bytes(8) + b"\2\0"
    reply = struct.pack("<i", 4) + b"\0" + everything + b"\x02\0\0\x34\x80" + b"\x01\x03\x07"
    samples = decode_results(Buffer(reply))
    np.testing.assert_equal(samples.numbers, [np.nan, 1.5, np.nan, 7])
    np.testing.assert_equal(samples.times, [np.nan, 5, np.nan, np.nan])
    assert list(samples.status) == [0, 0x400, 0x80340000, 0]


@given(st.lists(data_values, min_size=1, max_size=4), st.data())
def test_a_reply_that_is_cut_short_is_refused(sent, data):
    reply = encode(sent)
    with pytest.raises(Undecodable):
        decode_results(Buffer(reply[: data.draw(st.integers(1, len(reply) - 1))]))


@given(st.integers(-1, 2**31 - 1), st.binary(max_size=60))
def test_noise_is_refused_or_decoded_whole(count, noise):
    with suppress(Undecodable):
        assert len(decode_results(Buffer(struct.pack("<i", count) + noise)).status) == max(count, 0)


@given(
    st.integers(0, 65535) | st.text(min_size=1),
    st.integers(0, 2**32 - 1) | st.text(min_size=1) | st.uuids() | st.binary(min_size=1),
)
def test_node_names_survive_being_written_down(namespace, identifier):
    assert NodeName.parse(str(NodeName(namespace, identifier))) == (namespace, identifier)


@pytest.mark.parametrize(
    "text", ["", "FT101", "ns=2", "ns=70000;i=1", "i=-1", "ns=2;g=x", "ns=2;s="]
)
def test_a_bad_node_id_shows_a_good_one(text):
    with pytest.raises(ValueError, match="ns=2;s=FT101"):
        NodeName.parse(text)
