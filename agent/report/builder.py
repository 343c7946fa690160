"""Collects results chunk by chunk, then writes the report."""

import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

from agent.report.page import render
from agent.report.record import AssetRecord
from agent.report.spool import Spool
from agent.storage import atomic_write
from agent.worklist.entries import Entry
from pipeline.errors import UserError
from pipeline.spec import AssetSpec


class Report:
    """Memory stays bounded: samples wait in a nameless file beside the report."""

    def __init__(self, path: Path, title: str) -> None:
        self._path = path
        self._title = title
        self._records: list[AssetRecord] = []
        if path.is_dir():
            raise self._unwritable("it is a folder")
        try:
            self._samples = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115
        except OSError as error:
            raise self._unwritable(error.strerror) from error
        self._close = weakref.finalize(self, self._samples.close)

    def asset(
        self, name: str, spec: AssetSpec, vouchers: Callable[[str], Sequence[str]]
    ) -> AssetRecord:
        """Start an asset's part, whose `add` takes its results. Only `write` asks `vouchers`."""
        self._records.append(AssetRecord(name, spec, vouchers, Spool(self._samples)))
        return self._records[-1]

    def write(self, worklist: Sequence[Entry] = ()) -> None:
        html = render(self._title, [record for record in self._records if record.rows], worklist)
        self._close()
        try:
            with atomic_write(self._path) as file:
                file.write(html.encode(errors="replace"))
        except OSError as error:
            raise self._unwritable(error.strerror) from error

    def _unwritable(self, reason: str | None) -> UserError:
        return UserError(
            f"Cannot write the report {self._path}: {reason}. Give --report a file in a folder "
            "that exists and that you may write to."
        )
