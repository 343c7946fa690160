"""Follows agents' alarms or worklists on a broker, and sends them commands."""

import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import msgspec
from msgspec.structs import replace
from paho.mqtt.client import MQTTMessage

from agent.console.target import Target
from agent.payloads import PREFIX, AgentStatus, AlarmEvent, Command, Reply, encode, segment
from agent.worklist.entries import Worklist
from connectors.mqtt.session import LinkLost, Login, Session
from pipeline.errors import UserError

PATIENCE = 15.0
QUIET = 0.3  # MQTT does not mark the last retained message, so we wait for a lull


class Client:
    """Agents go by their topic segments here."""

    def __init__(self, session: Session) -> None:
        self.statuses: dict[str, AgentStatus] = {}
        self.standing: dict[tuple[str, str, str], AlarmEvent] = {}  # by agent, asset and id
        self.worklists: dict[tuple[str, str], Worklist] = {}  # by agent and asset
        self.on_event: Callable[[str, AlarmEvent], None] = lambda agent, event: None
        self.on_status: Callable[[str, AgentStatus], None] = lambda agent, status: None
        self._session = session
        self._answers: dict[int, str | None] = {}
        self._replies: dict[str | None, Reply] = {}
        self._retained = 0
        session.on_answer, session.on_message = self._answers.__setitem__, self._heard

    async def catch_up(self, agent: str | None, subject: str) -> None:
        """Learn what the broker retains, of one agent or of all."""
        root = f"{PREFIX}/{segment(agent) if agent else '+'}"
        for topic in (f"{root}/status", f"{root}/{subject}/#"):
            await self._accepted(self._session.subscribe(topic), f"a subscription to {topic}")
        seen = -1
        while seen != self._retained:
            seen = self._retained
            await self._session.until(lambda: False, QUIET)

    async def listen(self, seconds: float) -> None:
        await self._session.until(lambda: False, seconds)

    async def send(self, agent: str, command: Command) -> Reply:
        root, ref = f"{PREFIX}/{agent}", secrets.token_hex(8)
        await self._accepted(
            self._session.subscribe(f"{root}/replies"), "a subscription to replies"
        )
        payload = encode(replace(command, ref=ref))
        await self._accepted(self._session.publish(f"{root}/commands", payload, False), "commands")
        if not await self._session.until(lambda: ref in self._replies, PATIENCE):
            raise UserError(
                f"The agent {agent} did not answer. Check that it runs with commands = true under "
                "[mqtt], and that the broker's access rules let commands and replies through."
            )
        return self._replies[ref]

    async def _accepted(self, packet_id: int, what: str) -> None:
        if not await self._session.until(lambda: packet_id in self._answers, PATIENCE):
            raise LinkLost("it stopped answering")
        if refusal := self._answers.pop(packet_id):
            raise UserError(f"The broker refuses {what} ({refusal}). Check its access rules.")

    def _heard(self, message: MQTTMessage) -> None:
        self._retained += message.retain
        agent, kind = message.topic.split("/")[1:3]
        with suppress(msgspec.DecodeError, UnicodeDecodeError):  # an empty payload ends retention
            if kind == "status":
                self._note_status(agent, msgspec.json.decode(message.payload, type=AgentStatus))
            elif kind == "alarms":
                self._note_event(agent, msgspec.json.decode(message.payload, type=AlarmEvent))
            elif kind == "worklist":
                worklist = msgspec.json.decode(message.payload, type=Worklist)
                self.worklists[agent, worklist.asset] = worklist
            else:
                reply = msgspec.json.decode(message.payload, type=Reply)
                self._replies[reply.ref] = reply

    def _note_status(self, agent: str, status: AgentStatus) -> None:
        before, self.statuses[agent] = self.statuses.get(agent), status
        if before is None or before.online != status.online:
            self.on_status(agent, status)

    def _note_event(self, agent: str, event: AlarmEvent) -> None:
        key = (agent, event.asset, event.id)
        before = self.standing.pop(key, None)
        if event.stands:
            self.standing[key] = event
        if event != before:
            self.on_event(agent, event)


@asynccontextmanager
async def connect(target: Target, subject: str = "alarms") -> AsyncIterator[Client]:
    """Raises `LinkLost` if the connection fails or ends."""
    login = Login(replace(target.mqtt, client_id=None), f"tagwarden-cli-{secrets.token_hex(4)}")
    session = await Session.open(login)
    try:
        client = Client(session)
        await client.catch_up(target.agent, subject)
        yield client
    finally:
        session.close()
