"""Tables 1 to 3 of Liu, Shah and Jiang (2004), and false spikes on recorded plants.

python -m benchmarks.spikes [--data FOLDER]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from pipeline.engine import Pipeline
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block, Fault, Floats, Mask
from pipeline.witnesses.past.settings import PastSettings

ROWS, WINDOW = 10_000, 100
PRINTED_RATE = 0.01  # the paper sets both limits for this share of false spikes on clean data
Rates = tuple[float, float]  # misidentified and detected, in per cent


def arma(phi: float, theta: float, rng: Generator) -> Floats:
    return np.asarray(lfilter([1, -theta], [1, -phi], rng.standard_normal(ROWS + WINDOW)))


def arima(phi: float, theta: float, rng: Generator) -> Floats:
    return arma(phi, theta, rng).cumsum()


def output_error(rng: Generator) -> Floats:
    """The paper gives no band for its random binary input; it is taken to be white."""
    drive = rng.choice((-4.0, 4.0), ROWS + WINDOW)
    response = lfilter([0, 0.037, 0.07172, 0.00785], [1, -1.3422, 0.4455, -0.045], drive)
    return np.asarray(response + rng.standard_normal(len(drive)))


class Case(NamedTuple):
    name: str
    process: Callable[[Generator], Floats]
    size: float
    share: float
    cleaner: Rates  # as published
    hampel: Rates


def _series(model: Callable[..., Floats], phi: float, theta: float, *figures: float) -> Case:
    size, a, b, c, d = figures
    name = f"{model.__name__.upper()} {phi:g}, {theta:g}"
    return Case(name, partial(model, phi, theta), size, 0.05, (a, b), (c, d))


CASES = (
    _series(arma, 0, 0, 4, 0.55, 82.83, 0.63, 84.23),
    _series(arma, 0, 0, 5, 0.43, 95.41, 0.44, 96.41),
    _series(arma, 0, -0.5, 4, 0.54, 78.24, 0.86, 73.85),
    _series(arma, 0, -0.5, 5, 0.41, 94.81, 0.85, 92.61),
    _series(arma, 0, -0.9, 4, 0.58, 65.87, 0.81, 53.89),
    _series(arma, 0, -0.9, 5, 0.45, 86.03, 0.66, 75.25),
    _series(arma, 0.5, 0, 4, 0.49, 82.44, 0.71, 73.65),
    _series(arma, 0.5, 0, 5, 0.40, 95.01, 0.80, 92.02),
    _series(arma, 0.5, -0.5, 4, 0.54, 74.85, 0.72, 41.52),
    _series(arma, 0.5, -0.5, 5, 0.46, 90.22, 0.75, 62.87),
    _series(arma, 0.9, 0, 4, 0.59, 79.84, 0.47, 12.57),
    _series(arma, 0.9, 0, 5, 0.37, 93.01, 0.56, 25.15),
    _series(arima, 0, 0.5, 4, 0.94, 43.16, 0.40, 9.39),
    _series(arima, 0, 0.5, 5, 0.18, 69.93, 0.21, 14.99),
    _series(arima, 0, -0.9, 4, 1.53, 20.18, 0.71, 1.10),
    _series(arima, 0, -0.9, 5, 1.87, 39.26, 0.91, 1.80),
    _series(arima, 0.5, 0, 4, 1.12, 19.28, 0.89, 1.10),
    _series(arima, 0.5, 0, 5, 0.86, 38.96, 0.71, 1.20),
    Case("Output error, 5 %", output_error, 6, 0.05, (0.64, 54.6), (0.94, 39.31)),
    Case("Output error, 10 %", output_error, 6, 0.10, (0.42, 42.69), (0.57, 34.15)),
    Case("Output error, 5 %", output_error, 8, 0.05, (0.53, 84.92), (0.84, 70.07)),
    Case("Output error, 10 %", output_error, 8, 0.10, (0.32, 73.14), (0.58, 65.82)),
)


def contaminated(case: Case, seed: int) -> tuple[Floats, Mask]:
    rng = np.random.default_rng(seed)
    clean = case.process(rng)
    outliers = rng.random(len(clean)) < case.share
    return clean + outliers * case.size * rng.choice((-1, 1), len(clean)), outliers


def spikes_in(values: Floats, rate: float, past: PastSettings) -> Mask:
    """Run columns of readings through the pipeline, with only their own past to go by."""
    tags = {str(column): TagSpec() for column in range(values.shape[1])}
    spec = AssetSpec(tags=tags, spike_false_rate=rate, past=past, peers=False)
    results = Pipeline(spec).process(Block.of(np.arange(len(values), dtype=float), values))
    return np.asarray(results.fault == Fault.SPIKE)


def measure(case: Case, rate: float, past: PastSettings, seeds: range) -> Rates:
    rates = []
    for seed in seeds:
        values, outliers = contaminated(case, seed)
        found, outliers = spikes_in(values[:, None], rate, past)[WINDOW:, 0], outliers[WINDOW:]
        rates.append((found[~outliers].mean(), found[outliers].mean()))
    wrong, right = 100 * np.mean(rates, axis=0)
    return wrong, right


def as_printed(case: Case, past: PastSettings, seeds: range) -> Rates:
    """Set the limit on clean data from the same process, as the paper does."""
    rate = PRINTED_RATE
    for seed in range(3):
        clean = measure(case._replace(size=0), rate, past, range(seed, seed + 1))[0] / 100
        rate = min(rate * (PRINTED_RATE / clean) ** 1.3, 0.2)
    return measure(case, rate, past, seeds)


def paper_tables(seeds: range) -> None:
    print(
        "| Process | Size | Hampel, paper | as printed | Filter-cleaner, paper | as printed ",
        end="",
    )
    print("| Default | Default, no outliers |\n" + "|---" * 8 + "|")
    for case in CASES:
        rate = case.cleaner[0] / 100
        pairs = (
            case.hampel,
            as_printed(case, PastSettings(method="hampel"), seeds),
            case.cleaner,
            as_printed(case, PastSettings(method="filter_cleaner"), seeds),
            measure(case, rate, PastSettings(), seeds),
        )
        clean = measure(case._replace(size=0), rate, PastSettings(), seeds)[0]
        cells = " | ".join(f"{right:.1f} ({wrong:.2f})" for wrong, right in pairs)
        print(f"| {case.name} | {case.size:g} | {cells} | ({clean:.2f}) |")


def recorded_plants(folder: Path) -> None:
    import pandas as pd

    methods = [PastSettings(method=name) for name in ("hampel", "filter_cleaner", "adaptive")]
    rate = AssetSpec(tags={}).spike_false_rate
    print(
        "\n| Plant | Hampel | Filter-cleaner | Default | Default, first half |\n" + "|---" * 5 + "|"
    )
    for path in sorted((folder / "plants").glob("*.csv")):
        values = pd.read_csv(path, index_col="time").to_numpy(float)
        given, half = np.isfinite(values), len(values) // 2
        found = [spikes_in(values, rate, past) for past in methods]
        shares = [spikes[half:][given[half:]].mean() for spikes in found]
        shares.append(found[-1][:half][given[:half]].mean())
        print(f"| {path.stem} | " + " | ".join(f"{100 * share:.3f}" for share in shares) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the public data sets")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--runs", type=int, default=5)
    args = parser.parse_args()
    paper_tables(range(args.seed, args.seed + args.runs))
    if args.data:
        recorded_plants(args.data)


if __name__ == "__main__":
    main()
