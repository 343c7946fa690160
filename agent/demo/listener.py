"""Subscribes as any consumer would, so that the demo shows only what was really published."""

import asyncio
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress

import msgspec
from paho.mqtt.client import MQTTMessage

from agent.demo.plants import BOILER, CRUDE, PERIOD
from agent.payloads import AlarmEvent, Data, Topics
from connectors.mqtt.session import LinkLost, Login, Session
from connectors.mqtt.settings import MqttSettings

KEPT_FRAMES = 600
FIRST_WAIT, PATIENCE = 60.0, 3.0  # seconds


class Listener:
    def __init__(self, broker: MqttSettings, agent: str) -> None:
        self.everything = f"tagwarden/{agent}/#"
        self.data = {asset: deque[Data](maxlen=KEPT_FRAMES) for asset in (BOILER, CRUDE)}
        self.standing: dict[str, AlarmEvent] = {}  # by topic
        self.totals = Counter[str]()  # of messages, alarms, and readings by status
        self.on_alarm: Callable[[AlarmEvent], None] = lambda event: None
        self.on_trouble: Callable[[str], None] = lambda reason: None
        self._login = Login(broker, f"tagwarden-{agent}-view")
        self._topics = Topics(agent)
        self._assets = {self._topics.data(asset): asset for asset in self.data}
        self._news = asyncio.Event()

    async def until(self, condition: Callable[[], object], seconds: float) -> bool:
        """False if that many seconds' worth of frames came first."""
        last = self._frames() + seconds / PERIOD
        while not condition() and self._frames() < last:
            self._news.clear()
            await self._news.wait()
        return bool(condition())

    async def pause(self, seconds: float) -> None:
        await self.until(lambda: False, seconds)

    async def run(self) -> None:
        complained = False
        while True:
            try:
                await self._listen(await Session.open(self._login))
            except LinkLost as error:
                if not complained:
                    self.on_trouble(f"Nothing comes from the broker: {error}. Trying again.")
                complained = True
                await asyncio.sleep(1)

    async def tidy(self) -> None:
        """Take the demo's retained messages off the broker, once the agent has stopped."""
        with suppress(LinkLost):
            session = await Session.open(self._login)
            worklists = map(self._topics.worklist, self.data)
            topics, answers = {self._topics.status, *worklists, *self.standing}, []
            session.on_answer = lambda packet, refusal: answers.append(packet)
            for topic in topics:
                session.publish(topic, b"", retain=True)
            await session.until(lambda: len(answers) == len(topics), PATIENCE)
            session.close()

    async def _listen(self, session: Session) -> None:
        session.on_message = self._take
        session.subscribe(self.everything)
        try:
            if not await session.until(self._frames, FIRST_WAIT):
                self.on_trouble(f"No data yet. Does the broker allow the topics {self.everything}?")
            while True:
                await session.until(lambda: False, 3600)
        finally:
            session.abort()

    def _frames(self) -> int:
        return self.data[BOILER][-1].seq if self.data[BOILER] else 0

    def _take(self, message: MQTTMessage) -> None:
        with suppress(msgspec.DecodeError):  # an emptied topic, or another client's message
            if asset := self._assets.get(message.topic):
                self._take_data(asset, msgspec.json.decode(message.payload, type=Data))
            elif message.topic.startswith(self._topics.alarms.removesuffix("#")):
                event = msgspec.json.decode(message.payload, type=AlarmEvent)
                self._take_alarm(message.topic, event)
        self._news.set()

    def _take_data(self, asset: str, data: Data) -> None:
        self.data[asset].append(data)
        self.totals["messages"] += 1
        self.totals.update(result.status for result in data.tags.values())

    def _take_alarm(self, topic: str, event: AlarmEvent) -> None:
        if event == self.standing.get(topic):
            return
        if event.stands:
            self.standing[topic] = event
        else:
            self.standing.pop(topic, None)
        self.totals["alarms"] += event.event == "raised"
        self.on_alarm(event)
