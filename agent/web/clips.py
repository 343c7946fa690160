"""Every frame around each alarm, for its tags and their peers, in a folder of bounded size."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from agent import storage
from agent.charts.figures import MOST_PEERS
from agent.charts.samples import distinct
from agent.payloads import AlarmEvent, seconds_of
from agent.web.watch import AssetWatch
from pipeline.errors import UserError
from pipeline.types import Records

FORMAT = storage.Format("clip", 1)
MOST_TAGS = 3  # of an alarm's own
MOST_FILES = 5000

Clip = Mapping[str, Records]  # by tag, the alarm's own first


def cut(asset: AssetWatch, alarm: AlarmEvent) -> Clip:
    """Every frame that is still whole, and the thinned ones from well before the onset."""
    own = [tag for tag in alarm.tags if tag in asset.columns][:MOST_TAGS]
    peers = asset.peers(own[0], alarm)[:MOST_PEERS] if len(own) == 1 else []
    onset = seconds_of(alarm.evidence.onset)
    since = min(2 * onset - seconds_of(alarm.since), asset.history.whole_since)
    return {tag: asset.history.read(asset.columns[tag], since) for tag in (*own, *peers)}


class Clips:
    """The oldest are deleted first."""

    def __init__(self, folder: Path, megabytes: float) -> None:
        self._folder, self._room = folder, megabytes * 1e6

    def read(self, alarm: AlarmEvent) -> Clip:
        """Empty if none is kept."""
        with suppress(OSError, UserError):
            return storage.load(self._path(alarm), FORMAT, type(None))[1]
        return {}

    def add(self, alarm: AlarmEvent, clip: Clip) -> None:
        """Join it to what is kept of that alarm. May raise `OSError`."""
        joined = dict(self.read(alarm))
        for tag, samples in clip.items():
            both = np.concatenate([joined.get(tag, samples[:0]), samples])
            joined[tag] = distinct(both[np.argsort(both["time"], kind="stable")])
        self._folder.mkdir(parents=True, exist_ok=True)
        storage.save(self._path(alarm), FORMAT, None, joined)

    def trim(self) -> None:
        """May raise `OSError`."""
        storage.remove_partial_files(self._folder)
        files = [(path.stat(), path) for path in self._folder.glob("*.clip")]
        room = self._room
        for count, (stat, path) in enumerate(sorted(files, key=lambda file: -file[0].st_mtime)):
            room -= stat.st_size
            if room < 0 or count >= MOST_FILES:
                path.unlink()

    def _path(self, alarm: AlarmEvent) -> Path:
        return self._folder / f"{storage.file_stem(f'{alarm.since} {alarm.asset} {alarm.id}')}.clip"
