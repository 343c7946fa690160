from datetime import UTC, datetime

import numpy as np
import pytest

from connectors.history import reader, spill, text
from pipeline.errors import UserError

ROWS = 60


def stamp(second):
    return f"{datetime.fromtimestamp(1.7e9 + second, UTC):%Y-%m-%d %H:%M:%S.%f}"


def wide(**tags):
    """Each tag is a dict of value by second."""
    seconds = sorted({second for each in tags.values() for second in each})
    rows = [[stamp(s), *(str(each.get(s, "")) for each in tags.values())] for s in seconds]
    return "".join(",".join(row) + "\n" for row in [["time", *tags], *rows])


def long(**tags):
    lines = [f"{stamp(s)},{tag},{v}\n" for tag, each in tags.items() for s, v in each.items()]
    return "time,tag,value\n" + "".join(lines)


def at(seconds):
    return {second: second + 0.5 for second in seconds}


FAST = at(range(ROWS))


@pytest.mark.parametrize("form", [wide, long])
def test_a_gap_in_a_regular_tag_is_missing(read, form):
    found = read(form(fast=FAST, gappy=at(set(range(ROWS)) - {10, 11, 30})))
    assert found.quality[1] == "G" * 10 + "BB" + "G" * 18 + "B" + "G" * 29
    assert found.rows[10][1] is None


@pytest.mark.parametrize("form", [wide, long])
def test_a_tag_that_stops_is_missing(read, form):
    assert read(form(fast=FAST, stops=at(range(40)))).quality[1] == "G" * 40 + "B" * 20


def test_most_of_a_regular_table_may_be_empty(read):
    kept = np.flatnonzero(np.random.default_rng(0).random(ROWS) < 0.3).tolist()
    assert "H" not in read(wide(fast=FAST, frozen=dict.fromkeys(kept, 1.5))).quality[1]


def test_a_row_with_no_values_is_still_a_row(read):
    found = read(wide(a=FAST | {5: ""}, b=FAST | {5: ""}))
    assert (len(found.rows), found.rows[5]) == (ROWS, [None, None])


@pytest.mark.parametrize("form", [wide, long])
def test_a_slower_tag_is_held_until_it_is_overdue(read, form):
    found = read(form(fast=FAST, slow=at(range(2, 40, 4))))
    assert found.quality[1] == "OO" + "GHHH" * 10 + "HHH" + "B" * 15
    assert found.rows[5][1] == 2.5
    assert "slower rate" in found.understood


@pytest.mark.parametrize("form", [wide, long])
def test_a_tag_logged_on_change_is_held(read, form):
    found = read(form(fast=FAST, setpoint={0: 5, 7: "Bad", 9: 6, 30: 7}, constant={0: 1}))
    assert found.quality[1] == "G" + "H" * 6 + "BBG" + "H" * 20 + "G" + "H" * 29
    assert found.rows[-1][1:] == [7, 1]


def test_a_busy_tag_logged_on_change_is_held(read):
    random = np.random.default_rng(1)
    tags = {name: at(np.flatnonzero(random.random(ROWS) < 0.8).tolist()) for name in "abc"}
    assert "B" not in "".join(read(long(**tags)).quality)


@pytest.mark.parametrize("form", [wide, long])
def test_another_tags_rows_leave_no_gap_in_a_fast_tag(read, form):
    found = read(form(fast=FAST, rare=at([5.5, 25.5, 45.5])))
    assert (found.quality[0].count("H"), found.quality[0].count("B")) == (3, 0)


def test_the_option_overrules(read):
    content = wide(fast=FAST, slow=at(range(0, ROWS, 2)), stops=at(range(40)))
    assert read(content, gaps="missing").quality[1] == "GB" * 30
    assert read(content, gaps="hold").quality[2] == "G" * 40 + "H" * 20


def test_a_period_lines_up_staggered_tags_without_looking_ahead(read):
    found = read(long(a={0.1: 1, 0.9: 2, 1.1: 3}, b={0.2: 4, 2: 5}), period=1)
    assert ((found.time - 1.7e9).tolist(), found.rows) == ([1, 2], [[2, 4], [3, 5]])


def test_tags_that_never_share_a_time_are_refused_past_a_limit(read, monkeypatch):
    monkeypatch.setattr(reader, "_FEW_CELLS", 1000)
    with pytest.raises(UserError, match="--period"):
        read(long(**{f"t{n}": at([n / 1000, 1 + n / 1000]) for n in range(300)}))


@pytest.mark.parametrize("period", [None, 7])
def test_a_shuffled_file_in_many_pieces_reads_as_a_sorted_one_in_one(read, monkeypatch, period):
    content = long(fast=at(range(900)), slow=at(range(0, 900, 30)), rare=at([3, 4, 50, 700]))
    whole = read(content, period=period)
    header, *lines = content.splitlines(True)
    np.random.default_rng(2).shuffle(lines)
    monkeypatch.setattr(text, "BATCH_CELLS", 400)
    monkeypatch.setattr(spill, "_PAGE", 8)
    monkeypatch.setattr(spill, "_WINDOW_PAGES", 5)
    monkeypatch.setattr(reader, "_BLOCK_CELLS", 50)
    pieces = read(header + "".join(lines), period=period)
    assert (pieces.times, pieces.rows, pieces.quality) == (whole.times, whole.rows, whole.quality)
