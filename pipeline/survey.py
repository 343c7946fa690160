"""Say what can be done for each tag of a fitted asset."""

from pipeline.engine import Pipeline
from pipeline.learning import Lesson
from pipeline.types import Capability, Survey
from pipeline.witnesses.interface import History


def survey(pipeline: Pipeline, lesson: Lesson, history: History, rows: int, modes: int) -> Survey:
    capabilities = tuple(
        Capability(
            tag=tag,
            witnesses=("past",),
            vouched_by=tuple(pipeline.vouchers(tag)),
            noise=None,
            smallest_bias=None,
            substitute_error=None,
        )
        for tag in pipeline.tags
    )
    return Survey(
        rows=rows, capabilities=capabilities, imbalances=(), suggested_balances=(), modes=modes
    )
