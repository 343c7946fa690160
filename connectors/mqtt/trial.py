"""Whether a broker offers all that the agent needs, for `check --connect`.

MQTT 5 states most limits. The rest show only when a message is tried.
"""

from typing import NamedTuple

from connectors.mqtt.limits import LARGEST_PACKET, packet_size
from connectors.mqtt.login import CONNECT_TIMEOUT, Login
from connectors.mqtt.session import HungUp, LinkLost, Session
from connectors.mqtt.settings import MqttSettings
from pipeline.errors import UserError

ECHO_WAIT = 1.0  # seconds; access rules may keep our own message from us
_EMPTY = b"{}"
_NEEDS = "which the agent needs: change the broker's settings, or bridge to it from one that does"


class Offer(NamedTuple):
    summary: str
    largest_packet: int | None  # if it is stated or configured
    too_large: set[int]  # of the sizes that were asked about
    warning: str | None


async def try_broker(settings: MqttSettings, client_id: str, topic: str, sizes: set[int]) -> Offer:
    """Send messages that say nothing to `topic`. Raises `UserError` if the broker won't do."""
    login = Login(settings, client_id)
    login.client_id += "-check"  # the running agent must not be thrown off
    try:
        session = await Session.open(login)
        session.close()
        lacks = session.lacks
        refusal = None if lacks else await _offer(login, topic, _EMPTY)
        if not (lacks or refusal) and await _offer(login, topic, b"", retain=True):
            lacks = ["retained messages"]
        if lacks:
            raise LinkLost(f"it does not offer {' or '.join(lacks)}, {_NEEDS}")
        limit = min(settings.max_packet_size or LARGEST_PACKET, session.largest_packet)
        too_large = {size for size in sizes if size > limit}
        for size in () if refusal else sizes - too_large:
            if await _offer(login, topic, _EMPTY.ljust(size - packet_size(topic))):
                too_large.add(size)
    except LinkLost as error:
        raise UserError(f"The broker at {settings.address} can't be used: {error}.") from error
    warning = refusal and (
        f"it did not take a message on {topic} ({refusal}): check its access rules, "
        "and that it offers QoS 1"
    )
    return Offer(
        session.summary(settings), limit if limit < LARGEST_PACKET else None, too_large, warning
    )


async def _offer(login: Login, topic: str, payload: bytes, retain: bool = False) -> str | None:
    """Why the broker does not take a message."""
    session = await Session.open(login)
    answers: dict[int, str | None] = {}
    heard: list[bytes] = []
    session.on_answer = answers.__setitem__
    session.on_message = lambda message: heard.append(bytes(message.payload))
    # In 3.1.1 a broker may acknowledge a large message and drop it. Only its echo tells.
    listening = session.version != "5" and len(payload) > len(_EMPTY)
    try:
        if listening:
            session.subscribe(topic)
        sent = session.publish(topic, payload, retain)
        if not await session.until(lambda: sent in answers, CONNECT_TIMEOUT):
            return "no acknowledgement"
        if listening:
            session.publish(topic, _EMPTY, False)
            if await session.until(lambda: _EMPTY in heard, ECHO_WAIT) and payload not in heard:
                return "dropped"
        return answers[sent]
    except HungUp as error:
        return str(error)
    finally:
        session.close()
