from types import SimpleNamespace

import numpy as np
import pytest

from agent.alarms.book import AlarmBook
from agent.alarms.logbook import Logbook, Score
from agent.payloads import Command
from agent.service.asset import LiveAsset, Recipe
from agent.service.feedback import FeedbackDesk
from agent.service.undo import KEPT, UndoPoints
from pipeline.errors import UserError
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block

SPEC = AssetSpec(
    tags=dict.fromkeys("abc", TagSpec(sigma=1)), balances=("a = b", "b = c"), peers=False
)


@pytest.fixture
def plant(tmp_path):
    """Three meters on one line, of which `a` reads 15 high."""
    asset = LiveAsset("line", Recipe(SPEC, tuple("abc"), {}, None), None)
    book, logbook = AlarmBook(), Logbook()
    desk, noise = FeedbackDesk(book, logbook, UndoPoints(tmp_path)), np.random.default_rng(0)
    clock = [1.7e9]

    def run(error, rows=60):
        block = Block.of(
            clock[0] + np.arange(rows), noise.normal([100 + error, 100, 100], 1, (rows, 3))
        )
        clock[0] += rows
        logbook.add(book.take("line", asset.judge(block, 0)))

    def tell(verb, **more):
        clock[0] += 1
        record, events = desk.take(Command(command=verb, asset="line", **more), asset, clock[0])
        logbook.add([record, *events])
        return record

    run(0)
    run(15)
    return SimpleNamespace(run=run, tell=tell, logbook=logbook, asset=asset, folder=tmp_path)


@pytest.mark.parametrize(
    ("verb", "more", "score"),
    [
        ("recalibrated", {"error": 14}, Score(1, 0, 0)),
        ("recalibrated", {"error": 0.1}, Score(0, 1, 0)),
        ("false_alarm", {}, Score(0, 1, 0)),
        ("plant_changed", {}, Score(0, 1, 0)),
        ("relearn", {}, Score(0, 0, 1)),
    ],
)
def test_feedback_is_the_alarms_last_word_and_counts_until_it_is_undone(plant, verb, more, score):
    record = plant.tell(verb, tag="a", by="ana", comment="why", **more)
    plant.run(0 if score.confirmed else 15)
    (logged,) = plant.logbook.alarms()
    assert (logged.end.by, logged.end.comment) == (record.by, record.comment) == ("ana", "why")
    assert record.message.startswith(logged.end.message)
    assert (plant.logbook.score(), plant.asset.standing()) == (score, [])
    plant.tell("undo")
    assert [finding.tags for finding in plant.asset.standing()] == [("a",)]
    assert plant.logbook.score() == Score(0, 0, 1)
    assert [deed.undone for deed in plant.logbook.deeds("line", "a")] == [False, True]


def test_feedback_answers_an_alarm_that_ended_by_itself(plant):
    plant.run(0, rows=400)
    (logged,) = plant.logbook.alarms()
    plant.tell("recalibrated", tag="a")
    assert logged.end and logged.confirmed
    assert "unchanged" in plant.tell("false_alarm", tag=logged.alarm.id).message
    assert logged.confirmed is False


def test_only_so_many_can_be_undone_and_the_newest_first(plant):
    for _ in range(KEPT + 2):
        plant.tell("recalibrated", tag="b")
    with pytest.raises(UserError, match="newest first, and that is 'recalibrated' on b"):
        plant.tell("undo", tag="a")
    for _ in range(KEPT):
        plant.tell("undo")
    with pytest.raises(UserError, match="no feedback to undo"):
        plant.tell("undo")


def test_feedback_is_taken_even_if_no_copy_can_be_kept(plant):
    (plant.folder / "undo").write_text("in the way")
    assert "can't be undone" in plant.tell("relearn").message


@pytest.mark.parametrize(
    ("verb", "more", "words"),
    [
        ("recalibrated", {}, 'needs "tag"'),
        ("recalibrated", {"tag": "oil"}, "no tag named"),
        ("false_alarm", {}, 'needs "id"'),
        ("false_alarm", {"tag": "b"}, "no alarm that awaits"),
        ("plant_changed", {"id": "x"}, "no alarm 'x'"),
        ("relearn", {"id": "x"}, 'no "id"'),
    ],
)
def test_a_mistake_changes_nothing(plant, verb, more, words):
    with pytest.raises(UserError, match=words):
        plant.tell(verb, **more)
    plant.run(15)
    assert plant.asset.standing() and not list(plant.logbook.deeds())
