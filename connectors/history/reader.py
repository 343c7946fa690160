"""Read a file once into sorted readings on disk, then give it back as blocks."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from connectors.history.account import Account, some
from connectors.history.cells import Table
from connectors.history.clock import Clock
from connectors.history.intake import NO_TIME, Intake, Kind
from connectors.history.layout import Layout, find_layout
from connectors.history.numbers import settle_decimal
from connectors.history.options import DecimalMark, ReadOptions
from connectors.history.pacing import ABSENT, Holder, Pace, Readings, describe
from connectors.history.quality import QualityCodes
from connectors.history.spill import Spill
from connectors.history.tables import open_table
from pipeline.errors import UserError
from pipeline.types import Block, Quality, Records

_BLOCK_CELLS = 100_000
_FEWEST_ROWS = 32  # or a very wide file would pay each block's overhead on every row
_MOST_TEXT_PER_READING = 20
_MOST_UNDATED = 0.05
_MOST_CELLS_PER_READING = 200
_REPEATED = "readings at a repeated time"
_FEW_CELLS = 20_000_000


@contextmanager
def read_history(
    path: Path,
    options: ReadOptions | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> Iterator["History"]:
    with closing(Spill()) as spill:
        try:
            history = History(path, options or ReadOptions(), spill, progress)
        except UserError as error:
            raise UserError(f"{path}: {error}") from error
        except OSError as error:
            place = error.filename or "the temporary folder (set TMPDIR to move it)"
            raise UserError(f"Can't read {path}: {error.strerror} at {place}.") from error
        yield history


class History:
    """A file's `tags` and their `units`, over `rows` times from `start` to `end`."""

    def __init__(
        self, path: Path, options: ReadOptions, spill: Spill, progress: Callable[[float], None]
    ) -> None:
        self.account = account = Account()
        self._spill, self._period = spill, options.period
        table = open_table(path, options, account)
        layout = find_layout(table.head, options, account)
        account.note("a column for each tag" if layout.tag is None else "a row for each reading")
        flags = [layout.names[column] for column in layout.quality.values()]
        codes = QualityCodes(flags[0] if flags else "", options.good_quality)
        clock = Clock(table, layout, options, account)
        decimal = options.decimal or _decimal_mark(table, layout)
        account.note(f"decimal {decimal}")
        intake = Intake(layout, clock, decimal, codes, account)
        for cells in table.batches(layout.start, len(layout.names)):
            spill.add(intake.read(cells))
            progress(cells.done)
        _check_times(intake, account)
        self._meanings = codes.meanings(account)
        self._choose_tags(intake)
        self._survey(options, wide=layout.tag is None)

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
        for readings, _ in self._windows():
            for start in range(0, len(readings.times), height):
                times = readings.times[start : start + height]
                part = slice(*np.searchsorted(readings.row, [start, start + height]))
                places = (readings.row[part] - start) * len(self.tags) + readings.tag[part]
                values = np.full((len(times), len(self.tags)), np.nan)
                quality = np.full(values.shape, ABSENT, np.uint8)
                values.put(places, readings.value[part])
                quality.put(places, readings.quality[part])
                yield holder.fill(Block(times, values, quality))

    def _choose_tags(self, intake: Intake) -> None:
        """Leave out columns of remarks, but not a tag that was bad throughout."""
        kinds, names = intake.kinds, list(intake.tags)
        numeric = kinds[:, Kind.NUMBER] + kinds[:, Kind.DOUBTED] > 0
        is_tag = kinds[:, Kind.TEXT] <= _MOST_TEXT_PER_READING * kinds[:, : Kind.TEXT].sum(axis=1)
        if not kinds[is_tag, : Kind.STATUS].any():
            raise UserError(f"it holds no numbers, only cells such as {some(list(intake.words))}.")
        self._remarks = remarks = [names[each] for each in np.flatnonzero(~is_tag)]
        self.account.skip("tags that hold text", len(remarks), some(remarks))
        wordy = kinds[is_tag, Kind.STATUS : Kind.EMPTY].sum() + kinds[numeric, Kind.STATE].sum()
        examples = some([repr(word) for word, _ in intake.words.most_common(4)])
        self.account.skip("cells with no usable number", int(wordy), examples)
        self.tags = [names[each] for each in np.flatnonzero(is_tag)]
        self.units = [intake.units.get(each, "") for each in np.flatnonzero(is_tag).tolist()]
        self._columns = np.where(is_tag, np.cumsum(is_tag) - 1, -1)
        self._numeric = numeric

    def _survey(self, options: ReadOptions, wide: bool) -> None:
        pace, bad, self.start = Pace(len(self.tags)), 0, np.inf
        self.time_digits = 0  # decimals of a second that the times need
        for readings, repeated in self._windows():
            pace.add(readings)
            microseconds = np.round(readings.times % 1 * 1e6)
            digits = 6 if (microseconds % 1000).any() else 3 if microseconds.any() else 0
            self.time_digits = max(self.time_digits, digits)
            bad += int(((readings.quality == Quality.BAD) & np.isfinite(readings.value)).sum())
            self.start, self.end = min(self.start, readings.times[0]), readings.times[-1]
            if self._period:
                self.account.skip("readings followed by another within the period", repeated)
            else:
                cure = "" if options.timezone else "; if clocks went back, give --timezone"
                self.account.skip(_REPEATED, repeated, f"the last is kept{cure}")
        self.account.skip("readings of bad quality", bad)
        self.rows = pace.rows
        self._holding = pace.holding_times(options.gaps, wide)
        describe(self._holding, self.tags, self.account)
        self._check_shape(int(pace.readings.sum()), wide)

    def _check_shape(self, count: int, wide: bool) -> None:
        if wide and self._remarks and self.account.counts[_REPEATED] > count / 2:
            raise UserError(
                f"most times repeat, and {some(self._remarks)} holds text. If that names tags, "
                "give --tag-column and --value-column. If not, remove it."
            )
        cells = self.rows * len(self.tags)
        if not self._period and cells > 3 * count:
            advice = "few tags share a time: --period SECONDS lines them up"
            if cells > max(_FEW_CELLS, _MOST_CELLS_PER_READING * count):
                raise UserError(f"{count:,} readings would give {cells:,} results, as {advice}.")
            self.account.note(advice)

    def _windows(self) -> Iterator[tuple[Readings, int]]:
        """Give readings, and how many others were dropped for sharing their tag and row."""
        if not self._period:
            yield from map(self._arrange, self._spill.windows())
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
                yield self._arrange(window[:last])
        yield from map(self._arrange, unfinished)

    def _arrange(self, window: Records) -> tuple[Readings, int]:
        opens_row = np.diff(window["time"], prepend=-np.inf) > 0
        row, tag = np.cumsum(opens_row) - 1, self._columns[window["tag"]]
        kept = np.flatnonzero((tag >= 0) & (window["kind"] != Kind.EMPTY))
        cell, count = (row * len(self.tags) + tag)[kept], len(kept)
        if (np.diff(cell) <= 0).any():  # of rivals for a cell, the last with a number wins
            order = np.lexsort((np.isfinite(window["value"][kept]), cell))
            kept = kept[order][np.diff(cell[order], append=-1) != 0]
        readings = window.take(kept)
        stray_state = (readings["kind"] == Kind.STATE) & self._numeric[readings["tag"]]
        value = np.where(stray_state, np.nan, readings["value"])
        quality = np.maximum(self._meanings[readings["code"]], readings["kind"] == Kind.DOUBTED)
        quality[np.isnan(value)] = Quality.BAD
        times = window["time"][opens_row]
        return Readings(times, row[kept], tag[kept], value, quality), count - len(kept)


def _joined(blocks: list[Block]) -> Block:
    return Block(*map(np.concatenate, zip(*blocks, strict=True)))


def _decimal_mark(table: Table, layout: Layout) -> DecimalMark:
    columns = [column for group in layout.groups for column in group.values]
    batches = table.batches(layout.start, len(layout.names))
    return settle_decimal((cells.take(columns) for cells in batches), table.separator)


def _check_times(intake: Intake, account: Account) -> None:
    undated = account.counts[NO_TIME]
    if not intake.dated_rows or undated > max(20, _MOST_UNDATED * intake.dated_rows):
        raise UserError(
            f"too few rows can be read. Skipped {'; '.join(account.skipped)}. Check "
            "--date-order, --timezone and --time-column, and that all times are written alike."
        )
