"""`check --connect`: read every tag once, and try the broker."""

import asyncio
import logging
import math
from collections import defaultdict
from typing import NamedTuple

from agent.config.tables import Config
from agent.payloads import Topics
from agent.terminal import counted, say, table
from connectors.history.account import some
from connectors.mqtt.trial import try_broker
from connectors.protocols import open_source
from pipeline.errors import UserError
from pipeline.types import Quality

_HEADINGS = ["asset", "tag", "value", "unit", "quality", "address", ""]
# Bytes in a message: for itself, and for each tag beside its name.
_ENVELOPE, _RESULT, _BIRTH = 150, 150, 200


class _Trial(NamedTuple):
    lines: list[str]
    failure: str | None = None


def try_connections(config: Config) -> None:
    """Print what each source and the broker gave. Raises `UserError` if any of them failed."""
    logging.disable(logging.CRITICAL)  # the libraries would tell each failure a second time
    trials = asyncio.run(_try_all(config))
    say(line for trial in trials for line in ["", *trial.lines])
    if failures := [trial.failure for trial in trials if trial.failure]:
        raise UserError("\n  ".join([f"{counted(len(failures), 'check')} failed:", *failures]))


async def _try_all(config: Config) -> list[_Trial]:
    tags = defaultdict[str, list[tuple[str, str]]](list)
    for name, asset in config.assets.items():
        for tag, wiring in asset.wiring.items():
            tags[wiring.source].append((name, tag))
    sources = [_try_source(config, source, own) for source, own in tags.items()]
    return await asyncio.gather(*sources, _try_broker(config))


async def _try_source(config: Config, name: str, tags: list[tuple[str, str]]) -> _Trial:
    settings = config.sources[name]
    addresses = [config.assets[asset].wiring[tag].address for asset, tag in tags]
    title = f"Source {name} ({settings.url})"
    try:
        source = open_source(settings, addresses, config.agent.state_dir, config.agent.period)
        probes = await source.probe()
    except UserError as error:
        return _Trial([f"{title}: failed"], f"sources.{name}: {error}")
    rows, unread = [_HEADINGS], []
    for (asset, tag), probe in zip(tags, probes, strict=True):
        value = "-" if math.isnan(probe.value) else f"{probe.value:.7g}"
        unit, quality = config.assets[asset].spec.tags[tag].unit, probe.quality.name.lower()
        rows.append([asset, tag, value, unit, quality, probe.address, probe.remark])
        if probe.quality >= Quality.BAD:
            unread.append(f"{asset}.{tag}")
    lines = [f"{title}: read {len(tags) - len(unread):,} of {counted(len(tags), 'tag')}"]
    failure = f"sources.{name}: no usable value for {some(unread)}. Check the addresses."
    return _Trial([*lines, *table(rows, "<<><<<<")], failure if unread else None)


async def _try_broker(config: Config) -> _Trial:
    name = config.agent.name
    frames, births = _sizes(config, _RESULT), _sizes(config, _BIRTH) if config.sparkplug else {}
    largest = {max(sizes.values()) for sizes in (frames, births) if sizes}
    try:
        offer = await try_broker(config.mqtt, f"tagwarden-{name}", Topics(name).check, largest)
    except UserError as error:
        return _Trial([f"Broker ({config.mqtt.address}): failed"], f"mqtt: {error}")
    warnings = [offer.warning] if offer.warning else []
    for sizes, what, outcome in (
        (frames, "a frame", "It will go as several messages"),
        (
            births,
            "the Sparkplug birth",
            "It can't be split, so Sparkplug will leave that asset out",
        ),
    ):
        if sizes and (size := sizes[asset := max(sizes, key=sizes.__getitem__)]) in offer.too_large:
            limit = offer.largest_packet
            why = (
                f"over the broker's limit of {limit:,}"
                if limit and size > limit
                else "too large for the broker: set mqtt.max_packet_size to its limit"
            )
            warnings.append(f"{what} of {asset} takes about {size:,} bytes, {why}. {outcome}")
    lines = [f"Broker: connected to {offer.summary}", *(f"  warning: {text}." for text in warnings)]
    return _Trial(lines)


def _sizes(config: Config, each: int) -> dict[str, int]:
    return {
        name: _ENVELOPE + sum(len(tag.encode()) + each for tag in (*asset.spec.tags, *asset.kpis))
        for name, asset in config.assets.items()
    }
