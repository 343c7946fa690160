import os
import random
import resource
import shutil
import sqlite3
import time
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

from connectors.outbox import queue
from connectors.outbox.queue import Outbox
from connectors.outbox.settings import OutboxSettings
from connectors.outbox.store import Lane
from pipeline.errors import UserError


def open_outbox(folder, megabytes=500):
    return Outbox(folder, OutboxSettings(max_megabytes=megabytes))


def fill(outbox, numbers, lane=Lane.DATA, size=1000):
    for number in numbers:
        outbox.put(lane, "t", b"%08d" % number + random.Random(number).randbytes(size))
        if number % 10 == 9:
            outbox.commit()
    outbox.commit()


def numbers(outbox, lane=Lane.DATA):
    found, after = [], 0
    while messages := outbox.waiting(lane, after, 100):
        found += [int(message.payload[:8]) for message in messages]
        after = messages[-1].id
    return found


def on_disk(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


@contextmanager
def no_writes():
    """The system refuses every write to a file, as a full or failing disk does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_message_stays_until_it_is_accepted(tmp_path):
    with closing(open_outbox(tmp_path)) as outbox:
        fill(outbox, range(5))
        outbox.note_seq("boiler", 5)
        outbox.accept(Lane.DATA, outbox.waiting(Lane.DATA, 0, 1)[0].id)
        assert numbers(outbox) == [1, 2, 3, 4]
    with closing(open_outbox(tmp_path)) as outbox:
        assert (numbers(outbox), outbox.backlog) == ([1, 2, 3, 4], 4)
        assert (outbox.last_seq("boiler"), outbox.last_seq("other")) == (5, 0)


def test_nothing_is_handed_out_before_it_is_committed(tmp_path):
    with closing(open_outbox(tmp_path)) as outbox:
        outbox.put(Lane.DATA, "t", b"1")
        assert outbox.waiting(Lane.DATA, 0, 10) == []


def test_the_cap_holds_and_the_oldest_data_goes_first(tmp_path):
    with closing(open_outbox(tmp_path, 1)) as outbox:
        fill(outbox, range(20), Lane.ALARMS)
        for start in range(0, 3000, 100):
            fill(outbox, range(start, start + 100))
            assert on_disk(tmp_path) <= 1e6
        kept = numbers(outbox)
        assert len(kept) > 300
        assert kept == list(range(outbox.dropped, 3000))
        assert numbers(outbox, Lane.ALARMS) == list(range(20))
        assert outbox.backlog == len(kept) + 20


def test_alarms_go_last_but_they_too_obey_the_cap(tmp_path):
    with closing(open_outbox(tmp_path, 1)) as outbox:
        fill(outbox, range(10))
        fill(outbox, range(2000), Lane.ALARMS)
        assert numbers(outbox) == []
        assert numbers(outbox, Lane.ALARMS) == list(range(outbox.dropped - 10, 2000))
        assert on_disk(tmp_path) <= 1e6


def test_a_lower_cap_gives_the_disk_back(tmp_path):
    with closing(open_outbox(tmp_path)) as outbox:
        fill(outbox, range(3000))
        outbox.configure(OutboxSettings(max_megabytes=1))
        fill(outbox, [3000])
        assert on_disk(tmp_path) <= 1e6
        assert numbers(outbox) == list(range(outbox.dropped, 3001))


def test_the_outbox_stops_growing_before_it_fills_the_disk(tmp_path, monkeypatch):
    disk = queue.DISK_RESERVE + 20_000_000
    monkeypatch.setattr(
        "shutil.disk_usage", lambda _: SimpleNamespace(free=disk - on_disk(tmp_path), total=1e10)
    )
    with closing(open_outbox(tmp_path)) as outbox:
        fill(outbox, range(3000), size=10_000)
        assert outbox.dropped > 0
        assert on_disk(tmp_path) < 21_000_000
        assert numbers(outbox) == list(range(outbox.dropped, 3000))


def test_a_disk_that_others_fill_costs_only_what_makes_way_for_new_messages(tmp_path, monkeypatch):
    with closing(open_outbox(tmp_path)) as outbox:
        fill(outbox, range(2000), size=10_000)
        before = on_disk(tmp_path)
        monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=1e6, total=1e10))
        outbox.note_seq("boiler", 1)
        outbox.commit()
        assert outbox.dropped == 0
        fill(outbox, range(2000, 2500), size=10_000)
        assert 0 < outbox.dropped <= 510
        assert on_disk(tmp_path) < before + 4e6  # what its log had yet to hand over


@pytest.mark.parametrize("stored", [0, 10])
def test_it_opens_on_a_full_disk_and_stores_again_once_there_is_room(tmp_path, stored):
    if stored:
        with closing(open_outbox(tmp_path)) as outbox:
            fill(outbox, range(stored))
    with no_writes():
        outbox = open_outbox(tmp_path)
        fill(outbox, range(stored, 20))
        assert outbox.failure
        assert numbers(outbox) == list(range(20))
    outbox.close()
    with closing(open_outbox(tmp_path)) as outbox:
        assert (numbers(outbox), outbox.dropped) == (list(range(20)), 0)


def test_messages_flow_through_memory_while_the_disk_takes_nothing(tmp_path):
    with closing(open_outbox(tmp_path)) as outbox:
        fill(outbox, range(10))
        with no_writes():
            fill(outbox, range(10, 30))
            assert outbox.failure
            assert numbers(outbox) == list(range(30))
            for message in outbox.waiting(Lane.DATA, 10, 5) + outbox.waiting(Lane.DATA, 0, 10):
                outbox.accept(Lane.DATA, message.id)
        fill(outbox, [30])
        assert not outbox.failure
    with closing(open_outbox(tmp_path)) as outbox:
        assert (numbers(outbox), outbox.dropped) == (list(range(15, 31)), 0)
        assert outbox.last_seq("any") == 0


def test_memory_is_bounded_while_the_disk_takes_nothing(tmp_path):
    with closing(open_outbox(tmp_path)) as outbox, no_writes():
        fill(outbox, range(3), Lane.ALARMS)
        fill(outbox, range(200), size=100_000)
        assert numbers(outbox) == list(range(outbox.dropped, 200))
        assert outbox.backlog * 100_000 < 1.1 * queue.MOST_IN_MEMORY
        assert numbers(outbox, Lane.ALARMS) == [0, 1, 2]


def test_a_seq_that_never_reached_the_disk_is_not_given_again(tmp_path):
    outbox = open_outbox(tmp_path)
    with no_writes():
        outbox.note_seq("boiler", 1234)
        outbox.close()
    with closing(open_outbox(tmp_path)) as outbox:
        assert outbox.last_seq("boiler") > 1234


@pytest.mark.parametrize("harm", ["garbage", "cut short", "emptied", "deleted"])
def test_a_damaged_file_is_set_aside_and_no_seq_comes_twice(tmp_path, harm):
    with closing(open_outbox(tmp_path)) as outbox:
        outbox.note_seq("boiler", 99)
        fill(outbox, range(100))
    path = tmp_path / "outbox.sqlite"
    if harm == "deleted":
        path.unlink()
    else:
        path.write_bytes(
            {"garbage": b"x" * 9000, "cut short": path.read_bytes()[:9000]}.get(harm, b"")
        )
    with closing(open_outbox(tmp_path)) as outbox:
        assert bool(outbox.set_aside) == (harm in ("garbage", "cut short"))
        assert 99 < outbox.last_seq("boiler") <= time.time() * 1000
        fill(outbox, [7])
        assert numbers(outbox) == [7]


def test_a_lost_end_of_the_log_is_noticed(tmp_path):
    killed = tmp_path / "killed"
    open_outbox(tmp_path).close()
    with closing(open_outbox(tmp_path)) as outbox:
        outbox.note_seq("boiler", 99)
        fill(outbox, range(5))
        shutil.copytree(tmp_path, killed, ignore=shutil.ignore_patterns("*-wal"))
    with closing(open_outbox(killed)) as outbox:
        assert numbers(outbox) == []
        assert outbox.last_seq("boiler") > 99


@pytest.mark.parametrize("seed", range(25))
def test_damage_anywhere_never_gives_a_wrong_message_or_stops_new_ones(tmp_path, seed):
    with closing(open_outbox(tmp_path)) as outbox:
        fill(outbox, range(60))
    path, chance = tmp_path / "outbox.sqlite", random.Random(seed)
    with path.open("r+b") as file:
        file.seek(
            chance.randrange(os.fstat(file.fileno()).st_size // 4096) * 4096 + seed % 2 * 2000
        )
        file.write(chance.randbytes(300))
    with closing(open_outbox(tmp_path)) as outbox:
        for message in outbox.waiting(Lane.DATA, 0, 100):
            assert message.payload[8:] == random.Random(int(message.payload[:8])).randbytes(1000)
            outbox.accept(Lane.DATA, message.id)
        fill(outbox, range(100, 130))
        numbers(outbox)
        fill(outbox, [130])
        assert numbers(outbox)[-1] == 130


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    open_outbox(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "outbox.sqlite")) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(UserError, match="Upgrade"):
        open_outbox(tmp_path)
    assert not (tmp_path / "outbox.damaged").exists()


@pytest.mark.parametrize("seed", range(3))
def test_what_waits_is_the_same_from_memory_as_from_the_disk(tmp_path, seed):
    chance, made = random.Random(seed), 0
    committed, pending = {lane: {} for lane in Lane}, []
    with closing(open_outbox(tmp_path)) as outbox:
        for _ in range(300):
            lane, step = chance.choice(list(Lane)), chance.choice("pppcaar")
            waiting = committed[lane]
            if step == "p":
                made += 1
                outbox.put(lane, "t", b"%d" % made)
                pending.append((lane, made))
            elif step == "c":
                outbox.commit()
                for each, id in pending:
                    committed[each][id] = b"%d" % id
                pending.clear()
            elif step == "a" and waiting:
                outbox.accept(lane, id := chance.choice(list(waiting)[-3:]))
                del waiting[id]
            elif lane is Lane.DATA and waiting:
                outbox.replace(id := max(waiting), b"cut")
                waiting[id] = b"cut"
            for after in range(max(made - 6, 0), made + 1):
                found = [(each.id, each.payload) for each in outbox.waiting(lane, after, 100)]
                assert found == [pair for pair in waiting.items() if pair[0] > after]
            assert outbox.backlog == len(pending) + sum(map(len, committed.values()))
