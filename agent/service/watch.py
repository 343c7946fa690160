"""The agent's watch over itself: what is wrong with its sources, broker, disk and pace."""

import hashlib
import logging
import re
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from agent.alarms.lifecycle import Condition
from agent.payloads import Kind
from agent.service.asset import LiveAsset
from agent.service.feed import Feed
from agent.service.outputs import Outputs
from agent.service.state import StateFiles
from agent.service.work import WorkLoop
from connectors.mqtt.link import Link
from connectors.outbox.queue import Outbox
from pipeline.types import Severity

SOURCE_DELAY = 2.0  # seconds for which a source is lost before that is an alarm
BROKER_DELAY = 60.0
OUTPUT_DELAY = 10.0
PACE_WINDOW = 30.0
DROPS_LINGER = 60.0  # seconds after the last loss at the cap
OVERLOADED = 0.2  # share of a window's periods
PUTTING_OFF = "refits ahead of time and routine saves are put off"
SCREENING = "some assets are passed on unchecked until their pipelines have caught up"
SKIPPING = "whole periods are skipped"

log = logging.getLogger(__name__)


def _key(*parts: str) -> str:
    """An alarm id: letters, digits and "-", and distinct for distinct parts."""
    plain = "-".join(re.findall(r"[A-Za-z0-9]+", " ".join(part[:40] for part in parts)))
    if all(part.isascii() and part.isalnum() and len(part) <= 40 for part in parts):
        return plain
    return f"{plain}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:6]}"


def _condition(
    key: str, severity: Severity, message: str, action: str, kind: Kind = "agent"
) -> Condition:
    return Condition(key=key, kind=kind, severity=severity, message=message, action=action)


def source_conditions(feeds: Mapping[str, Feed]) -> Iterator[Condition]:
    for name, feed in feeds.items():
        if feed.reason and time.monotonic() - feed.lost_since >= SOURCE_DELAY:
            yield _condition(
                _key("source", name),
                "high",
                f"Source {name} is lost: {feed.reason}",
                "Check the network and the server. `tagwarden check --connect` tests the link.",
                "source",
            )
        elif not feed.reason:
            for part, reason in feed.troubles.items():
                message = f"Source {name}, {part}: {reason}"
                action = f"Inspect {part} of source {name}."
                key = f"{_key('source', name)}--{_key(part)}"
                yield _condition(key, "medium", message, action, "source")


def undecided(key: str, feeds: Mapping[str, Feed], link: Link, outputs: Outputs) -> bool:
    """An alarm about a source or broker that is out of reach can't be called over."""
    if key in ("broker", "refused"):
        return bool(link.reason)
    if key.startswith("output-"):
        return any(key == _key("output", name) for name in outputs.troubles)
    silent = (name for name, feed in feeds.items() if feed.reason or not feed.deliveries)
    return any(f"{key}--".startswith(f"{_key('source', name)}--") for name in silent)


def pipeline_conditions(assets: Mapping[str, LiveAsset]) -> Iterator[Condition]:
    for name, asset in assets.items():
        if asset.failure:
            yield _condition(
                _key("pipeline", name),
                "high",
                f"{name} is passed on unchecked, since its pipeline has failed: {asset.failure}",
                "The log has the details. Reload to go on from its last saved state.",
            )


def output_conditions(outputs: Outputs, link: Link) -> Iterator[Condition]:
    # A broker that is away has an alarm of its own, and each link needs time to find it again.
    for name, (reason, since) in outputs.troubles.items():
        by_broker = name != "webhooks"
        if time.monotonic() - max(since, link.up_since * by_broker) >= OUTPUT_DELAY:
            message = f"The [{name}] output does not deliver: {reason}."
            action = "Check the broker's log, its access rules and its limit on message size."
            action = action if by_broker else "Check the webhook's URL and token, and its server."
            yield _condition(_key("output", name), "medium", message, action)
    for name, reason in outputs.failures.items():
        message = f"The [{name}] output has stopped: {reason}"
        yield _condition(_key("output", name), "medium", message, "Mend the config and reload.")


class DeliveryWatch:
    """The way from the disk to the broker."""

    def __init__(self, folder: Path, outbox: Outbox, files: StateFiles) -> None:
        self._folder, self._outbox, self._files = folder, outbox, files
        self._connected = time.monotonic()
        self._dropped = outbox.dropped
        self._dropping_until = 0.0

    def conditions(self, link: Link) -> Iterator[Condition]:
        yield from self._broker(link)
        yield from self._disk()

    def _broker(self, link: Link) -> Iterator[Condition]:
        if not link.reason:
            self._connected = time.monotonic()
        elif time.monotonic() - self._connected > BROKER_DELAY:
            message = f"No link to the broker at {link.settings.address}: {link.reason}."
            yield _condition("broker", "medium", message, "Check the broker and the network.")
        if link.rival:
            action = "Give each agent its own agent.name, or its own mqtt.client_id."
            yield _condition("client-id", "high", link.rival, action)
        # Not this alarm's own topic, or it would keep itself standing.
        if refused := sorted(t for t in link.sender.refused if not t.endswith("/_agent/refused")):
            more = f" and {len(refused) - 1} more" if len(refused) > 1 else ""
            yield _condition(
                "refused",
                "high",
                f"The broker refuses {refused[0]}{more} "
                f"({link.sender.refused[refused[0]].reason}). The messages are kept.",
                "Check the broker's access rules and its limit on message size.",
            )

    def _disk(self) -> Iterator[Condition]:
        outbox = self._outbox
        if outbox.dropped > self._dropped:
            self._dropped, self._dropping_until = outbox.dropped, time.monotonic() + DROPS_LINGER
        if time.monotonic() < self._dropping_until:
            yield _condition(
                "outbox-full",
                "high",
                "Messages are being lost: the outbox has no room for them, or they were damaged. "
                "The status topic counts them as dropped.",
                "Restore the link to the broker, free some disk, or raise outbox.max_megabytes.",
            )
        if failure := outbox.failure or self._files.failure:
            message = f"The state folder {self._folder} can't be written: {failure}."
            yield _condition("disk", "high", message, "Free some space, or check the disk.")
        self._files.set_aside[:] = [path for path in self._files.set_aside if path.exists()]
        damaged = [path for path in (outbox.set_aside, *self._files.set_aside[:1]) if path]
        if kept := [str(path) for path in damaged if path.exists()]:
            yield _condition(
                "damaged",
                "medium",
                f"A damaged file was set aside, and what it held is lost: {', '.join(kept)}.",
                "Check the disk, then delete the .damaged files in the state folder.",
            )


class PaceWatch:
    """Whether the work loop keeps up, judged a window at a time."""

    def __init__(self, loop: WorkLoop) -> None:
        self.load = 0.0
        self.shedding: str | None = None
        self._loop = loop
        self._began, self._cpu = time.monotonic(), time.process_time()
        self._counts = (0, 0, 0)
        self._judged = False

    def conditions(self) -> Iterator[Condition]:
        elapsed = time.monotonic() - self._began
        if not self._judged and elapsed:
            self.load = (time.process_time() - self._cpu) / elapsed
        if elapsed >= max(PACE_WINDOW, 5 * self._loop.schedule.period):
            self._judge(elapsed)
        if self.shedding == SKIPPING:
            yield _condition(
                "overload",
                "medium",
                f"The agent can't keep pace, so {SKIPPING}.",
                "Lengthen agent.period, or share the assets between agents with run --assets.",
            )

    def _judge(self, elapsed: float) -> None:
        counts = (self._loop.ticks, self._loop.rushed, self._loop.schedule.overruns)
        ticks, rushed, skipped = (new - old for new, old in zip(counts, self._counts, strict=True))
        limit = OVERLOADED * (ticks + skipped) / (4 if self.shedding else 1)
        shedding = SKIPPING if skipped > limit else PUTTING_OFF if rushed > limit else None
        if shedding != SKIPPING and any(asset.behind for asset in self._loop.assets.values()):
            shedding = SCREENING
        if shedding != self.shedding and shedding:
            log.warning("Overloaded: %s (%d skipped in %.0f s).", shedding, skipped, elapsed)
        elif shedding != self.shedding:
            log.info("No longer overloaded.")
        self.shedding, self._counts, self._judged = shedding, counts, True
        self.load = (time.process_time() - self._cpu) / elapsed
        self._began, self._cpu = time.monotonic(), time.process_time()
