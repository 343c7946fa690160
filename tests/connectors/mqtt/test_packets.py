"""Packets as the MQTT specifications print them, and as a link may cut them."""

import pytest

from connectors.mqtt.packets import MALFORMED, Dialect, Kind, Packet, Received, take_packet

OLD, NEW = Dialect(five=False), Dialect(five=True)


@pytest.mark.parametrize("length", [0, 127, 128, 16_383, 16_384, 2_097_152])
def test_a_packet_is_taken_only_when_it_is_whole(length):
    packet = Packet(Kind.PUBLISH, 3, bytes(length))
    whole = bytes(packet)
    for cut in {0, 1, min(2, len(whole) - 1), len(whole) - 1}:
        assert take_packet(part := bytearray(whole[:cut])) is None
        assert part == whole[:cut]
    assert take_packet(rest := bytearray(whole + b"\xd0")) == packet
    assert rest == b"\xd0"


def test_a_message_in_either_version():
    assert bytes(OLD.publish(10, "a/b", b"!", True, 1)) == b"\x33\x08\x00\x03a/b\x00\x0a!"
    assert bytes(NEW.publish(0, "a/b", b"!", False, 0)) == b"\x30\x07\x00\x03a/b\x00!"


def test_a_message_is_read_past_its_properties_and_acknowledged():
    message, receipt = NEW.message(
        Packet(Kind.PUBLISH, 3, b"\x00\x02\xc3\xa9\x01\x02\x02\x01\x01!")
    )
    assert (message, bytes(receipt)) == (Received("é", b"!", True), b"\x40\x02\x01\x02")


@pytest.mark.parametrize(
    ("kind", "rest", "refusal"),
    [
        (Kind.PUBACK, b"", None),
        (Kind.PUBACK, b"\x10", None),  # no matching subscribers
        (Kind.PUBACK, b"\x97\x04\x1f\x00\x01x", "Quota exceeded"),
        (Kind.SUBACK, b"\x00\x01", None),
        (Kind.SUBACK, b"\x04\x1f\x00\x01x\x87", "Not authorized"),
    ],
)
def test_answers(kind, rest, refusal):
    assert NEW.answer(Packet(kind, 0, b"\x01\x00" + rest)) == (256, refusal)


def test_a_welcome_gives_the_limits_or_the_refusal():
    stated = Packet(Kind.CONNACK, 0, b"\x00\x00\x06\x21\x00\x14\x13\x00\x05")
    assert NEW.welcome(stated) == (None, {"ReceiveMaximum": 20, "ServerKeepAlive": 5})
    assert NEW.welcome(Packet(Kind.CONNACK, 0, b"\x00\x01"))[0] == "Unsupported protocol version"


def test_nonsense_is_malformed():
    with pytest.raises(MALFORMED):
        take_packet(bytearray(b"\x30\xff\xff\xff\xff\x01"))
    for body in (b"", b"\x00\x00", b"\x00\x00\x05\x21", b"\x00\x00\x01\x7f", b"\x00\xff\x00"):
        with pytest.raises(MALFORMED):
            NEW.welcome(Packet(Kind.CONNACK, 0, body))
