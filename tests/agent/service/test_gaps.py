import time
from contextlib import closing
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from agent.service.backfill import Backfill
from agent.service.clock import Clock
from agent.service.gaps import Gap, Gaps, Ledger
from connectors.outbox.queue import Outbox
from connectors.outbox.settings import OutboxSettings


@given(st.lists(st.sampled_from(["fresh", "overdue", "lost", "down"]), max_size=60))
def test_every_tick_is_published_once_either_live_or_late(states):
    gaps, published = Gaps(Ledger(), 1.0, 1000), []
    states = ["fresh", *states, "fresh"]
    for tick, state in enumerate(states):
        if state == "down":
            gaps = Gaps(gaps.ledger, 1.0, 1000)
            continue
        gaps.note(float(tick), state != "fresh", state == "lost")
        published += [] if gaps.withholding else [tick]
    while gap := gaps.oldest():
        published += gap.ticks(1.0, 1000).tolist()
        gap.after = gap.before
    assert sorted(published) == list(range(len(states)))


def test_only_the_last_seconds_of_a_long_outage_are_read():
    gaps = Gaps(Ledger(1000.0, [Gap(0, 5), Gap(5, 1000)]), 1.0, 10)
    assert gaps.oldest().ticks(1.0, 1000).tolist() == list(range(990, 1000))


def test_stored_gaps_follow_a_clock_step_while_no_frame_is_made(tmp_path, monkeypatch):
    order = SimpleNamespace(settings=SimpleNamespace(backfill=60), period=1.0)
    plan = SimpleNamespace(orders={"dcs": order}, taps={})
    inputs = SimpleNamespace(sources={"dcs": SimpleNamespace(history=print)}, feeds={"dcs": None})
    with closing(Outbox(tmp_path, OutboxSettings())) as outbox:
        outbox.note("gaps/dcs", b'{"covered": 1000}')
        backfill, real = Backfill(Clock(), outbox, None, None, bool), time.time
        backfill.serve(plan, inputs, {}, 1.0)
        monkeypatch.setattr(time, "time", lambda: real() + 3600)
        backfill.follow_clock()
        assert outbox.notes["gaps/dcs"].startswith((b'{"covered":4600.', b'{"covered":4599.'))


async def test_history_is_read_again_if_the_clock_stepped_away_and_back(monkeypatch):
    clock, real, asked = Clock(), time.time, []

    async def history(times):
        asked.append(times)
        for offset in (3600, 0) if len(asked) == 1 else ():
            monkeypatch.setattr(time, "time", lambda offset=offset: real() + offset)
            clock.follow_steps()
        clock.step = 0.0  # as when the two cancel to the last bit
        return SimpleNamespace(time=[])

    source, feed = SimpleNamespace(history=history), SimpleNamespace(values=[0])
    job = SimpleNamespace(source=source, feed=feed, gaps=Gaps(Ledger(), 1.0, 60))
    await Backfill(clock, None, None, None, bool)._fill(job, Gap(0, 5))
    assert len(asked) == 2
