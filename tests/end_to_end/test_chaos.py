import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from agent.payloads import iso_time
from benchmarks.live import chaos, plant, rig
from benchmarks.live.audit import audit
from benchmarks.live.rig import Heard
from tests.support import program

NOW = 1_700_000_000.0


def test_a_seeded_run_of_each_fault_breaks_no_promise():
    program("mosquitto")
    trial = [program("unshare"), *chaos.UNSHARE[1:], "mount", "-t", "tmpfs", "trial", "/mnt"]
    if subprocess.run(trial, capture_output=True, check=False).returncode:
        pytest.skip("this system allows no private mount namespace")
    command = rig.python("benchmarks.live.chaos", "--faults", 1, "--seed", 7)
    run = subprocess.run(
        command, capture_output=True, text=True, check=False, cwd=Path(__file__).parents[2]
    )
    assert run.returncode == 0, run.stdout + run.stderr
    figures = dict(line.split() for line in run.stdout.splitlines()[1:])
    assert "0" not in [figures[name] for name in ("dropped", "late", "dated", "raised")]


def test_the_audit_finds_each_broken_promise():
    def frame(seq, made=None, tag=1, offset=0):
        made = NOW + (seq if made is None else made)
        tags = {"t1": {"raw": plant.stamped(np.array([tag]), made).item()}}
        body = {"seq": seq, "time": iso_time(made + offset), "tags": tags}
        return Heard(NOW + 9, "data/unit0", json.dumps(body).encode())

    def alarms(*events):
        bodies = [{"event": event, "time": time} for time, event in enumerate(events)]
        return [Heard(NOW, "alarms/a/1", json.dumps(body).encode()) for body in bodies]

    def audited(*heard, writes=0):
        return audit(list(heard), {"unit0": 2}, 0, [(0, 0), (NOW + 100, 3600)], writes, 0)

    both = frame(1), frame(2)
    assert audited(frame(1), *both, *alarms("raised", "updated", "cleared") * 2).passed
    for broken, field in [
        (audited(frame(2)), "missing"),
        (audited(*both, frame(1, made=3)), "conflicts"),
        (audited(*both[::-1]), "disordered"),
        (audited(frame(1), frame(2, made=1)), "doubled"),
        (audited(frame(1), frame(2, tag=2)), "misfiled"),
        (audited(frame(1), frame(2, offset=3600)), "misdated"),
        (audited(*both, *alarms("raised")), "unpaired"),
        (audited(*both, *alarms("raised", "cleared", "cleared")), "unpaired"),
        (audited(*both, writes=1), "writes"),
    ]:
        assert (broken.passed, getattr(broken, field)) == (False, 1)
