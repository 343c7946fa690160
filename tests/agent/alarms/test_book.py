from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.alarms.book import AlarmBook
from agent.alarms.lifecycle import TRANSITIONS, Condition
from agent.alarms.settings import AlarmSettings
from agent.payloads import Command, Event, State, iso_time
from pipeline.errors import UserError
from pipeline.types import Notice
from tests.support.verdicts import START, finding, results

LOST = Condition(key="dcs", kind="source", severity="high", message="Lost.", action="Look.")


class Desk:
    """A book with one asset, whose methods give (event, state) pairs."""

    def __init__(self, **options):
        self.book = AlarmBook(AlarmSettings(**options))
        self.events = []

    def note(self, events):
        self.events += events
        return [(event.event, event.state) for event in events]

    def at(self, time, *findings, notice=None):
        notices = [Notice(kind=notice, time=START + time, message="")] if notice else []
        frame = results(time=[time], findings=findings, notices=notices)
        return self.note(self.book.take("boiler", frame))

    def find(self, change, time, **fields):
        return self.at(time, finding(change, time, **fields))

    def order(self, verb, time, id="water-1", **fields):
        command = Command(command=verb, asset="boiler", id=id, **fields)
        return self.note(self.book.apply(command, START + time))

    def restart(self):
        saved, self.book = self.book.snapshot("boiler"), AlarmBook(self.book.settings)
        self.book.restore("boiler", saved)


def test_the_table_uses_every_state_and_event():
    assert {state for state, _ in TRANSITIONS} == set(get_args(State))
    assert {state for state, _ in TRANSITIONS.values()} == set(get_args(State))
    assert {event for _, event in TRANSITIONS.values()} == {None, *get_args(Event)}


def test_one_finding_is_one_alarm_with_no_delay():
    desk = Desk()
    assert desk.find("raised", 5) == [("raised", "unacknowledged")]
    assert desk.events[0].time == iso_time(START + 5)
    assert desk.events[0].evidence.size == 8
    assert desk.order("acknowledge", 6, by="ann") == [("acknowledged", "acknowledged")]
    assert desk.book.standing()[0].by == "ann"
    assert desk.find("cleared", 7) == [("cleared", "normal")]
    assert desk.book.standing() == desk.book.alarms() == []


def test_a_returned_alarm_waits_a_day_for_acknowledgement():
    desk = Desk()
    desk.at(0, finding("raised", 0), finding("raised", 0, "steam"))
    cleared = desk.at(1, finding("cleared", 1), finding("cleared", 1, "steam"))
    assert cleared == [("cleared", "returned_unacknowledged")] * 2
    assert desk.book.standing() == [] and len(desk.book.alarms()) == 2
    assert desk.order("acknowledge", 2) == [("acknowledged", "normal")]
    assert desk.at(90_000) == desk.book.alarms() == []


def test_only_a_worse_severity_needs_acknowledging_again():
    desk = Desk()
    desk.find("raised", 0)
    desk.order("acknowledge", 1, "*")
    assert desk.find("updated", 2, fault="drift") == [("updated", "acknowledged")]
    assert desk.find("updated", 3, severity="high") == [("updated", "unacknowledged")]


def test_shelving_expires_on_time_even_across_a_restart():
    desk = Desk()
    desk.find("raised", 0)
    assert desk.order("shelve", 10, seconds=60) == [("shelved", "shelved")]
    assert desk.events[-1].shelved_until == iso_time(START + 70)
    desk.restart()
    assert desk.at(69) == []
    assert desk.note(desk.book.advance(START + 500)) == [("unshelved", "unacknowledged")]
    assert desk.events[-1].time == iso_time(START + 70)


def test_a_shelved_sensor_stays_silent_when_its_fault_recurs_under_a_new_key():
    desk = Desk()
    desk.find("raised", 0)
    desk.order("shelve", 1, seconds=100)
    assert desk.find("cleared", 2) == [("cleared", "shelved")]
    for episode in range(2, 9):
        assert desk.find("raised", 10 * episode, key=f"water-{episode}") == []
        assert desk.find("cleared", 10 * episode + 1, key=f"water-{episode}") == []
    desk.find("raised", 95, key="water-9")
    assert desk.at(101) == [("raised", "unacknowledged")]
    assert desk.find("cleared", 102, key="water-9") == [("cleared", "returned_unacknowledged")]
    assert {event.id for event in desk.events} == {"water-1"}


def test_a_tag_out_of_service_raises_nothing_until_it_is_back():
    desk = Desk()
    assert desk.order("out_of_service", 0, None, tag="water") == []
    desk.restart()
    assert desk.book.out_of_service("boiler") == {"water"}
    assert desk.find("raised", 1) == []
    assert desk.order("in_service", 2, None, tag="water") == [("raised", "unacknowledged")]
    assert desk.order("out_of_service", 3) == [("out_of_service", "out_of_service")]
    assert desk.order("in_service", 4) == [("in_service", "unacknowledged")]


def test_a_shutdown_holds_back_sensor_and_kpi_alarms_but_never_an_upset():
    desk = Desk()
    desk.find("raised", 0)
    assert desk.at(1, notice="shutdown") == [("suppressed", "suppressed")]
    assert desk.find("raised", 2, tag="steam") == []
    assert desk.find("raised", 2, tag="yield", kind="process", fault="kpi_low") == []
    assert desk.find("cleared", 3, tag="yield", kind="process", fault="kpi_low") == []
    upset = desk.find("raised", 4, tag="leak", kind="process", fault=None)
    assert upset == [("raised", "unacknowledged")]
    restart = desk.at(5, notice="restart")
    assert restart == [("unsuppressed", "unacknowledged"), ("raised", "unacknowledged")]


def test_delays_swallow_a_blip_and_bridge_a_gap():
    desk = Desk(on_delay=10, off_delay=30)
    assert desk.find("raised", 0) + desk.find("cleared", 9) + desk.at(50) == []
    assert desk.find("raised", 100) + desk.at(110) == [("raised", "unacknowledged")]
    assert desk.find("cleared", 120) + desk.find("raised", 140) + desk.at(200) == []
    assert desk.find("cleared", 200) + desk.at(229) == []
    assert desk.at(230) == [("cleared", "returned_unacknowledged")]


def burst(change, time, count, first=0):
    return [finding(change, time, f"t{number}") for number in range(first, count)]


def test_a_flood_is_one_alarm_and_what_outlasts_it_is_raised():
    desk = Desk()
    assert desk.at(0, *burst("raised", 0, 200)) == [("raised", "unacknowledged")]
    assert (desk.events[0].fault, desk.events[0].evidence.statistic) == ("flood", 200)
    assert desk.find("raised", 1, tag="leak", kind="process") == [("raised", "unacknowledged")]
    assert desk.at(5000) == []
    assert desk.at(5001, *burst("cleared", 5001, 200, first=2)) == []
    desk.restart()
    desk.at(5100)
    assert sorted(event.id for event in desk.book.standing()) == ["leak-1", "t0-1", "t1-1"]


def test_alarms_that_trickle_in_fold_only_past_the_rate():
    for gap, raised in ((1, 11), (61, 30)):
        desk = Desk()
        for number in range(30):
            desk.find("raised", number * gap, tag=f"t{number}")
        assert sum(event.event == "raised" for event in desk.events) == raised


def test_a_worse_alarm_inside_a_flood_is_heard_at_once():
    desk = Desk()
    desk.at(0, *burst("raised", 0, 20))
    desk.order("acknowledge", 1, "flood")
    assert desk.find("raised", 2, severity="high") == [("updated", "unacknowledged")]
    assert "water reads 8 too high" in desk.events[-1].message


def test_a_standing_flood_costs_nothing_when_the_clock_leaps_ahead():
    desk = Desk()
    desk.at(0, *burst("raised", 0, 20))
    assert desk.at(2e9) == [] and desk.book.changed() and not desk.book.advance(START + 3e9)
    assert desk.find("updated", 3e9, tag="t3", severity="high") == [("updated", "unacknowledged")]


def test_the_alarms_of_a_restart_fold_too():
    desk = Desk()
    desk.at(0, *burst("raised", 0, 50), notice="shutdown")
    desk.at(1000, notice="restart")
    assert [event.id for event in desk.events] == ["flood"]


def test_a_repeated_source_condition_is_silent_and_needs_no_saving():
    book = AlarmBook()
    (event,) = book.report(LOST, START)
    assert (event.asset, event.kind, book.changed()) == ("_agent", "source", {"_agent"})
    assert book.report(LOST, START + 1) == book.resolve("other", START + 1) == []
    assert book.changed() == set()
    assert [event.event for event in book.resolve("dcs", START + 2)] == ["cleared"]


def test_resync_keeps_what_still_stands_and_clears_the_rest():
    desk = Desk()
    desk.at(0, finding("raised", 0), finding("raised", 0, "steam"))
    desk.restart()
    standing = [finding("raised", 0), finding("raised", 0, "spray")]
    events = desk.book.resync("boiler", standing, False, START + 9)
    assert [(e.id, e.event) for e in events] == [("steam-1", "cleared"), ("spray-1", "raised")]
    assert [event.stands for event in desk.book.remove("boiler", START + 10)] == [False] * 2


def test_time_stepping_back_leaves_no_alarm_stuck():
    desk = Desk()
    desk.at(50, finding("raised", 100), finding("cleared", 50))
    assert [event.event for event in desk.events] == ["raised", "cleared"]


@pytest.mark.parametrize(
    ("verb", "fields", "words"),
    [
        ("acknowledge", {"id": "other"}, "has no alarm"),
        ("unshelve", {}, "which is unacknowledged"),
        ("shelve", {"seconds": 1e9}, "longest_shelve"),
        ("shelve", {"id": None}, "needs"),
        ("out_of_service", {"tag": "water"}, "either"),
    ],
)
def test_a_refused_command_changes_nothing(verb, fields, words):
    desk = Desk()
    desk.find("raised", 0)
    before = desk.book.snapshot("boiler")
    with pytest.raises(UserError, match=words):
        desk.order(verb, 1, **fields)
    assert desk.book.snapshot("boiler") == before


@pytest.mark.parametrize(
    ("saved", "words"), [(b"{", "damaged"), (b'{"version":2,"state":1}', "Upg")]
)
def test_an_unreadable_snapshot_is_refused(saved, words):
    with pytest.raises(UserError, match=words):
        AlarmBook().restore("boiler", saved)


TAGS = "abcde"
VERBS = ["acknowledge", "shelve", "unshelve", "out_of_service", "in_service"]
MOVES = st.tuples(
    st.sampled_from([0, 1, 4, 70]),
    st.sampled_from(
        ["toggle"] * 6 + ["worsen", "shutdown", "restart", "tag out", "tag in", *VERBS]
    ),
    st.integers(0, 4),
)


def play(moves, delay, restarts):
    desk = Desk(on_delay=delay, off_delay=delay, flood_count=2, flood_window=100)
    now, open_keys = 0, {}
    for step, (gap, move, which) in enumerate(moves):
        now, tag = now + gap, TAGS[which]
        if restarts:
            desk.at(now - gap / 2)
            desk.restart()
        desk.at(now)
        if move == "toggle" and tag in open_keys:
            desk.find("cleared", now, tag=tag, key=open_keys.pop(tag))
        elif move == "toggle":
            open_keys[tag] = f"{tag}-{step % 3}"
            desk.find("raised", now, tag=tag, key=open_keys[tag])
        elif move == "worsen" and tag in open_keys:
            desk.find("updated", now, tag=tag, key=open_keys[tag], severity="high")
        elif move in ("shutdown", "restart"):
            desk.at(now, notice=move)
        elif move in ("tag out", "tag in"):
            desk.order("in_service" if move == "tag in" else "out_of_service", now, None, tag=tag)
        elif move in VERBS and (shown := desk.book.alarms()):
            try:
                desk.order(move, now, shown[which % len(shown)].id, seconds=50)
            except UserError:
                continue
    return desk, now, open_keys


@settings(max_examples=150)
@given(st.lists(MOVES, min_size=10, max_size=50), st.sampled_from([0, 3]))
def test_whatever_happens_no_alarm_is_lost_doubled_or_left_retained(moves, delay):
    desk, now, open_keys = play(moves, delay, restarts=False)
    assert desk.events == play(moves, delay, restarts=True)[0].events
    desk.at(now, notice="restart")
    desk.at(now + 1000)
    shown = [alarm for alarm in desk.book.alarms() if alarm.active and alarm.id != "flood"]
    assert sorted(alarm.tags[0] for alarm in shown) == sorted(open_keys)
    retained, raised = {}, set()
    for event in desk.events:
        retained[event.id] = event
        if event.event in ("raised", "cleared"):
            assert (event.id in raised) == (event.event == "cleared")
            raised ^= {event.id}
    assert {event for event in retained.values() if event.stands} == set(desk.book.standing())
    for alarm in shown:
        spokesman = "flood" if alarm.state == "folded" else alarm.id
        assert alarm.state == "out_of_service" or retained[spokesman].stands
    assert all(retained[a.id].state == a.state for a in shown if a.id in raised)
