"""Read files once into sorted readings on disk, check them, then give them back as blocks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from connectors.history.account import Account, some
from connectors.history.catalogue import Catalogue, Kind
from connectors.history.clock import Clock
from connectors.history.exports import Export, blaming, find_exports
from connectors.history.files import File, list_files, title, unpacked
from connectors.history.intake import Intake
from connectors.history.options import ReadOptions
from connectors.history.pacing import ABSENT, Holder, Pace, Readings, describe
from connectors.history.quality import QualityCodes
from connectors.history.repeats import Repeats
from connectors.history.spill import Spill
from connectors.history.zones import find_zone
from pipeline.errors import UserError
from pipeline.types import Block, Quality, Records

_BLOCK_CELLS = 100_000
_FEWEST_ROWS = 32  # or a very wide file would pay each block's overhead on every row
_MOST_TEXT_PER_READING = 20
_MOST_CELLS_PER_READING = 200
_FEW_CELLS = 20_000_000


@contextmanager
def read_history(
    path: Path | Sequence[Path],
    options: ReadOptions | None = None,
    progress: Callable[[float], None] = lambda share: None,
    wanted: Callable[[File], bool] = lambda file: True,
) -> Iterator["History"]:
    """Read a file, a folder or a zip archive, or several of them, as one history."""
    paths, account = [path] if isinstance(path, Path) else path, Account()
    with closing(Spill()) as spill:
        try:
            with ExitStack() as stack, blaming(title(paths)):
                listed = [file for file in list_files(paths, account) if wanted(file)]
                files = stack.enter_context(unpacked(listed, account))
                history = History(files, options or ReadOptions(), spill, progress, account)
        except OSError as error:
            place = error.filename or "the temporary folder (set TMPDIR to move it)"
            raise UserError(f"Can't read {title(paths)}: {error.strerror} at {place}.") from error
        yield history


class History:
    """The files' `tags`, `units` and `descriptions`, over `rows` times from `start` to `end`."""

    def __init__(
        self,
        files: Sequence[File],
        options: ReadOptions,
        spill: Spill,
        progress: Callable[[float], None],
        account: Account,
    ) -> None:
        self.account, self._spill, self._period = account, spill, options.period
        if options.timezone:
            find_zone(options.timezone)
        exports = find_exports(files, options, account)
        self.files = sum(len(export.parts) for export in exports)
        catalogue, codes = Catalogue(account), QualityCodes(options.good_quality)
        for done in self._take_in(exports, options, catalogue, codes):
            progress(done / self.files)
        self._meanings = codes.meanings(account)
        self._choose_tags(catalogue)
        self._survey(options, exports)

    def _take_in(
        self, exports: list[Export], options: ReadOptions, catalogue: Catalogue, codes: QualityCodes
    ) -> Iterator[float]:
        """Spill every reading, and give meanwhile how many files are done."""
        done, account = 0, self.account
        for export in exports:
            with blaming(export.name):
                order, decimal = export.date_order(exports), export.decimal_mark()
            layout, timing = export.layout, export.layout.groups[0].timing
            for part in export.parts:
                account.file = f"{part.file.name}, " if self.files > 1 else ""
                with blaming(part.file.name):
                    clock = Clock(part.header, part.first, timing, order, options, account)
                    intake = Intake(part.header, layout, clock, decimal, codes, catalogue, account)
                    for cells in part.batches():
                        self._spill.add(intake.read(cells))
                        yield done + cells.done
                    intake.check()
                done += 1

    def blocks(self) -> Iterator[Block]:
        """Give every row once, in time order. Bad readings keep any number that they had."""
        waiting: list[Block] = []
        for block in self._filled():
            waiting.append(block)
            if sum(len(each.time) for each in waiting) >= _FEWEST_ROWS:
                yield _joined(waiting)
                waiting = []
        if waiting:
            yield _joined(waiting)

    def _filled(self) -> Iterator[Block]:
        holder = Holder(self._holding)
        height = max(1, _BLOCK_CELLS // len(self.tags))
        for readings in self._windows(Repeats()):
            for start in range(0, len(readings.times), height):
                times = readings.times[start : start + height]
                part = slice(*np.searchsorted(readings.row, [start, start + height]))
                places = (readings.row[part] - start) * len(self.tags) + readings.tag[part]
                values = np.full((len(times), len(self.tags)), np.nan)
                quality = np.full(values.shape, ABSENT, np.uint8)
                values.put(places, readings.value[part])
                quality.put(places, readings.quality[part])
                yield holder.fill(Block(times, values, quality))

    def _choose_tags(self, catalogue: Catalogue) -> None:
        """Leave out columns of remarks, but not a tag that was bad throughout."""
        kinds, names = catalogue.kinds, list(catalogue.numbers)
        numeric = kinds[:, Kind.NUMBER] + kinds[:, Kind.DOUBTED] > 0
        is_tag = kinds[:, Kind.TEXT] <= _MOST_TEXT_PER_READING * kinds[:, : Kind.TEXT].sum(axis=1)
        if not kinds[is_tag, : Kind.STATUS].any():
            raise UserError(
                f"it holds no numbers, only cells such as {some(list(catalogue.words))}."
            )
        remarks = [names[each] for each in np.flatnonzero(~is_tag)]
        self.account.skip("tags that hold text", len(remarks), some(remarks))
        paired = list(catalogue.paired)
        is_tag[paired] &= kinds[paired, : Kind.NULL].any(axis=1)
        wordy = kinds[is_tag, Kind.STATUS : Kind.EMPTY].sum() + kinds[numeric, Kind.STATE].sum()
        examples = some([repr(word) for word, _ in catalogue.words.most_common(4)])
        self.account.skip("cells with no usable number", int(wordy), examples)
        self.tags = [names[each] for each in np.flatnonzero(is_tag)]
        self.units, self.descriptions = (
            [known.get(each, "") for each in np.flatnonzero(is_tag).tolist()]
            for known in (catalogue.units, catalogue.descriptions)
        )
        self._columns = np.where(is_tag, np.cumsum(is_tag) - 1, -1)
        self._numeric = numeric

    def _survey(self, options: ReadOptions, exports: list[Export]) -> None:
        wide = len(exports) == 1 and exports[0].layout.wide
        repeats = Repeats()
        pace, bad, self.start = Pace(len(self.tags)), 0, np.inf
        self.time_digits = 0  # decimals of a second that the times need
        for readings in self._windows(repeats):
            pace.add(readings)
            microseconds = np.round(readings.times % 1 * 1e6)
            digits = 6 if (microseconds % 1000).any() else 3 if microseconds.any() else 0
            self.time_digits = max(self.time_digits, digits)
            bad += int(((readings.quality == Quality.BAD) & np.isfinite(readings.value)).sum())
            self.start, self.end = min(self.start, readings.times[0]), readings.times[-1]
        choices = [choice for export in exports for choice in export.layout.choices]
        repeats.settle(int(pace.readings.sum()), self.tags, choices, options, self.account)
        self.account.skip("readings of bad quality", bad)
        self.rows = pace.rows
        self._holding = pace.holding_times(options.gaps, wide)
        describe(self._holding, self.tags, self.account)
        self._check_shape(int(pace.readings.sum()))

    def _check_shape(self, count: int) -> None:
        cells = self.rows * len(self.tags)
        if not self._period and cells > 3 * count:
            advice = "few tags share a time: --period SECONDS lines them up"
            if cells > max(_FEW_CELLS, _MOST_CELLS_PER_READING * count):
                raise UserError(f"{count:,} readings would give {cells:,} results, as {advice}.")
            self.account.note(advice)

    def _windows(self, repeats: Repeats) -> Iterator[Readings]:
        """Give readings, and count in `repeats` those dropped for sharing their tag and row."""
        if not self._period:
            yield from (self._arrange(window, repeats) for window in self._spill.windows())
            return
        unfinished: list[Records] = []
        for window in self._spill.windows():
            window = np.concatenate([*unfinished, window])
            # Rounded up, so that no row holds a reading from its future.
            steps = np.ceil((window["time"] - 1e-6) / self._period)
            window["time"] = np.round(steps * self._period, 6)
            last = np.searchsorted(window["time"], window["time"][-1])
            unfinished = [window[last:]]
            if last:
                yield self._arrange(window[:last], repeats)
        yield from (self._arrange(window, repeats) for window in unfinished)

    def _arrange(self, window: Records, repeats: Repeats) -> Readings:
        opens_row = np.diff(window["time"], prepend=-np.inf) > 0
        row, tag = np.cumsum(opens_row) - 1, self._columns[window["tag"]]
        kept = np.flatnonzero((tag >= 0) & (window["kind"] != Kind.EMPTY))
        cell = (row * len(self.tags) + tag)[kept]
        if (np.diff(cell) <= 0).any():  # of rivals for a cell, the last with a number wins
            order = np.lexsort((np.isfinite(window["value"][kept]), cell))
            kept, wins = kept[order], np.diff(cell[order], append=-1) != 0
            repeats.add(window["time"][kept], tag[kept], window["value"][kept], wins)
            kept = kept[wins]
        readings = window.take(kept)
        stray_state = (readings["kind"] == Kind.STATE) & self._numeric[readings["tag"]]
        value = np.where(stray_state, np.nan, readings["value"])
        quality = np.maximum(self._meanings[readings["code"]], readings["kind"] == Kind.DOUBTED)
        quality[np.isnan(value)] = Quality.BAD
        times = window["time"][opens_row]
        return Readings(times, row[kept], tag[kept], value, quality)


def _joined(blocks: list[Block]) -> Block:
    return Block(*map(np.concatenate, zip(*blocks, strict=True)))
