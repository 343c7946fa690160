"""The README's figures: faults added to recordings, found only if an alarm names their tag.

python -m benchmarks.accuracy.headline TABLE.csv ...
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.linear_model import Ridge

from benchmarks.accuracy.__main__ import recorded
from pipeline.engine import Pipeline
from pipeline.fitting import fit
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Floats, Status

SEED, TRIALS = 500, 12  # of each fault, in each table; the seed was not used for tuning
SIZE, BIAS_ROWS, DRIFT_SHARE = 10.0, 60, 0.7
FINEST, LOOSEST = 0.05, 0.5  # of a tag's spread


def sizes(history: Floats, later: Floats) -> dict[int, float]:
    """A fault's size for each tag that the others predict: so many errors of a regression."""
    moving = np.flatnonzero(np.nanstd(history, axis=0) > 0)
    centre, spread = np.nanmean(history[:, moving], axis=0), np.nanstd(history[:, moving], axis=0)
    old, new = (np.nan_to_num((part[:, moving] - centre) / spread) for part in (history, later))
    found = {}
    for place, tag in enumerate(moving):
        model = Ridge(len(old) / 1000).fit(np.delete(old, place, axis=1), old[:, place])
        error = np.sqrt(
            np.mean((model.predict(np.delete(new, place, axis=1)) - new[:, place]) ** 2)
        )
        if error < LOOSEST * new[:, place].std():
            found[int(tag)] = SIZE * max(error, FINEST) * spread[place]
    return found


def measure(path: Path) -> list[float]:
    tags, table = recorded(path)
    half, rng = len(table.time) // 2, np.random.default_rng(SEED)
    history, run = (
        Block(table.time[rows], table.values[rows], table.quality[rows])
        for rows in (slice(half), slice(half, None))
    )
    spec, row = AssetSpec(tags=dict.fromkeys(tags, TagSpec())), np.arange(len(run.time))
    model, size = fit(spec, history)[0], sizes(history.values, run.values)

    def alarmed(shape: Floats) -> bool:
        tag, values = int(rng.choice(list(size))), run.values.copy()
        values[:, tag] += rng.choice((-1, 1)) * size[tag] * shape
        first, last = run.time[shape > 0][[0, -1]]
        return any(
            f.kind == "sensor" and f.change != "cleared" and tags[tag] in f.tags
            for f in Pipeline(spec, model=model).process(run._replace(values=values)).findings
            if first <= f.time <= last
        )

    starts = rng.integers(len(row) - BIAS_ROWS, size=TRIALS)
    biases = [alarmed(1.0 * ((row >= start) & (row < start + BIAS_ROWS))) for start in starts]
    drifts = [alarmed(np.minimum(row / (DRIFT_SHARE * len(row)), 1)) for _ in range(TRIALS)]
    untouched = Pipeline(spec, model=model).process(run)
    status = untouched.status[np.isfinite(untouched.raw)]
    alarms = sum(finding.change == "raised" for finding in untouched.findings)
    shares = np.mean(biases), np.mean(drifts), np.mean(status >= Status.SUBSTITUTED)
    return [*(100 * float(share) for share in shares), 1e4 * alarms / len(status)]


if __name__ == "__main__":
    figures = {Path(path).stem: measure(Path(path)) for path in sys.argv[1:]}
    figures["mean"] = list(np.mean(list(figures.values()), axis=0))
    print("| Table | Biases alarmed, % | Drifts alarmed, % | Replaced, % | Alarms per 10,000 |")
    for name, (bias, drift, replaced, rate) in figures.items():
        print(f"| {name} | {bias:.0f} | {drift:.0f} | {replaced:.2f} | {rate:.2f} |")
