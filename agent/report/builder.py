"""Collects results chunk by chunk, then writes the report."""

from collections.abc import Callable, Sequence
from pathlib import Path

from pipeline.spec import AssetSpec
from pipeline.types import Results


class AssetReport:
    def add(self, results: Results) -> None:
        """Take the next chunk, in time order."""


class Report:
    def __init__(self, path: Path, title: str) -> None:
        self._path = path

    def asset(
        self, name: str, spec: AssetSpec, vouchers: Callable[[str], Sequence[str]]
    ) -> AssetReport:
        return AssetReport()

    def write(self) -> None:
        raise NotImplementedError("the report's layout is not written yet")
