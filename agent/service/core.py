"""The service: it wires the parts together, and starts, reloads and stops them in order."""

import asyncio
import logging
import time
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path

from agent.alarms import orders
from agent.alarms.book import AlarmBook
from agent.alarms.history import History
from agent.config import Config
from agent.outputs.health import BrokerHealth, Health, OutboxHealth
from agent.outputs.interface import Output
from agent.payloads import (
    AgentStatus,
    Command,
    Topics,
    encode,
    iso_time,
)
from agent.service import feedback, memory, systemd, watch
from agent.service.asset import LiveAsset
from agent.service.backfill import Backfill
from agent.service.clock import Clock
from agent.service.compiler import Compiler
from agent.service.inputs import Inputs
from agent.service.outputs import Outputs
from agent.service.publisher import Publisher
from agent.service.setup import Setup
from agent.service.state import StateFiles, own_folder
from agent.service.tasks import Tasks
from agent.service.undo import UndoPoints
from agent.service.work import WorkLoop
from agent.service.worklists import Worklists
from agent.worklist.entries import Worklist
from connectors.mqtt import link
from connectors.mqtt.settings import MqttSettings
from connectors.outbox.queue import Outbox
from connectors.outbox.store import Message
from pipeline.errors import UserError

log = logging.getLogger(__name__)


class Service:
    """Takes the state folder when it is built, and gives it back when `run` ends."""

    _link: link.Link

    def __init__(self, config: Config) -> None:
        self.config = config
        self.name: str = config.agent.name
        self.state_dir: Path = config.agent.state_dir
        self.assets: Mapping[str, LiveAsset] = {}
        self.alarms = AlarmBook(config.alarms)
        with ExitStack() as stack:
            stack.enter_context(own_folder(self.state_dir))
            self._outbox = Outbox(self.state_dir, config.outbox)
            stack.callback(self._outbox.close)
            self._held = stack.pop_all()
        self._started, self._version = time.time(), version("tagwarden")
        self._topics, clock = Topics(self.name), Clock()
        self._stopping, self._reloading = asyncio.Event(), asyncio.Lock()
        self._tasks = Tasks(self.stop)
        self._files = StateFiles(self.state_dir, config.agent.save_period)
        self._inputs = Inputs(clock, self._tasks)
        history = History(self.state_dir, config.alarms.history_megabytes)
        self._publisher = Publisher(self._topics, self._outbox, self.alarms, history)
        self.logbook = self._publisher.logbook
        self._desk = feedback.FeedbackDesk(self.alarms, self.logbook, UndoPoints(self.state_dir))
        self._worklists = Worklists(self._topics, self._outbox, lambda: self._link)
        self._outputs = Outputs(self, self._tasks, self._publisher.outputs)
        self._backfill = Backfill(
            clock, self._outbox, self._publisher, self.alarms, lambda: self._link.keeps_up
        )
        self._loop = WorkLoop(
            config.agent,
            clock,
            self._inputs,
            self.alarms,
            self._publisher,
            self._files,
            self._backfill,
            self._worklists.note_news,
            lambda: self._link.keeps_up,
        )
        self._compiler = Compiler()
        self._delivery = watch.DeliveryWatch(self.state_dir, self._outbox, self._files)
        self._pace = watch.PaceWatch(self._loop)
        self.ready = self._loop.ready

    @property
    def mqtt(self) -> MqttSettings:
        return self.config.mqtt

    @property
    def period(self) -> float:
        return self.config.agent.period

    @property
    def worklists(self) -> Mapping[str, Worklist]:
        return self._worklists.latest

    def attach(self, output: Output) -> None:
        """Add an output of the caller's own, before `run`."""
        self._outputs.attach(output)

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        """Work until stopped or cancelled. Raises `UserError` if the start fails."""
        with self._held:
            try:
                await self._follow(self.config)
                self._tasks.start("saves", self._files.run())
                self._tasks.start("compiler", self._compiler.run())
                self._tasks.start("watch", self._keep_watch())
                self._tasks.start("memory", memory.keep_lean())
                await self._stopping.wait()
            finally:
                await self._wind_down()
        if self._tasks.failure:
            raise self._tasks.failure

    async def reload(self, config: Config) -> None:
        """Change to another config, or raise `UserError` and run on as before."""
        for key in ("name", "state_dir"):
            if getattr(config.agent, key) != getattr(self.config.agent, key):
                raise UserError(f"agent.{key} can't change in a reload. Restart the agent.")
        await self._follow(config)

    async def _follow(self, config: Config) -> None:
        async with self._reloading:
            setup = await asyncio.to_thread(Setup, config, self.assets, self._files)
            if self._stopping.is_set():
                return
            await self._halt_loop()
            if not self.assets or setup.login.grounds != self._link.login.grounds:
                await self._tasks.stop("broker")
                topics = link.Topics(
                    self._topics.status, self._topics.alarms, self._topics.commands
                )
                self._link = link.Link(setup.login, topics, self._outbox, self)
                self._publisher.limit = self._link.sender.limit
                self._tasks.start("broker", self._link.run())
            assets_changed = list(setup.assets.values()) != list(self.assets.values())
            self._adopt(setup)
            await self._outputs.follow(config, assets_changed)
            await self._inputs.follow(setup.plan)
            self._loop.serve(config.agent, self.assets)
            self._backfill.serve(setup.plan, self._inputs, self.assets, config.agent.period)
            self._tasks.start("work", self._loop.run())
            self._tasks.start("backfill", self._backfill.run())
            self._tasks.start("worklists", self._worklists.run())

    def _adopt(self, setup: Setup) -> None:
        config, now = setup.config, time.time()
        self.config, self.assets = config, setup.assets
        self.alarms.configure(config.alarms)
        self._outbox.configure(config.outbox)
        self._files.period = config.agent.save_period
        self._files.keep(self.assets.values())
        self._compiler.serve(self.assets.values())
        self._publisher.history = History(self.state_dir, config.alarms.history_megabytes)
        self._publisher.serve(self.assets, config.report_by_exception, now)
        self._worklists.serve(self.assets, config.agent.publish_worklist)
        for heir, old in setup.heirs:
            heir.restore(*old.snapshot())
            self._files.save_soon(heir)
        for asset in setup.new:
            self._resync(asset, now)
        self._publisher.commit()

    def _resync(self, asset: LiveAsset, now: float) -> None:
        for tag in self.alarms.out_of_service(asset.name) & asset.spec.tags.keys():
            asset.pipeline.set_in_service(tag, False)
        standing, shut_down = asset.standing(), asset.pipeline.shut_down
        if standing or shut_down or self._publisher.remembers(asset.name):
            self._publisher.announce(self.alarms.resync(asset.name, standing, shut_down, now))

    async def _halt_loop(self) -> None:
        async with self._loop.between_frames:
            await self._tasks.stop("work", "backfill", "worklists")

    async def _wind_down(self) -> None:
        self.stop()
        async with self._reloading:
            await self._halt_loop()
            await self._tasks.stop_all()
            await self._files.close()

    async def _keep_watch(self) -> None:
        """Raise and clear the agent's own alarms, run the book's timers, and feed the watchdog."""
        watchdog = systemd.watchdog_period()
        while True:
            await asyncio.sleep(min(watchdog or 0.5, 0.5))
            if watchdog and self._loop.turning:
                systemd.notify("WATCHDOG=1")
            conditions = [
                *watch.source_conditions(self._inputs.feeds),
                *watch.pipeline_conditions(self.assets),
                *watch.output_conditions(self._outputs, self._link),
                *self._delivery.conditions(self._link),
                *self._pace.conditions(),
            ]
            self._publisher.assert_conditions(conditions, self._undecided, time.time())

    def _undecided(self, key: str) -> bool:
        return watch.undecided(key, self._inputs.feeds, self._link, self._outputs)

    def command(self, command: Command) -> str:
        """Obey an operator, publish what follows and say what was done, or raise `UserError`."""
        now, outcome = time.time(), ""
        if command.command in feedback.EVENTS:
            asset = orders.asset_of(command, self.assets)
            record, events = self._desk.take(command, asset, now)
            self._publisher.record(events, [record])
            if command.command == "undo":
                self._resync(asset, now)
            outcome = record.message
        else:
            pipelines = {name: asset.pipeline for name, asset in self.assets.items()}
            events = orders.obey(command, self.alarms, pipelines, now)
            self._publisher.record(events, orders.records(command, events, now))
        if command.asset in self.assets:
            self._files.save_soon(self.assets[command.asset])
            self._worklists.refresh_soon(command.asset)
        return orders.done(command, outcome)

    def obey(self, payload: bytes, retained: bool) -> None:
        reply = orders.answer(payload, retained, self.command, time.time())
        if reply.ok:
            log.info("Command over MQTT. %s", reply.message)
        else:
            log.warning("A command was refused. %s", reply.message)
        self._publisher.reply(reply)
        self._publisher.commit()

    def shrink(self, message: Message, limit: int) -> bytes | None:
        return (self._worklists if message.retain else self._publisher).shrink(message, limit)

    def retain_again(self, held: Collection[str]) -> None:
        self._publisher.retain_again(held)
        self._worklists.publish_again()

    def status(self, online: bool) -> bytes:
        if not online:
            return encode(AgentStatus(online=False, agent=self.name))
        health = self.health()
        return encode(
            AgentStatus(
                online=True,
                agent=self.name,
                version=self._version,
                time=iso_time(time.time()),
                started=iso_time(health.started),
                assets=health.assets,
                tags=health.tags,
                sources={name: source.connected for name, source in health.sources.items()},
                alarms=len(self.alarms.standing()),
                backlog=health.outbox.backlog,
                dropped=health.outbox.dropped,
                overruns=health.overruns,
                commands=self.mqtt.commands,
                compiling=health.compiling or None,
            )
        )

    def health(self) -> Health:
        loop, outbox = self._loop, self._outbox
        return Health(
            started=self._started,
            last_frame=loop.last_frame,
            turning=loop.turning,
            period=loop.schedule.period,
            assets=len(self.assets),
            tags=sum(len(asset.spec.tags) for asset in self.assets.values()),
            frames=loop.frames,
            values=loop.values,
            overruns=loop.schedule.overruns,
            load=self._pace.load,
            shedding=self._pace.shedding,
            compiling=self._compiler.busy,
            sources={name: feed.health() for name, feed in self._inputs.feeds.items()},
            broker=BrokerHealth(
                address=self.mqtt.address,
                connected=not self._link.reason,
                reason=self._link.reason,
                sent=self._link.sender.sent,
                refused_topics=len(self._link.sender.refused),
            ),
            outbox=OutboxHealth(
                backlog=outbox.backlog, size=outbox.size, cap=outbox.cap, dropped=outbox.dropped
            ),
            outputs=self._outputs.failures
            | {name: trouble.reason for name, trouble in self._outputs.troubles.items()},
        )
