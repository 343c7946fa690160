import sys
from types import SimpleNamespace

import numpy as np
import pytest

from agent.cli import BLAS_THREADS, main


@pytest.fixture
def tagwarden(monkeypatch, capsys, tmp_path):
    """Run the command in a scratch folder, in this process: starting a new one takes seconds."""
    monkeypatch.chdir(tmp_path)
    for name in BLAS_THREADS:
        monkeypatch.setenv(name, "1")

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["tagwarden", *line.split()])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        assert ending.value.code == status, err
        return err if status else out

    return run


@pytest.fixture
def site(tmp_path):
    """Three assets, each a balance of three meters; `b1` is biased from row 500 of `data.csv`."""
    tags = [f"{letter}{n}" for n in range(3) for letter in "abc"]
    config = "".join(
        f'[assets.unit{n}]\nbalances = ["a{n} + b{n} = c{n}"]\n'
        f'kpis.share.expression = "a{n} / c{n}"\n[assets.unit{n}.tags]\n'
        + "".join(f"{letter}{n} = {{ sigma = 0.1 }}\n" for letter in "abc")
        for n in range(3)
    )
    (tmp_path / "site.toml").write_text(config)

    def readings(seed):
        random = np.random.default_rng(seed)
        load = 1 + 0.2 * np.sin(np.arange(700)[:, None] / [40, 55, 70])
        truth = (load[:, :, None] * [30, 20, 50]).reshape(700, 9)
        return truth + random.normal(0, 0.1, truth.shape)

    def write(name, values, names=tags):
        times = np.datetime64("2024-01-31T00:00:00") + 60 * np.arange(len(values))
        rows = [[f"{t}Z", *map(repr, row)] for t, row in zip(times, values.tolist(), strict=True)]
        lines = [",".join(row) + "\n" for row in [["time", *names], *rows]]
        (tmp_path / name).write_text("".join(lines), "utf-8")

    values = readings(1)
    values[500:, 4] += 4
    write("history.csv", readings(0))
    write("data.csv", values)
    return SimpleNamespace(tags=tags, values=values, write=write, folder=tmp_path)
