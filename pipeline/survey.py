"""Say what can be done for each tag of a fitted asset."""

import math

import numpy as np

from pipeline.arbiter.publish import Z95
from pipeline.engine import Pipeline
from pipeline.learning import Lesson
from pipeline.suggestions import suggest_balances
from pipeline.types import Block, Capability, Floats, Survey
from pipeline.witnesses.interface import History
from pipeline.witnesses.panel import NAMES, PAST, PEERS
from pipeline.witnesses.peers.witness import resolution

TRIAL_ROWS = 200


def survey(pipeline: Pipeline, lesson: Lesson, history: History, rows: int, modes: int) -> Survey:
    """This uses up the pipeline, by running some of the history through it."""
    deviations = _deviations(pipeline, history)
    capabilities = tuple(
        _capability(pipeline, tag, deviations[:, tag], history.values[:, tag])
        for tag in range(len(pipeline.tags))
    )
    return Survey(
        rows=rows,
        capabilities=capabilities,
        imbalances=tuple(pipeline.balances.describe(lesson.witnesses["balances"])),
        suggested_balances=suggest_balances(pipeline.spec, history, lesson.norms["original"]),
        modes=modes,
    )


def _deviations(pipeline: Pipeline, history: History) -> Floats:
    """Witnesses by tags: how closely a healthy reading can be placed; NaN if not at all."""
    heard = []
    for row, values in enumerate(history.values[-TRIAL_ROWS:]):
        pipeline.process(Block.of(np.array([row * history.period]), values[None]))
        heard.append(pipeline.panel.testimony["variance"].copy())
    variances = np.sort(heard, axis=0)
    middle = np.isfinite(variances).sum(axis=0, keepdims=True) // 4
    deviations: Floats = np.sqrt(np.take_along_axis(variances, middle, axis=0)[0])
    return deviations


def _capability(pipeline: Pipeline, tag: int, deviations: Floats, values: Floats) -> Capability:
    name, norm = pipeline.tags[tag], pipeline.court.norms[tag]
    declared = pipeline.spec.tags[name]
    tested, estimated = deviations.copy(), deviations.copy()
    tested[PEERS], estimated[PEERS] = pipeline.peers.reach(tag)
    usable = np.isfinite(estimated) & (declared.role == "sensor") & (norm["high"] > norm["low"])
    others = usable[PAST + 1 :].any()
    return Capability(
        tag=name,
        witnesses=tuple(NAMES[witness] for witness in np.flatnonzero(usable)),
        vouched_by=tuple(pipeline.vouchers(name)) if others else (),
        noise=declared.sigma or (float(norm["noise"]) if math.isfinite(norm["noise"]) else None),
        smallest_bias=pipeline.court.thresholds.accuse * _least(tested) if others else None,
        substitute_error=Z95 * _least(estimated) if others else None,
        remark=_remark(pipeline, tag, values),
    )


def _least(deviations: Floats) -> float:
    return float(np.nanmin(deviations[PAST + 1 :]))


def _remark(pipeline: Pipeline, tag: int, values: Floats) -> str:
    norm, role = pipeline.court.norms[tag], pipeline.spec.tags[pipeline.tags[tag]].role
    if role != "sensor":
        return f"a declared {role}, never replaced"
    if not math.isfinite(norm["low"]):
        return "too few readings"
    if norm["high"] == norm["low"]:
        return "constant"
    if norm["original"] != tag:
        return f"a scaled copy of {pipeline.tags[norm['original']]}"
    step = resolution(values)
    return f"moves in steps of {step:.3g}" if step > norm["noise"] else ""
