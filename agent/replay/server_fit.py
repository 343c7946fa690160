"""`fit` from the history that the config's OPC UA servers keep."""

import asyncio
import logging
import math
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from agent.compiling import compile_then_show
from agent.config import Asset, Config, load_config
from agent.replay.model import MOST_ROWS, MOST_VALUES, Learned, Model, save_model
from agent.replay.outputs import check_outputs, writing
from agent.replay.survey import survey_lines
from agent.terminal import counted, part_of, say
from connectors.history.account import some
from connectors.opcua.history import open_archives
from connectors.opcua.settings import OpcUaAddress, OpcUaSettings
from connectors.source import NoHistory
from pipeline.errors import UserError
from pipeline.fitting import Progress, fit
from pipeline.types import Block, Floats, Quality

LONGEST = 3650.0  # days
STRETCHES = 10  # of a history too long to hold
VALUES_AT_A_TIME = 200_000
GLANCE = 3600  # rows, from which the pace of the history is judged


def fit_from_server(
    path: Path | None,
    days: float | None,
    period: float | None,
    output: Path,
    with_file: bool = False,
) -> None:
    """`period` is the seconds between rows; if None, the agent's, or the history's if longer."""
    if with_file or days is None or path is None:
        raise UserError(
            "give either a file of history, or -c CONFIG with --days N to read it from the "
            "config's OPC UA servers. `tagwarden init` writes a config."
        )
    if not 0 < days <= LONGEST or not (period is None or 0.001 <= period < math.inf):
        raise UserError(
            f"--days must be above 0 and at most {LONGEST:g}, and --period 0.001 or more."
        )
    check_outputs({"-o": output}, {"the config": path})
    config = load_config(path, live=True, with_model=False)
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it would tell each failure again
    end = float(math.floor(time.time()))
    model: Model = {}
    lines: list[str] = []
    specs = (asset.spec for asset in config.assets.values())
    with compile_then_show(f"Reading {days:g} days of history, and learning", specs) as progress:
        for done, (name, asset) in enumerate(config.assets.items()):
            reading = _Reading(config, asset, end - 86_400 * days, end)
            block = asyncio.run(reading.run(period, part_of(progress, done, len(config.assets))))
            try:
                if not len(block.time):
                    raise UserError(reading.refusal or "the server kept nothing in that time")
                arrays, survey = fit(asset.spec, block)
            except UserError as error:
                lines += ["", f"Asset {name} is left out, and will learn as it runs: {error}"]
                continue
            model[name] = Learned(asset.spec, arrays)
            lines += [
                *survey_lines(name, asset.spec, survey, len(block.time)),
                *reading.account(block),
            ]
    if not model:
        cure = "nothing could be learned. Give more --days, or turn the server's history on."
        raise UserError("\n  ".join([cure, *[line for line in lines if line][:10]]))
    with writing():
        save_model(output, model)
    say([*lines, "", f"Wrote {output}"])


class _Reading:
    """The history of one asset, whose tags may lie on several servers."""

    def __init__(self, config: Config, asset: Asset, start: float, end: float) -> None:
        self.refusal = "only OPC UA servers keep history"
        self._config, self._tags, self._start, self._end = config, asset.spec.tags, start, end
        self._step = config.agent.period
        self._sources: dict[str, dict[int, OpcUaAddress]] = defaultdict(dict)
        for column, (source, address) in enumerate(asset.wiring.values()):
            if isinstance(address, OpcUaAddress):
                self._sources[source][column], self.refusal = address, ""

    async def run(self, period: float | None, progress: Progress) -> Block:
        self._step = period or await self._pace()
        stretches = self._stretches(round((self._end - self._start) / self._step))
        return await self._read(stretches, progress)

    def account(self, block: Block) -> list[str]:
        lines = [f"Read {counted(len(block.time), 'row')} from the server, {self._step:g} s apart."]
        known = np.isfinite(block.values).sum(axis=0)
        if absent := [tag for tag, has in zip(self._tags, known, strict=True) if not has]:
            lines.append(f"No history, so they will be learned as the agent runs: {some(absent)}")
        return lines

    async def _pace(self) -> float:
        """Rows that only repeat the last would make sensors look quieter than they are."""
        rows = min(GLANCE, max(int((self._end - self._start) / self._step), 1))
        block = await self._read([self._end - self._step * np.arange(rows)[::-1]], lambda _: None)
        intervals = [
            np.median(np.diff(moments))
            for fresh in (block.quality == Quality.GOOD).T
            if len(moments := block.time[fresh]) > 3
        ]
        usual = float(np.median(intervals)) if intervals else self._step
        return self._step * max(round(usual / self._step), 1)

    def _stretches(self, rows: int) -> list[Floats]:
        most = min(MOST_VALUES // len(self._tags), MOST_ROWS)
        length = rows if rows <= most else most // STRETCHES
        firsts = np.linspace(0, rows - length, 1 if rows <= most else STRETCHES).round()
        return [self._start + self._step * (first + 1 + np.arange(length)) for first in firsts]

    async def _read(self, stretches: list[Floats], progress: Progress) -> Block:
        times = np.concatenate(stretches)
        shape = len(times), len(self._tags)
        values, quality = np.full(shape, np.nan), np.full(shape, Quality.OFFLINE, np.uint8)
        most = max(VALUES_AT_A_TIME // len(self._tags), 100)
        pieces = [each[at : at + most] for each in stretches for at in range(0, len(each), most)]
        for done, (name, addresses) in enumerate(self._sources.items()):
            settings = self._config.sources[name]
            assert isinstance(settings, OpcUaSettings)
            try:
                async with open_archives(settings, self._config.agent.state_dir) as archive_of:
                    archive = await archive_of(list(addresses.values()))
                    for number, piece in enumerate(pieces, 1):
                        block = await archive.rows(piece)
                        place = np.ix_(np.searchsorted(times, block.time), np.array([*addresses]))
                        values[place], quality[place] = block.values, block.quality
                        progress((done + number / len(pieces)) / len(self._sources))
            except NoHistory as error:
                self.refusal = str(error)
            except UserError as error:
                raise UserError(f"sources.{name}: {error}") from error
        kept = (quality != Quality.OFFLINE).any(axis=1)
        return Block(times[kept], values[kept], quality[kept])
