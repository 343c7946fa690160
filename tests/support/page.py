"""The real page and alarm book, in front of made-up results."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np

from agent.alarms.book import AlarmBook
from agent.alarms.logbook import Logbook
from agent.alarms.orders import done, obey
from agent.kpis.calculator import Kpis
from agent.outputs.health import BrokerHealth, Health, OutboxHealth, SourceHealth
from agent.web.server import Page
from agent.web.settings import WebSettings
from agent.worklist.recent import Recent
from pipeline.spec import AssetSpec, TagSpec
from tests.support import free_port


class StagedAgent:
    """Stands where the service would, so that a test decides each verdict."""

    def __init__(self, assets, **settings):
        self.name = "edge1"
        self.alarms = AlarmBook()
        self.logbook, self.worklists, self.period = Logbook(), {}, 1.0
        self._folder = TemporaryDirectory()
        self.state_dir = Path(self._folder.name)
        self.turning = True
        self.source_trouble = None
        self.assets = {name: _asset(tags) for name, tags in assets.items()}
        self.page = Page(WebSettings(**{"port": free_port(), **settings}), self)

    def publish(self, asset, results):
        for row in range(len(results.time)):
            arrays = (
                array[row : row + 1] for array in results[: results._fields.index("findings")]
            )
            self.page.frame(asset, row, type(results)(*arrays, [], []), np.empty((1, 0)))
        for event in self.alarms.take(asset, results):
            self.logbook.add([event])
            self.page.alarm(event)

    def command(self, command):
        pipelines = {name: asset.pipeline for name, asset in self.assets.items()}
        obey(command, self.alarms, pipelines, time.time())
        return done(command)

    def health(self):
        trouble = self.source_trouble
        source = SourceHealth(
            connected=not trouble, reason=trouble, tags=3, problems=0, polls=7, overruns=0
        )
        return Health(
            started=0,
            last_frame=time.time(),
            turning=self.turning,
            period=1,
            assets=len(self.assets),
            tags=3,
            frames=7,
            values=21,
            overruns=0,
            load=0.1,
            shedding=None,
            sources={"dcs": source},
            broker=BrokerHealth(
                address="127.0.0.1:1883", connected=True, reason=None, sent=7, refused_topics=0
            ),
            outbox=OutboxHealth(backlog=2, size=4096, cap=10**9, dropped=0),
        )

    @asynccontextmanager
    async def serving(self):
        serving = asyncio.create_task(self.page.run())
        listening = asyncio.create_task(self.page.listening.wait())
        await asyncio.wait([serving, listening], return_when=asyncio.FIRST_COMPLETED)
        listening.cancel()
        try:
            yield serving.result() if serving.done() else self.page.url
        finally:
            serving.cancel()
            with suppress(asyncio.CancelledError):
                await serving


def _asset(tags):
    def vouchers(tag):
        return [other for other in tags[:3] if other != tag]

    return SimpleNamespace(
        spec=AssetSpec(tags=dict.fromkeys(tags, TagSpec(unit="t/h"))),
        pipeline=SimpleNamespace(tags=tags, mode=0, shut_down=False, vouchers=vouchers),
        kpis=Kpis({}, tags),
        recent=Recent(len(tags)),
        kpi_units={},
    )
