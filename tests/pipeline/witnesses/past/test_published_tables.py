"""The default against Liu, Shah and Jiang's tables, and each method through the command."""

import csv
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest

from benchmarks.spikes import CASES, WINDOW, contaminated, measure
from pipeline.witnesses.past.settings import PastSettings

SEEDS = range(200, 204)
WORST = sorted(case.cleaner[1] for case in CASES)[:2]


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.name}, size {case.size}")
def test_default_finds_as_many_as_the_paper_at_its_false_rate(case):
    rate, published = case.cleaner
    wrong, right = measure(case, rate / 100, PastSettings(), SEEDS)
    sampling_error = np.sqrt(published * (100 - published) / (500 * len(SEEDS)))
    assert right > (2 * published if published in WORST else published - 2 * sampling_error)
    assert wrong < 1.5 * rate


@pytest.mark.parametrize("case", CASES[::2], ids=lambda case: case.name)
def test_false_rate_is_as_set_whatever_the_autocorrelation(case):
    wrong, _ = measure(case._replace(size=0), 0.005, PastSettings(), SEEDS)
    assert wrong == pytest.approx(0.5, rel=0.3)


@pytest.mark.parametrize(
    ("method", "low", "high"),
    [("adaptive", 0.88, 1), ("filter_cleaner", 0.75, 1), ("hampel", 0.05, 0.5)],
)
def test_validate_uses_the_chosen_method(method, low, high, tmp_path):
    case = next(case for case in CASES if (case.name, case.size) == ("ARMA 0.9, 0", 5))
    values, outliers = contaminated(case, seed=200)
    lines = [f"{datetime.fromtimestamp(i, UTC).isoformat()},{x}" for i, x in enumerate(values)]
    (tmp_path / "in.csv").write_text("\n".join(["time,flow", *lines]))
    (tmp_path / "config.toml").write_text(
        f'[assets.a]\nspike_false_rate = 0.0037\npast.method = "{method}"\ntags.flow = {{}}\n'
    )
    source, config, out = (str(tmp_path / name) for name in ("in.csv", "config.toml", "out.csv"))
    command = [sys.executable, "-m", "agent", "validate", source, "-c", config, "-o", out]
    subprocess.run(command, check=True, capture_output=True)
    with (tmp_path / "out.csv").open() as file:
        cleaned = np.array([row["fault"] == "spike" for row in csv.DictReader(file)])
    assert low < cleaned[WINDOW:][outliers[WINDOW:]].mean() <= high
