"""Report by exception: which of an asset's tags are worth sending."""

import numpy as np

from agent.outputs.settings import ExceptionSettings
from pipeline.types import Indices, Results


class ExceptionFilter:
    """Picks a tag if its status or fault is new, or it has left the deadband since last picked."""

    def __init__(self, settings: ExceptionSettings, tags: int) -> None:
        self._settings = settings
        self._value = np.full(tags, np.nan)
        self._verdict = np.zeros(tags, np.uint8)
        self._heartbeat = -np.inf

    def select(self, results: Results, row: int = 0) -> Indices:
        """The columns to send: all of them at a heartbeat, and often none."""
        settings, time, value = self._settings, results.time[row], results.value[row]
        verdict = results.status[row] << 4 | results.fault[row]
        totals = results.reconciliation and results.reconciliation.totals
        if 0 <= time - self._heartbeat < settings.heartbeat and not totals:
            deadband = np.fmax(  # skips an uncertainty that is not yet known
                settings.deadband * results.uncertainty[row],
                settings.deadband_percent / 100 * np.abs(self._value),
            )
            moved = np.abs(value - self._value) > deadband
            picked = np.flatnonzero(moved | (verdict != self._verdict))
        else:
            self._heartbeat = time
            picked = np.arange(len(value))
        self._value[picked] = value[picked]
        self._verdict[picked] = verdict[picked]
        return picked
