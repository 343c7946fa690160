"""One core, several, and a real Dask cluster give the same bytes."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from agent.replay import workers
from tests.support import free_port
from tests.support.broker import listening, wait_for

OUTPUTS = ("model", "out.csv", "a.jsonl", "k.csv")


@contextmanager
def running(*words):
    line = [sys.executable, "-m", *words, "--host", "127.0.0.1", "--no-dashboard"]
    root = Path(__file__).parents[3]
    with subprocess.Popen(line, cwd=root, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.fixture
def cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    port = free_port()
    address, quiet = f"tcp://127.0.0.1:{port}", ("--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        stack.enter_context(running("distributed.cli.dask_scheduler", "--port", str(port), *quiet))
        wait_for(lambda: listening(port))
        for _ in range(2):
            options = "--no-nanny", "--nthreads", "1", "--local-directory", str(tmp_path / "dask")
            stack.enter_context(running("distributed.cli.dask_worker", address, *options, *quiet))
        with distributed.Client(address, timeout=90, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client


def fit_and_validate(tagwarden, options):
    said = tagwarden(f"fit history.csv -c site.toml -o model {options}")
    said += tagwarden(
        "validate data.csv -c site.toml --model model -o out.csv --alarms a.jsonl --kpis k.csv "
        f"--report r.html {options}"
    )
    return said, *(Path(name).read_bytes() for name in OUTPUTS)


def test_local_cores(tagwarden, site):
    alone = fit_and_validate(tagwarden, "--workers 1")
    assert all(alone)
    assert fit_and_validate(tagwarden, "--workers 2") == alone


def test_a_dask_cluster(tagwarden, site, cluster):
    alone = fit_and_validate(tagwarden, "--workers 1")
    assert fit_and_validate(tagwarden, f"--dask {cluster.scheduler.address}") == alone
    worked = cluster.run(lambda: "pipeline.engine" in sys.modules)
    assert list(worked.values()) == [True, True]


def test_no_scheduler(tagwarden, site, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_DASK_TIMEOUT", 0.2)
    line = f"fit history.csv -o model --dask tcp://127.0.0.1:{free_port()}"
    assert "no Dask scheduler answers" in tagwarden(line, 2)
