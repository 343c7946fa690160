"""The file of `fit --faults`: the plant's own faults, as its people have named them."""

import csv
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

from agent.replay.plan import Part
from pipeline.classify.kernels import CLASSES
from pipeline.classify.training import Labelled
from pipeline.errors import UserError

COLUMNS = ("tag", "start", "end", "fault")
MOST_FAULTS = 10_000
_FAULTS = {fault.name.lower(): fault for fault in CLASSES}


def read_labels(path: Path, parts: Sequence[Part]) -> dict[str, list[Labelled]]:
    """By asset. A column `asset` is needed only where several assets have a tag's name."""
    labels: dict[str, list[Labelled]] = {}
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = csv.DictReader(file, restval="")
            if not set(COLUMNS) <= set(reader.fieldnames or ()):
                raise UserError(f"{path}:1: the header must have {','.join(COLUMNS)}.")
            for count, row in enumerate(reader):
                try:
                    if count >= MOST_FAULTS:
                        raise UserError(f"there are over {MOST_FAULTS:,} faults; keep fewer")
                    labels.setdefault(_asset_of(row, parts), []).append(_labelled(row))
                except UserError as error:
                    raise UserError(f"{path}:{reader.line_num}: {error}.") from None
    except (OSError, UnicodeDecodeError, csv.Error) as error:
        raise UserError(f"Can't read {path} ({error}). Give --faults a CSV in UTF-8.") from error
    if not labels:
        raise UserError(f"{path} lists no fault. Add a line for each, or omit --faults.")
    return labels


def _asset_of(row: Mapping[str, str], parts: Sequence[Part]) -> str:
    tag, wanted = row["tag"].strip(), row.get("asset", "").strip()
    owners = [p.name for p in parts if tag in p.asset.spec.tags and wanted in ("", p.name)]
    if not owners:
        raise UserError(f'"{tag}" is not a tag of {wanted or "any asset"}; check its spelling')
    if owners[1:]:
        raise UserError(f'several assets have "{tag}"; add a column named asset')
    return owners[0]


def _labelled(row: Mapping[str, str]) -> Labelled:
    if (fault := _FAULTS.get(row["fault"].strip().lower())) is None:
        raise UserError(f'"{row["fault"]}" is no fault; write one of {", ".join(_FAULTS)}')
    start, end = _seconds(row["start"]), _seconds(row["end"])
    if end <= start:
        raise UserError("the fault ends before it starts; swap the two times")
    return Labelled(row["tag"].strip(), start, end, fault)


def _seconds(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise UserError(f'"{text}" is no time; write it as 2025-03-01T14:30:00Z') from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
