"""Starts the demo's parts in order, and takes them all away again."""

import asyncio
import logging
import secrets
import signal
import socket
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec.structs import replace

from agent.demo.controls import Controls
from agent.demo.listener import Listener
from agent.demo.options import Options
from agent.demo.plants import BOILER, CRUDE, Pacer, configure, learn
from agent.demo.screen import Screen
from agent.demo.tour import Tour
from agent.service.core import Service
from agent.service.tasks import Tasks
from agent.web.server import Page
from agent.web.settings import WebSettings
from connectors.mqtt.embedded import embedded_broker
from connectors.mqtt.session import probe_broker
from connectors.mqtt.settings import MqttSettings
from pipeline.errors import UserError
from sim_plant.live import LivePlants
from sim_plant.simulation import Simulation

LOOPBACK = "127.0.0.1"
STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_demo(options: Options) -> None:
    logging.disable()  # what matters comes as an alarm, and a log would tear the live table
    for stop in STOPS:
        signal.signal(stop, signal.default_int_handler)
    screen = Screen()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        if options.broker:
            asyncio.run(probe_broker(options.broker))
        _vacant(options.web_port or 0)
        screen.note("Tagwarden demo: a boiler and a crude unit, at ten times real speed.", "bold")
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="tagwarden-demo-")))
        with screen.busy(
            "Learning their history. A first start also compiles, for about a minute."
        ):
            simulations = learn(folder)
        broker = options.broker or MqttSettings(
            port=stack.enter_context(embedded_broker()), version="3.1.1"
        )
        asyncio.run(_with_plants(options, folder, simulations, broker, screen))


async def _with_plants(
    options: Options,
    folder: Path,
    simulations: list[Simulation],
    broker: MqttSettings,
    screen: Screen,
) -> None:
    # On someone's own broker, the name must not be that of another agent.
    name = f"demo-{secrets.token_hex(2)}" if options.broker else "demo"
    async with LivePlants(simulations, speed=0) as plants:
        service = Service(replace(configure(folder, plants, name), mqtt=broker))
        await Show(options, plants, service, screen).run()


class Show:
    """The running service, with those who watch it."""

    def __init__(
        self, options: Options, plants: LivePlants, service: Service, screen: Screen
    ) -> None:
        self._options, self._plants, self._service, self._screen = options, plants, service, screen
        self._tasks = Tasks(service.stop)
        self._heard = Listener(service.mqtt, service.name)
        self._heard.on_alarm = screen.alarm
        self._heard.on_trouble = screen.note
        self._pacer = Pacer(plants)
        service.attach(self._pacer)
        self._page = None
        if options.web_port is not None:
            settings = WebSettings(host=LOOPBACK, port=_vacant(options.web_port))
            self._page = Page(settings, service, Controls(plants.simulations, screen).routes)
            service.attach(self._page)

    async def run(self) -> None:
        for stop in STOPS:
            asyncio.get_running_loop().add_signal_handler(stop, self._service.stop)
        self._tasks.start("listener", self._heard.run())
        self._tasks.start("guide", self._guide())
        try:
            await self._service.run()
        finally:
            await self._tasks.stop_all()
            if self._options.broker:
                await self._heard.tidy()
        if self._tasks.failure:
            raise self._tasks.failure
        totals = self._heard.totals
        self._screen.note(
            f"\nStopped. Data messages: {totals['messages']:,}. Alarms: {totals['alarms']}. "
            f"Readings replaced: {totals['substituted']:,}.\n"
            "Next: `tagwarden validate YOUR.csv -o out.csv --report report.html`, "
            "or `tagwarden init opc.tcp://YOUR-SERVER`."
        )

    async def _guide(self) -> None:
        await self._service.ready.wait()
        if self._options.duration:
            asyncio.get_running_loop().call_later(self._options.duration, self._service.stop)
        if self._page:
            await self._page.listening.wait()
        self._screen.begin(self._places())
        footer = f"{self._page.url} · Ctrl-C stops" if self._page else "Ctrl-C stops"
        self._tasks.start("table", self._screen.show(self._heard, self._pacer, footer))
        if self._options.tour:
            await Tour(
                self._plants.simulations[BOILER], self._heard, self._pacer, self._screen
            ).run()
            invitation = f" Now try to fool it, at {self._page.url}" if self._page else ""
            self._screen.note(f"\nThat was the tour.{invitation}\n", "bold")

    def _places(self) -> dict[str, str]:
        broker = self._service.mqtt
        login = f" -u {broker.username} -P PASSWORD" if broker.username else ""
        return ({"Live page": self._page.url} if self._page else {}) | {
            "Subscribe": f"mosquitto_sub -h {broker.host} -p {broker.tcp_port}{login} "
            f"-v -t '{self._heard.everything}'",
            "Modbus": f"{self._plants.modbus_url}  ({BOILER})",
            "OPC UA": f"{self._plants.opcua_url}  ({CRUDE})",
        }


def _vacant(port: int) -> int:
    try:
        with socket.create_server((LOOPBACK, port)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        raise UserError(
            f"The page can't listen on port {port}, which is in use or not allowed. "
            "Choose another --web-port, or leave it out."
        ) from error
