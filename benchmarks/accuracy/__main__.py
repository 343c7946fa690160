"""Real upsets, simulated events, fault-free weeks, and technicians' corrections.

python -m benchmarks.accuracy [--data FOLDER [--upsets FOLDER]]
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.accuracy.events import alarms, events, weeks
from connectors.history.reader import read_history
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Floats, Mask, Status

UPSET_ROW = 160
REJECTED = -9999
NOTABLE = 0.5  # of a tag's spread: a smaller correction is a technician's drift adjustment


def recorded(path: Path) -> tuple[list[str], Block]:
    with read_history(path) as history:
        parts = zip(*history.blocks(), strict=True)
        return list(history.tags), Block(*(np.concatenate(part) for part in parts))


def upsets(data: Path, folder: Path) -> None:
    print("\n| Upset | Rows to the process alarm | Sensor alarms | Later readings replaced, % |")
    tags, normal = recorded(data / "plants" / "tennessee_eastman.csv")
    spec = AssetSpec(tags=dict.fromkeys(tags, TagSpec()))
    model, _ = fit(spec, normal)
    for path in sorted(folder.glob("*.csv")):
        results = Pipeline(spec, model=model).process(recorded(path)[1])
        times = [finding.time for finding in results.findings if finding.kind == "process"]
        delay = np.searchsorted(results.time, times[0]) - UPSET_ROW if times else "none"
        replaced = 100 * (results.status[UPSET_ROW:] >= Status.SUBSTITUTED).mean()
        print(f"| {path.stem} | {delay} | {alarms(results)['sensor']} | {replaced:.2f} |")


def corrections(data: Path) -> None:
    print("\n| Tag | Rejected | of them flagged | Corrected | of them flagged | Others flagged |")
    names, table = recorded(data / "real_faults" / "logan_main_street.csv")
    tags = [name for name in names if f"{name}_cor" in names]
    raw = table.values[:, [names.index(tag) for tag in tags]]
    spec = AssetSpec(tags=dict.fromkeys(tags, TagSpec(min=REJECTED + 1)))
    flagged = Pipeline(spec).process(Block.of(table.time, raw)).status >= Status.SUSPECT
    for place, tag in enumerate(tags):
        corrected: Floats = table.values[:, names.index(f"{tag}_cor")]
        rejected = ~(corrected > REJECTED)
        moved = ~rejected & (
            np.abs(corrected - raw[:, place]) > NOTABLE * corrected[~rejected].std()
        )
        shares = [_share(flagged[rows, place]) for rows in (rejected, moved, ~rejected & ~moved)]
        print(
            f"| {tag} | {rejected.sum()} | {shares[0]} | {moved.sum()} | {' | '.join(shares[1:])} |"
        )


def _share(flagged: Mask) -> str:
    return f"{100 * flagged.mean():.2g} %".replace("1e+02", "100") if len(flagged) else "-"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the public data sets")
    parser.add_argument("--upsets", type=Path, help="only these other Tennessee Eastman runs")
    parser.add_argument("--seeds", type=int, default=5, help="weeks, and a quarter of the events")
    options = parser.parse_args()
    if options.data:
        upsets(options.data, options.upsets or options.data / "process_faults")
    if options.data and not options.upsets:
        corrections(options.data)
    if not options.upsets:
        events(options.seeds)
        weeks(options.seeds)
