"""Results in the compact form that is kept for plotting, and how to thin them."""

import numpy as np

from pipeline.types import Floats, Records, Results, Status

SAMPLE = np.dtype(
    [
        ("time", "f8"),
        ("raw", "f4"),
        ("value", "f4"),
        ("expected", "f4"),
        ("band", "f4"),
        ("status", "u1"),
    ]
)
KEPT = 3  # of each bucket: the lowest, the highest and the most doubted


def pack(results: Results, samples: Records) -> None:
    """Fill rows by columns: one column for each tag, then one for each balance."""
    count = results.raw.shape[1]
    tags = samples[:, :count]
    with np.errstate(over="ignore"):  # a wild reading becomes infinite, and is not drawn
        tags["time"] = results.time[:, None]
        tags["raw"] = results.raw
        tags["value"] = results.value
        tags["expected"] = results.expected
        tags["band"] = results.band
        tags["status"] = results.status
    pack_plain(results.time, results.imbalance, samples[:, count:])


def pack_plain(time: Floats, values: Floats, samples: Records) -> None:
    """Fill columns with quantities that nothing judges, such as imbalances."""
    if values.size:
        with np.errstate(over="ignore"):
            samples["raw"] = samples["value"] = values
        samples["time"] = time[:, None]
        samples["expected"] = samples["band"] = np.nan
        samples["status"] = Status.GOOD


def distance(samples: Records) -> Floats:
    """How far each reading lies from the expected one: the band's edges are at -1 and 1."""
    with np.errstate(all="ignore"):
        bands: Floats = (samples["raw"] - samples["expected"]) / samples["band"]
    return bands


def extremes(buckets: Records) -> Records:
    """Cut each column down to `KEPT` rows, in time order, without losing a spike."""
    level = np.where(np.isnan(buckets["raw"]), buckets["value"], buckets["raw"])
    absent = np.isnan(level)
    doubt = np.fmin(np.fmax(np.abs(distance(buckets)), 0), 1e3)
    doubt += 1e4 * (buckets["status"] >= Status.SUSPECT)
    rows = np.stack(
        [
            np.where(absent, np.inf, level).argmin(axis=0),
            np.where(absent, -np.inf, level).argmax(axis=0),
            doubt.argmax(axis=0),
        ]
    )
    rows.sort(axis=0)
    return np.take_along_axis(buckets, rows, axis=0)


def thin(samples: Records, most: int) -> Records:
    """At most `most` of one column's samples, which outline the whole."""
    if len(samples) <= most:
        return samples
    size = -(-len(samples) // max(most // KEPT, 1))
    padded = np.concatenate([samples, samples[-1:].repeat(-len(samples) % size)])
    kept = extremes(padded.reshape(-1, size).T).T.ravel()
    return distinct(kept)


def distinct(samples: Records) -> Records:
    """One column without the samples that `extremes` chose twice."""
    return samples.compress(np.diff(samples["time"], prepend=-np.inf) != 0)
