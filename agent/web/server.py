"""Serves the live page, `/metrics` and `/healthz`, as one of the service's outputs."""

import asyncio
import codecs
import logging
import os
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cached_property, partial
from pathlib import Path
from typing import cast

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client.exposition import choose_encoder

from agent import charts
from agent.outputs.health import Health
from agent.outputs.interface import Agent
from agent.payloads import LARGEST_COMMAND, AlarmEvent, decode_command, encode
from agent.web import guard, metrics, records, views
from agent.web.answers import AgentState, Query
from agent.web.keeper import Keeper
from agent.web.settings import WebSettings
from agent.web.watch import Watch
from agent.worklist.sheet import worklist_csv
from pipeline.errors import UserError
from pipeline.types import Floats, Results

log = logging.getLogger(__name__)

STATIC = Path(__file__).with_name("static")
# Stated, since the system's table of types is often wrong about scripts.
TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


class Page:
    def __init__(
        self, settings: WebSettings, agent: Agent, demo_routes: Sequence[web.RouteDef] = ()
    ) -> None:
        self.listening = asyncio.Event()
        self._settings = settings
        self._agent = agent
        self._demo_routes = demo_routes
        self._guard = guard.guard(settings)
        self._tls = guard.tls_context(settings)
        files = (*STATIC.iterdir(), *charts.STATIC.iterdir(), charts.plotly_script())
        self._files = {file.name: file for file in files if file.suffix in TYPES}

    @cached_property
    def _watch(self) -> Watch:
        """Made on first use, since a service has no assets until it runs."""
        return Watch(self._agent, self._settings.history_megabytes, self._agent.period)

    @cached_property
    def _keeper(self) -> Keeper:
        return Keeper(self._watch, self._agent.state_dir, self._settings.alarm_megabytes)

    @property
    def url(self) -> str:
        host, port = self._settings.host, self._settings.port
        return (
            f"{'https' if self._tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}/"
        )

    def frame(self, asset: str, seq: int, results: Results, kpis: Floats) -> None:
        self._watch.frame(asset, results, kpis)

    def alarm(self, event: AlarmEvent) -> None:
        self._keeper.alarm(event)

    async def run(self) -> None:
        runner = web.AppRunner(
            self._application(), access_log=None, keepalive_timeout=30, shutdown_timeout=0.5
        )
        await runner.setup()
        try:
            with closing(await self._listen(cast(web.Server, runner.server))):
                log.info("The live page is at %s", self.url)
                self.listening.set()
                await self._keeper.run()
        finally:
            await runner.cleanup()

    async def _listen(self, server: web.Server) -> asyncio.Server:
        host, port = self._settings.host, self._settings.port
        try:
            return await asyncio.get_running_loop().create_server(
                partial(guard.admit, server), host, port, ssl=self._tls
            )
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            raise UserError(
                f"The page can't listen on {host}:{port} ({reason}). "
                "Stop what holds that port, or change host or port under [web]."
            ) from error

    def _application(self) -> web.Application:
        app = web.Application(
            middlewares=[self._guard, _explain_mistakes], client_max_size=LARGEST_COMMAND
        )
        app.on_response_prepare.append(guard.add_headers)
        app.add_routes(
            [
                web.get("/", _index, name="page"),
                web.get("/static/{file}", self._static, name="static"),
                web.get("/healthz", self._healthz, name="healthz"),
                web.get("/metrics", self._scrape),
                web.get("/api/status", self._status),
                web.get("/api/overview", self._view(views.overview)),
                web.get("/api/asset", self._view(views.asset_detail)),
                web.get("/api/tag", self._view(views.tag_detail)),
                web.get("/api/worklist", self._view(records.worklist)),
                web.get("/api/worklist.csv", self._download),
                web.get("/api/history", self._view(records.past)),
                web.get(
                    "/api/alarm", self._view(partial(records.alarm_detail, self._keeper.clips))
                ),
                web.post("/api/command", self._command),
                *self._demo_routes,
            ]
        )
        return app

    async def _static(self, request: web.Request) -> web.StreamResponse:
        if (file := self._files.get(request.match_info["file"])) is None:
            raise web.HTTPNotFound
        return web.FileResponse(file, headers={"Content-Type": TYPES[file.suffix]})

    async def _healthz(self, request: web.Request) -> web.Response:
        """A lost link is no reason to restart the agent, so only a stall gives 503."""
        health = self._agent.health()
        if not health.turning:
            return reply({"status": "stalled"}, 503)
        return reply({"status": "degraded" if health.degraded else "ok"})

    async def _scrape(self, request: web.Request) -> web.Response:
        write, content_type = choose_encoder(request.headers.get("Accept", ""))
        registry = metrics.registry(self._agent, self._watch, self._settings)
        return web.Response(body=write(registry), headers={"Content-Type": content_type})

    async def _status(self, request: web.Request) -> web.Response:
        health = self._agent.health()
        return reply(
            AgentState(
                agent=self._agent.name,
                now=time.time(),
                trouble=_trouble(health),
                read_only=self._settings.read_only,
                demo=bool(self._demo_routes),
                alarms=views.alarm_tally(self._watch),
                health=health,
            )
        )

    def _view(self, build: Callable[[Watch, Query], object]) -> Handler:
        async def answer(request: web.Request) -> web.Response:
            query = msgspec.convert(dict(request.query), Query, strict=False)
            return reply(build(self._watch, query))

        return answer

    async def _command(self, request: web.Request) -> web.Response:
        if self._settings.read_only:
            raise web.HTTPForbidden(text="This page is read-only: see read_only under [web].")
        command = decode_command(await request.read())
        by = ", ".join(filter(None, (command.by, "page", request.remote)))
        message = self._agent.command(msgspec.structs.replace(command, by=by))
        self._watch.alarms(afresh=True)
        return reply({"message": message})

    async def _download(self, request: web.Request) -> web.Response:
        # The mark at its start tells a spreadsheet that it is UTF-8.
        body = codecs.BOM_UTF8 + await asyncio.to_thread(worklist_csv, self._watch.worklist())
        return web.Response(body=body, content_type="text/csv", charset="utf-8")


def reply(answer: object, status: int = 200) -> web.Response:
    return web.Response(body=encode(answer), status=status, content_type="application/json")


async def _index(request: web.Request) -> web.StreamResponse:
    return web.FileResponse(STATIC / "index.html", headers={"Content-Type": "text/html"})


@web.middleware
async def _explain_mistakes(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except (UserError, msgspec.DecodeError, UnicodeError) as error:
        raise web.HTTPBadRequest(text=str(error)) from error


def _trouble(health: Health) -> str | None:
    if health.last_frame is None:
        return "The agent is starting."
    return None if health.turning else "The agent has stopped validating."
