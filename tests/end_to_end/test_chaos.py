import json

from benchmarks.live import chaos
from benchmarks.live.rig import Heard
from tests.support import program


def test_a_short_seeded_run_breaks_no_promise(tmp_path):
    program("mosquitto")
    audit = chaos.run(tmp_path, faults=6, seed=7)
    assert audit.passed, audit
    assert audit.dropped > 0


def test_the_audit_finds_each_broken_promise():
    def audit(*frames):
        heard = [
            Heard(0, "data/unit0", json.dumps({"seq": seq, "tags": {"t1": {"raw": raw}}}).encode())
            for seq, raw in frames
        ]
        return chaos.audit(heard, {"unit0": 2}, dropped=0, growth=0)

    assert audit((1, 1000), (1, 1000), (2, 1001)).passed
    for broken, field in [
        (audit((2, 1000)), "missing"),
        (audit((1, 1000), (1, 1001), (2, 1000)), "conflicts"),
        (audit((2, 1000), (1, 1000)), "disordered"),
        (audit((1, 1000), (2, 2000)), "misfiled"),
    ]:
        assert (broken.passed, getattr(broken, field)) == (False, 1)
