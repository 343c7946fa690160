import numpy as np

from agent.outputs.exception import ExceptionFilter
from agent.outputs.settings import ExceptionSettings
from pipeline.types import Status
from tests.support.verdicts import results


def picks(frames, **settings):
    chooser = ExceptionFilter(ExceptionSettings(**settings), frames.value.shape[1])
    return [chooser.select(frames, row).tolist() for row in range(len(frames.time))]


def test_a_creeping_value_is_sent_each_time_it_has_left_the_deadband():
    frames = results([[0.2 * row, 7] for row in range(7)])
    assert picks(frames) == [[0, 1], [], [], [0], [], [], [0]]


def test_a_new_status_is_always_sent():
    status = [[Status.GOOD], [Status.SUSPECT], [Status.BAD], [Status.BAD], [Status.GOOD]]
    frames = results([[1], [1], [np.nan], [np.nan], [1]], status=status)
    assert picks(frames) == [[0], [0], [0], [], [0]]


def test_the_heartbeat_sends_everything_even_after_a_clock_step():
    frames = results([[1, 2]] * 5, time=[0, 9, 10, 11, -500])
    assert picks(frames, heartbeat=10) == [[0, 1], [], [0, 1], [], [0, 1]]


def test_the_percentage_holds_where_the_uncertainty_is_unknown():
    frames = results([[100], [101], [103]], uncertainty=[[np.nan]] * 3)
    assert picks(frames, deadband_percent=2) == [[0], [], [0]]
    assert picks(frames) == [[0], [0], [0]]
