"""The service as a process: signals, and what systemd is told."""

import asyncio
import gc
import logging
import os
import signal
from collections.abc import Callable

from agent.config import Config
from agent.service import memory, systemd
from agent.service.core import Service
from pipeline.errors import UserError

# A small box may have a gigabyte to load at a start, or to save at a stop.
_MORE_TIME = "EXTEND_TIMEOUT_USEC=600000000"

log = logging.getLogger(__name__)


async def serve(config: Config, read_config: Callable[[], Config]) -> None:
    """Run until SIGTERM or SIGINT, and read the config again on SIGHUP."""
    memory.use_one_heap()
    systemd.set_log_level(config.agent.log_level)
    systemd.notify("STATUS=Loading the pipelines", _MORE_TIME)
    service, hung_up = Service(config), asyncio.Event()
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGHUP, hung_up.set)
    for stop in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(stop, _stop, service)
    log.info("Starting %s.", service.name)
    reloads = asyncio.create_task(_reload_on(hung_up, service, read_config))
    reloads.add_done_callback(lambda _: service.stop())
    await service.run()
    if reloads.done():
        reloads.result()
    reloads.cancel()
    log.info("Stopped.")


def _stop(service: Service) -> None:
    systemd.notify("STOPPING=1", _MORE_TIME)
    if not service.assets:  # nothing is open or unsaved, and loading can't be interrupted
        os._exit(0)
    service.stop()


async def _reload_on(
    hung_up: asyncio.Event, service: Service, read_config: Callable[[], Config]
) -> None:
    await service.ready.wait()
    memory.settle()
    summary = _summary(service)
    log.info("%s.", summary)
    while True:
        systemd.notify("READY=1", f"STATUS={summary}")
        await _tell_of_compiling(service, summary, hung_up)
        await hung_up.wait()
        hung_up.clear()
        systemd.notify_reloading()
        try:
            await service.reload(await asyncio.to_thread(read_config))
        except UserError as error:
            summary = f"{_summary(service)}; the last reload was refused"
            log.error("The reload is refused, and the old config runs on.")
            for line in str(error).splitlines():
                log.error("%s", line)
        else:
            summary = _summary(service)
            systemd.set_log_level(service.config.agent.log_level)
            log.info("Reloaded. %s.", summary)
            gc.unfreeze()
            gc.collect()
            memory.settle()


async def _tell_of_compiling(service: Service, summary: str, hung_up: asyncio.Event) -> None:
    if service.health().compiling:
        systemd.notify("STATUS=Compiling kernels; meanwhile readings are published as unchecked")
        while service.health().compiling and not hung_up.is_set():
            await asyncio.sleep(0.5)
        systemd.notify(f"STATUS={summary}")


def _summary(service: Service) -> str:
    health = service.health()
    return f"Validating {health.tags} tags in {health.assets} assets every {health.period:g} s"
