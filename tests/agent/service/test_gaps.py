from hypothesis import given
from hypothesis import strategies as st

from agent.service.gaps import Gap, Gaps, Ledger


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
