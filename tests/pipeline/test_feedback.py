import numpy as np
import pytest

from pipeline import feedback
from pipeline.engine import Pipeline
from tests.support.split_feed import HISTORY, RUN, SplitFeed

TOLD = 300  # the row at which the person speaks
ROW = np.arange(RUN)


@pytest.fixture(scope="module")
def fitted():
    return SplitFeed(1).fitted()


def alarmed(fitted, tag, later):
    """A step of 6 % stands. From then on the error is `later`."""
    plant = SplitFeed(1).add(tag, np.where(ROW < TOLD, 0.06 * (ROW > 100), later))
    pipeline = Pipeline(fitted.spec, model=fitted.snapshot())
    pipeline.process(plant.block(HISTORY, HISTORY + TOLD))
    (finding,) = pipeline.standing()
    return pipeline, finding, plant.block(HISTORY + TOLD, HISTORY + TOLD + 1500)


def changes(pipeline, block):
    return [each.change for each in pipeline.process(block).findings if each.change != "updated"]


@pytest.mark.parametrize("tag", ["south", "power"])
def test_a_recalibration_ends_the_alarm_only_if_it_worked(fitted, tag):
    pipeline, _, rest = alarmed(fitted, tag, later=0.0)
    feedback.recalibrated(pipeline, tag, None, None)
    assert changes(pipeline, rest) == ["cleared"]
    pipeline, _, rest = alarmed(fitted, tag, later=0.06)
    feedback.recalibrated(pipeline, tag, None, None)
    pipeline.process(rest)
    assert [finding.tags for finding in pipeline.standing()] == [(tag,)]


def test_a_sensor_that_the_bench_finds_right_has_its_reference_learned_anew(fitted):
    pipeline, finding, rest = alarmed(fitted, "south", later=0.06)
    assert "learned anew" in feedback.recalibrated(pipeline, "south", 0, (finding.evidence.size, 1))
    assert changes(pipeline, rest) == ["cleared"]


@pytest.mark.parametrize(
    ("later", "expected"), [(0.06, ["cleared"]), (0.06 + ROW / 10_000, ["cleared", "raised"])]
)
def test_a_wrong_alarm_stays_away_through_a_restart_unless_the_error_grows(fitted, later, expected):
    pipeline, finding, rest = alarmed(fitted, "power", later)
    feedback.false_alarm(pipeline, finding)
    assert changes(Pipeline(fitted.spec, model=pipeline.snapshot()), rest) == expected


def test_a_changed_plant_is_learned(fitted):
    pipeline, finding, rest = alarmed(fitted, "south", later=0.06)
    assert finding.message.endswith("above south_out.") and finding.evidence.peers == ("south_out",)
    feedback.plant_changed(pipeline, finding.tags)
    assert changes(pipeline, rest) == ["cleared"]
    assert abs(pipeline.calibration("south").offset) < 0.1 * finding.evidence.size
