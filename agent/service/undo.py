"""Each asset as it was before its last few pieces of feedback, on disk."""

from pathlib import Path

from msgspec import Struct

from agent import storage
from agent.payloads import AlarmEvent
from agent.storage import file_stem
from pipeline.errors import UserError
from pipeline.types import Arrays

FORMAT = storage.Format("undo", 1)
KEPT = 5  # for each asset


class Point(Struct, frozen=True):
    """The document beside the pipeline's arrays, of which it has none if they didn't change."""

    record: AlarmEvent
    model: str | None


class UndoPoints:
    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "undo"
        storage.remove_partial_files(self._folder)

    def push(self, point: Point, arrays: Arrays) -> None:
        """May raise `OSError`."""
        paths = self._paths(point.record.asset)
        number = int(paths[-1].suffixes[0][1:]) + 1 if paths else 1
        self._folder.mkdir(exist_ok=True)
        path = self._folder / f"{file_stem(point.record.asset)}.{number:09}.state"
        storage.save(path, FORMAT, point, arrays)
        for old in [*paths, path][:-KEPT]:
            old.unlink()

    def last(self, asset: str) -> tuple[Point, Arrays]:
        if not (paths := self._paths(asset)):
            raise UserError(f"{asset!r} has no feedback to undo. Its last {KEPT} are kept.")
        try:
            return storage.load(paths[-1], FORMAT, Point)
        except OSError as error:
            raise UserError(f"{paths[-1]} can't be read ({error.strerror}).") from error

    def drop_last(self, asset: str) -> None:
        try:
            self._paths(asset)[-1].unlink()
        except OSError as error:
            raise UserError(f"{error.filename} can't be deleted ({error.strerror}).") from error

    def _paths(self, asset: str) -> list[Path]:
        return sorted(self._folder.glob(f"{file_stem(asset)}.{'[0-9]' * 9}.state"))
